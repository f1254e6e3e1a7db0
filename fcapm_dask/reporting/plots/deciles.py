"""A measure through the ten deciles of each characteristic."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fcapm_dask.analysis.sorts.sorting import DECILES
from fcapm_dask.reporting.plots.canvas import heading, panels, short
from fcapm_dask.reporting.plots.colours import BLUE, GREY
from fcapm_dask.reporting.plots.lent_axes import lent
from fcapm_dask.reporting.plots.look import styled

_STEP = DECILES + 2  # from one characteristic to the next
_MIDDLE = (DECILES - 1) / 2
_A_ROW = 6


@styled
def through_deciles(
    sorts: Mapping[str, pd.DataFrame],
    proven: Sequence[str],
    label: str,
    title: str,
    notes: Sequence[str],
    *,
    with_zero: bool = False,
) -> Figure:
    """Each frame has `mean`, `lower` and `upper` by decile.

    Several characteristics share one axes, since each axes takes long to draw.
    """
    names = list(sorts)
    across = math.ceil(len(names) / (len(lent.get()) or math.ceil(len(names) / _A_ROW)))
    rows = [names[start : start + across] for start in range(0, len(names), across)]
    height = 1.4 if len(rows) > 1 else 1.8
    figure, axes = panels(len(rows), 1, height=height, top=0.55, gap=(0, 0.3), notes=notes)
    means, ends = (pd.concat(sorts)[own].to_numpy() for own in ("mean", ["lower", "upper"]))
    # The interval of two or three stocks is huge, and must not flatten all the rest.
    low, high = np.nanmin(means), np.nanmax(means)
    reach = (high - low) or abs(high) or 1
    low, high = (
        max(np.nanmin(ends, initial=low), low - reach),
        min(np.nanmax(ends, initial=high), high + reach),
    )
    if with_zero:  # else losses all round would look like gains
        low, high = min(low, 0), max(high, 0)
    for panel, row in zip(axes, rows, strict=True):
        _row(panel, {name: sorts[name] for name in row}, proven, across)
        panel.set(xlim=(-1.5, across * _STEP - 1.5), ylabel=label)
        panel.set_ylim(low - 0.05 * reach, high + 0.05 * reach)
        if low <= 0 <= high:
            panel.axhline(0, color=GREY, linewidth=0.5)
        if panel is axes[-1] or lent.get():
            panel.set_xticks(np.arange(len(row)) * _STEP + _MIDDLE, ["Low to High"] * len(row))
            panel.tick_params(axis="x", length=0)
            panel.set_xlabel("The ten deciles of each characteristic")
        else:
            panel.xaxis.set_visible(False)
    heading(figure, title)
    return figure


def _row(axes: Axes, sorts: Mapping[str, pd.DataFrame], proven: Sequence[str], room: int) -> None:
    by_mark: dict[bool, list[np.ndarray]] = {}
    for place, (name, sort) in enumerate(sorts.items()):
        known, marked = sort.dropna(subset="mean"), name in proven
        points = np.c_[place * _STEP + known.index, known[["mean", "lower", "upper"]]]
        by_mark.setdefault(marked, []).extend([points, np.full((1, 4), np.nan)])  # ends the line
        axes.text(
            place * _STEP + _MIDDLE,
            1.02,
            short(name, 96 // room) + " *" * marked,
            transform=axes.get_xaxis_transform(),
            color=BLUE if marked else "black",
            size=8.5,
            ha="center",
            va="bottom",
        )
    for marked, parts in by_mark.items():
        (at, mean, lower, upper), colour = np.concatenate(parts).T, BLUE if marked else GREY
        axes.vlines(at, lower, upper, color=colour, linewidth=0.8, alpha=0.6)
        fill = colour if marked else "white"
        axes.plot(at, mean, "o-", color=colour, mfc=fill, ms=3, lw=0.9, mew=0.7)
    between = np.arange(1, len(sorts)) * _STEP - 1.5
    axes.vlines(between, 0, 1, color="#dddddd", linewidth=0.6, transform=axes.get_xaxis_transform())
