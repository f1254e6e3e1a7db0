"""From a store, or from results that the user holds, to one `Fitted` for each period."""

import os
import warnings
from typing import TypeAlias

import xarray as xr

from fcapm_dask.analysis.results.derived import derived_variables
from fcapm_dask.analysis.results.firm_coordinates import firm_coordinates
from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.analysis.results.staleness import STALE, open_sets
from fcapm_dask.errors import DataWarning, SettingError, suggestion
from fcapm_dask.labels.attributes import as_written, with_writable_bools
from fcapm_dask.labels.clock_index import with_clock_times
from fcapm_dask.locations import PathLike
from fcapm_dask.schedule import Period, kind_of_period
from fcapm_dask.settings.fit import DEFAULT_NAME
from fcapm_dask.store.datasets import as_dataset, joined_periods
from fcapm_dask.store.lazy import in_tasks
from fcapm_dask.store.variables import RESULTS

StoreOrResults: TypeAlias = PathLike | xr.Dataset
_PERIODS = "year", "quarter"


def open_results(store: PathLike, name: str = DEFAULT_NAME) -> xr.Dataset:
    """A fit's scores, surfaces and predictions, read on demand.

    After a fit by year or quarter they have a leading dimension of that name, and a name such as
    default-2021 or default-2021Q4 opens one period alone.
    `attrs` holds the `settings`, each model's `seconds`, `notes`, and whether they are `stale`.
    After a fit with `firms`, `sector` and the characteristics are coordinates.
    """
    return in_tasks(results_dataset(store, name))


def results_dataset(store: PathLike, name: str) -> xr.Dataset:
    """The same without dask."""
    sets = open_sets(store, name)
    parts = {period: as_dataset(found, derived_variables) for period, found in sets.items()}
    results = joined_periods(parts, name)
    years = {period: Fitted(part).year for period, part in parts.items()}
    return with_writable_bools(results.assign_coords(firm_coordinates(results, sets, years)))


def open_fits(source: StoreOrResults, name: str) -> dict[Period | None, Fitted]:
    """The results of this name: by period after a fit with --by, and under None otherwise."""
    fits = _periods(source, name)
    if any(fit.stale for fit in fits.values()):
        warnings.warn(STALE, DataWarning, stacklevel=3)
    return fits


def open_fit(source: StoreOrResults, name: str) -> Fitted:
    """For what can speak of one period only."""
    fits = _periods(source, name)
    if None not in fits:
        period, latest = list(fits.items())[-1]
        raise SettingError(
            f"these results were fitted by {kind_of_period(period or 0)}; choose one, as in "
            f"--name {latest.settings.name}"
        )
    return fits[None]


def require_a_store(source: object) -> None:
    if not isinstance(source, str | os.PathLike):
        raise SettingError(
            f"a {type(source).__name__} is neither a store nor results; give a store's path, or "
            "the Dataset that fit or open_results gave"
        )


def _periods(source: StoreOrResults, name: str) -> dict[Period | None, Fitted]:
    if not isinstance(source, xr.Dataset):
        require_a_store(source)
        sets = open_sets(source, name).items()
        return {year: Fitted(as_dataset(found, derived_variables)) for year, found in sets}
    results = _with_axes(_as_opened(source))
    fits: dict[Period | None, Fitted]
    by = next((kind for kind in _PERIODS if kind in results.coords), None)
    if by and by in results.dims:
        periods = results[by].values.tolist()
        fits = {own: Fitted(_one_period(results.sel({by: own}), by)) for own in periods}
    else:
        fits = {None: Fitted(_one_period(results, by) if by else results)}
    if name in (DEFAULT_NAME, results.attrs.get("settings", {}).get("name")):
        return fits
    by_name = {fit.settings.name: fit for fit in fits.values()}
    if name not in by_name:
        raise SettingError(f"these results are not named {name!r}; {suggestion(name, [*by_name])}")
    return {None: by_name[name]}


def _as_opened(results: xr.Dataset) -> xr.Dataset:
    """Without the firms' coordinates, and with what a netCDF or zarr file has changed put back."""
    axes = {*results.dims, *_PERIODS, *(dim for own in RESULTS.values() for dim in own.dims)}
    extra = [name for name in results.coords if name not in axes and name not in RESULTS]
    plain = with_clock_times(results.drop_vars(extra))
    texts = [dim for dim in plain.indexes if plain[dim].dtype.kind in "UT"]
    plain = plain.assign_coords({dim: plain[dim].astype(object) for dim in texts})
    plain.attrs = as_written(results.attrs)
    # xarray names the file that it read as the `source`, which is no store.
    plain.encoding = results.encoding if "block_stocks" in results.encoding else {}
    return plain


def _with_axes(results: xr.Dataset) -> xr.Dataset:
    """Give back the dimension that selecting a single model or stock takes away."""
    for dim in ("stock", "model"):
        if dim in results.coords and dim not in results.dims:
            along = [name for name in RESULTS if name in results and dim in RESULTS[name].dims]
            widened = (
                results[along]
                .expand_dims(dim)
                .transpose(*_PERIODS, "model", "stock", ..., missing_dims="ignore")
            )
            results = results.drop_vars([dim, *along]).assign(widened.data_vars)
    return results


def _one_period(results: xr.Dataset, by: str) -> xr.Dataset:
    """Without the days, bars and stocks that only the other periods have."""
    known = Fitted(results)["market_curve"].notnull().compute()
    results = results.isel(fit_day=known.any("v"), v=known.any("fit_day"))
    results = results.sel(u=results["v"].values)
    results = results.isel(day=results["day"].isin(results["fit_day"]))
    if "day_status" in results:
        seen = (results["day_status"] > 0).compute()
        results = results.isel(session=seen.any("stock"), stock=seen.any("session"))
    own = as_written(results[by].attrs).get("fits", {}).get(str(results[by].item()), {})
    return results.assign_attrs(own)
