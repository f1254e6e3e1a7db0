"""The spread of a score over the stocks."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import violin_stats
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.mlab import GaussianKDE

from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.reporting.plots.canvas import heading, panels, short
from fcapm_dask.reporting.plots.colours import GREY, colour
from fcapm_dask.reporting.plots.lent_axes import lent
from fcapm_dask.reporting.plots.look import styled

FEWEST = 5  # fewer values are drawn as points: a density of them would be invented
MOST_COLUMNS = 6


def _violins(axes: Axes, samples: Sequence[np.ndarray], colours: Sequence[str]) -> None:
    """One violin a row from the top, with its quartiles and median; all in a few artists."""
    shapes, fills, boxes, points = [], [], [], []
    for row, (sample, fill) in enumerate(zip(samples, colours, strict=True)):
        values = sample[np.isfinite(sample)]
        if len(values) < FEWEST or np.ptp(values) == 0:
            points += [(value, row) for value in values]
            continue
        (stats,) = violin_stats(values, lambda data, at: GaussianKDE(data).evaluate(at), points=60)
        at, half = stats["coords"], 0.42 * stats["vals"] / stats["vals"].max()
        shapes.append(np.c_[np.r_[at, at[::-1]], row + np.r_[half, -half[::-1]]])
        fills.append(fill)
        boxes.append((row, *np.quantile(values, (0.25, 0.5, 0.75))))
    axes.add_collection(PolyCollection(shapes, color=fills, alpha=0.5, linewidths=0.4))
    if boxes:
        rows, lower, median, upper = np.transpose(boxes)
        axes.hlines(rows, lower, upper, color="black", linewidth=1.1)
        axes.plot(median, rows, "o", ms=2.8, mfc="white", mec="black", mew=0.6)
    if points:
        axes.plot(*np.transpose(points), "o", ms=2, color="black")
    axes.autoscale_view()
    axes.set_ylim(len(samples) - 0.4, -0.6)
    axes.grid(axis="x", color="#e5e5e5", linewidth=0.5)
    axes.set_axisbelow(True)


def _margin(labels: Sequence[str]) -> float:
    return 0.3 + 0.052 * max(map(len, labels))


@styled
def by_group(
    scores: pd.DataFrame, metrics: Mapping[str, str], title: str, notes: Sequence[str]
) -> Figure:
    """A panel for each metric and model, with a violin for each value of the column `group`.

    `metrics` maps columns to labels. A metric's panels share their scale, but for daily models.
    """
    models = list(scores["model"].unique())
    sizes = scores.groupby("group")["stock"].nunique()
    labels = [f"{short(group, 26)} ({size:,})" for group, size in sizes.items()]
    samples = dict(iter(scores.groupby(["model", "group"])))
    columns = len(models) if len(models) <= MOST_COLUMNS else -(-len(models) // 2)
    places = len(models) if lent.get() else -(-len(models) // columns) * columns
    figure, axes = panels(
        places * len(metrics), columns, height=max(0.25 * len(sizes), 0.7), left=_margin(labels),
        top=0.55, gap=(0.16, 0.65), notes=notes,
    )  # fmt: skip
    for number, (metric, label) in enumerate(metrics.items()):
        own = axes[number * places : (number + 1) * places]
        for place, (panel, model) in enumerate(zip(own, models, strict=False)):
            groups = [samples.get((model, group), scores.iloc[:0]) for group in sizes.index]
            _violins(
                panel, [rows[metric].to_numpy() for rows in groups], [colour(model)] * len(sizes)
            )
            panel.set_title(f"{model} (daily)" if MODELS[model].daily else model)
            panel.set_xlabel(label)
            panel.locator_params(axis="x", nbins=3 if columns > 3 else 5)
            if place % columns == 0:
                panel.set_yticks(range(len(labels)), labels)
            else:
                panel.yaxis.set_visible(False)
        alike = [
            panel for panel, model in zip(own, models, strict=False) if not MODELS[model].daily
        ]
        ends = [end for panel in alike if np.isfinite(panel.dataLim.x0) for end in panel.get_xlim()]
        for panel in alike if ends else []:
            panel.set_xlim(min(ends), max(ends))
        for unused in own[len(models) :]:
            unused.remove()
    heading(figure, title)
    return figure


@styled
def against_baseline(ratios: pd.DataFrame, notes: Sequence[str]) -> Figure:
    """`ratios` has a row for each stock and a column for each model."""
    models = list(ratios.columns)
    figure, (axes,) = panels(
        1, 1, height=0.2 + 0.36 * len(models), left=_margin(models), top=0.35, notes=notes
    )
    _violins(axes, [ratios[model].to_numpy() for model in models], list(map(colour, models)))
    axes.axvline(1, color=GREY, linewidth=0.8)
    axes.set_yticks(range(len(models)), models)
    axes.locator_params(axis="x", nbins=8)
    axes.set_xlabel(f"A stock's RMSPE over its RMSPE by {BASELINE}; below 1 the model is better")
    heading(figure, f"Each model against one {BASELINE} beta")
    return figure
