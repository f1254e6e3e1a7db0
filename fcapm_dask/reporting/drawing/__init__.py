"""Every figure, from a report's contents. One that the results cannot give is a SettingError."""

from fcapm_dask.reporting.drawing.choices import NothingToDraw
from fcapm_dask.reporting.drawing.groups import (
    against_baseline,
    decile_surfaces,
    factor_betas,
    sector_surfaces,
    sector_violins,
    year_violins,
)
from fcapm_dask.reporting.drawing.paths import beta_path
from fcapm_dask.reporting.drawing.sorts import deciles
from fcapm_dask.reporting.drawing.stocks import (
    betas,
    cidr,
    scores,
    stock_response,
    stock_surfaces,
    surface_bands,
)
from fcapm_dask.reporting.drawing.truth import against_truth
from fcapm_dask.reporting.drawing.uses import backtest, portfolio, prediction

__all__ = [
    "NothingToDraw",
    "against_baseline",
    "against_truth",
    "backtest",
    "beta_path",
    "betas",
    "cidr",
    "decile_surfaces",
    "deciles",
    "factor_betas",
    "portfolio",
    "prediction",
    "scores",
    "sector_surfaces",
    "sector_violins",
    "stock_response",
    "stock_surfaces",
    "surface_bands",
    "year_violins",
]
