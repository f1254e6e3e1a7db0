"""Beta surfaces and responses as heat maps, on a diverging scale that is centred on zero."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from fcapm_dask.analysis.deciles import extremes, selection
from fcapm_dask.analysis.models import factor_variables, group_means, mean_over_stocks
from fcapm_dask.analysis.sectors import has_sectors, sector_groups
from fcapm_dask.analysis.truth import TRUTH, truth_of
from fcapm_dask.catalog import MODELS
from fcapm_dask.errors import listing, plural
from fcapm_dask.reporting.caveats import for_factors
from fcapm_dask.reporting.figures import style
from fcapm_dask.reporting.figures.canvas import (
    MOST_SORTS,
    Canvas,
    Models,
    a_panel_each,
    chosen_model,
    chosen_stock,
    largest_groups,
    legend_room,
    require,
)
from fcapm_dask.reporting.figures.style import BLUE, GREY, clock_axis, short, through_the_day
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.store.variables import BANDS

MARKET_TIME, STOCK_TIME = "Market's time u", "Stock's time v"
BETA = "β(u, v)"
COLOURS = "RdBu_r"  # Brewer's red and blue, safe for the colour-blind


def _colour_limit(surfaces: Sequence[xr.DataArray]) -> float:
    """Where the colours end. A spline's wild corner must not wash out all the rest."""
    sizes = np.abs(np.concatenate([surface.values.ravel() for surface in surfaces]))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.quantile(sizes, 0.99)) if len(sizes) else 1.0


def _heat_map(
    axes: Axes, surface: xr.DataArray, limit: float, ticks: tuple[bool, bool], crowded: bool = False
) -> AxesImage:
    image = axes.imshow(
        surface.transpose("v", "u").values,
        origin="lower",
        aspect="auto",
        cmap=COLOURS,
        vmin=-limit,
        vmax=limit,
        interpolation="none",
    )
    axes.spines[:].set_visible(True)
    labels = MARKET_TIME, STOCK_TIME
    for axis, label, shown in zip((axes.xaxis, axes.yaxis), labels, ticks, strict=True):
        if shown:
            clock_axis(axis, surface["u"], crowded=crowded and axis is axes.xaxis)
            axis.set_label_text(label)
        else:
            axis.set_visible(False)
    return image


def _colour_bar(canvas: Canvas, image: AxesImage, axes: Sequence[Axes], label: str) -> None:
    ticks = MaxNLocator(4, symmetric=True, steps=[1, 2, 5, 10])
    canvas.colour_bar(image, axes, label, extend="both", ticks=ticks)


def on_its_own_scale(canvas: Canvas, panel: Axes, surface: xr.DataArray, left: bool = True) -> None:
    """With its colour bar. Only a panel at the `left` has the stock's times."""
    image = _heat_map(panel, surface, _colour_limit([surface]), ticks=(True, left))
    _colour_bar(canvas, image, [panel], "")


def _on_one_scale(
    canvas: Canvas,
    surfaces: Mapping[str, xr.DataArray],
    title: str,
    notes: Sequence[str],
    columns: int = 4,
    time_label: str = MARKET_TIME,
    label: str = BETA,
) -> None:
    """Surfaces to be compared with each other."""
    columns = min(columns, len(surfaces))
    lines = max(name.count("\n") for name in surfaces)
    axes = canvas.panels(
        len(surfaces), columns, title, notes,
        left=0.62, right=0.75, top=0.5 + 0.14 * lines, gap=(0.14, 0.28 + 0.14 * lines),
    )  # fmt: skip
    limit = _colour_limit(list(surfaces.values()))
    for number, (name, surface) in enumerate(surfaces.items()):
        ticks = (number + columns >= len(surfaces), number % columns == 0)
        image = _heat_map(axes[number], surface, limit, ticks=ticks, crowded=True)
        axes[number].tick_params(labelsize=8.5 if columns < 5 else 7)
        most = max(110 // columns, 12)
        heading = "\n".join(short(line, most) for line in name.split("\n"))
        axes[number].set_title(heading, size=8.5, linespacing=1.05)
        axes[number].set_xlabel(time_label)
    _colour_bar(canvas, image, axes, label)


def stock_surfaces(
    fit: FitResults, canvas: Canvas, stock: str | None = None, model: Models = None
) -> None:
    """Each on its own scale, since estimators differ tenfold in roughness."""
    stock = chosen_stock(fit, stock)
    require(fit.surface_models, "a model with a surface, such as pflm")
    models = a_panel_each(canvas, model, fit.surface_models, "a surface")
    surfaces = fit.read("beta", model=models, stock=[stock]).isel(stock=0)
    title, columns = f"Beta surfaces β(u, v) of {short(stock)}", 2 if len(models) == 4 else 3
    axes = canvas.panels(
        len(models), columns, title, left=0.62, right=0.55, top=0.5, gap=(0.62, 0.7)
    )
    for panel, name, surface in zip(axes, models, surfaces, strict=True):
        leftmost = panel.get_position().x0 == axes[0].get_position().x0
        on_its_own_scale(canvas, panel, surface, leftmost)
        panel.set_title(short(name))


def stock_response(
    fit: FitResults, canvas: Canvas, stock: str | None = None, model: Models = None
) -> None:
    stock = chosen_stock(fit, stock)
    require(fit.linear_models, "a linear model of the curves, such as lagged")
    if not model and canvas.is_single and "lagged" in fit.models:
        model = "lagged"  # its response is the one to read
    models = a_panel_each(canvas, model, fit.linear_models, "a response")
    responses = fit.read("response", model=models, stock=[stock]).isel(stock=0)
    by_model = dict(zip(models, responses, strict=True))
    if not (model or canvas.user_axes) and (truth := truth_of(fit)) is not None:
        by_model = {TRUTH: truth["response"].sel(stock=stock)} | by_model
    title = f"Response of {short(stock)} to a step of the market, in units of beta"
    notes, columns = for_factors(models, fit.factors), 4 if len(by_model) > 6 else 3
    _on_one_scale(canvas, by_model, title, notes, columns, label="Response")


def _surface_model(fit: FitResults, model: str | None) -> str:
    among = [name for name in fit.surface_models if fit.fitted_by(name)]
    require(among, "a model with a surface, such as pflm")
    return chosen_model(model, among, "a surface")


def _means(fit: FitResults, model: str, groups: dict[str, list[str]]) -> dict[str, xr.DataArray]:
    return dict(zip(groups, group_means(fit, "beta", groups, [model]).isel(model=0), strict=True))


def sector_surfaces(fit: FitResults, canvas: Canvas, model: str | None = None) -> None:
    model = _surface_model(fit, model)
    sectors = sector_groups(fit, model)
    require(sectors, "stocks with both a sector and a surface")
    shown, notes = largest_groups({name: len(stocks) for name, stocks in sectors.items()})
    groups = {f"{name}\n{plural(len(sectors[name]), 'stock')}": sectors[name] for name in shown}
    title = f"Mean {model} surface" + (" by sector" if has_sectors(fit) else "")
    _on_one_scale(canvas, _means(fit, model, groups), title, notes, 4 if len(groups) <= 16 else 6)


def decile_surfaces(
    fit: FitResults, canvas: Canvas, by: str | None = None, model: str | None = None
) -> None:
    """Of one characteristic, or of all that are sorted on."""
    model = _surface_model(fit, model)
    names = selection(fit).names if by is None else [by]
    sorts = [(name, sides) for name in names if (sides := extremes(fit, name, model))]
    require(sorts, "a characteristic whose top and bottom deciles differ")
    rest = [short(name) for name, _ in sorts[MOST_SORTS:]]
    groups = {
        f"{name}\n{side} ({len(stocks):,})": stocks
        for name, sides in sorts[:MOST_SORTS]
        for side, stocks in sides.items()
    }
    title = f"Mean {model} surface of the top and bottom deciles"
    notes = [f"Not shown: {listing(rest)}."] if rest else []
    _on_one_scale(canvas, _means(fit, model, groups), title, notes, 4 if len(groups) <= 8 else 6)


def mean_factor_betas(fit: FitResults, canvas: Canvas, model: str | None = None) -> None:
    """On the market and each factor: as surfaces, or as lines for a model that has none."""
    variables = factor_variables(fit)
    require(variables, "a fit with --factors")
    model = chosen_model(model, list(variables), "factors")
    market, factors = (mean_over_stocks(fit, name, [model])[0] for name in variables[model])
    betas = {"market": market} | dict(zip(fit["factor"], factors, strict=True))
    title, notes = f"Mean {model} betas with factors", for_factors([model], fit.factors)
    if MODELS[model].surface:
        _on_one_scale(canvas, betas, title, notes, time_label="Its time u")
        return
    top = legend_room(len(betas), titles=False)
    (panel,) = canvas.panels(1, 1, title, notes, height=1.8, top=top, right=0.2)
    styles = product(("-", "--", ":"), ("black", BLUE, style.ORANGE, style.GREEN, style.RED))
    for (factor, curve), (dashes, colour) in zip(betas.items(), styles, strict=False):
        panel.plot(curve.values, dashes, color=colour, label=short(factor, 12))
    panel.axhline(0, color=GREY, linewidth=0.5)
    through_the_day(panel, fit["v"], "Beta", most=7)
    canvas.legend(panel)


def surface_bands(
    fit: FitResults, canvas: Canvas, stock: str | None = None, model: str | None = None
) -> None:
    """Two cuts through a surface with its bands, and the surface with where it is not zero."""
    stock = chosen_stock(fit, stock)
    require("beta_lower" in fit, "a fit with --bands")
    lower = fit.read("beta_lower", stock=[stock]).notnull().any(["stock", "u", "v"])
    banded = [name for name, has in zip(fit.models, lower.values, strict=True) if has]
    require(banded, f"bands, which {stock} lacks")
    model = chosen_model(model, banded, "bands")

    variables = {name: fit.read(name, model=[model], stock=[stock]) for name in ("beta", *BANDS)}
    note = (
        f"From {fit.settings.bands:,} resamples of the days. The bands allow for the bias of "
        "smoothing, so the estimate need not be at their centre. Lines on the surface, if any, "
        "show where a band excludes zero: dotted for the pointwise one, solid for the simultaneous."
    )
    title = f"95% bands of {short(stock)}'s {model} surface"
    bands = xr.Dataset(variables).isel(model=0, stock=0)

    *cuts, whole = canvas.panels(
        3, 3, title, [note], height=1.6, top=legend_room(3), right=0.6, gap=(0.65, 0), main=0
    )
    kinds = {"simultaneous band": ("_simultaneous", 0.15, "-"), "pointwise band": ("", 0.3, ":")}
    places: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "Along u = v": np.diag,
        "At the close": lambda values: values[:, -1],
    }
    for panel, (name, cut) in zip(cuts, places.items(), strict=True):
        panel.plot(cut(bands["beta"].values), color=BLUE, label="estimate")
        for label, (suffix, alpha, _) in kinds.items():
            low, high = (cut(bands[f"beta_{end}{suffix}"].values) for end in ("lower", "upper"))
            times = range(len(low))
            panel.fill_between(times, low, high, color=BLUE, alpha=alpha, lw=0, label=label)
        panel.axhline(0, color=GREY, linewidth=0.5)
        through_the_day(panel, bands["u"], "")
        panel.set(title=name, xlabel=MARKET_TIME)
    cuts[0].set_ylabel(BETA)
    on_its_own_scale(canvas, whole, bands["beta"])
    whole.set_title("The whole surface")
    for suffix, _, dashes in kinds.values():
        clear = (bands[f"beta_lower{suffix}"] > 0) | (bands[f"beta_upper{suffix}"] < 0)
        if clear.any() and not clear.all():
            marks = 1.0 * clear.values.T
            whole.contour(marks, [0.5], colors="black", linewidths=0.8, linestyles=dashes)
    canvas.legend(cuts[0])
