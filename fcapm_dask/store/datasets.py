"""The cube and the results as lazy xarray Datasets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from fcapm_dask.locations import PathLike
from fcapm_dask.store import arrays
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import unique_name
from fcapm_dask.store.results import ResultSet, open_sets
from fcapm_dask.store.segments import CHUNK_CELLS, CHUNK_STOCKS
from fcapm_dask.store.variables import CUBE, RESULTS, Variable
from fcapm_dask.study.fit import DEFAULT_NAME

TASK_CELLS = 1_000_000  # a dask chunk spans stored chunks up to this size; slices read less


def open_cube(store: PathLike) -> xr.Dataset:
    """The store's `price`, `volume` and `spread` by stock, day and time, read on demand."""
    cube = Cube.open(store)
    days = max(CHUNK_CELLS // (CHUNK_STOCKS * len(cube.times)), 1)
    chunks = CHUNK_STOCKS * (TASK_CELLS // CHUNK_CELLS), days, len(cube.times)
    variables = {
        name: _lazy(name, variable, partial(_read_cube, cube, name), cube.shape, chunks)
        for name, variable in CUBE.items()
    }
    labels: dict[str, Sequence[Any]] = {"stock": cube.stocks, "day": cube.days, "time": cube.times}
    full_length = ("day", np.array([session.full_length for session in cube.sessions]))
    coords = _coordinates(labels) | {"full_length": full_length}
    return xr.Dataset(variables, coords, attrs=asdict(cube.require_prices()))


def open_results(store: PathLike, name: str = DEFAULT_NAME) -> xr.Dataset:
    """A fit's scores, surfaces and predictions, read on demand.

    After a fit by year they have a leading `year` dimension, and NAME-YEAR opens one year alone.
    `attrs` holds the `settings`, each model's `seconds`, `notes`, and whether they are `stale`.
    """
    sets = open_sets(store, name)
    if None in sets:
        return _dataset(sets[None])
    years = [_dataset(found) for found in sets.values()]
    joined = xr.concat(
        years, dim="year", data_vars="all", join="outer", fill_value=_integer_fills(years[0])
    )
    first, last = years[0].attrs, years[-1].attrs
    whole = {"name": name, "by": "year", "start": first["settings"]["start"]}
    joined.attrs = last | {
        "settings": last["settings"] | whole,
        "seconds": {m: sum(year.attrs["seconds"][m] for year in years) for m in last["seconds"]},
        "notes": list(dict.fromkeys(note for year in years for note in year.attrs["notes"])),
        "stale": any(year.attrs["stale"] for year in years),
    }
    return joined.assign_coords(year=list(sets))


def _dataset(results: ResultSet) -> xr.Dataset:
    variables = {}
    for name, stored in results.chunks.items():
        variable, shape = RESULTS[name], results.shape(name)
        together = max(TASK_CELLS // int(np.prod(stored)), 1)
        chunks = [
            n * together if d == "stock" else n for d, n in zip(variable.dims, stored, strict=True)
        ]
        variables[name] = _lazy(name, variable, partial(results.read, name), shape, chunks)
    attrs = results.record | {"stale": results.stale}
    return xr.Dataset(variables, _coordinates(results.labels), attrs)


def _integer_fills(results: xr.Dataset) -> dict[Any, int]:
    return {name: 0 for name, array in results.data_vars.items() if array.dtype.kind == "i"}


def _coordinates(labels: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    return {dim: arrays.coordinate(dim, names) for dim, names in labels.items()}


@dataclass(frozen=True)
class _Reader:
    """As much of an array as dask needs."""

    read: Callable[[Any], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, selection: Any) -> np.ndarray:
        return self.read(selection)


def _lazy(
    name: str,
    variable: Variable,
    read: Callable[[Any], np.ndarray],
    shape: tuple[int, ...],
    chunks: Sequence[int],
) -> xr.Variable:
    dtype = np.dtype(variable.dtype)
    if 0 in shape:
        data = np.empty(shape, dtype)
    else:
        data = da.from_array(
            _Reader(read, shape, dtype),
            chunks=tuple(chunks),
            name=f"{name}-{unique_name()}",
            fancy=False,
            meta=np.empty((0,) * len(shape), dtype),
        )
    return xr.Variable(variable.dims, data, arrays.attributes(name, variable))


def _read_cube(cube: Cube, name: str, selection: tuple[Any, Any, Any]) -> np.ndarray:
    """dask asks with a slice or a single position for each dimension."""
    *places, times = selection
    rows, columns = (place if isinstance(place, slice) else [place] for place in places)
    squeeze = (slice(None) if isinstance(place, slice) else 0 for place in places)
    return cube.read(name, rows, columns)[(*squeeze, times)]
