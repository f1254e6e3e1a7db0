"""What results know of the prices behind them. No other reader of results opens the cube.

A fit keeps all that its tables need: each stock's trading measures, and a `description` of the
store. For the results of earlier releases these are worked out from the cube, which also gives the
curves of the training days. That is refused where the cube has lost a price that the fit used.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import PurePath

import numpy as np

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.catalog import EQUAL_WEIGHT
from fcapm_dask.curves import trading
from fcapm_dask.curves.cleaning import Curves
from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.curves.selection import Universe
from fcapm_dask.curves.source import CurveSource, open_source
from fcapm_dask.curves.trading import MADE_FROM
from fcapm_dask.errors import DataError, listing
from fcapm_dask.locations import redact
from fcapm_dask.results.fit_results import FitResults, NotKept, computed_once
from fcapm_dask.schedule import Grid
from fcapm_dask.settings.fields import seconds_in
from fcapm_dask.settings.operations import SIMULATED_PREFIX
from fcapm_dask.store.commits import read_latest
from fcapm_dask.store.cube import ALL, Cube, Positions, dropped_rows
from fcapm_dask.store.folder import Document, Folder
from fcapm_dask.store.manifest import Manifest
from fcapm_dask.store.segments import places_among
from fcapm_dask.store.variables import DayStatus

MOST_WARNINGS = 10  # of input files, that results keep
READ_CELLS = 1_000_000  # every read has a fixed cost


class PricesMissing(NotKept):
    """The cube no longer has the stocks, days or bars of these results."""

    cause = "the store no longer has all the prices that the fit used"


@contextmanager
def optional(fit: FitResults, what: str) -> Iterator[None]:
    """A report goes on without `what` if something that it needs is missing, and notes that."""
    try:
        yield
    except NotKept as error:
        if fit.omitted is None:
            raise
        note = f"Left out, as {error.cause}: {what}."
        if note not in fit.omitted:
            fit.omitted.append(note)


# What a fit keeps


def describe(source: CurveSource, market_prices: list[float], inputs: Document) -> Document:
    """For `side_files`. `inputs` is the cube's `summarize_inputs`."""
    return {
        "grid": asdict(source.cube.require_prices()),
        "first_bar_end": source.bars.ends[0],
        "market_prices": market_prices,
        "inputs": inputs,
    }


def summarize_inputs(cube: Cube) -> Document:
    """What became of all the store's input files, as of its present `state`."""
    records = cube.inputs()
    warnings = [f"{redact(r['name'])}: {text}" for r in records for text in r["warnings"]]
    return {
        "state": cube.manifest.number,
        "files": len(records),
        "rows": sum(record["rows"] for record in records),
        "kept": sum(record["kept"] for record in records),
        "dropped": dict(dropped_rows(records).most_common()),
        "files_with_warnings": sum(bool(record["warnings"]) for record in records),
        "warnings": warnings[:MOST_WARNINGS],
        "more_warnings": len(warnings[MOST_WARNINGS:]),
        "simulated": any(is_simulated(record["name"]) for record in records),
    }


def summary_of(values: Floats) -> list[float]:
    """The count, least, quartiles with the mean before the third, and greatest; empty if none.

    Quartiles are interpolated, as R's are.
    """
    known = values[np.isfinite(values)]
    if not len(known):
        return []
    least, lower, median, upper, most = np.quantile(known, (0, 0.25, 0.5, 0.75, 1)).tolist()
    return [len(known), least, lower, median, float(known.mean()), upper, most]


def price_checksums(prices: Floats) -> Floats:
    """Of each day's prices (..., bars), which changes with any of them; zero for a day without."""
    return np.nansum(prices * np.arange(1, prices.shape[-1] + 1), axis=-1)


def is_simulated(input_name: str) -> bool:
    return PurePath(input_name).name.startswith(SIMULATED_PREFIX)


# The same for any results


def _description(fit: FitResults) -> Document:
    return fit.stored.side_files.get("description", {})


def grid(fit: FitResults) -> Grid:
    if description := _description(fit):
        return Grid(**description["grid"])
    if (stored := cube(fit).grid) is None:
        raise _missing(fit, "any prices")
    return stored


def bar_seconds(fit: FitResults) -> int:
    return seconds_in(fit.settings.bar) if fit.settings.bar else grid(fit).bar_seconds


def first_bar_end(fit: FitResults) -> int:
    """Where the curves start from zero, in seconds from midnight."""
    if description := _description(fit):
        return description["first_bar_end"]
    try:
        return source(fit).bars.ends[0]
    except PricesMissing:  # only a break in the day's second bar would make this wrong
        return fit.stored.labels["v"][0] - bar_seconds(fit)


def market_prices(fit: FitResults) -> list[float]:
    """The `summary_of` the market's prices on the fit's days; empty for equal weights."""
    if description := _description(fit):
        return description["market_prices"]
    market = fit.settings.market
    return [] if market == EQUAL_WEIGHT else summary_of(read_curves(fit, [market]).prices)


@computed_once
def inputs(fit: FitResults) -> Document:
    """The `summarize_inputs` of the period that was fitted last."""
    summaries = [_description(part)["inputs"] for part in fit.parts if _description(part)]
    if len(summaries) < len(fit.parts):
        return summarize_inputs(cube(fit))
    return max(summaries, key=lambda summary: summary["state"])


def stored_trading_measures(fit: FitResults) -> dict[str, Floats]:
    """By their names among the results. Earlier releases stored them only with --firms."""
    return {name: fit.whole[name] for name in MADE_FROM if name in fit.whole}


def trading_measures(fit: FitResults) -> dict[str, Floats]:
    """The same, from the cube if need be. Each has a value for every stock of the whole fit."""
    if stored := stored_trading_measures(fit):
        return stored
    prices, parts = source(fit), []
    require_stocks(fit, fit.whole.stocks)
    for rows in prices.stock_blocks(READ_CELLS):
        curves = read_curves(fit, prices.symbols(rows))
        parts.append(trading.trading_measures(prices, rows, curves, curves.daily(prices.follows)))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


# The cube


@computed_once
def cube(fit: FitResults) -> Cube:
    """As it is now, which may be empty."""

    def read(root: Folder, manifest: Manifest) -> Cube:
        opened = Cube.at(root, manifest)
        _ = opened.indexes  # before a compaction can take them away
        return opened

    root = Folder.at(fit.whole.store or "")
    return read_latest(root, partial(read, root))


@computed_once
def asked_for(fit: FitResults) -> Document:
    """The `name`, `by`, `start` and `end` of the fit of which this is a period; else empty."""
    with suppress(DataError):  # as when the store has moved
        for name, entry in cube(fit).manifest.results.items():
            if name != fit.settings.name and (part := entry["sets"].get(fit.settings.name)):
                by = "quarter" if "quarter" in part else "year"
                return {"name": name, "by": by, "start": entry["start"], "end": entry["end"]}
    return {}


@computed_once
def source(fit: FitResults) -> CurveSource:
    """The cube on the whole fit's days and bars, with those of its stocks that are still there."""
    whole, present = fit.whole, cube(fit)
    sessions = whole.dates("session")
    if lost := sorted({*sessions} - {*present.days}):
        raise _missing(fit, listing(lost, 3))
    securities = SecurityCube(present)
    rows = places_among(np.array(whole.stocks), np.array(securities.stocks))
    absent = whole["day_status"] == DayStatus.NOT_A_MEMBER
    universe = Universe.of(rows[rows >= 0], absent[rows >= 0])
    yields = np.zeros(len(sessions))
    yields[np.isin(sessions, whole.days)] = whole["risk_free"]
    days, settings = np.searchsorted(present.days, sessions), whole.settings
    prices = open_source(
        securities, days, yields, settings.min_coverage, settings.bar, universe, settings.from_open
    )[0]
    if prices.bars.ends[1:] != whole.bar_ends.tolist():
        raise _missing(fit, "the bars")
    return prices


def read_curves(fit: FitResults, stocks: Sequence[str], days: Positions = ALL) -> Curves:
    """These stocks, cleaned as the fit cleaned them. `days` are positions among its sessions."""
    curves = source(fit).read(require_stocks(fit, stocks), days)
    used = fit.whole.values("day_status", stock=stocks)[:, days] == DayStatus.USED
    if (emptied := (used & (curves.coverage == 0)).any(axis=1)).any():
        raise _missing(fit, f"all the days of {listing(np.array(stocks)[emptied].tolist(), 3)}")
    return curves


@computed_once
def _rows(fit: FitResults) -> dict[str, int]:
    return {stock: row for row, stock in enumerate(source(fit).stocks)}


def require_stocks(fit: FitResults, stocks: Sequence[str]) -> Integers:
    """Their rows in the `source`."""
    rows = _rows(fit)
    if lost := [stock for stock in stocks if stock not in rows]:
        raise _missing(fit, listing(lost, 3))
    return np.array([rows[stock] for stock in stocks])


def _missing(fit: FitResults, what: str) -> PricesMissing:
    return PricesMissing(
        f"{cube(fit).root}: this needs the prices that the fit used, and the store no longer has "
        f"{what}; run the fit again, or bring them back with fcapm restore"
    )
