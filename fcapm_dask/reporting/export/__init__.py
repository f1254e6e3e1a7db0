"""A store's contents for other programs: as one long table, or as one ordinary zarr group."""

from pathlib import Path

from fcapm_dask.analysis.results.periods import StoreOrResults
from fcapm_dask.analysis.uses.by_symbol import BySymbol
from fcapm_dask.errors import SettingError, suggestion
from fcapm_dask.locations import PathLike
from fcapm_dask.reporting.export.long_tables import KINDS, OF_WEIGHTS, export_table
from fcapm_dask.reporting.export.zarr_group import GROUPS, export_group


def export(
    store: StoreOrResults, what: str, out: PathLike, name: str, weights: BySymbol | None
) -> Path:
    if what not in (known := ["prices", *GROUPS, *KINDS]):
        raise SettingError(f"there is nothing called {what!r} to export; {suggestion(what, known)}")
    if weights is not None and what not in OF_WEIGHTS:
        raise SettingError(f"--weights has no bearing on {what}; export portfolio, or leave it out")
    if what in GROUPS:
        return export_group(store, what, out, name)
    return export_table(store, what, out, name, weights)
