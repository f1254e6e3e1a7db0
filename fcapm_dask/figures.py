"""The report's figures. Each function returns a matplotlib Figure, to show, change or save.

Each takes a store and the `name` of a fit, or the results that `fit` or `open_results` gave.
Without a `stock`, the one of median R² is shown, and without `firms` the fit's firms files are
used. A figure that the results cannot give is a SettingError that says what it needs.

`model` narrows a figure to one model, or to a list of them where it compares models. With `ax`, it
is drawn on your own axes: one for each panel, or a single one for the figure's main panel.
"""

from collections.abc import Sequence
from functools import partial

from matplotlib.figure import Figure

from fcapm_dask.analysis.report_contents import FirmFiles, ReportContents
from fcapm_dask.analysis.results.periods import StoreOrResults
from fcapm_dask.analysis.uses.by_symbol import BySymbol
from fcapm_dask.reporting import drawing
from fcapm_dask.reporting.plots.lent_axes import SomeAxes, drawn_on
from fcapm_dask.settings.fit import DEFAULT_NAME

__all__ = [
    "backtest",
    "baseline",
    "beta_path",
    "betas",
    "cidr",
    "deciles",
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

_Models = str | Sequence[str] | None


def cidr(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    ax: SomeAxes = None,
) -> Figure:
    """The market's and a stock's curves, as one series and as a rainbow plot."""
    return drawn_on(ax, partial(drawing.cidr, ReportContents.open(store, name), stock))


def surfaces(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: _Models = None,
    ax: SomeAxes = None,
) -> Figure:
    """A stock's beta surfaces side by side."""
    return drawn_on(
        ax, partial(drawing.stock_surfaces, ReportContents.open(store, name), stock, model)
    )


def response(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: _Models = None,
    ax: SomeAxes = None,
) -> Figure:
    """A stock's response under each linear model, on one scale."""
    return drawn_on(
        ax, partial(drawing.stock_response, ReportContents.open(store, name), stock, model)
    )


def scores(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: _Models = None,
    ax: SomeAxes = None,
) -> Figure:
    """R², RMSE and RMSPE through the day: of one stock, or else the mean over all."""
    return drawn_on(ax, partial(drawing.scores, ReportContents.open(store, name), stock, model))


def violins(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    firms: FirmFiles = None,
    *,
    metric: str = "rmspe",
    model: _Models = None,
    ax: SomeAxes = None,
) -> Figure:
    """The stocks' r2, rmse, rmspe or r2_out by sector."""
    contents = ReportContents.open(store, name, firms)
    return drawn_on(ax, partial(drawing.sector_violins, contents, metric, model=model))


def mean_surfaces(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    firms: FirmFiles = None,
    *,
    by: str = "sector",
    model: str | None = None,
    ax: SomeAxes = None,
) -> Figure:
    """Mean surfaces by sector, or of the top and bottom deciles of the characteristic `by`."""
    contents = ReportContents.open(store, name, firms)
    if by == "sector":
        return drawn_on(ax, partial(drawing.sector_surfaces, contents, model))
    return drawn_on(ax, partial(drawing.decile_surfaces, contents, [by], model))


def years(
    store: StoreOrResults, name: str = DEFAULT_NAME, *, model: _Models = None, ax: SomeAxes = None
) -> Figure:
    """The stocks' scores in each period of a fit by year or quarter."""
    return drawn_on(ax, partial(drawing.year_violins, ReportContents.open(store, name), model))


def baseline(
    store: StoreOrResults, name: str = DEFAULT_NAME, *, model: _Models = None, ax: SomeAxes = None
) -> Figure:
    """Each model's RMSPE over that of one realized beta, stock by stock."""
    return drawn_on(ax, partial(drawing.against_baseline, ReportContents.open(store, name), model))


def betas(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: _Models = None,
    ax: SomeAxes = None,
) -> Figure:
    """Beta through the day, and adaptive's path over the days."""
    return drawn_on(ax, partial(drawing.betas, ReportContents.open(store, name), stock, model))


def beta_path(
    store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None, *, ax: SomeAxes = None
) -> Figure:
    """Each sector's beta over the days, through all years or quarters, and when it changed."""
    return drawn_on(ax, partial(drawing.beta_path, ReportContents.open(store, name, firms)))


def deciles(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    firms: FirmFiles = None,
    *,
    measure: str = "gain",
    characteristics: str | Sequence[str] = (),
    model: str | None = None,
    ax: SomeAxes = None,
) -> Figure:
    """The stocks' gain, r2_out, beta or delay through all ten deciles, with 95% intervals.

    Without `model`, the gain is that of the best surface, and r2_out that of the best model.
    """
    contents = ReportContents.open(store, name, firms, characteristics=characteristics)
    return drawn_on(ax, partial(drawing.deciles, contents, measure, model))


def factors(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    model: str | None = None,
    ax: SomeAxes = None,
) -> Figure:
    """The mean betas on the market and each factor: adaptive's curves or pflm's surfaces."""
    return drawn_on(ax, partial(drawing.factor_betas, ReportContents.open(store, name), model))


def surface_bands(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: str | None = None,
    ax: SomeAxes = None,
) -> Figure:
    """A surface between its pointwise and simultaneous 95% bands."""
    return drawn_on(
        ax, partial(drawing.surface_bands, ReportContents.open(store, name), stock, model)
    )


def prediction(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: str | None = None,
    ax: SomeAxes = None,
) -> Figure:
    """The last test days as predicted, with their bands, and as they came."""
    return drawn_on(ax, partial(drawing.prediction, ReportContents.open(store, name), stock, model))


def portfolio(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    weights: BySymbol | None = None,
    model: _Models = None,
    ax: SomeAxes = None,
) -> Figure:
    """A portfolio's hedge ratio, market share of risk and surface; equal weights if none."""
    contents = ReportContents.open(store, name, weights=weights)
    return drawn_on(ax, partial(drawing.portfolio, contents, model))


def backtest(
    store: StoreOrResults, name: str = DEFAULT_NAME, *, model: _Models = None, ax: SomeAxes = None
) -> Figure:
    """Minimum-variance weights against scalar betas and equal weights, on the test days."""
    return drawn_on(ax, partial(drawing.backtest, ReportContents.open(store, name), model))
