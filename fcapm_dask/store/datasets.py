"""The cube and the results as lazy xarray Datasets.

A Dataset of results notes in its `encoding` what is no part of the results themselves: the store
(`source`), all its `stocks` and how many are stored together (`block_stocks`). After a fit by year
or quarter, each period's own attributes are among those of that coordinate.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fcapm_dask.labels.attributes import writable
from fcapm_dask.locations import PathLike
from fcapm_dask.schedule import Period, kind_of_period
from fcapm_dask.store import arrays
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.lazy import Derived, coordinates, in_tasks, joined, lazy_variable
from fcapm_dask.store.results import ResultSet
from fcapm_dask.store.segments import CHUNK_CELLS, CHUNK_STOCKS
from fcapm_dask.store.variables import CUBE, PARTS, RESULTS

TASK_CELLS = 1_000_000  # a dask chunk spans stored chunks up to this size; slices read less

Deriver = Callable[[ResultSet], Mapping[str, Derived]]


def open_cube(store: PathLike) -> xr.Dataset:
    """The store's `price`, `volume` and `spread` by stock, day and time, read on demand."""
    return in_tasks(cube_dataset(store))


def cube_dataset(store: PathLike) -> xr.Dataset:
    """The same without dask."""
    cube = Cube.open(store)
    days = max(CHUNK_CELLS // (CHUNK_STOCKS * len(cube.times)), 1)
    chunks = CHUNK_STOCKS * (TASK_CELLS // CHUNK_CELLS), days, len(cube.times)
    variables = {
        name: lazy_variable(
            variable.dims,
            Derived(cube.shape, chunks, partial(_read_cube, cube, name)),
            variable.dtype,
            arrays.attributes(name, variable),
        )
        for name, variable in CUBE.items()
    }
    full_length = ("day", np.array([session.full_length for session in cube.sessions]))
    coords = coordinates({"stock": cube.stocks, "day": cube.days, "time": cube.times})
    attrs = asdict(cube.require_prices())
    attrs["close_rule"] = attrs.pop("close")  # SciPy's netCDF files lose their method of that name
    return xr.Dataset(variables, coords | {"full_length": full_length}, attrs)


def joined_periods(parts: Mapping[Period | None, xr.Dataset], name: str) -> xr.Dataset:
    """The sets of one fit, with a leading `year` or `quarter` if it was made so."""
    if (period := next(iter(parts))) is None:
        return parts[None]
    by, sets = kind_of_period(period), list(parts.values())
    own_attrs = {str(period): part.attrs for period, part in parts.items()}
    periods = np.array([*parts], object if by == "quarter" else int)
    whole = joined(sets, by).assign_coords({by: (by, periods, writable({"fits": own_attrs}))})
    first, last = sets[0].attrs, sets[-1].attrs
    together = {
        "settings": last["settings"]
        | {"name": name, "by": by, "start": first["settings"]["start"]},
        "seconds": {m: sum(part.attrs["seconds"][m] for part in sets) for m in last["seconds"]},
        "notes": list(dict.fromkeys(note for part in sets for note in part.attrs["notes"])),
        "stale": any(part.attrs["stale"] for part in sets),
    }
    whole.attrs = writable(last | together)
    whole.encoding = sets[-1].encoding | {"stocks": whole["stock"].values.tolist()}
    if whole.sizes["day"]:
        whole.encoding.pop("unlimited_dims", None)
    return whole


def as_dataset(results: ResultSet, derive: Deriver) -> xr.Dataset:
    """One set of results without dask, which is the quicker for many small reads."""
    stored = {
        name: Derived(results.shape(name), chunks, partial(results.read, name))
        for name, chunks in results.chunks.items()
        if name not in PARTS
    }
    variables = {}
    for name, own in (stored | dict(derive(results))).items():
        variable, together = RESULTS[name], max(TASK_CELLS // math.prod(own.chunks), 1)
        sizes = zip(variable.dims, own.chunks, strict=True)
        own = own._replace(chunks=[n * together if dim == "stock" else n for dim, n in sizes])
        attrs = arrays.attributes(name, variable)
        variables[name] = lazy_variable(variable.dims, own, variable.dtype, attrs)
    labels = results.labels | (
        {"peer": results.labels["stock"]} if "peer_weight" in variables else {}
    )
    attrs = writable(results.record | {"stale": results.stale})
    dataset = xr.Dataset(variables, coordinates(labels), attrs)
    dataset.encoding = {"source": results.root.url, "block_stocks": results.chunks["beta"][1]}
    dataset.encoding["stocks"] = results.labels["stock"]
    if not results.labels["day"]:  # SciPy then fails, where it would write a damaged netCDF file
        dataset.encoding["unlimited_dims"] = {"day"}
    return dataset


def _read_cube(cube: Cube, name: str, selection: tuple[Any, Any, Any]) -> np.ndarray:
    *places, times = selection
    single = [isinstance(place, int | np.integer) for place in places]
    rows, columns = ([place] if one else place for place, one in zip(places, single, strict=True))
    values = cube.read(name, rows, columns)[:, :, times]
    return values[tuple(0 if one else slice(None) for one in single)]
