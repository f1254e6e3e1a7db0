"""The report's figures. Each function returns a matplotlib Figure, to show, change or save.

Each takes a store and the `name` of a fit, or the results that `fit` or `open_results` gave.
Without a `stock`, the one of median R² is shown, and without `firms` the fit's firms files are
used. A figure that the results cannot give is a SettingError that says what it needs.
"""

from matplotlib.figure import Figure

from fcapm_dask.analysis.report_contents import FirmFiles, ReportContents
from fcapm_dask.analysis.results.periods import StoreOrResults
from fcapm_dask.analysis.uses.by_symbol import BySymbol
from fcapm_dask.reporting import drawing
from fcapm_dask.study.fit import DEFAULT_NAME

__all__ = [
    "backtest",
    "baseline",
    "betas",
    "cidr",
    "factors",
    "mean_surfaces",
    "portfolio",
    "prediction",
    "response",
    "scores",
    "surface_bands",
    "surfaces",
    "violins",
    "years",
]


def cidr(store: StoreOrResults, name: str = DEFAULT_NAME, *, stock: str | None = None) -> Figure:
    """The market's and a stock's curves, as one series and as a rainbow plot."""
    return drawing.cidr(ReportContents.open(store, name), stock)


def surfaces(
    store: StoreOrResults, name: str = DEFAULT_NAME, *, stock: str | None = None
) -> Figure:
    """A stock's beta surfaces side by side."""
    return drawing.stock_surfaces(ReportContents.open(store, name), stock)


def response(
    store: StoreOrResults, name: str = DEFAULT_NAME, *, stock: str | None = None
) -> Figure:
    """A stock's response under each linear model, on one scale."""
    return drawing.stock_response(ReportContents.open(store, name), stock)


def scores(store: StoreOrResults, name: str = DEFAULT_NAME, *, stock: str | None = None) -> Figure:
    """R², RMSE and RMSPE through the day: of one stock, or else the mean over all."""
    return drawing.scores(ReportContents.open(store, name), stock)


def violins(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    firms: FirmFiles = None,
    *,
    metric: str = "rmspe",
) -> Figure:
    """The stocks' r2, rmse or rmspe by sector."""
    return drawing.sector_violins(ReportContents.open(store, name, firms), metric)


def mean_surfaces(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    firms: FirmFiles = None,
    *,
    by: str = "sector",
    model: str | None = None,
) -> Figure:
    """Mean surfaces by sector, or of the top and bottom deciles of the characteristic `by`."""
    contents = ReportContents.open(store, name, firms)
    if by == "sector":
        return drawing.sector_surfaces(contents, model)
    return drawing.decile_surfaces(contents, [by], model)


def years(store: StoreOrResults, name: str = DEFAULT_NAME) -> Figure:
    """The stocks' scores in each period of a fit by year or quarter."""
    return drawing.year_violins(ReportContents.open(store, name))


def baseline(store: StoreOrResults, name: str = DEFAULT_NAME) -> Figure:
    """Each model's RMSPE over that of one realized beta, stock by stock."""
    return drawing.against_baseline(ReportContents.open(store, name))


def betas(store: StoreOrResults, name: str = DEFAULT_NAME, *, stock: str | None = None) -> Figure:
    """Beta through the day, and adaptive's path over the days."""
    return drawing.betas(ReportContents.open(store, name), stock)


def factors(store: StoreOrResults, name: str = DEFAULT_NAME, *, model: str | None = None) -> Figure:
    """The mean betas on the market and each factor: adaptive's curves or pflm's surfaces."""
    return drawing.factor_betas(ReportContents.open(store, name), model)


def surface_bands(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: str | None = None,
) -> Figure:
    """A surface between its pointwise and simultaneous 95% bands."""
    return drawing.surface_bands(ReportContents.open(store, name), stock, model)


def prediction(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: str | None = None,
) -> Figure:
    """The last test days as predicted, with their bands, and as they came."""
    return drawing.prediction(ReportContents.open(store, name), stock, model)


def portfolio(
    store: StoreOrResults, name: str = DEFAULT_NAME, *, weights: BySymbol | None = None
) -> Figure:
    """A portfolio's hedge ratio, market share of risk and surface; equal weights if none."""
    return drawing.portfolio(ReportContents.open(store, name, weights=weights))


def backtest(store: StoreOrResults, name: str = DEFAULT_NAME) -> Figure:
    """Minimum-variance weights against scalar betas and equal weights, on the test days."""
    return drawing.backtest(ReportContents.open(store, name))
