"""A portfolio's exposure to the market, and the back-test of minimum-variance weights."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from fcapm_dask.reporting.plots.canvas import heading, legend, legend_room, panels
from fcapm_dask.reporting.plots.colours import colour
from fcapm_dask.reporting.plots.curves import model_lines, through_the_day
from fcapm_dask.reporting.plots.look import styled
from fcapm_dask.reporting.plots.surfaces import beta_bar, heat_map, scale
from fcapm_dask.reporting.plots.time_axes import day_axis

_CURVES = {"hedge_ratio": "Hedge ratio", "market_share": "Market's share of the variance"}
_CELL: dict[str, Any] = {  # of the small table to the right of a panel
    "xycoords": ("axes fraction", "data"),
    "textcoords": "offset points",
    "annotation_clip": False,
    "ha": "right",
    "va": "center",
    "size": 8.5,
}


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
        main=0,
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
    figure, (path, risk) = panels(
        2,
        2,
        height=max(1.7, 0.19 * len(table)),
        top=legend_room(len(table), titles=False) + 0.1,
        right=1.15,
        gap=(1.1, 0),
        main=0,
        notes=notes,
    )
    model_lines(path, found["excess_return"].cumsum("day").rename(strategy="model"))
    day_axis(path.xaxis, found["day"], 3)
    path.margins(x=0)
    path.set(xlabel="Day", ylabel="Sum of excess returns (%)")
    for place, row in enumerate(table.itertuples()):
        own = colour(str(row.strategy))
        risk.plot([row.volatility_lower, row.volatility_upper], [place, place], color=own)
        risk.plot(row.volatility, place, "o", color=own, markersize=4)
    risk.set_yticks(range(len(table)), table["strategy"])
    risk.set(xlim=0, ylim=(len(table) - 0.5, -0.5), xlabel="Daily volatility (%), 95% interval")
    for right, name in (0.5, "gross"), (1.12, "turnover"):
        cells = [name.capitalize(), *(f"{value:.2f}" for value in table[name])]
        for place, cell in enumerate(cells, -1):
            risk.annotate(cell, (1, place), (72 * right, 0), **_CELL)
    legend(figure, path)
    heading(figure, f"Minimum-variance weights, held to {found.attrs['at']}")
    return figure
