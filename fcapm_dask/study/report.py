"""The settings of what shows a stored fit: the export and the report."""

import os
from dataclasses import dataclass
from typing import Any

from fcapm_dask.study.fields import Settings, accepts, setting, several, text
from fcapm_dask.study.fit import DEFAULT_NAME
from fcapm_dask.study.held import firm_tables

# What can be exported, for the help, which must not load the code that does it.
EXPORTS = {
    "betas": "each stock's beta, also by time of day and with lags",
    "metrics": "each model's scores and tests for each stock",
    "prices": "the stored prices and volumes, bar by bar",
    "predictions": "the test days' curves, with their predictions and bands",
    "response": "how each stock follows a 1% step of the market",
    "beta": "each stock's beta surface, as the paper defines it",
    "curves": "R-squared, errors and beta at each time of day",
    "beta-path": "the beta of the model adaptive on each morning",
    "factor-curves": "the betas on --factors, from adaptive and lagged",
    "factor-surfaces": "the surfaces on --factors, from pflm",
    "portfolio": "a portfolio's hedge ratio and beta at each time of day",
    "portfolio-beta": "a portfolio's beta surface",
    "portfolio-response": "a portfolio's response to the market",
    "minimum-variance": "the minimum-variance weights for the next day",
    "backtest": "the daily returns of the minimum-variance portfolios",
    "cube": "all prices, as one ordinary zarr group for xarray",
    "results": "a whole fit, as one ordinary zarr group for xarray",
}


@accepts("PathLike | Pairs")
def weights(value: Any) -> Any:
    """A file, or in Python a dict or a Series."""
    return value if hasattr(value, "items") else text(os.fspath(value))


@dataclass(frozen=True, kw_only=True)
class ExportSettings(Settings):
    name: str = setting(DEFAULT_NAME, text, "NAME", "The name of the fit to use.")
    weights: Any = setting(
        None,
        weights,
        "FILE",
        "A file of your portfolio's symbols and weights, for the results that describe a "
        "portfolio. The default is equal weights.",
        path=True,
        in_python="It may also be a dict or a Series.",
    )


@dataclass(frozen=True, kw_only=True)
class ReportSettings(ExportSettings):
    firms: tuple[str, ...] = setting(
        (),
        firm_tables,
        "FILE",
        "A table of each stock's sector and characteristics (repeat the flag for several "
        "files). The default is the one that the fit was given.",
        path=True,
        in_python="Give a file, a DataFrame, or a list of those.",
    )
    characteristics: tuple[str, ...] = setting(
        (),
        several(text),
        "A,B",
        "The characteristics by which stocks are sorted into deciles. The default is all of "
        "them, except identifiers and columns that repeat another.",
    )
