"""Results as the lazy xarray Dataset that users get, and from such a Dataset back again.

Its `encoding` notes what is no part of the results themselves: the store (`source`), how many
stocks are stored together (`block_stocks`), and each period's stored `groups`. After a fit by year
or quarter, each period's own attributes are among those of that coordinate.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.array_types import LazyArray
from fcapm_dask.errors import FcapmError, SettingError, suggestion
from fcapm_dask.locations import PathLike
from fcapm_dask.results.fit_results import FitResults, ids_of
from fcapm_dask.results.groups import ResultsGroup, open_groups
from fcapm_dask.results.opening import Fits, read_fits
from fcapm_dask.schedule import kind_of_period
from fcapm_dask.settings.fit import DEFAULT_NAME
from fcapm_dask.store.arrays import attributes
from fcapm_dask.store.datasets import (
    TASK_CELLS,
    in_tasks,
    joined,
    lazy_variable,
    with_clock_indexes,
)
from fcapm_dask.store.segments import CHUNK_STOCKS
from fcapm_dask.store.variables import PARTS, RESULTS
from fcapm_dask.xarray_compat import as_written, with_writable_bools, writable

StoreOrResults: TypeAlias = PathLike | xr.Dataset

MOST_OTHER_COLUMNS = 20  # beyond the paper's eleven; every operation carries each coordinate
_PERIODS = "year", "quarter"
_DIMS = {dim for variable in RESULTS.values() for dim in variable.dims}


def open_results(store: PathLike, name: str = DEFAULT_NAME) -> xr.Dataset:
    """A fit's scores, surfaces and predictions, read on demand.

    After a fit by year or quarter they have a leading dimension of that name, and a name such as
    default-2021 or default-2021Q4 opens one period alone.
    `attrs` holds the `settings`, each model's `seconds`, `notes`, and whether they are `stale`.
    After a fit with `firms`, `sector` and the characteristics are coordinates, and so is `id` if
    the store has names.

    Of a firms file's other columns the first 20 are coordinates too, renamed if need be: `P/E`
    becomes `P_E`, and `beta` becomes `firm_beta`.
    """
    return in_tasks(results_dataset(read_fits(store, name), name))


def results_dataset(fits: Fits, name: str) -> xr.Dataset:
    """Without dask."""
    parts = {period: _dataset(fit) for period, fit in fits.items()}
    results = parts[None] if None in parts else _joined_periods(parts, name)
    last = list(fits.values())[-1]
    groups = {fit.record["settings"]["name"]: fit.group for fit in fits.values()}
    results.encoding = {"source": last.store, "block_stocks": last.block_stocks, "groups": groups}
    if not results.sizes["day"]:  # SciPy then fails, where it would write a damaged netCDF file
        results.encoding["unlimited_dims"] = {"day"}
    results = with_id_coordinate(results, ids_of(fits.values()))
    return with_writable_bools(results.assign_coords(_firm_coordinates(results, fits)))


def with_id_coordinate(data: xr.Dataset, ids: Mapping[str, str]) -> xr.Dataset:
    """Only if there are ids. That of a stock which the names lack is empty."""
    by_stock = np.array([ids.get(stock, "") for stock in data["stock"].values.tolist()], object)
    return data.assign_coords(id=("stock", by_stock)) if ids else data


def with_id_column(table: pd.DataFrame, ids: Mapping[str, str]) -> pd.DataFrame:
    """The same before a table's stocks, or first if they are its index."""
    if not ids or "stock" not in (*table.columns, table.index.name):
        return table
    table, in_columns = table.drop(columns="id", errors="ignore"), "stock" in table.columns
    stocks = table["stock"] if in_columns else table.index
    table.insert([*table.columns].index("stock") if in_columns else 0, "id", stocks.map(dict(ids)))
    return table


def _dataset(fit: FitResults) -> xr.Dataset:
    variables = {}
    for name, array in fit.variables.items():
        if name not in PARTS:
            variable, together = RESULTS[name], max(TASK_CELLS // math.prod(array.chunks), 1)
            sizes = zip(variable.dims, array.chunks, strict=True)
            array = array._replace(chunks=[n * together if d == "stock" else n for d, n in sizes])
            attrs = attributes(variable)
            variables[name] = lazy_variable(variable.dims, array, variable.dtype, attrs)
    attrs = writable({**fit.record, "stale": fit.stale})
    return xr.Dataset(variables, with_clock_indexes(fit.labels), attrs)


def _joined_periods(parts: Mapping[Any, xr.Dataset], name: str) -> xr.Dataset:
    by, sets = kind_of_period(next(iter(parts))), list(parts.values())
    by_period = {str(period): part.attrs for period, part in parts.items()}
    periods = np.array([*parts], object if by == "quarter" else int)
    whole = joined(sets, by).assign_coords({by: (by, periods, writable({"fits": by_period}))})
    first, last = sets[0].attrs, sets[-1].attrs
    settings = {"name": name, "by": by, "start": first["settings"]["start"]}
    together = {
        "settings": last["settings"] | settings,
        "seconds": {m: sum(part.attrs["seconds"][m] for part in sets) for m in last["seconds"]},
        "notes": list(dict.fromkeys(note for part in sets for note in part.attrs["notes"])),
        "stale": any(part.attrs["stale"] for part in sets),
    }
    return whole.assign_attrs(writable(last | together))


def _firm_coordinates(results: xr.Dataset, fits: Fits) -> dict[str, xr.Variable]:
    """Each stock's sector and characteristics, after a fit with firms.

    They are held in memory, since xarray cannot group by what is lazy.
    """
    if not results.attrs["settings"].get("firms"):
        return {}
    from fcapm_dask.results.firms import sectors_and_characteristics

    stocks = results["stock"].values.tolist()
    sectors, tables = sectors_and_characteristics(list(fits.values()))
    coords = {}
    if sectors:
        by_stock = np.array([sectors.get(stock, np.nan) for stock in stocks], object)
        coords["sector"] = xr.Variable("stock", by_stock)
    columns = dict.fromkeys(column for table in tables for column in table)
    used = *map(str, results.variables), *results.attrs
    for column, name in _free_names(columns, used).items():
        by_period = [table.reindex(stocks, columns=[column])[column] for table in tables]
        values = np.array(by_period, float)
        attrs = {} if name == column else {"long_name": column}
        if (period := next(iter(fits))) is None:
            coords[name] = xr.Variable("stock", values[0], attrs)
        else:
            coords[name] = xr.Variable((kind_of_period(period), "stock"), values, attrs)
    return coords


def _free_names(columns: Iterable[str], used: Iterable[str]) -> dict[str, str]:
    """Names that clash with nothing, and that netCDF and any file system can hold."""
    from fcapm_dask.side_tables.characteristics import DEFINITIONS

    reserved = "sector", *_PERIODS, *RESULTS, *_DIMS, *used, *DEFINITIONS, *dir(xr.Dataset)
    taken = {name.lower() for name in reserved}
    names = {column: column for column in columns if column in DEFINITIONS}
    for column in [column for column in columns if column not in DEFINITIONS][:MOST_OTHER_COLUMNS]:
        letters = unicodedata.normalize("NFKD", column).encode("ascii", "ignore").decode()
        name = re.sub(r"\W+", "_", letters).strip("_")[:60] or "column"
        while name.lower() in taken or name[0].isdigit():
            name = f"firm_{name}"
        taken.add(name.lower())
        names[column] = name
    return names


def fits_in(results: object, name: str) -> Fits:
    """Of a Dataset that the user holds, and may have cut down, saved and read back."""
    if not isinstance(results, xr.Dataset):
        raise SettingError(
            f"a {type(results).__name__} is neither a store nor results; give a store's path, or "
            "the Dataset that fit or open_results gave"
        )
    dataset = results.assign_attrs(as_written(results.attrs))
    fits: Fits
    by = next((kind for kind in _PERIODS if kind in dataset.coords), None)
    if by and by in dataset.dims:
        periods = dataset[by].values.tolist()
        fits = {period: _one_period(dataset.sel({by: period}), by) for period in periods}
    else:
        fits = {None: _one_period(dataset, by) if by else _fit_results(dataset)}
    if name in (DEFAULT_NAME, dataset.attrs.get("settings", {}).get("name")):
        return fits
    by_name = {fit.settings.name: fit for fit in fits.values()}
    if name not in by_name:
        raise SettingError(f"these results are not named {name!r}; {suggestion(name, [*by_name])}")
    return {None: by_name[name]}


def _one_period(results: xr.Dataset, by: str) -> FitResults:
    """Without the days, bars and stocks that only the other periods have."""
    fit = _fit_results(results)
    known = np.isfinite(fit["market_curve"])
    keep = {"fit_day": known.any(axis=1), "v": known.any(axis=0)}
    keep["u"] = np.isin(fit.labels.get("u", []), fit["v"][keep["v"]])
    keep["day"] = np.isin(fit["day"], fit["fit_day"][keep["fit_day"]])
    if "day_status" in fit:
        seen = fit["day_status"] > 0
        keep |= {"session": seen.any(axis=0), "stock": seen.any(axis=1)}
    attrs = as_written(results[by].attrs).get("fits", {}).get(str(results[by].item()), {})
    return _fit_results(results.isel(keep, missing_dims="ignore").assign_attrs(attrs))


def _fit_results(results: xr.Dataset) -> FitResults:
    labels = {dim: _labels(results[dim].values) for dim in _DIMS if dim in results.coords}
    if "id" in results.coords and results["id"].dtype.kind in "OUT":
        labels["id"] = _labels(results["id"].values)
    variables = {}
    for name, variable in results.variables.items():
        dims = RESULTS[str(name)].dims if name in RESULTS else None
        # Selecting one model or one stock takes its dimension away, and leaves its label.
        single = [dim for dim in dims or () if dim in labels and dim not in results.dims]
        if dims is not None and {*dims} == {*variable.dims, *single}:
            shape = tuple(variable.sizes.get(dim, 1) for dim in dims)
            variables[str(name)] = LazyArray(shape, shape, partial(_read, variable, dims))
    encoding, attrs = results.encoding, results.attrs
    group = encoding.get("groups", {}).get(attrs.get("settings", {}).get("name"))
    if "stocks" in encoding:
        group = _group_of_an_old_pickle(encoding["source"], attrs)
    # xarray names any file that it read as the `source`, so a group must show that it is a store.
    store = encoding.get("source") if group else None
    block = encoding.get("block_stocks", CHUNK_STOCKS)
    return FitResults(labels, variables, attrs, bool(attrs.get("stale")), block, store, group)


def _group_of_an_old_pickle(store: str, attrs: Mapping[str, Any]) -> ResultsGroup | None:
    """Release 0.2 noted only the store. The times tell its fit from a later one of that name."""
    with suppress(FcapmError, KeyError):
        *_, group = open_groups(store, attrs["settings"]["name"]).values()
        return group if group.record["seconds"] == attrs["seconds"] else None
    return None


def _labels(values: np.ndarray) -> np.ndarray:
    """As a store gives them, whatever a netCDF or zarr file has made of them."""
    kinds = {"U": "O", "T": "O", "m": "m8[ns]", "M": "M8[ns]"}
    return np.atleast_1d(values).astype(kinds.get(values.dtype.kind, values.dtype))


def _read(variable: xr.Variable, dims: tuple[str, ...], key: tuple[Any, ...]) -> np.ndarray:
    selected = variable.isel(dict(zip(dims, key, strict=True)), missing_dims="ignore")
    return selected.compute().set_dims(dims).values
