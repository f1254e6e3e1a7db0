"""Betas over the days by sector, and estimated betas against the true ones."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fcapm_dask.analysis.truth import TRUTH
from fcapm_dask.reporting.plots.canvas import heading, legend, legend_room, panels, short
from fcapm_dask.reporting.plots.colours import BLUE, GREY, RED, line_style
from fcapm_dask.reporting.plots.lent_axes import lent
from fcapm_dask.reporting.plots.look import styled
from fcapm_dask.reporting.plots.time_axes import day_axis

_MOST_DATED = 2  # changes in one panel; more dates would run into each other


@styled
def paths(
    sectors: Mapping[str, pd.DataFrame], smoothing: str, title: str, notes: Sequence[str]
) -> Figure:
    """Each frame has the `smooth` path and its `level` by day, and perhaps the `truth`."""
    columns = min(len(sectors), 3 if len(sectors) <= 12 else 4)
    figure, axes = panels(
        len(sectors), columns, height=0.95 if len(sectors) > 3 else 1.8, top=legend_room(3),
        gap=(0.14, 0.3), notes=notes,
    )  # fmt: skip
    everything = pd.concat(sectors).to_numpy()
    low, high = np.nanmin(everything), np.nanmax(everything)
    margin = 0.06 * (high - low) + 0.01
    for number, (panel, (name, own)) in enumerate(zip(axes, sectors.items(), strict=True)):
        level = own["level"].to_numpy()
        panel.plot(own["smooth"].to_numpy(), color=BLUE, linewidth=0.7, label=smoothing)
        panel.plot(level, color=RED, drawstyle="steps-post", label="mean between proven changes")
        if TRUTH in own:
            panel.plot(own[TRUTH].to_numpy(), drawstyle="steps-post", **line_style(TRUTH))
        changes = np.flatnonzero(np.abs(np.diff(level)) > 0) + 1
        for at in changes.tolist():
            panel.axvline(at, color=RED, linewidth=0.5, alpha=0.4)
        if 0 < len(changes) <= _MOST_DATED:
            dates = ", ".join(f"{day:%Y-%m-%d}" for day in own.index[changes])
            top = np.nanmean(level) < (low + high) / 2
            place = (0.02, 0.97 if top else 0.03)
            options = {"size": 7.5, "color": RED, "va": "top" if top else "bottom"}
            panel.text(*place, dates, options, transform=panel.transAxes)
        panel.set(xlim=(0, len(own) - 1), ylim=(low - margin, high + margin))
        panel.set_title(short(name, 100 // columns), size=9)
        alone = len(lent.get()) > 1  # the user's axes may lie anywhere
        if alone or number + columns >= len(sectors):
            day_axis(panel.xaxis, own.index, max(7 // columns, 2), years=True)
        else:
            panel.xaxis.set_visible(False)
        if alone or number % columns == 0:
            panel.set_ylabel("Beta")
        else:
            panel.yaxis.set_visible(False)
    legend(figure, axes[0])
    heading(figure, title)
    return figure


@styled
def against_truth(betas: Mapping[str, pd.DataFrame], title: str, notes: Sequence[str]) -> Figure:
    """Each frame has the stocks' `truth`, `estimate` and the `reach` of its interval."""
    figure, axes = panels(len(betas), 4, top=0.55, gap=(0.14, 0), notes=notes)
    values = pd.concat(betas)[["truth", "estimate"]].to_numpy()
    ends = np.nanmin(values) - 0.15, np.nanmax(values) + 0.15
    for panel, (name, own) in zip(axes, betas.items(), strict=True):
        truth, estimate, reach = own[["truth", "estimate", "reach"]].to_numpy().T
        panel.plot(ends, ends, color=GREY, linewidth=0.6)
        panel.vlines(truth, estimate - reach, estimate + reach, color=BLUE, lw=0.6, alpha=0.5)
        panel.plot(truth, estimate, "o", color=BLUE, ms=2, mew=0)
        held = f"{(np.abs(estimate - truth) <= reach).sum():,} of {len(own):,} intervals\nhold it"
        panel.text(0.04, 0.97, held, size=8, va="top", transform=panel.transAxes)
        panel.set(xlim=ends, ylim=ends, title=name, xlabel="True beta", ylabel="Estimated beta")
        panel.yaxis.set_visible(panel is axes[0])
    heading(figure, title)
    return figure
