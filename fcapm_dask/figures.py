"""The report's figures. Each function returns a matplotlib Figure, to show, change or save.

Each takes a store and the `name` of a fit, or the results that `fit` or `open_results` gave.
Without a `stock`, the one of median R² is shown, and without `firms` the fit's firms files are
used. A figure that the results cannot give is a SettingError that says what it needs.

`model` narrows a figure to one model, or to a list of them where it compares models. With `ax`, it
is drawn on your own axes: one for each panel, or a single one for the figure's main panel.
"""

from collections.abc import Sequence

from matplotlib.figure import Figure

from fcapm_dask.reporting.figures import cross_section, curves
from fcapm_dask.reporting.figures import surfaces as heat_maps
from fcapm_dask.reporting.figures.canvas import Models, SomeAxes, draw
from fcapm_dask.results.datasets import StoreOrResults
from fcapm_dask.results.opening import FirmFiles, open_fit
from fcapm_dask.settings.fit import DEFAULT_NAME
from fcapm_dask.side_tables.by_symbol import BySymbol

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


def cidr(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    ax: SomeAxes = None,
) -> Figure:
    """The market's and a stock's curves, as one series and as a rainbow plot.

    It is the paper's figure 1. A rainbow plot has a colour for each day, and at most 500 days.
    """
    return draw(curves.cidr, open_fit(store, name), ax, stock=stock)


def surfaces(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: Models = None,
    ax: SomeAxes = None,
) -> Figure:
    """A stock's beta surfaces side by side.

    It is the paper's figure 2. Each scale is centred on zero, and ends at the 99th percentile.
    """
    return draw(heat_maps.stock_surfaces, open_fit(store, name), ax, stock=stock, model=model)


def response(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: Models = None,
    ax: SomeAxes = None,
) -> Figure:
    """A stock's response under each linear model, on one scale."""
    return draw(heat_maps.stock_response, open_fit(store, name), ax, stock=stock, model=model)


def scores(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: Models = None,
    ax: SomeAxes = None,
) -> Figure:
    """R², RMSE and RMSPE through the day: of one stock, or else the mean over all.

    It is the paper's figure 3.
    """
    return draw(curves.score_curves, open_fit(store, name), ax, stock=stock, model=model)


def violins(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    firms: FirmFiles = None,
    *,
    metric: str = "rmspe",
    model: Models = None,
    ax: SomeAxes = None,
) -> Figure:
    """The stocks' r2, rmse, rmspe or r2_out by sector.

    These are the paper's figures 4 to 6, for the 24 largest sectors. A note names the stocks that
    lie over eight times the middle half's range away, and so beyond the axis.
    """
    fit = open_fit(store, name, firms=firms)
    return draw(cross_section.sector_violins, fit, ax, metric=metric, model=model)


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
    fit = open_fit(store, name, firms=firms)
    if by == "sector":
        return draw(heat_maps.sector_surfaces, fit, ax, model=model)
    return draw(heat_maps.decile_surfaces, fit, ax, by=by, model=model)


def years(
    store: StoreOrResults, name: str = DEFAULT_NAME, *, model: Models = None, ax: SomeAxes = None
) -> Figure:
    """The stocks' scores in each period of a fit by year or quarter.

    It is the figure of the paper's appendix A.
    """
    return draw(cross_section.period_violins, open_fit(store, name), ax, model=model)


def baseline(
    store: StoreOrResults, name: str = DEFAULT_NAME, *, model: Models = None, ax: SomeAxes = None
) -> Figure:
    """Each model's RMSPE over that of one realized beta, stock by stock."""
    return draw(cross_section.against_baseline, open_fit(store, name), ax, model=model)


def betas(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: Models = None,
    ax: SomeAxes = None,
) -> Figure:
    """Beta through the day, and adaptive's path over the days."""
    return draw(curves.beta_curves, open_fit(store, name), ax, stock=stock, model=model)


def beta_path(
    store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None, *, ax: SomeAxes = None
) -> Figure:
    """Each sector's beta over the days, through all years or quarters, and when it changed.

    A sector's daily beta is the mean of its stocks', adjusted so that it does not move when one
    joins or leaves. The test behind `change_p` cuts that series again and again, at least 15 days
    apart, so a slow drift shows as steps.
    """
    return draw(curves.sector_beta_paths, open_fit(store, name, firms=firms), ax)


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

    It shows 12 characteristics. A star marks one whose ends differ within sectors, allowing for the
    number of tests. An interval is Student's, with Hall's correction for skewness; it takes the
    stocks as a sample, and the sectors and days as given.
    """
    fit = open_fit(store, name, firms=firms, characteristics=characteristics)
    return draw(cross_section.decile_means, fit, ax, measure=measure, model=model)


def factors(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    model: str | None = None,
    ax: SomeAxes = None,
) -> Figure:
    """The mean betas on the market and each factor: adaptive's curves or pflm's surfaces."""
    return draw(heat_maps.mean_factor_betas, open_fit(store, name), ax, model=model)


def surface_bands(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: str | None = None,
    ax: SomeAxes = None,
) -> Figure:
    """A surface between its pointwise and simultaneous 95% bands."""
    return draw(heat_maps.surface_bands, open_fit(store, name), ax, stock=stock, model=model)


def prediction(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    stock: str | None = None,
    model: str | None = None,
    ax: SomeAxes = None,
) -> Figure:
    """The last test days as predicted, with their bands, and as they came."""
    return draw(curves.prediction, open_fit(store, name), ax, stock=stock, model=model)


def portfolio(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    *,
    weights: BySymbol | None = None,
    model: Models = None,
    ax: SomeAxes = None,
) -> Figure:
    """A portfolio's hedge ratio, market share of risk and surface; equal weights if none."""
    return draw(curves.portfolio, open_fit(store, name, weights=weights), ax, model=model)


def backtest(
    store: StoreOrResults, name: str = DEFAULT_NAME, *, model: Models = None, ax: SomeAxes = None
) -> Figure:
    """Minimum-variance weights against scalar betas and equal weights, on the test days."""
    return draw(curves.backtest, open_fit(store, name), ax, model=model)
