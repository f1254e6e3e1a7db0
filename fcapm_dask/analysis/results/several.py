"""Several fits at once, each under a label."""

import os
from collections.abc import Mapping, Sequence

import xarray as xr

from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.analysis.results.periods import StoreOrResults, open_fits
from fcapm_dask.errors import SettingError
from fcapm_dask.settings.fit import DEFAULT_NAME
from fcapm_dask.store.commits import read_latest
from fcapm_dask.store.folder import Folder

Several = StoreOrResults | Sequence[StoreOrResults] | Mapping[str, StoreOrResults]


def named_fits(given: Several, names: str | Sequence[str]) -> dict[str, Fitted]:
    """Each period of a fit by year or quarter counts as a fit."""
    if isinstance(names, xr.Dataset):
        raise SettingError("give the fits in one list, as in compare([first, second])")
    names = [name.strip() for name in names.split(",")] if isinstance(names, str) else list(names)
    if isinstance(given, str | os.PathLike):
        stored = read_latest(Folder.at(given), lambda manifest: list(manifest.results))
        stored.sort(key=lambda name: name != DEFAULT_NAME)
        sources: list[tuple[StoreOrResults, str]] = [(given, name) for name in names or stored]
        labels: list[str] = []
    else:
        several = [given] if isinstance(given, xr.Dataset) else given
        labels = [*map(str, several)] if isinstance(several, Mapping) else names
        each = several.values() if isinstance(several, Mapping) else several
        sources = [(source, DEFAULT_NAME) for source in each]
        if labels and len(labels) != len(sources):
            raise SettingError(f"{len(labels)} names for {len(sources)} fits; give one for each")
    fits: dict[str, Fitted] = {}
    for number, source in enumerate(sources):
        for period, fit in open_fits(*source).items():
            label = labels[number] + f"-{period}" * bool(period) if labels else fit.settings.name
            fits[f"{label} ({number + 1})" if label in fits else label] = fit
    if len(fits) < 2:
        raise SettingError("a comparison needs two fits; give a store and their names, or a list")
    return fits
