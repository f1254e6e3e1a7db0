"""The stocks side by side: violins of their scores, their deciles, and the demo's truth."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import violin_stats
from matplotlib.collections import PolyCollection
from matplotlib.mlab import GaussianKDE

from fcapm_dask.analysis.betas import stock_betas
from fcapm_dask.analysis.deciles import DECILES, OF_MODELS, decile_gains, gain_intervals
from fcapm_dask.analysis.findings import quoted_sorts, why_sorts_are_unreliable, with_proof
from fcapm_dask.analysis.models import SCORES, leader, scores
from fcapm_dask.analysis.sectors import has_sectors, sector_of
from fcapm_dask.analysis.truth import truth_of
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.errors import SettingError, listing, suggestion
from fcapm_dask.reporting.caveats import NO_HEDGE, for_scores
from fcapm_dask.reporting.figures.canvas import (
    MOST_SORTS,
    UNITS,
    Canvas,
    Models,
    NothingToDraw,
    a_panel_each,
    chosen_model,
    largest_groups,
    named_models,
    require,
)
from fcapm_dask.reporting.figures.style import BLUE, GREY, colour, short
from fcapm_dask.results.fit_results import FitResults

FEWEST = 5  # fewer values are drawn as points: a density of them would be invented
MOST_COLUMNS, MOST_SQUEEZED = 6, 8  # the second where two rows would outgrow a page
TALLEST = 7.5  # inches of panels that a page still holds
FENCE = 8  # times the range of the middle half of the stocks
_SORTED = "each stock's scores are in the table stocks."
_STEP = DECILES + 2  # from one characteristic to the next
_MIDDLE = (DECILES - 1) / 2
_A_ROW = 6
# Each measure's title, the label of its axis, and its unit there
_MEASURES = {
    "gain": (f"Gain of {{}} over one {BASELINE} beta", "Gain (%)", 100),
    "r2_out": ("Out-of-sample R² of {}", "R² out", 1),
    "beta": ("Beta", "Beta", 1),
    "delay": ("Delay", "Delay", 1),
}
_INTERVALS = (
    "Dots are means over a decile's stocks. Bars are 95% intervals of the mean of such stocks, in "
    "these sectors and on these days; they are longer on the side of a long tail, and the "
    "longest may be cut off at the figure's edge."
)
_STAR = (
    "A star and filled dots mark where the top and bottom deciles differ within sectors, allowing "
    "for the many tests."
)
_TRUE_BETAS = {
    "beta": "The whole day",
    "beta_first_hour": "First hour",
    "beta_last_hour": "Last hour",
    "beta_with_lags": "With lags",
}
_ERRORS = 1.96  # standard errors, for 95%


def _reach(table: pd.DataFrame, metric: str) -> tuple[pd.Interval, list[str]]:
    """What an axis shows of a column, so that no absurd stock flattens all others; and a note."""
    lower, upper = (table.groupby("model")[metric].quantile(q, "nearest") for q in (0.25, 0.75))
    room = (FENCE * (upper - lower)).replace(0, np.inf)
    reach = pd.Interval((lower - room).min(), (upper + room).max(), "both")
    far = table[(table[metric] < reach.left) | (table[metric] > reach.right)]
    far = far.sort_values(metric, key=abs, ascending=False).drop_duplicates("stock")
    names = [f"{short(s)} ({x:.3g})" for s, x in zip(far["stock"], far[metric], strict=True)]
    of = f" of {SCORES[metric]}" if metric in SCORES else ""
    return reach, [f"Beyond the axis{of}: {listing(names)}; {_SORTED}"] if names else []


def _violins(
    axes: Axes, samples: Sequence[np.ndarray], colours: Sequence[str], reach: pd.Interval
) -> None:
    """One violin a row from the top, with its quartiles and median; all in a few artists."""
    shapes, fills, boxes, points = [], [], [], []
    for row, (sample, fill) in enumerate(zip(samples, colours, strict=True)):
        values = sample[(sample >= reach.left) & (sample <= reach.right)]
        if len(values) < FEWEST or np.ptp(values) == 0:
            points += [(value, row) for value in values]
            continue
        (stats,) = violin_stats(values, lambda data, at: GaussianKDE(data).evaluate(at), points=60)
        at, half = stats["coords"], 0.42 * stats["vals"] / stats["vals"].max()
        shapes.append(np.c_[np.r_[at, at[::-1]], row + np.r_[half, -half[::-1]]])
        fills.append(fill)
        quartiles = np.nanquantile(sample, (0.25, 0.5, 0.75))
        boxes.append((row, *quartiles.clip(values.min(), values.max())))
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


def _violins_by_group(
    canvas: Canvas, table: pd.DataFrame, metrics: Sequence[str], title: str, notes: Sequence[str]
) -> None:
    """A panel for each metric and model, with a violin for each value of the column `group`.

    A metric's panels share their scale, but for daily models.
    """
    models = list(table["model"].unique())
    sizes = table.groupby("group")["stock"].nunique()
    labels = [f"{short(group, 26)} ({size:,})" for group, size in sizes.items()]
    samples = dict(iter(table.groupby(["model", "group"])))
    height = max(0.25 * len(sizes), 0.7)
    most = MOST_SQUEEZED if 2 * len(metrics) * height > TALLEST else MOST_COLUMNS
    rows = 1 if len(models) <= most else 2
    columns, height = math.ceil(len(models) / rows), min(height, TALLEST / rows)
    places = len(models) if canvas.user_axes else math.ceil(len(models) / columns) * columns
    reaches = {metric: _reach(table, metric) for metric in metrics}
    notes = [*notes, *(note for _, beyond in reaches.values() for note in beyond)]
    every = math.ceil(0.14 * len(sizes) / height)  # labels must not overlap
    axes = canvas.panels(
        places * len(metrics), columns, title, notes,
        height=height, left=_margin(labels), top=0.55, gap=(0.16, 0.65),
    )  # fmt: skip
    for number, metric in enumerate(metrics):
        row = axes[number * places : (number + 1) * places]
        for place, (panel, model) in enumerate(zip(row, models, strict=False)):
            groups = [samples.get((model, group), table.iloc[:0]) for group in sizes.index]
            values = [group[metric].to_numpy() for group in groups]
            _violins(panel, values, [colour(model)] * len(sizes), reaches[metric][0])
            panel.set_title(f"{model} (daily)" if MODELS[model].daily else model)
            panel.set_xlabel(UNITS[metric])
            panel.locator_params(axis="x", nbins=3 if columns > 3 else 5)
            if place % columns == 0:
                panel.set_yticks(range(0, len(labels), every), labels[::every])
            else:
                panel.yaxis.set_visible(False)
        alike = [row[place] for place, model in enumerate(models) if not MODELS[model].daily]
        ends = [end for panel in alike if np.isfinite(panel.dataLim.x0) for end in panel.get_xlim()]
        for panel in alike if ends else []:
            panel.set_xlim(min(ends), max(ends))
        for unused in row[len(models) :]:
            unused.remove()


def sector_violins(fit: FitResults, canvas: Canvas, metric: str, model: Models = None) -> None:
    if metric not in SCORES:
        raise SettingError(f"there is no metric {metric!r}; {suggestion(metric, list(SCORES))}")
    require(scores(fit)[metric].count(), "test days")
    shown, notes = largest_groups(sector_of(fit).value_counts().to_dict())
    table = scores(fit).assign(group=scores(fit)["stock"].map(sector_of(fit)))
    models = a_panel_each(canvas, model, list(table["model"].unique()), "results")
    title = SCORES[metric] + (" by sector" if has_sectors(fit) else " of the stocks")
    notes += for_scores(models, fit.factors, rmspe=metric in ("rmspe", "r2_out"))
    table = table[table["group"].isin(shown) & table["model"].isin(models)]
    _violins_by_group(canvas, table, [metric], title, notes)


def period_violins(
    fit: FitResults, canvas: Canvas, model: Models = None, metrics: Sequence[str] = tuple(UNITS)
) -> None:
    require(fit.periods, "a fit with --by year or --by quarter")
    table = pd.concat(scores(part).assign(group=period) for period, part in fit.periods.items())
    require(known := [metric for metric in metrics if table[metric].count()], "test days")
    models = a_panel_each(canvas, model, list(table["model"].unique()), "results")
    title = f"One {fit.by} against another" + (f": {SCORES[known[0]]}" if len(known) == 1 else "")
    table, canvas.spanning = table[table["model"].isin(models)], True
    known = known[-1:] if canvas.is_single else known
    _violins_by_group(canvas, table, known, title, for_scores(models, fit.factors))


def against_baseline(fit: FitResults, canvas: Canvas, model: Models = None) -> None:
    table = scores(fit)
    has_ratios = "rmspe_ratio" in table and table["rmspe_ratio"].count()
    require(has_ratios, f"test days, {BASELINE} and another model of the curves")
    base = table[(table["model"] == BASELINE) & (table["rmspe"] > 0)].set_index("stock")
    table = table.dropna(subset="rmspe_ratio")
    models = named_models(model, list(table["model"].unique()), f"a ratio to {BASELINE}")
    ratios = table.pivot(index="stock", columns="model", values="rmspe_ratio")[models]
    if base["rmspe_unhedged"].count():
        ratios[NO_HEDGE] = base["rmspe_unhedged"] / base["rmspe"]

    title, notes = f"Each model against one {BASELINE} beta", for_scores(models, fit.factors)
    rows = list(ratios.columns)
    reach, beyond = _reach(ratios.reset_index().melt("stock", var_name="model"), "value")
    notes += beyond
    (panel,) = canvas.panels(
        1, 1, title, notes, height=0.2 + 0.36 * len(rows), left=_margin(rows), top=0.35
    )
    _violins(panel, [ratios[name].to_numpy() for name in rows], list(map(colour, rows)), reach)
    panel.axvline(1, color=GREY, linewidth=0.8)
    panel.set_yticks(range(len(rows)), rows)
    panel.locator_params(axis="x", nbins=8)
    panel.set_xlabel(f"A stock's RMSPE over its RMSPE by {BASELINE}; below 1 the model is better")


def decile_means(fit: FitResults, canvas: Canvas, measure: str, model: str | None = None) -> None:
    if measure not in _MEASURES:
        raise SettingError(f"there is no measure {measure!r}; {suggestion(measure, [*_MEASURES])}")
    tests = decile_gains(fit)[decile_gains(fit)["measure"] == measure]
    need = f"test days, {BASELINE} and another model" if measure == "gain" else "test days"
    require(len(tests), f"a characteristic, and {need if measure in OF_MODELS else 'the betas'}")
    model = _decile_model(fit, measure, model, list(tests["model"].unique()))
    title, label, unit = _MEASURES[measure]
    sorts = gain_intervals(fit, measure, model)
    require(sorts, "a characteristic whose top and bottom deciles differ")

    # The marks are the findings' claims. Another model's tests are a family of their family.
    quoted = quoted_sorts(fit)
    family = quoted[(quoted["measure"] == measure) & (quoted["model"] == model)]
    family = family if len(family) else with_proof(tests[tests["model"] == model])
    doubt = why_sorts_are_unreliable(fit, family)
    proven = [] if doubt else family.loc[family["proven"], "characteristic"].tolist()
    shown = sorted(sorts, key=lambda name: name not in proven)[:MOST_SORTS]
    notes = [_INTERVALS, f"No difference is marked as proven, as {doubt}." if doubt else _STAR]
    if rest := [short(name) for name in sorts if name not in shown]:
        notes.append(f"Not shown: {listing(rest)}.")
    notes += for_scores([model], fit.factors) if model else []
    title = f"{title.format(model)} by decile"
    sorts = {name: unit * sort for name, sort in sorts.items() if name in shown}
    through_deciles(canvas, sorts, proven, label, title, notes, with_zero=measure == "gain")


def _decile_model(fit: FitResults, measure: str, model: str | None, among: list[str]) -> str:
    """Unless one is named, the best out of sample; for the gain, the best surface if any."""
    if measure not in OF_MODELS:
        if model:
            raise SettingError(f"the {measure} of a stock belongs to no model; leave model out")
        return ""
    surfaces = [name for name in among if name in fit.surface_models and measure == "gain"]
    return chosen_model(model or leader(fit, surfaces or among), among, measure)


def through_deciles(
    canvas: Canvas,
    sorts: Mapping[str, pd.DataFrame],
    proven: Sequence[str],
    label: str,
    title: str,
    notes: Sequence[str],
    *,
    with_zero: bool = False,
) -> None:
    """Each frame has `mean`, `lower` and `upper` by decile.

    Several characteristics share one axes, since each axes takes long to draw.
    """
    names = list(sorts)
    across = math.ceil(len(names) / (len(canvas.user_axes) or math.ceil(len(names) / _A_ROW)))
    rows = [names[start : start + across] for start in range(0, len(names), across)]
    height = 1.4 if len(rows) > 1 else 1.8
    axes = canvas.panels(len(rows), 1, title, notes, height=height, top=0.55, gap=(0, 0.3))
    means, ends = (pd.concat(sorts)[part].to_numpy() for part in ("mean", ["lower", "upper"]))
    # The interval of two or three stocks is huge, and must not flatten all the rest.
    low, high = np.nanmin(means), np.nanmax(means)
    reach = (high - low) or abs(high) or 1
    low = max(np.nanmin(ends, initial=low), low - reach)
    high = min(np.nanmax(ends, initial=high), high + reach)
    if with_zero:  # else losses all round would look like gains
        low, high = min(low, 0), max(high, 0)
    for panel, row in zip(axes, rows, strict=True):
        _decile_row(panel, {name: sorts[name] for name in row}, proven, across)
        panel.set(xlim=(-1.5, across * _STEP - 1.5), ylabel=label)
        panel.set_ylim(low - 0.05 * reach, high + 0.05 * reach)
        if low <= 0 <= high:
            panel.axhline(0, color=GREY, linewidth=0.5)
        if panel is axes[-1] or canvas.user_axes:
            panel.set_xticks(np.arange(len(row)) * _STEP + _MIDDLE, ["Low to High"] * len(row))
            panel.tick_params(axis="x", length=0)
            panel.set_xlabel("The ten deciles of each characteristic")
        else:
            panel.xaxis.set_visible(False)


def _decile_row(
    axes: Axes, sorts: Mapping[str, pd.DataFrame], proven: Sequence[str], room: int
) -> None:
    by_mark: dict[bool, list[np.ndarray]] = {}
    for place, (name, sort) in enumerate(sorts.items()):
        known, marked = sort.dropna(subset="mean"), name in proven
        points = np.c_[place * _STEP + known.index, known[["mean", "lower", "upper"]]]
        by_mark.setdefault(marked, []).extend([points, np.full((1, 4), np.nan)])  # ends the line
        axes.text(
            place * _STEP + _MIDDLE,
            1.02,
            short(name, 96 // room) + (" *" if marked else ""),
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


def against_truth(fit: FitResults, canvas: Canvas) -> None:
    """The demo's estimated betas, with their 95% intervals."""
    truth, table = truth_of(fit), stock_betas(fit).set_index("stock")
    if truth is None or table.empty:
        raise NothingToDraw("this figure needs the demo's prices")
    pairs = {}
    for name, label in _TRUE_BETAS.items():
        columns = [truth[name].to_series(), table[name], _ERRORS * table[f"{name}_se"]]
        pairs[label] = pd.concat(columns, axis="columns").dropna().to_numpy().T
    title = "Estimated betas against the true ones"
    note = "A sector's stocks share part of their errors, so their intervals tend to miss together."
    axes = canvas.panels(len(pairs), 4, title, [note], top=0.55, gap=(0.14, 0))
    values = np.concatenate([pair[:2].ravel() for pair in pairs.values()])
    ends = values.min() - 0.15, values.max() + 0.15
    for panel, (label, (true, estimate, reach)) in zip(axes, pairs.items(), strict=True):
        panel.plot(ends, ends, color=GREY, linewidth=0.6)
        panel.vlines(true, estimate - reach, estimate + reach, color=BLUE, lw=0.6, alpha=0.5)
        panel.plot(true, estimate, "o", color=BLUE, ms=2, mew=0)
        count = f"{(np.abs(estimate - true) <= reach).sum():,} of {len(true):,} intervals\nhold it"
        panel.text(0.04, 0.97, count, size=8, va="top", transform=panel.transAxes)
        panel.set(xlim=ends, ylim=ends, title=label, xlabel="True beta", ylabel="Estimated beta")
        panel.yaxis.set_visible(panel is axes[0])
