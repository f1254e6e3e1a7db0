"""What the page's scripts get of each security: its rows, names, events and packed plots.

The page holds every stock's lines through time and brief parts, and the other parts until it is
full. The rest go to scripts beside it, since a page that is opened from a disk may load no other.
"""

import base64
import hashlib
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from fcapm_dask.analysis.forecasts import MONTH, Outlook
from fcapm_dask.analysis.overview import Overview
from fcapm_dask.analysis.quality import stock_days
from fcapm_dask.analysis.sectors import has_sectors, sector_in_any_period
from fcapm_dask.analysis.stock_views import (
    MOST_DAYS,
    Part,
    StockViews,
    betas_in_all_periods,
    measured_betas,
    spread,
)
from fcapm_dask.array_types import Floats
from fcapm_dask.catalog import MODELS
from fcapm_dask.reporting.figures.style import clock_ticks, line_style
from fcapm_dask.reporting.figures.surfaces import COLOURS
from fcapm_dask.reporting.page import tables
from fcapm_dask.results import prices
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.schedule import clock
from fcapm_dask.securities import SPELLING
from fcapm_dask.side_tables.firms import latest_sectors, read_firm_file
from fcapm_dask.store.folder import Folder
from fcapm_dask.xarray_compat import seconds_of

MOST_BYTES = 5_000_000  # of the packs in the page, unless the brief ones alone take more
BLOCKS_A_PACK, LINES_A_PACK = 3, 500
LEVELS, BASIS_LEVELS = 500, 8000  # the errors of a basis's many coefficients add up
_DASHES = {"-": "solid", "--": "dash", ":": "dot"}
LEAST_DAYS = 5  # behind a point of a measured beta's path


def lines_through_time(lines: Mapping[str, pd.DataFrame], stocks: Sequence[str]) -> dict[str, Any]:
    """Each frame has a row for some of the stocks, and a column for each point of its line."""
    parts = [Part(name, "", "line") for name in lines]
    blocks = (stocks[at : at + LINES_A_PACK] for at in range(0, len(stocks), LINES_A_PACK))
    return {
        "parts": [part._asdict() for part in parts],
        "at": {name: frame.columns.tolist() for name, frame in lines.items()},
        "packs": [
            {
                "stocks": block,
                "text": pack(parts, (f.reindex(block).to_numpy() for f in lines.values())),
            }
            for block in blocks
        ],
    }


def model_plots(views: StockViews) -> tuple[dict[str, Any], dict[str, bytes]]:
    """For the page, and the files beside it."""
    fit = views.fit
    brief, other = ([p for p in views.parts if p.brief == kind] for kind in (True, False))
    blocks = sorted(
        _joined(fit.blocks(fit.fitted_stocks)), key=lambda block: views.first not in block
    )
    packs: list[dict[str, Any]] = [
        {"stocks": block, "brief": pack(brief, views.rows(brief, block))} for block in blocks
    ]
    room, side_files = MOST_BYTES - sum(len(entry["brief"]) for entry in packs), {}
    for entry in packs:
        text = pack(other, views.rows(other, entry["stocks"]))
        room -= len(text)
        if room >= 0 or entry is packs[0] or not other:
            entry["other"] = text
        else:  # named by its content, so that a page never shows another report's numbers
            entry["file"] = f"stocks/{hashlib.sha256(text.encode()).hexdigest()[:16]}.js"
            side_files[entry["file"]] = f'document.currentScript.pack = "{text}";\n'.encode()
    times, days = fit["v"][views.times], [fit.days[day] for day in views.days]
    data = {
        "parts": {"brief": [p._asdict() for p in brief], "other": [p._asdict() for p in other]},
        "packs": packs,
        "basis": {name: values.round(6).tolist() for name, values in views.basis.items()},
        "times": {
            "at": views.times.tolist(),
            "labels": [clock(end) for end in seconds_of(times)],
            "ticks": clock_ticks(times, 4)[1],
        },
        "days": {"labels": days, "ticks": days[len(days) // 6 :: len(days) // 3 + 1]},
        "models": [_model(name) for name in fit.curve_models],
        "scores": {f"{name}_curve": label for name, label in views.metrics.items()},
        "colours": [[i / 10, to_hex(mpl.colormaps[COLOURS](i / 10))] for i in range(11)],
        "beside": sum(len(entry["stocks"]) for entry in packs if "file" in entry),
        "thinned": len(views.times) < views.points,
    }
    return data, side_files


def _joined(blocks: Iterable[list[str]]) -> list[list[str]]:
    """Every read has a fixed cost, so a pack takes several of the store's blocks."""
    stored = list(blocks)
    starts = range(0, len(stored), BLOCKS_A_PACK)
    return [
        [stock for block in stored[at : at + BLOCKS_A_PACK] for stock in block] for at in starts
    ]


def _model(name: str) -> dict[str, Any]:
    style = line_style(name)
    line = {"color": style["color"], "dash": _DASHES[style["linestyle"]], "width": 1.6}
    return {"name": name, "line": line, "linear": MODELS[name].linear}


def pack(parts: list[Part], rows: Iterable[Floats]) -> str:
    levels = (BASIS_LEVELS if part.form == "basis" else LEVELS for part in parts)
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    packed = b"".join(map(packer.compress, map(_as_bytes, rows, levels))) + packer.flush()
    return base64.b64encode(packed).decode()


def _as_bytes(values: Floats, levels: int) -> bytes:
    """The rows' length; each row's least value and step; then all low bytes and all high bytes.

    A value's code is its number of steps plus one, and 0 for NaN. What is kept is its difference
    from the code before, doubled, with the lowest bit for a minus, so that most bytes are small.
    """
    values = np.where(np.isfinite(values), values, np.nan)
    least, most = (
        np.nan_to_num(f.reduce(values, axis=1, keepdims=True)) for f in (np.fmin, np.fmax)
    )
    step = (most - least) / levels
    codes = np.nan_to_num(np.round((values - least) / np.where(step, step, 1)) + 1).astype(np.int16)
    change = np.diff(codes, prepend=np.int16(0))
    kept = (2 * np.abs(change) + (change < 0)).astype("<u2").ravel().view(np.uint8)
    head = np.array(values.shape[1], "<u4"), np.c_[least, step].astype("<f4")
    return b"".join(array.tobytes() for array in (*head, kept[::2], kept[1::2]))


class Stocks:
    """Of a fit, of a record, or of both.

    Symbols may have changed hands since the fit, so its stocks take the record's labels, by id.
    """

    def __init__(
        self, fit: FitResults | None, outlook: Outlook | None, firm_files: Sequence[str] = ()
    ) -> None:
        self.fit, self.outlook, self.overview = fit, outlook, fit and Overview(fit)
        self.side_files: dict[str, bytes] = {}
        self.data: dict[str, Any] = {"spelling": SPELLING, "tables": {}}
        self._lines: dict[str, pd.DataFrame] = {}
        self._about: dict[str, dict[str, Any]] = defaultdict(dict)
        self._labels: dict[str, str] = {}
        if outlook:
            self.securities, root = outlook.record.store.securities, outlook.record.root
        else:
            assert fit
            self.securities, root = fit.securities, Folder.at(fit.whole.store or "")
        self.store = None if root.in_memory else root.url
        if self.overview:
            by_id = {key: stock for stock, key in self.securities.ids.items() if key}
            self._labels = {s: by_id.get(key, s) for s, key in self.overview.fit.ids.items()}
            self._sectors = self._sectors_of(self.overview.fit)
            self._add_fit(self.overview)
        else:
            files = [read_firm_file(path, self.securities) for path in firm_files]
            self._sectors = latest_sectors(files)
        if outlook:
            self._add_record(outlook)
        self._add_names()
        self.data["time"] = lines_through_time(self._lines, list(self._about))

    def _label(self, stock: str) -> str:
        return self._labels.get(stock, stock)

    def _sectors_of(self, fit: FitResults) -> dict[str, str]:
        sectors = sector_in_any_period(fit) if has_sectors(fit) else pd.Series()
        return sectors.rename(self._label).to_dict()

    def _add_table(self, name: str, frame: pd.DataFrame, columns: list[tables.Column]) -> None:
        if "stock" in frame:
            ids = {stock: key for stock, key in self.securities.ids.items() if key}
            frame = frame.assign(
                id=frame["stock"].map(ids), sector=frame["stock"].map(self._sectors)
            )
        self.data["tables"][name] = tables.as_data(frame, columns)

    def _add_fit(self, overview: Overview) -> None:
        fit, views = overview.fit, StockViews(overview.fit)
        for name, (frame, columns) in tables.of_a_fit(overview).items():
            stocks = {"stock": frame["stock"].map(self._label)} if "stock" in frame else {}
            self._add_table(name, frame.assign(**stocks), columns)
        self.data["maps"], self.side_files = model_plots(views)
        for pack in self.data["maps"]["packs"]:
            pack["stocks"] = list(map(self._label, pack["stocks"]))
        lines = {
            f"{k}measured": v for k, v in measured_betas(fit.parts, LEAST_DAYS, MOST_DAYS).items()
        }
        if len(betas := betas_in_all_periods(fit)):
            lines["error"] = betas.pivot(index="stock", columns="period", values="beta_se")
        self._lines |= {name: frame.rename(self._label) for name, frame in lines.items()}
        fitted = set(fit.fitted_stocks)
        for stock, status in stock_days(fit)[["stock", "status"]].to_numpy():
            self._about[self._label(stock)] |= {} if stock in fitted else {"status": status}
        for stock in lines["measured"].index.difference(fit.stocks):
            self._about[self._label(stock)]["status"] = "not a member"
        self.data["first"] = self._label(views.first)
        self.data["fit"] = {
            "by": fit.by if len(fit.periods) > 1 else "",
            "period": fit.period,
            "days": {part.period: [part.used_days[0], part.used_days[-1]] for part in fit.parts},
            "start": "the open" if fit.settings.from_open else clock(prices.first_bar_end(fit)),
            "betas": tables.BETAS,
        }

    def _add_record(self, outlook: Outlook) -> None:
        record = outlook.record
        for name, table in tables.of_a_record(outlook).items():
            self._add_table(name, *table)
        days = spread(len(record.days), MOST_DAYS)
        self._lines |= {name: outlook.path(name, days) for name in ("beta", "half_width")}
        for stock in record.stocks:
            self._about.setdefault(stock, {})
        ranked = outlook.latest[f"beta_{MONTH}"].sort_values(kind="stable").index
        self.data.setdefault("first", ranked[len(ranked) // 2] if len(ranked) else record.stocks[0])
        self.data["now"] = {
            "day": outlook.day,
            "month": MONTH,
            "horizons": record.labels("horizon"),
            "market": record.settings["market"],
        }

    def _add_names(self) -> None:
        events = defaultdict(list)
        for stock, day, ratio in self._splits():
            new, old = Fraction(ratio).limit_denominator(1000).as_integer_ratio()
            events[stock].append((day, "split", f"it split {new:,} for {old:,}"))
        for stock, about in self._about.items():
            for old_name, name in pairwise(self.securities.listings_of(stock)):
                if name.symbol != old_name.symbol:
                    text = f"its symbol changed from {old_name.symbol} to {name.symbol}"
                    events[stock].append((name.first, "renamed", text))
            known: dict[str, Any] = {
                "id": self.securities.ids.get(stock),
                "sector": self._sectors.get(stock),
                "events": sorted(events[stock]),
            }
            about |= {key: value for key, value in known.items() if value}
        holders = {
            symbol: [
                *dict.fromkeys(own.stock for own in listings[::-1] if own.stock in self._about)
            ]
            for symbol, listings in self.securities.by_symbol.items()
        }
        self.data["stocks"] = list(self._about.items())
        self.data["holders"] = [(s, own) for s, own in holders.items() if own not in ([], [s])]

    def _splits(self) -> Iterator[tuple[str, str, float]]:
        """A fit has held them against the prices. A record's are so held only if in doubt."""
        if self.outlook:
            store = self.outlook.record.store
            for stock, action in store.actions.all_splits():
                stated = not action.either_way and action.split
                yield stock, action.day, stated or store.adjuster.split(stock, action).value
        elif self.fit:
            kept = (part.side_files.get("splits", {}).items() for part in self.fit.parts)
            yield from {(s, day, q) for each in kept for s, own in each for day, q, _ in own}
