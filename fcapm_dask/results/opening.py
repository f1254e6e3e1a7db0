"""From a store, or from results that the user holds, to one `FitResults` for each period."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from fcapm_dask.errors import DataError, DataWarning, SettingError
from fcapm_dask.locations import PathLike, redact
from fcapm_dask.results import prices
from fcapm_dask.results.fit_results import STALE, FitResults
from fcapm_dask.results.groups import open_groups
from fcapm_dask.results.record import Record
from fcapm_dask.schedule import Period, kind_of_period
from fcapm_dask.settings.fit import DEFAULT_NAME
from fcapm_dask.settings.models import Frame
from fcapm_dask.settings.outputs import ReportSettings
from fcapm_dask.store.commits import latest, read_latest
from fcapm_dask.store.folder import Folder

if TYPE_CHECKING:
    from fcapm_dask.results.datasets import StoreOrResults

Fits = dict[Period | None, FitResults]  # by period after a fit with --by, and under None otherwise
FirmFiles = PathLike | Frame | Sequence[PathLike | Frame] | None


def read_fits(source: StoreOrResults, name: str) -> Fits:
    """The results of this name, without a warning that they are stale."""
    if isinstance(source, str | os.PathLike):
        return {period: FitResults.of(group) for period, group in open_groups(source, name).items()}
    from fcapm_dask.results.datasets import fits_in

    return fits_in(source, name)


def open_fits(source: StoreOrResults, name: str) -> Fits:
    fits = read_fits(source, name)
    if any(fit.stale for fit in fits.values()):
        warnings.warn(STALE, DataWarning, stacklevel=3)
    return fits


def open_one_period(source: StoreOrResults, name: str) -> FitResults:
    """For what cannot speak of several."""
    period, fit = list(read_fits(source, name).items())[-1]
    if period is not None:
        raise SettingError(
            f"these results were fitted by {kind_of_period(period)}; choose one, as in "
            f"--name {fit.settings.name}"
        )
    return fit


def open_fit(source: StoreOrResults, name: str = DEFAULT_NAME, **options: Any) -> FitResults:
    """The last period that has a fitted stock, with the others among its `periods`.

    `options` are the `firms`, `weights` and `characteristics` of a report.
    """
    fits = open_fits(source, name)
    fitted = {period: fit for period, fit in fits.items() if fit.has_result.any()}
    if not fitted:
        where = redact(source) if isinstance(source, str | os.PathLike) else "these results"
        raise DataError(f"{where}: no stock could be fitted; fcapm info shows their days")
    settings = ReportSettings.taken_from(options)
    periods = {period: fit for period, fit in fitted.items() if period is not None}
    for fit in fitted.values():
        fit.options, fit.periods = settings, periods
    last = list(fitted.values())[-1]
    last.stale = any(fit.stale for fit in fits.values())
    return last


def open_for_a_report(
    source: StoreOrResults, options: ReportSettings
) -> tuple[FitResults | None, Record | None]:
    """A fit and the record that goes best with it, or a record of this name that has no fit."""
    name = options.name
    if isinstance(source, str | os.PathLike):
        state = latest(Folder.at(source))
        is_a_fit = any(name in (key, *entry["sets"]) for key, entry in state.results.items())
        if not is_a_fit and (name in state.forecasts or (state.forecasts and not state.results)):
            if options.weights is not None or options.characteristics:
                raise SettingError("--weights and --characteristics are for a fit; leave them out")
            return None, Record.open(source, name)
    fit, records = open_fit(source, **vars(options)), {}
    with suppress(DataError):  # results need no store
        records = prices.cube(fit).manifest.forecasts
    ranks = [
        (entry["settings"]["market"] != fit.settings.market, key != name, key != DEFAULT_NAME, key)
        for key, entry in records.items()
        if entry["segments"]
    ]
    return fit, Record.open(fit.whole.store or "", min(ranks)[-1]) if ranks else None


def store_behind(source: StoreOrResults) -> PathLike:
    """The store itself, or the one that these results came from."""
    if isinstance(source, str | os.PathLike):
        return source
    if "beta_part" in getattr(source, "variables", ()):
        raise SettingError("these are forecasts, and a table needs more of them; give their store")
    return list(read_fits(source, DEFAULT_NAME).values())[-1].whole.store or ""


def open_labelled(
    sources: StoreOrResults | Sequence[StoreOrResults] | Mapping[str, StoreOrResults],
    names: str | Sequence[str],
) -> dict[str, FitResults]:
    """Several fits, each under a label. Each period of a fit by year or quarter counts as one."""
    import xarray as xr

    if isinstance(names, xr.Dataset):
        raise SettingError("give the fits in one list, as in compare([first, second])")
    names = [name.strip() for name in names.split(",")] if isinstance(names, str) else list(names)
    labels: list[str] = []
    if isinstance(sources, str | os.PathLike):
        stored = read_latest(Folder.at(sources), lambda manifest: list(manifest.results))
        stored.sort(key=lambda name: name != DEFAULT_NAME)
        named: list[tuple[Any, str]] = [(sources, name) for name in names or stored]
    else:
        several = [sources] if isinstance(sources, xr.Dataset) else sources
        labels = [*map(str, several)] if isinstance(several, Mapping) else names
        each = several.values() if isinstance(several, Mapping) else several
        named = [(source, DEFAULT_NAME) for source in each]
        if labels and len(labels) != len(named):
            raise SettingError(f"{len(labels)} names for {len(named)} fits; give one for each")
    fits: dict[str, FitResults] = {}
    for number, source in enumerate(named):
        for period, fit in open_fits(*source).items():
            label = labels[number] if labels else fit.settings.name
            if labels and period:
                label += f"-{period}"
            fits[f"{label} ({number + 1})" if label in fits else label] = fit
    if len(fits) < 2:
        raise SettingError("a comparison needs two fits; give a store and their names, or a list")
    return fits
