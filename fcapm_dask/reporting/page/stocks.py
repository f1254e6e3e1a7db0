"""What the page's scripts get of each security: its rows, names, events and packed plots."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fcapm_dask.analysis.advice import thin_stocks
from fcapm_dask.analysis.betas import (
    betas_by_period,
    betas_in_all_periods,
    from_the_open,
    hour_gap,
    measured_betas,
)
from fcapm_dask.analysis.forecasts import MONTH, Outlook
from fcapm_dask.analysis.models import SCORES, assumption_tests
from fcapm_dask.analysis.overview import Overview
from fcapm_dask.analysis.quality import stock_days
from fcapm_dask.analysis.sectors import has_sectors, sector_in_any_period, stock_scores
from fcapm_dask.kernels.inference.comparisons import SIGNIFICANCE
from fcapm_dask.reporting.caveats import NO_HEDGE, heading
from fcapm_dask.reporting.page import packs
from fcapm_dask.reporting.tables.printed import BETAS, SHARES
from fcapm_dask.results import prices
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.schedule import clock
from fcapm_dask.securities import SPELLING
from fcapm_dask.settings.fit import MIN_DAYS
from fcapm_dask.side_tables.firms import latest_sectors, read_firm_file
from fcapm_dask.store.folder import Folder

LEAST_DAYS = 5  # behind a point of a measured beta's path
MOST_EARLIER = 3  # of a stock's earlier changes, and of its slow periods, that are named
_LEFT_OUT = {
    "short_session": "short session",
    "market_unusable": "no market",
    "no_prices": "no prices",
    "too_few_bars": "too few bars",
    "flat": "flat price",
    "no_open": "no open",
}
_REPAIRS = {
    "unchanged_percent": "Bars unchanged (%)",
    "bad_prints": "Bad prints",
    "splits": "Splits",
    "bar_shift": "Bars off",
}


class Column(NamedTuple):
    name: str
    label: str = ""  # without one, only a stock's view shows it
    digits: int | None = None  # None for text
    # "p" for a p-value, "error" for a standard error, "true" for the demo's truth, "stock" for a
    # link to its view, and "flag" for a yes or no, which the filter passes over
    kind: str = ""
    group: str = ""


Sortable = tuple[pd.DataFrame, list[Column]]  # a column that has no value is left out
STOCK = Column("stock", "Stock", kind="stock")
ID, SECTOR = Column("id", "Id"), Column("sector", "Sector")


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
        if fit and self.overview:
            by_id = {key: stock for stock, key in self.securities.ids.items() if key}
            self._labels = {s: by_id.get(key, s) for s, key in fit.ids.items()}
            sectors = sector_in_any_period(fit) if has_sectors(fit) else pd.Series()
            self._sectors = sectors.rename(self._label).to_dict()
            self._add_fit(self.overview)
        else:
            files = [read_firm_file(path, self.securities) for path in firm_files]
            self._sectors = latest_sectors(files)
        if outlook:
            self._add_record(outlook)
        self._add_names()
        self.data["time"] = packs.lines_through_time(self._lines, list(self._about))

    def _label(self, stock: str) -> str:
        return self._labels.get(stock, stock)

    def _add_table(self, name: str, frame: pd.DataFrame, columns: list[Column]) -> None:
        if "stock" in frame:
            ids = {stock: key for stock, key in self.securities.ids.items() if key}
            stocks = frame["stock"]
            frame = frame.assign(id=stocks.map(ids), sector=stocks.map(self._sectors))
        self.data["tables"][name] = as_data(frame, columns)

    def _add_fit(self, overview: Overview) -> None:
        fit, views = overview.fit, packs.StockViews(overview.fit)
        for name, (frame, columns) in _tables_of_a_fit(overview).items():
            stocks = {"stock": frame["stock"].map(self._label)} if "stock" in frame else {}
            self._add_table(name, frame.assign(**stocks), columns)
        self.data["maps"], self.side_files = packs.model_plots(views)
        for pack in self.data["maps"]["packs"]:
            pack["stocks"] = list(map(self._label, pack["stocks"]))
        days = [day for part in fit.parts for day in part.days_of_any_stock]
        measured = measured_betas(fit.parts, days, LEAST_DAYS, packs.MOST_DAYS)
        lines = {f"{prefix}measured": frame for prefix, frame in measured.items()}
        if len(betas := betas_in_all_periods(fit)):
            lines["error"] = betas.pivot(index="stock", columns="period", values="beta_se")
        self._lines |= {name: frame.rename(self._label) for name, frame in lines.items()}
        fitted = set(fit.fitted_stocks)
        for stock, status in stock_days(fit)[["stock", "status"]].to_numpy():
            self._about[self._label(stock)] |= {} if stock in fitted else {"status": status}
        for stock in lines["measured"].index.difference(fit.stocks):
            self._about[self._label(stock)]["status"] = "not a member"
        for stock in thin_stocks(fit):
            self._about[self._label(stock)]["thin"] = True
        for stock, what, cases in _earlier_periods(betas):
            named, more = sorted(cases[:MOST_EARLIER]), len(cases[MOST_EARLIER:])
            self._about[self._label(stock)][what] = {"named": named, "more": more}
        self.data["first"] = self._label(views.first)
        self.data["fit"] = {
            "market": fit.settings.market,
            "least_days": MIN_DAYS,
            "by": fit.by if len(fit.periods) > 1 else "",
            "period": fit.period,
            "days": {part.period: [part.used_days[0], part.used_days[-1]] for part in fit.parts},
            "start": "the open" if fit.settings.from_open else clock(prices.first_bar_end(fit)),
            "betas": BETAS,
        }

    def _add_record(self, outlook: Outlook) -> None:
        record = outlook.record
        for name, table in _tables_of_a_record(outlook).items():
            self._add_table(name, *table)
        days = packs.spread(len(record.days), packs.MOST_DAYS)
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
        self.data["stocks"], self.data["holders"] = list(self._about.items()), []
        for symbol, listings in self.securities.by_symbol.items():
            holders = [name.stock for name in reversed(listings) if name.stock in self._about]
            if set(holders) - {symbol}:
                self.data["holders"].append((symbol, list(dict.fromkeys(holders))))

    def _splits(self) -> Iterator[tuple[str, str, float]]:
        """From the first day on. A fit has held them against the prices, a record only in doubt."""
        if self.outlook:
            store = self.outlook.record.store
            for stock, action in store.actions.all_splits():
                if action.day > store.cube.days[0]:
                    stated = not action.either_way and action.split
                    yield stock, action.day, stated or store.adjuster.split(stock, action).value
        elif self.fit:
            stored = (part.side_files.get("splits", {}).items() for part in self.fit.parts)
            splits = {(s, day, ratio) for s, rows in chain(*stored) for day, ratio, _ in rows}
            yield from (split for split in splits if split[1] > self.fit.parts[0].days[0])


def _earlier_periods(betas: pd.DataFrame) -> Iterator[tuple[str, str, list[Any]]]:
    """Before a stock's last period: how it `changed`, clearest first, and when it was `slow`."""
    earlier = betas[betas.duplicated("stock", keep="last")]
    flagged = earlier[earlier["change_p"] < SIGNIFICANCE].sort_values("change_p", kind="stable")
    flagged = flagged.assign(change_day=flagged["change_day"].dt.strftime("%Y-%m-%d"))
    numbers = Column("beta_before", "", 2), Column("beta_after", "", 2), Column("change_p", "", 4)
    changes = defaultdict(list)
    for stock, *change in as_data(flagged, [STOCK, Column("change_day"), *numbers])["rows"]:
        changes[stock].append(change)
    yield from ((stock, "changed", cases) for stock, cases in changes.items())
    for stock, periods in earlier[earlier["stale_prices"]].groupby("stock")["period"]:
        yield str(stock), "slow", periods.tolist()[::-1]


# The tables that assets/tables.js sorts and filters


def as_data(frame: pd.DataFrame, columns: Iterable[Column]) -> dict[str, Any]:
    shown = [column for column in columns if column.name in frame and frame[column.name].count()]
    cells = pd.DataFrame({c.name: _shortened(frame[c.name], c.digits) for c in shown})
    return {
        "columns": [column._asdict() for column in shown],
        "rows": cells.astype(object).where(cells.notna(), None).to_numpy().tolist(),
    }


def _shortened(values: pd.Series, digits: int | None) -> pd.Series:
    """To two more digits than are shown. The last is made odd, so that a value never lands on a
    tie or a level of significance, and the page's own rounding is the only one that counts."""
    if digits is None or values.dtype.kind != "f":
        return values
    scale = 10 ** (digits + 2)
    return (2 * np.floor(values.where(np.isfinite(values)) * scale / 2) + 1) / scale


def _tables_of_a_fit(overview: Overview) -> dict[str, Sortable]:
    fit = overview.fit
    tables = {"stocks": _scores(fit), "quality": _quality(fit)}
    if len(overview.betas):
        tables |= {"betas": _stock_betas(overview), "sectors": _sector_betas(overview)}
    if len(overview.betas) and len(fit.periods) > 1:
        tables["periods"] = _periods(fit)
    return tables


def _betas(prefix: str = "") -> Iterator[Column]:
    for name, label in BETAS.items():
        yield Column(prefix + name, "" if prefix else label, 2)
        yield Column(f"{prefix}{name}_se", "" if prefix else "±", 2, "error")
        if not prefix:
            yield Column(f"true_{name}", "true", 2, "true")
    yield Column(f"{prefix}hour_gap", "", 1)


def _stock_betas(overview: Overview) -> Sortable:
    """Each security in the last period in which it was fitted."""
    fit, opened = overview.fit, from_the_open(overview.fit)
    table = betas_in_all_periods(fit).drop_duplicates("stock", keep="last").set_index("stock")
    table = table.assign(
        hour_gap=hour_gap(table),
        slow=table["stale_prices"].map({True: "yes", False: "no"}),
        change_day=table["change_day"].dt.strftime("%Y-%m-%d"),
    ).join(overview.betas.filter(like="true_"))
    if len(opened):
        table = table.join(opened.assign(hour_gap=hour_gap(opened)).add_prefix("open_"))
    several = len(fit.periods) > 1
    changed = f"Changed within the {fit.by}, p" if several else "Changed, p"
    columns = [STOCK, Column("period", fit.by.capitalize() if several else ""), *_betas()]
    columns += [Column("slow", "Slow", kind="flag"), Column("varies_p", "Varies, p", 3, "p")]
    columns += [Column("change_p", changed, 3, "p")]
    columns += [*map(Column, ("first_day", "last_day", "change_day")), *_betas("open_")]
    columns += [Column(f"beta_{side}", "", 2) for side in ("before", "after")]
    table = table.sort_values(["period", "stock"], ascending=[False, True])
    return table.reset_index(), [*columns, ID, SECTOR]


def _periods(fit: FitResults) -> Sortable:
    table = betas_by_period(fit)
    table = table.assign(change_t=table["change"] / table["change_se"])
    change = [Column("change", "Change", 2), Column("change_se", "±", 2, "error")]
    betas = [Column(part.period, part.period, 2, "beta") for part in fit.parts]
    return table, [STOCK, *change, Column("change_t", "", 1), *betas, SECTOR]


def _sector_betas(overview: Overview) -> Sortable:
    table = overview.sectors.assign(**{name: 100 * overview.sectors[name] for name in SHARES})
    shares = [Column(name, f"{label} (%)", 0) for name, label in SHARES.items()]
    return table, [SECTOR, Column("stocks", "Stocks", 0), *_betas(), *shares]


def _scores(fit: FitResults) -> Sortable:
    rows = stock_scores(fit)
    by_stock, columns = rows.groupby("stock"), [STOCK, SECTOR]
    table = by_stock[["rmspe_unhedged", *(f"{t}_p" for t in assumption_tests(fit)["test"])]].max()
    for metric in ("rmspe", "r2_out", "rmse", "r2"):
        scores = rows.pivot(index="stock", columns="model", values=metric)
        table = table.join(scores.add_prefix(f"{metric} "))
        columns += [Column(f"{metric} {m}", heading(m), 3, "", SCORES[metric]) for m in fit.models]
        if metric == "rmspe":
            columns.append(Column("rmspe_unhedged", NO_HEDGE, 3, "", SCORES[metric]))
    columns += [Column(f"{test}_p", test, 3, "p", "p") for test in assumption_tests(fit)["test"]]
    return table.reset_index(), columns


def _quality(fit: FitResults) -> Sortable:
    table = stock_days(fit, in_period=True)[fit.listed].sort_values("days_used", kind="stable")
    columns = [STOCK, Column("status", "Status"), Column("days_used", "Days used", 0)]
    columns += [Column(name, label, 0, "", "Days left out") for name, label in _LEFT_OUT.items()]
    columns += [Column(name, label, 0) for name, label in _REPAIRS.items()]
    return table.assign(unchanged_percent=100 * table["unchanged_share"]), columns


def _tables_of_a_record(outlook: Outlook) -> dict[str, Sortable]:
    month = f"The next {MONTH} sessions"
    ends = {"beta": "Beta", "lower": "90% from", "upper": "to"}
    parts = {"1": "Beta", "night": "Night", "first_hour": "First hour", "rest": "Rest"}
    columns = [STOCK, *(Column(f"{n}_{MONTH}", label, 2, "", month) for n, label in ends.items())]
    columns += [Column(f"beta_{n}", label, 2, "", "The next session") for n, label in parts.items()]
    for horizon in outlook.record.labels("horizon"):
        names = {column.name for column in columns}
        columns += [Column(name, "", 2) for n in ends if (name := f"{n}_{horizon}") not in names]
    columns += [Column("status", "Status"), ID, SECTOR]
    tables = {"now": (outlook.latest.reset_index(), columns)}
    if (movers := outlook.movers) is not None and len(movers):
        labels = {"from": "Before", "to": "Since", "change": "Change"}
        columns = [STOCK, Column("since", "Moved from"), *(Column(*n, 2) for n in labels.items())]
        columns += [Column("change_se", "±", 2, "error"), Column("p", "p", 3, "p"), SECTOR]
        tables["movers"] = movers.assign(since=movers["since"].dt.strftime("%Y-%m-%d")), columns
    return {name: table for name, table in tables.items() if len(table[0])}
