"""The functional CAPM for every stock, from raw intraday ticks."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from fcapm_dask.api import (
    compact,
    export,
    fit,
    forecast,
    hedge,
    history,
    ingest,
    panel,
    remove,
    report,
    restore,
    verify,
)
from fcapm_dask.errors import DataError, DataWarning, FcapmError, SettingError
from fcapm_dask.studies import demo, run
from fcapm_dask.version import __version__

if TYPE_CHECKING:
    from fcapm_dask import figures, tables
    from fcapm_dask.analysis.backtest import minimum_variance
    from fcapm_dask.analysis.portfolio import portfolio_exposure
    from fcapm_dask.analysis.prediction import predict, prediction_bands
    from fcapm_dask.curves.labelled import cidr, prices_from_cidr
    from fcapm_dask.engine.open_curves import open_curves
    from fcapm_dask.estimators import FPCR, FPLSR, PFLM
    from fcapm_dask.reporting.summary import summary
    from fcapm_dask.results.datasets import open_results
    from fcapm_dask.results.record import open_forecasts
    from fcapm_dask.store.datasets import open_cube

__all__ = [
    "FPCR",
    "FPLSR",
    "PFLM",
    "DataError",
    "DataWarning",
    "FcapmError",
    "SettingError",
    "__version__",
    "cidr",
    "compact",
    "demo",
    "export",
    "figures",
    "fit",
    "forecast",
    "hedge",
    "history",
    "ingest",
    "minimum_variance",
    "open_cube",
    "open_curves",
    "open_forecasts",
    "open_results",
    "panel",
    "portfolio_exposure",
    "predict",
    "prediction_bands",
    "prices_from_cidr",
    "remove",
    "report",
    "restore",
    "run",
    "summary",
    "tables",
    "verify",
]

# Imported on first use, so that `fcapm --help` loads no numerical library.
_HOMES = {
    "results.datasets": ("open_results",),
    "results.record": ("open_forecasts",),
    "analysis.backtest": ("minimum_variance",),
    "analysis.portfolio": ("portfolio_exposure",),
    "analysis.prediction": ("predict", "prediction_bands"),
    "curves.labelled": ("cidr", "prices_from_cidr"),
    "estimators": ("FPCR", "FPLSR", "PFLM"),
    "engine.open_curves": ("open_curves",),
    "store.datasets": ("open_cube",),
    "reporting.summary": ("summary",),
}


class _Moved(ModuleType):
    """A module of release 0.2, which its pickled Datasets and frames name."""

    def __getattr__(self, name: str) -> Any:
        if name not in ("AttributeDict", "AttributeList", "Dataset", "clock_index", "address_of"):
            raise AttributeError(name)
        home = "store.memory" if name == "address_of" else "xarray_compat"
        return getattr(importlib.import_module(f"{__name__}.{home}"), name)


for _old in (
    "labels",
    "labels.attributes",
    "labels.clock_index",
    "store.backend",
    "store.backend.memory",
):
    sys.modules[f"{__name__}.{_old}"] = _Moved(f"{__name__}.{_old}")


def __getattr__(name: str) -> Any:
    if name in ("figures", "tables"):
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
