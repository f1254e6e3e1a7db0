"""A portfolio's exposure to the market, and the back-test of minimum-variance weights."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from fcapm_dask.reporting.plots.canvas import (
    colour,
    day_axis,
    heading,
    legend,
    legend_room,
    panels,
    styled,
)
from fcapm_dask.reporting.plots.curves import model_lines, through_the_day
from fcapm_dask.reporting.plots.surfaces import beta_bar, heat_map, scale

_CURVES = {"hedge_ratio": "Hedge ratio", "market_share": "Market's share of the variance"}


@styled
def exposure(found: xr.Dataset, surface: str | None, title: str, notes: Sequence[str]) -> Figure:
    """`surface` names the model whose surface is shown, if any has one."""
    curves = {name: label for name, label in _CURVES.items() if found[name].notnull().any()}
    figure, axes = panels(
        len(curves) + bool(surface),
        3,
        height=1.6,
        top=legend_room(found.sizes["model"]),
        right=0.6,
        gap=(0.65, 0),
        notes=notes,
    )
    for panel, (name, label) in zip(axes, curves.items(), strict=False):
        model_lines(panel, found[name])
        through_the_day(panel, found["v"], "")
        panel.set_title(label)
    if surface:
        beta = found["beta"].sel(model=surface)
        beta_bar(figure, heat_map(axes[-1], beta, scale([beta])), axes[-1:], "")
        axes[-1].set_title(f"Beta surface by {surface}")
    legend(figure, axes[0])
    heading(figure, title)
    return figure


@styled
def backtest(found: xr.Dataset, table: pd.DataFrame, notes: Sequence[str]) -> Figure:
    height = max(1.7, 0.16 * len(table))
    figure, (path, risk) = panels(
        2,
        2,
        height=height,
        top=legend_room(len(table), titles=False),
        right=0.4,
        gap=(1.0, 0),
        notes=notes,
    )
    model_lines(path, found["excess_return"].cumsum("day").rename(strategy="model"))
    day_axis(path.xaxis, found["day"], 3)
    path.margins(x=0)
    path.set(xlabel="Day", ylabel="Sum of excess returns (%)")
    colours = [colour(strategy) for strategy in table["strategy"]]
    bars = risk.barh(list(table["strategy"]), table["volatility"], 0.65, color=colours)
    risk.bar_label(bars, fmt="%.3f", padding=2, size=8.5)
    risk.invert_yaxis()
    risk.set_xlabel("Daily volatility (%)")
    legend(figure, path)
    heading(figure, f"Minimum-variance weights, held to {found.attrs['at']}")
    return figure
