"""A portfolio's exposure to the market, and the back-test of minimum-variance weights."""

from typing import Any

from fcapm_dask.analysis.backtest import backtest_table, report_backtest
from fcapm_dask.analysis.portfolio import report_exposure
from fcapm_dask.analysis.prediction import report_sample
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.errors import plural
from fcapm_dask.reporting.caveats import BEFORE_COSTS, for_factors
from fcapm_dask.reporting.figures.canvas import Canvas, legend_room
from fcapm_dask.reporting.figures.choices import (
    Models,
    NothingToDraw,
    chosen_model,
    named_models,
    require,
)
from fcapm_dask.reporting.figures.style import colour, day_axis, model_lines, through_the_day
from fcapm_dask.reporting.figures.surfaces import beta_bar, colour_limit, heat_map
from fcapm_dask.results.fit_results import FitResults

_CURVES = {"hedge_ratio": "Hedge ratio", "market_share": "Market's share of the variance"}
_CELL: dict[str, Any] = {  # of the small table to the right of a panel
    "xycoords": ("axes fraction", "data"),
    "textcoords": "offset points",
    "annotation_clip": False,
    "ha": "right",
    "va": "center",
    "size": 8.5,
}


def portfolio(fit: FitResults, canvas: Canvas, model: Models = None) -> None:
    require(report_sample(fit), "a stock that every model of the intraday curves could fit")
    require(fit.stored_models, "one of our models of the intraday curves")
    exposure, notes = report_exposure(fit)
    assert exposure is not None
    models = named_models(model, fit.stored_models, "a hedge ratio")
    with_surface = [name for name in models if MODELS[name].surface]
    title = f"A portfolio of {plural(exposure.sizes['stock'], 'stock')}"
    exposure, notes = exposure.sel(model=models), [*notes, *for_factors(models, fit.factors)]

    curves = {name: label for name, label in _CURVES.items() if exposure[name].notnull().any()}
    axes = canvas.panels(
        len(curves) + bool(with_surface), 3, title, notes,
        height=1.6, top=legend_room(len(models)), right=0.6, gap=(0.65, 0), main=0,
    )  # fmt: skip
    for panel, (name, label) in zip(axes, curves.items(), strict=False):
        model_lines(panel, exposure[name])
        through_the_day(panel, fit["v"], "")
        panel.set_title(label)
    if with_surface:
        shown = chosen_model(None, with_surface, "a surface")
        beta = exposure["beta"].sel(model=shown)
        beta_bar(canvas, heat_map(axes[-1], beta, colour_limit([beta])), axes[-1:], "")
        axes[-1].set_title(f"Beta surface by {shown}")
    canvas.legend(axes[0])


def backtest(fit: FitResults, canvas: Canvas, model: Models = None) -> None:
    if (portfolios := report_backtest(fit)) is None:
        raise NothingToDraw("this figure needs two stocks and enough test days for a back-test")
    hidden = set(fit.models) - {BASELINE, *named_models(model, fit.curve_models, "curves")}
    table = backtest_table(portfolios)
    table = table[~table["strategy"].isin(hidden)]
    returns = portfolios["excess_return"].sel(strategy=table["strategy"].tolist())

    title = f"Minimum-variance weights, held to {portfolios.attrs['at']}"
    notes = [BEFORE_COSTS, *portfolios.attrs["notes"], *for_factors(fit.models, fit.factors)]
    height, top = max(1.7, 0.19 * len(table)), legend_room(len(table), titles=False) + 0.1
    path, risk = canvas.panels(
        2, 2, title, notes, height=height, top=top, right=1.15, gap=(1.1, 0), main=0
    )
    model_lines(path, returns.cumsum("day").rename(strategy="model"))
    day_axis(path.xaxis, returns["day"], 3)
    path.margins(x=0)
    path.set(xlabel="Day", ylabel="Sum of excess returns (%)")
    for place, row in enumerate(table.itertuples()):
        shade = colour(str(row.strategy))
        risk.plot([row.volatility_lower, row.volatility_upper], [place, place], color=shade)
        risk.plot(row.volatility, place, "o", color=shade, markersize=4)
    risk.set_yticks(range(len(table)), table["strategy"])
    risk.set(xlim=0, ylim=(len(table) - 0.5, -0.5), xlabel="Daily volatility (%), 95% interval")
    for right, name in (0.5, "gross"), (1.12, "turnover"):
        cells = [name.capitalize(), *(f"{value:.2f}" for value in table[name])]
        for place, cell in enumerate(cells, -1):
            risk.annotate(cell, (1, place), (72 * right, 0), **_CELL)
    canvas.legend(path)
