"""Curves through the day, and paths over the days."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from fcapm_dask.analysis.truth import TRUTH
from fcapm_dask.reporting.plots.canvas import (
    colour_bar,
    heading,
    legend,
    legend_room,
    panels,
    short,
)
from fcapm_dask.reporting.plots.colours import BLUE, GREEN, GREY, ORANGE, RED, line_style
from fcapm_dask.reporting.plots.look import styled
from fcapm_dask.reporting.plots.time_axes import clock_axis, day_axis

CIDR = "Excess CIDR (%)"
MOST_CURVES = 500  # more only paint over each other


def through_the_day(axes: Axes, times: xr.DataArray, label: str, most: int = 4) -> None:
    clock_axis(axes.xaxis, times, most)
    axes.margins(x=0)
    axes.set(xlabel="Time of day", ylabel=label)


def model_lines(axes: Axes, curves: xr.DataArray) -> None:
    """A line for each model that has one."""
    for model, curve in zip(
        curves["model"].values, curves.transpose("model", ...).values, strict=True
    ):
        if np.isfinite(curve).any():
            axes.plot(curve, **line_style(str(model)))


@styled
def returns(curves: Mapping[str, xr.DataArray]) -> Figure:
    """Each (day, v) array as one series and as a rainbow plot."""
    days = max(len(days) for days in curves.values())
    step = -(-days // MOST_CURVES)
    notes = [f"The rainbow plots show one day in {step}."] if step > 1 else []
    figure, axes = panels(
        2 * len(curves), 2, height=1.65, right=0.95, notes=notes, main=-1, headed=False
    )
    for number, (name, cidr) in enumerate(curves.items()):
        series, rainbow = axes[2 * number : 2 * number + 2]
        values = cidr.values
        count, points = values.shape
        series.plot(np.arange(values.size) / points, values.ravel(), color=BLUE, linewidth=0.4)
        series.lines[0].set_rasterized(values.size > 50_000)
        series.margins(x=0)
        day_axis(series.xaxis, cidr["day"], 3)
        series.set(title=f"{short(name)}: one series", xlabel="Day", ylabel=CIDR)
        shown = np.arange(0, count, step)
        paths = np.stack(np.broadcast_arrays(np.arange(points), values[shown]), axis=-1)
        lines = LineCollection(list(paths), array=shown, cmap="viridis", linewidths=0.5, alpha=0.8)
        rainbow.add_collection(lines)
        rainbow.autoscale_view()
        through_the_day(rainbow, cidr["v"], "" if rainbow.figure is figure else CIDR)
        rainbow.set_title(f"{short(name)}: a curve a day")
        day_axis(colour_bar(figure, lines, [rainbow], "").ax.yaxis, cidr["day"], 3)
    figure.title = f"The curves of {' and '.join(map(short, curves))}"
    return figure


@styled
def scores(curves: Mapping[str, xr.DataArray], title: str, notes: Sequence[str]) -> Figure:
    """A panel for each (model, v) array, under its label."""
    models = max(curve.sizes["model"] for curve in curves.values())
    top = legend_room(models, titles=False)
    figure, axes = panels(len(curves), 3, height=1.8, top=top, right=0.2, notes=notes, main=-1)
    for panel, (label, curve) in zip(axes, curves.items(), strict=True):
        model_lines(panel, curve)
        through_the_day(panel, curve["v"], label)
    legend(figure, axes[-1])
    heading(figure, title)
    return figure


@styled
def betas(stock: str, one: xr.Dataset, mean: xr.Dataset, notes: Sequence[str]) -> Figure:
    """Beta through the day and over the days, for one stock and for the mean over the stocks."""
    paths = "beta_path" in one
    figure, axes = panels(
        4 if paths else 2, 2, height=1.55, top=legend_room(3), right=0.2, notes=notes, main=0
    )
    for column, (name, data) in enumerate([(short(stock), one), ("Mean over stocks", mean)]):
        model_lines(axes[column], data["beta_curve"])
        if "true_curve" in data:
            axes[column].plot(data["true_curve"].values, **line_style(TRUTH))
        through_the_day(axes[column], data["v"], "Beta")
        axes[column].set_title(f"{name}: through the day")
        if paths:
            over_days = axes[2 + column]
            over_days.plot(data["beta_path"].values, **line_style("adaptive"))
            if "true_path" in data:
                over_days.plot(data["true_path"].values, **line_style(TRUTH))
            over_days.set_xlim(0, data.sizes["fit_day"] - 1)
            day_axis(over_days.xaxis, data["fit_day"], 3)
            over_days.set(title=f"{name}: over the days", xlabel="Day", ylabel="Beta that morning")
    legend(figure, axes[0])
    heading(figure, "Beta through the day" + (" and over the days" if paths else ""))
    return figure


@styled
def factor_betas(curves: xr.DataArray, title: str, notes: Sequence[str]) -> Figure:
    """A line for each factor of a (factor, v) array."""
    top = legend_room(curves.sizes["factor"], titles=False)
    figure, (axes,) = panels(1, 1, height=1.8, top=top, right=0.2, notes=notes)
    styles = product(("-", "--", ":"), ("black", BLUE, ORANGE, GREEN, RED))
    for factor, (dashes, colour) in zip(curves["factor"].values, styles, strict=False):
        axes.plot(curves.sel(factor=factor).values, dashes, color=colour, label=short(factor, 12))
    axes.axhline(0, color=GREY, linewidth=0.5)
    through_the_day(axes, curves["v"], "Beta", most=7)
    legend(figure, axes)
    heading(figure, title)
    return figure


@styled
def predictions(days: xr.Dataset, title: str, level: float, notes: Sequence[str]) -> Figure:
    """`observed`, `prediction`, `lower` and `upper`, each (day, v), a panel a day."""
    figure, axes = panels(
        days.sizes["day"],
        3,
        height=1.7,
        top=legend_room(3),
        right=0.2,
        gap=(0.45, 0.65),
        main=-1,
        notes=notes,
    )
    for number, panel in enumerate(axes):
        day = days.isel(day=number)
        if days["lower"].notnull().any():
            band = (range(day.sizes["v"]), day["lower"].values, day["upper"].values)
            panel.fill_between(*band, color=RED, alpha=0.18, lw=0, label=f"{level:.0%} band")
        panel.plot(day["prediction"].values, color=RED, label="predicted")
        panel.plot(day["observed"].values, color="black", linewidth=0.9, label="observed")
        panel.axhline(0, color=GREY, linewidth=0.4)
        through_the_day(panel, day["v"], "" if number and panel.figure is figure else CIDR)
        panel.set_title(str(day["day"].values)[:10])
    legend(figure, axes[0])
    heading(figure, title)
    return figure
