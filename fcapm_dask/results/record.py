"""`Record`, through which everything reads a store's forecasts, by security."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from fcapm_dask.array_types import Integers, by_positions
from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.errors import DataError, SettingError, suggestion
from fcapm_dask.locations import PathLike
from fcapm_dask.securities import ALWAYS
from fcapm_dask.settings.fit import DEFAULT_NAME
from fcapm_dask.store.arrays import attributes
from fcapm_dask.store.commits import read_latest
from fcapm_dask.store.cube import ALL, Cube, Positions
from fcapm_dask.store.folder import Document, Folder, concurrently
from fcapm_dask.store.forecasts import CHUNKS, ForecastGroup, spans_of
from fcapm_dask.store.manifest import FORECASTS as FOLDER
from fcapm_dask.store.manifest import Manifest
from fcapm_dask.store.segments import places_among, places_of
from fcapm_dask.store.variables import FORECASTS

if TYPE_CHECKING:
    import xarray as xr

LAST = "last"  # as `start`, the last recorded day


class Record:
    """The days from `start` to `end`; there may be none. Rows are positions among `stocks`."""

    def __init__(
        self, store: SecurityCube, name: str, start: str | None = None, end: str | None = None
    ) -> None:
        self.store, self.name, self.root = store, name, store.cube.root
        self.entry = _entry(self.root, store.cube.manifest, name)
        spans = spans_of(self.entry)
        first, last = spans[-1].last if start == LAST else start or ALWAYS[0], end or ALWAYS[1]
        groups = [span.group for span in spans if span.first <= last and span.last >= first]
        self._segments = concurrently(ForecastGroup, [self.root / FOLDER / g for g in groups])
        every = np.array([day for segment in self._segments for day in segment.labels["day"]], str)
        self._wanted = (every >= first) & (every <= last)
        self.days: list[str] = every[self._wanted].tolist()
        self.stocks, self._pieces = self._layout()

    @staticmethod
    def open(
        store: PathLike, name: str = DEFAULT_NAME, start: str | None = None, end: str | None = None
    ) -> Record:
        def read(manifest: Manifest) -> Record:
            return Record(SecurityCube(Cube.at(root, manifest)), name, start, end)

        root = Folder.at(store)
        return read_latest(root, read)

    @property
    def settings(self) -> Document:
        return self.entry["settings"]

    @cached_property
    def ids(self) -> dict[str, str]:
        """Empty if the store has no names."""
        known = self.store.securities.ids
        return {stock: known.get(stock, "") for stock in self.stocks} if known else {}

    def labels(self, dim: str) -> list[str] | list[int]:
        """Of `horizon`, `part`, or the `sum` of an outcome."""
        return self._segments[0].labels[dim]

    def by_day(self, key: str) -> np.ndarray:
        """The `market_return`; or in seconds since 1970, when it `opened` or was `recorded`."""
        values = [value for segment in self._segments for value in segment.description[key]]
        return np.array(values, float)[self._wanted]

    def read(self, variable: str, days: Positions = ALL, stocks: Positions = ALL) -> np.ndarray:
        """(days, stocks, ...). Where there is no forecast it is NaN, and the status is zero."""
        if variable in ("lower", "upper"):
            beta, width = (self.read(name, days, stocks) for name in ("beta", "half_width"))
            return beta - width if variable == "lower" else beta + width
        dates, rows = np.array(self.days)[days], np.arange(len(self.stocks))[stocks]
        rows, order = np.unique(rows, return_inverse=True)
        places = np.full(len(self.stocks), -1)
        places[rows] = np.arange(len(rows))
        shape = len(dates), len(rows), *(len(self.labels(d)) for d in FORECASTS[variable].dims[2:])
        values = np.zeros(shape, np.int8) if variable == "status" else np.full(shape, np.nan)
        fill = partial(self._fill, variable, dates, places, values)
        concurrently(fill, range(len(self._segments)))
        return values[:, order]

    def _fill(
        self, variable: str, dates: np.ndarray, places: Integers, values: np.ndarray, number: int
    ) -> None:
        segment = self._segments[number]
        (targets,) = np.nonzero(np.isin(dates, segment.labels["day"]))
        pieces = self._pieces[number]
        if not (len(targets) and (wanted := places[pieces[0]] >= 0).any()):
            return
        rows, (columns, starts, stops) = places[pieces[0, wanted]], pieces[1:, wanted]
        days: Integers = np.searchsorted(segment.labels["day"], dates[targets])
        day, piece = np.nonzero((days[:, None] >= starts) & (days[:, None] < stops))
        if not len(day):
            return
        try:
            cells = segment.cells(variable, days[day], columns[piece])
        except DataError:
            again = partial(self._after_compaction, segment, variable, days[day], columns[piece])
            cells = read_latest(self.root, again)
        # Near a renaming a stock has two symbols, and the blank one must not hide the other.
        known = cells > 0 if cells.ndim == 1 else ~np.isnan(cells[:, 0])
        values[targets[day[known]], rows[piece[known]]] = cells[known]

    def _after_compaction(
        self, old: ForecastGroup, variable: str, days: Integers, columns: Integers, now: Manifest
    ) -> np.ndarray:
        """The same cells, from whichever segment holds those very forecasts now."""
        for span in spans_of(now.forecasts.get(self.name, {"segments": ()})):
            if span.first <= old.labels["day"][0] and old.labels["day"][-1] <= span.last:
                new = ForecastGroup(self.root / FOLDER / span.group)
                its_days, its_columns = (
                    places_among(np.array(old.labels[dim]), np.array(new.labels[dim]))
                    for dim in ("day", "stock")
                )
                recorded = np.take(new.description["recorded"], its_days).tolist()
                if recorded == old.description["recorded"] and (its_columns >= 0).all():
                    return new.cells(variable, its_days[days], its_columns[columns])
        raise DataError(f"{self.root}: the forecasts were rewritten; open them again")

    def _layout(self) -> tuple[list[str], list[np.ndarray]]:
        """The stocks, and each segment's pieces. A compaction may later take the sources away.

        They are (4, pieces): a stock's row, its symbol's column, and the range of its days.
        """
        symbols = sorted(set[str]().union(*(s.labels["stock"] for s in self._segments)))
        axis = {symbol: place for place, symbol in enumerate(symbols)}
        tenures = [tenure for symbol in symbols for tenure in self.store.tenures(symbol)]
        stocks, rows = np.unique(np.array([t.stock for t in tenures], object), return_inverse=True)
        its_symbols = np.array([axis[tenure.symbol] for tenure in tenures], int)
        bounds = np.array([[t.start for t in tenures], [t.stop for t in tenures]], "M8[D]")
        by_segment, is_recorded = [], np.zeros(len(stocks), bool)
        for segment in self._segments:
            columns = places_of(axis, segment.labels["stock"])[its_symbols]
            starts, stops = np.array(segment.labels["day"], "M8[D]").searchsorted(bounds)
            pieces = np.array([rows, columns, starts, stops], np.int32)
            by_segment.append(pieces := pieces[:, (columns >= 0) & (starts < stops)])
            is_recorded[pieces[0]] = True
        renumbered = is_recorded.cumsum() - 1
        for pieces in by_segment:
            pieces[0] = renumbered[pieces[0]]
        return stocks[is_recorded].tolist(), by_segment


def _entry(root: Folder, manifest: Manifest, name: str) -> Document:
    if not manifest.forecasts:
        raise DataError(f"{root}: the store holds no forecasts yet; run fcapm forecast")
    if name in manifest.forecasts and not manifest.forecasts[name]["segments"]:
        raise DataError(f"{root}: a repair has left no forecasts {name!r}; run fcapm forecast")
    if name not in manifest.forecasts:
        hint = suggestion(name, [*manifest.forecasts])
        raise SettingError(f"{root}: no forecasts are named {name!r}; {hint}")
    return manifest.forecasts[name]


def open_forecasts(store: PathLike, name: str = DEFAULT_NAME) -> xr.Dataset:
    """The record of forecasts, read on demand. A value uses nothing after its day's close.

    `beta`, `lower` and `upper` (day, stock, horizon) are for the next 1, 5, 21 and 63 sessions,
    with a 90% interval. `beta_part` (day, stock, part) is for the next session's night, first hour
    and rest. `status` (day, stock) says how far to trust them, and `recorded` (day) when they were
    written, in UTC. `attrs` has the `settings`, and the days that were `skipped` with the cause.
    """
    import xarray as xr

    from fcapm_dask.results.datasets import with_id_coordinate
    from fcapm_dask.store.datasets import coordinates, in_tasks, lazy_variable
    from fcapm_dask.xarray_compat import writable

    record = Record.open(store, name)
    labels = {"day": record.days, "stock": record.stocks}
    labels |= {dim: record.labels(dim) for dim in ("horizon", "part")}  # type: ignore[misc]
    recorded = record.by_day("recorded").astype("M8[s]").astype("M8[ns]")
    variables = {"recorded": xr.Variable("day", recorded)}
    for key in ("beta", "lower", "upper", "beta_part", "status"):
        variable = FORECASTS[key]
        shape = tuple(len(labels[dim]) for dim in variable.dims)
        chunks = 4 * CHUNKS["day"], CHUNKS["stock"], *shape[2:]
        lazy = by_positions(shape, chunks, partial(record.read, key), 2)
        dtype = variable.dtype.replace("32", "64")
        variables[key] = lazy_variable(variable.dims, lazy, dtype, attributes(variable))
    attrs = writable({"settings": record.settings, "skipped": record.entry["skipped"]})
    forecasts = xr.Dataset(variables, coordinates(labels), attrs)
    return with_id_coordinate(in_tasks(forecasts), record.ids)
