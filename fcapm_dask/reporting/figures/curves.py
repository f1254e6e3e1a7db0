"""Curves through the day and paths over the days: of returns, scores, betas and portfolios."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fcapm_dask.analysis.backtest import backtest_table, report_backtest
from fcapm_dask.analysis.betas import levels_between_changes, sector_changes, sector_paths
from fcapm_dask.analysis.models import known_metrics, mean_over_stocks
from fcapm_dask.analysis.portfolio import report_exposure
from fcapm_dask.analysis.prediction import predicted_days, report_sample
from fcapm_dask.analysis.sectors import has_sectors, sector_in_any_period
from fcapm_dask.analysis.truth import TRUTH, truth_of
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.errors import plural
from fcapm_dask.reporting import caveats
from fcapm_dask.reporting.figures.canvas import (
    UNITS,
    Canvas,
    Models,
    NothingToDraw,
    chosen_model,
    chosen_stock,
    largest_groups,
    legend_room,
    named_models,
    require,
)
from fcapm_dask.reporting.figures.style import (
    BLUE,
    GREY,
    RED,
    colour,
    day_axis,
    line_style,
    model_lines,
    short,
    through_the_day,
)
from fcapm_dask.reporting.figures.surfaces import on_its_own_scale
from fcapm_dask.results import prices
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.store.variables import DayStatus

CIDR = "Excess CIDR (%)"
MOST_CURVES = 500  # more only paint over each other
PREDICTED_DAYS = 3
MOST_DATED = 2  # changes in one panel; more dates would run into each other
_SMOOTHING = {1000: 63, 250: 21, 0: 5}  # from so many days on, a mean of a quarter, month or week
_CURVES = {"hedge_ratio": "Hedge ratio", "market_share": "Market's share of the variance"}
_CELL: dict[str, Any] = {  # of the small table to the right of a panel
    "xycoords": ("axes fraction", "data"),
    "textcoords": "offset points",
    "annotation_clip": False,
    "ha": "right",
    "va": "center",
    "size": 8.5,
}


def cidr(fit: FitResults, canvas: Canvas, stock: str | None = None) -> None:
    """The market's and a stock's curves, each as one series and as a rainbow plot."""
    stock = chosen_stock(fit, stock)
    market = fit.read("market_curve").sel(fit_day=fit.used_days)
    curves = {fit.settings.market: market.rename(fit_day="day")}
    curves[stock] = excess_cidr(fit, stock)
    step = math.ceil(max(map(len, curves.values())) / MOST_CURVES)
    notes = [f"The rainbow plots show one day in {step}."] if step > 1 else []
    title = f"The curves of {' and '.join(map(short, curves))}"
    axes = canvas.panels(4, 2, title, notes, height=1.65, right=0.95, main=-1, headed=False)
    for (name, days), series, rainbow in zip(curves.items(), axes[::2], axes[1::2], strict=True):
        values = days.values
        count, points = values.shape
        series.plot(np.arange(values.size) / points, values.ravel(), color=BLUE, linewidth=0.4)
        series.lines[0].set_rasterized(values.size > 50_000)
        series.margins(x=0)
        day_axis(series.xaxis, days["day"], 3)
        series.set(title=f"{short(name)}: one series", xlabel="Day", ylabel=CIDR)

        shown = np.arange(0, count, step)
        paths = np.stack(np.broadcast_arrays(np.arange(points), values[shown]), axis=-1)
        lines = LineCollection(list(paths), array=shown, cmap="viridis", linewidths=0.5, alpha=0.8)
        rainbow.add_collection(lines)
        rainbow.autoscale_view()
        through_the_day(rainbow, days["v"], "" if canvas.is_ours(rainbow) else CIDR)
        rainbow.set_title(f"{short(name)}: a curve a day")
        day_axis(canvas.colour_bar(lines, [rainbow], "").ax.yaxis, days["day"], 3)


def excess_cidr(fit: FitResults, stock: str) -> xr.DataArray:
    """On the days that it was fitted on, unless a correction has since left one too few bars."""
    whole, curves = fit.whole, prices.read_curves(fit, [stock])
    used = whole.values("day_status", stock=[stock])[0] == DayStatus.USED
    used &= curves.status[0] != DayStatus.TOO_FEW_BARS
    coords = {"day": whole["session"][used], "v": whole["v"]}
    return xr.DataArray(curves.excess(fit.settings.fill)[0, used], coords, ("day", "v"))


def score_curves(
    fit: FitResults, canvas: Canvas, stock: str | None = None, model: Models = None
) -> None:
    """Of one stock, or the mean over all."""
    require(fit.curve_models, "a model of the intraday curves")
    models = named_models(model, fit.curve_models, "curves")
    stock = stock and chosen_stock(fit, stock)

    def curve(name: str) -> xr.DataArray:
        if not stock:
            return mean_over_stocks(fit, name, models)
        return fit.read(name, model=models, stock=[stock]).isel(stock=0)

    curves = {metric: curve(f"{metric}_curve") for metric in known_metrics(fit)}
    if "rmspe" in curves and "rmspe_unhedged_curve" in fit:
        unhedged = curve("rmspe_unhedged_curve").expand_dims(model=[caveats.NO_HEDGE])
        curves["rmspe"] = xr.concat([curves["rmspe"], unhedged], "model")
    title = f"{f'Scores of {short(stock)}' if stock else 'Mean scores'} through the day"
    notes = caveats.for_scores(models, fit.factors, rmspe=bool(fit.test_days))
    top = legend_room(max(map(len, curves.values())), titles=False)
    axes = canvas.panels(len(curves), 3, title, notes, height=1.8, top=top, right=0.2, main=-1)
    for panel, (metric, lines) in zip(axes, curves.items(), strict=True):
        model_lines(panel, lines)
        through_the_day(panel, fit["v"], UNITS[metric])
    canvas.legend(axes[-1])


def beta_curves(
    fit: FitResults, canvas: Canvas, stock: str | None = None, model: Models = None
) -> None:
    """Beta through the day and over the days, for one stock and for the mean over the stocks."""
    stock = chosen_stock(fit, stock)
    among = [name for name in fit.linear_models if not MODELS[name].surface]
    require(among and "beta_curve" in fit, "adaptive, lagged, realized or concurrent")
    models = named_models(model, among, "a beta through the day")
    with_paths = "beta_path" in fit and "adaptive" in models
    names = ["beta_curve", "beta_path"] if with_paths else ["beta_curve"]
    one = xr.Dataset({name: fit.read(name, model=models, stock=[stock]) for name in names})
    mean = xr.Dataset({name: mean_over_stocks(fit, name, models) for name in names})
    one, notes = one.isel(stock=0), caveats.for_factors(models, fit.factors)
    if (truth := truth_of(fit)) is not None:
        at_once = ("stock", "v"), np.diagonal(truth["response"].values, axis1=1, axis2=2)
        true = xr.Dataset({"true_curve": at_once, "true_path": truth["beta_path"]})
        one, mean = one.assign(true.sel(stock=stock)), mean.assign(true.mean("stock"))
        notes.append(
            "The truth is the beta within the same bar. A model that also counts what comes later "
            "lies above it."
        )

    if with_paths:
        mean = mean.sel(fit_day=fit.used_days)
    if with_paths and "day_status" in fit:
        used = fit["session"][fit.values("day_status", stock=[stock])[0] == DayStatus.USED]
        one = one.sel(fit_day=slice(used[0], used[-1]))
    title = "Beta through the day" + (" and over the days" if with_paths else "")
    axes = canvas.panels(
        2 * len(names), 2, title, notes, height=1.55, top=legend_room(3), right=0.2, main=0
    )
    for column, (name, data) in enumerate([(short(stock), one), ("Mean over stocks", mean)]):
        model_lines(axes[column], data["beta_curve"])
        if "true_curve" in data:
            axes[column].plot(data["true_curve"].values, **line_style(TRUTH))
        through_the_day(axes[column], data["v"], "Beta")
        axes[column].set_title(f"{name}: through the day")
        if with_paths:
            over_days = axes[2 + column]
            over_days.plot(data["beta_path"].values, **line_style("adaptive"))
            if "true_path" in data:
                over_days.plot(data["true_path"].values, **line_style(TRUTH))
            over_days.set_xlim(0, data.sizes["fit_day"] - 1)
            day_axis(over_days.xaxis, data["fit_day"], 3)
            over_days.set(title=f"{name}: over the days", xlabel="Day", ylabel="Beta that morning")
    canvas.legend(axes[0])


def sector_beta_paths(fit: FitResults, canvas: Canvas) -> None:
    """Each sector's smoothed path over all periods, and its mean between the proven changes."""
    paths, sectors = sector_paths(fit).dropna(how="all"), sector_in_any_period(fit)
    require(paths.size, "each day's betas, which older results lack; fit again")
    shown, notes = largest_groups(sectors[sectors.isin(paths.columns)].value_counts().to_dict())
    days = next(window for least, window in _SMOOTHING.items() if len(paths) >= least)
    truths = [truth for part in fit.parts if (truth := truth_of(part)) is not None]
    lines = {}
    for name in shown:
        path = paths[name]
        smooth = path.rolling(days, center=True, min_periods=1).mean()
        level = levels_between_changes(path, sector_changes(fit))
        frame = pd.DataFrame({"smooth": smooth, "level": level})
        if len(truths) == len(fit.parts):
            true = pd.concat(pd.DataFrame(truth["beta_path"].to_pandas()).T for truth in truths)
            frame[TRUTH] = true.loc[:, true.columns.map(sectors) == name].mean(axis="columns")
        lines[name] = frame[path.ffill().notnull() & path.bfill().notnull()].reindex(paths.index)

    title = "Beta over the days" + (" by sector" if has_sectors(fit) else "")
    canvas.spanning = True
    columns, height = min(len(shown), 3 if len(shown) <= 12 else 4), 0.95 if len(shown) > 3 else 1.8
    axes = canvas.panels(
        len(shown), columns, title, notes, height=height, top=legend_room(3), gap=(0.14, 0.3)
    )
    everything = pd.concat(lines).to_numpy()
    low, high = np.nanmin(everything), np.nanmax(everything)
    margin = 0.06 * (high - low) + 0.01
    apart = len(canvas.user_axes) > 1  # the user's axes may lie anywhere
    for number, (panel, (name, frame)) in enumerate(zip(axes, lines.items(), strict=True)):
        _path_and_changes(panel, frame, f"mean of {days} days", (low + high) / 2)
        panel.set(xlim=(0, len(frame) - 1), ylim=(low - margin, high + margin))
        panel.set_title(short(name, 100 // columns), size=9)
        if apart or number + columns >= len(shown):
            day_axis(panel.xaxis, frame.index, max(7 // columns, 2), years=True)
        else:
            panel.xaxis.set_visible(False)
        if apart or number % columns == 0:
            panel.set_ylabel("Beta")
        else:
            panel.yaxis.set_visible(False)
    canvas.legend(axes[0])


def _path_and_changes(panel: Axes, lines: pd.DataFrame, smoothing: str, middle: float) -> None:
    level = lines["level"].to_numpy()
    panel.plot(lines["smooth"].to_numpy(), color=BLUE, linewidth=0.7, label=smoothing)
    panel.plot(level, color=RED, drawstyle="steps-post", label="mean between proven changes")
    if TRUTH in lines:
        panel.plot(lines[TRUTH].to_numpy(), drawstyle="steps-post", **line_style(TRUTH))
    changes = np.flatnonzero(np.abs(np.diff(level)) > 0) + 1
    for day in changes.tolist():
        panel.axvline(day, color=RED, linewidth=0.5, alpha=0.4)
    if 0 < len(changes) <= MOST_DATED:
        dates = ", ".join(f"{day:%Y-%m-%d}" for day in lines.index[changes])
        above = np.nanmean(level) < middle
        options = {"size": 7.5, "color": RED, "va": "top" if above else "bottom"}
        panel.text(0.02, 0.97 if above else 0.03, dates, options, transform=panel.transAxes)


def prediction(
    fit: FitResults, canvas: Canvas, stock: str | None = None, model: str | None = None
) -> None:
    """The last test days, a panel for each."""
    stock = chosen_stock(fit, stock)
    require(fit.curve_models and fit.test_days, "test days and a model of the intraday curves")
    model = chosen_model(model, fit.curve_models, "predicted curves")
    days = predicted_days(fit, stock, model).tail(day=PREDICTED_DAYS)
    require(days.sizes["day"], f"a predicted day, which {stock} lacks")
    title, level = f"{short(stock)} as {model} predicted it", days.attrs["level"]
    notes = [caveats.GIVEN_THE_MARKET, *caveats.for_factors([model], fit.factors)]
    axes = canvas.panels(
        days.sizes["day"], 3, title, notes,
        height=1.7, top=legend_room(3), right=0.2, gap=(0.45, 0.65), main=-1,
    )  # fmt: skip
    for number, panel in enumerate(axes):
        day = days.isel(day=number)
        if days["lower"].notnull().any():
            band = (range(day.sizes["v"]), day["lower"].values, day["upper"].values)
            panel.fill_between(*band, color=RED, alpha=0.18, lw=0, label=f"{level:.0%} band")
        panel.plot(day["prediction"].values, color=RED, label="predicted")
        panel.plot(day["observed"].values, color="black", linewidth=0.9, label="observed")
        panel.axhline(0, color=GREY, linewidth=0.4)
        through_the_day(panel, day["v"], "" if number and canvas.is_ours(panel) else CIDR)
        panel.set_title(str(day["day"].values)[:10])
    canvas.legend(axes[0])


def portfolio(fit: FitResults, canvas: Canvas, model: Models = None) -> None:
    require(report_sample(fit), "a stock that every model of the intraday curves could fit")
    require(fit.stored_models, "one of our models of the intraday curves")
    exposure, notes = report_exposure(fit)
    assert exposure is not None
    models = named_models(model, fit.stored_models, "a hedge ratio")
    with_surface = [name for name in models if MODELS[name].surface]
    title = f"A portfolio of {plural(exposure.sizes['stock'], 'stock')}"
    notes = [*notes, *caveats.for_factors(models, fit.factors)]
    exposure = exposure.sel(model=models)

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
        on_its_own_scale(canvas, axes[-1], exposure["beta"].sel(model=shown))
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
    notes = [caveats.BEFORE_COSTS, *portfolios.attrs["notes"]]
    notes += caveats.for_factors(fit.models, fit.factors)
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
