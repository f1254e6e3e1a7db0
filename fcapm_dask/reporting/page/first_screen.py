"""The cards that answer a question each, with their sketches as inline SVG."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from fcapm_dask.analysis.comparisons import no_hedge
from fcapm_dask.analysis.findings import of_curves, winners
from fcapm_dask.analysis.forecasts import MONTH, Outlook, leading_scores
from fcapm_dask.analysis.overview import (
    ALL,
    FELL,
    MANY_STOCKS,
    ROSE,
    SLOW,
    Overview,
    answers,
    forecast_answers,
    one_beta_beaten,
)
from fcapm_dask.catalog import BASELINE
from fcapm_dask.reporting.caveats import NO_HEDGE
from fcapm_dask.reporting.figures.style import short
from fcapm_dask.results.fit_results import FitResults

WIDTH, HEIGHT = 340, 150
TOP, BOTTOM, RIGHT = 8, 22, 8
MOST_BARS = 8
Numbers = Iterable[float]
Key = list[tuple[str, str]]  # a style, and what it shows


class Sketch:
    """Shapes are placed in the units of the data, and nudged in those of the picture."""

    def __init__(
        self, label: str, x: tuple[float, float], y: tuple[float, float], left: int = 30
    ) -> None:
        self.x, self.y, self.left = x, y, left
        box = f"0 0 {WIDTH} {HEIGHT}"
        self.root = Element("svg", {"viewBox": box, "role": "img", "aria-label": label})

    def at(self, x: float, y: float) -> tuple[float, float]:
        across = (x - self.x[0]) / (self.x[1] - self.x[0]) * (WIDTH - self.left - RIGHT)
        up = (y - self.y[0]) / (self.y[1] - self.y[0]) * (HEIGHT - TOP - BOTTOM)
        return self.left + across, HEIGHT - BOTTOM - up

    def _points(self, xs: Numbers, ys: Numbers) -> list[tuple[float, float]]:
        return [self.at(x, y) for x, y in zip(xs, ys, strict=True) if np.isfinite(x + y)]

    def _add(self, tag: str, style: str, **numbers: float) -> Element:
        attributes = {name: f"{value:.1f}" for name, value in numbers.items()}
        return SubElement(self.root, tag, attributes | {"class": style})

    def line(self, xs: Numbers, ys: Numbers, style: str, tag: str = "polyline") -> None:
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in self._points(xs, ys))
        self._add(tag, style).set("points", points)

    def box(self, x: Sequence[float], y: Sequence[float], style: str) -> None:
        self.line([*x, *x[::-1]], [y[0], y[0], y[1], y[1]], style, "polygon")

    def dots(self, xs: Numbers, ys: Numbers, style: str, radius: float = 3) -> None:
        for x, y in self._points(xs, ys):
            self._add("circle", style, cx=x, cy=y, r=radius)

    def text(self, x: float, y: float, words: str, style: str, dx: int = 0, dy: int = 4) -> None:
        for across, down in self._points([x], [y]):
            self._add("text", style, x=across + dx, y=down + dy).text = words

    def below(self, labels: Iterable[tuple[float, str]]) -> None:
        self.line(self.x, [self.y[0]] * 2, "axis")
        for x, words in labels:
            self.text(x, self.y[0], words, "middle", dy=16)

    def scale_below(self, unit: str = "") -> None:
        self.below((x, _number(x) + unit) for x in _ticks(*self.x, most=5))

    def scale_at_left(self) -> None:
        for y in _ticks(*self.y, most=4):
            self.line(self.x, [y, y], "grid")
            self.text(self.x[0], y, _number(y), "end", dx=-4)

    @property
    def svg(self) -> Markup:
        return Markup(tostring(self.root, "unicode"))  # ElementTree has escaped all text


Drawn = tuple[Sketch | None, Key]


class Card(NamedTuple):
    question: str
    answer: str
    section: str  # that tells more
    sketch: Sketch | None
    key: Key
    period: str = ""


def cards(overview: Overview) -> list[Card]:
    fit = overview.fit
    period, span = (fit.period, fit.span) if fit.periods else ("", "")
    beaten = one_beta_beaten(fit).text
    last = Card("Does anything beat one beta?", beaten, "models", *_errors(fit), period)
    if overview.betas.empty:
        return [last]
    how_much, when, how_fast, changed = answers(overview)
    first = "How much do these stocks move with the market?"
    proven = bool(changed.claims)
    changes = _periods(overview) if len(overview.by_period) else _days(overview, proven)
    return [
        Card(first, how_much.text, "betas", *_histogram(overview.betas), period),
        Card("When in the day?", when.text, "through-the-day", *_times(overview), period),
        Card("How fast?", how_fast.text, "stocks", *_speed(overview), period),
        Card("Has that changed?", changed.text, "changes", *changes, span),
        last,
    ]


def forecast_cards(outlook: Outlook) -> list[Card]:
    now, moved, scored = forecast_answers(outlook)
    betas = outlook.latest[[f"beta_{MONTH}"]].set_axis(["beta"], axis="columns")
    return [
        Card("Which beta to use now?", now, "now-table", *_histogram(betas)),
        Card("Whose beta has just moved?", moved, "movers", *_moves(outlook.movers)),
        Card("Has the record beaten the textbook?", scored, "record", *_methods(outlook)),
    ]


def _histogram(betas: pd.DataFrame) -> Drawn:
    """The end bins hold the outliers too."""
    if betas.empty:
        return None, []
    low, high = betas["beta"].quantile([0.005, 0.995], interpolation="nearest")
    bins = int(np.clip(2 * np.sqrt(len(betas)), 10, 30))
    edges = np.linspace(min(low, 0), max(high, 1.5), bins + 1)
    medians = betas.median(numeric_only=True)
    counts = {
        name: np.histogram(values.dropna().clip(edges[0], edges[-1]), edges)[0]
        for name, values in betas.filter(["beta", "true_beta"]).items()
        if values.count()
    }
    top, median = 1.2 * max(2, *map(max, counts.values())), medians["beta"]
    sketch = Sketch("The number of stocks by their beta", _span(edges, pad=0.03), (0, top))
    sketch.scale_at_left()
    for ends, count in zip(pairwise(edges), counts["beta"], strict=True):
        sketch.box(ends, [0, count], "light parted")
    key = [("light", "stocks, by their beta")]
    if "true_beta" in counts:
        sketch.line(edges.repeat(2)[1:-1], counts["true_beta"].repeat(2), "true")
        key.append(("true dashed", f"true betas, median {_number(medians['true_beta'], 'z.2f')}"))
    sketch.line([median] * 2, [0, 0.9 * top], "main")
    sketch.text(median, top, f"median {_number(median, 'z.2f')}", "middle strong", dy=6)
    sketch.scale_below()
    return sketch, key


def _with_band(
    label: str, overview: Overview, table: pd.DataFrame, apart: int = 0
) -> tuple[Sketch, Key]:
    """Medians in a row, with the range of most stocks. The first few may stand `apart`."""
    many = len(overview.betas) >= MANY_STOCKS
    shown = table if many else table[["median", "true"]]
    xs, ys = list(range(len(table))), _span(shown.to_numpy(float).ravel(), [0, 1])
    sketch = Sketch(label, (-0.5, len(table) - 0.5), ys)
    sketch.scale_at_left()
    joined, key = table.iloc[apart:], [("main", "median beta")]
    if many:
        for x in xs:
            sketch.box([x - 0.3, x + 0.3], [table["p10"].iloc[x], table["p90"].iloc[x]], "light")
        key.append(("light", "four stocks in five"))
    sketch.line(xs[apart:], joined["median"], "main")
    sketch.dots(xs, table["median"], "main")
    if table["true"].count():
        sketch.dots(xs, table["true"], "true", 5.5)
        key.append(("true", "true median"))
    return sketch, key


def _times(overview: Overview) -> Drawn:
    table = overview.through_the_day
    sketch, key = _with_band("Betas by time of day", overview, table, int("night" in table.index))
    unnamed = ("morning", "afternoon") if len(table) > 4 else ()
    sketch.below((x, time) for x, time in enumerate(table.index) if time not in unnamed)
    return sketch, key


def _periods(overview: Overview) -> Drawn:
    table = overview.by_period
    sketch, key = _with_band("Betas by period", overview, table)
    every = math.ceil(len(table) / 5)
    sketch.below(list(enumerate(table.index))[every // 2 :: every])
    return sketch, key


def _days(overview: Overview, proven: bool) -> Drawn:
    table = overview.over_the_days
    if table.empty:
        return None, []
    lines = {ALL: ("main", "median")}
    if proven:  # else these would be stocks picked for their luck
        lines |= {ROSE: ("rose", "those that rose"), FELL: ("fell", "fell")}
    lines = {name: style for name, style in lines.items() if name in table}
    table = table.filter(regex=f"({'|'.join(lines)})$")
    xs = list(range(len(table)))
    ys = _span(table.to_numpy().ravel(), table[ALL].mean() + np.array([-0.25, 0.25]))
    sketch = Sketch("The median beta over the days", (-0.5, len(table) - 0.5), ys)
    sketch.scale_at_left()
    for name, (style, _) in lines.items():
        sketch.line(xs, table[name], style)
    true = table.filter(like="true_")
    for name in true:
        sketch.line(xs, true[name], "true")
    at = {len(xs) // 7, len(xs) // 2, len(xs) - 1 - len(xs) // 7}
    sketch.below((x, table.index[x]) for x in sorted(at))
    return sketch, [*lines.values(), *([] if true.empty else [("true dashed", "true")])]


def _speed(overview: Overview) -> Drawn:
    table, (bar, lags) = overview.speed, overview.minutes
    xs = _span(table.drop(columns="stocks").to_numpy().ravel(), [0, 1], pad=0.03)
    sketch = Sketch("Beta at once and with lags", xs, (len(table), 0), left=8)
    names = {ALL: "Median of all", SLOW: "Median of the slow"}
    for y, (name, row) in enumerate(table.iterrows()):
        at_once, in_all = row["beta"], row["beta_with_lags"]
        words = f"{names[str(name)]}: {_number(at_once, 'z.2f')}, then {_number(in_all, 'z.2f')}"
        sketch.text(xs[0], y + 0.3, words, "strong", dx=8, dy=-3)
        sketch.box([0, in_all], [y + 0.58, y + 0.8], "light")
        sketch.box([0, at_once], [y + 0.35, y + 0.57], "main")
        if overview.has_truth:
            true = row[["true_beta", "true_beta_with_lags"]]
            sketch.dots(true, [y + 0.46, y + 0.69], "true", 5)
    sketch.scale_below("%")
    key = [("main", f"in {bar:g} minutes"), ("light", f"{lags:g} minutes later")]
    return sketch, [*key, ("true", "true")] if overview.has_truth else key


def _errors(fit: FitResults) -> Drawn:
    ratios = of_curves(fit)["rmspe_ratio"].dropna().sort_values()
    if ratios.empty:
        return None, []
    proven, left_out = winners(fit), len(ratios) - MOST_BARS + 1
    ratios = ratios.head(MOST_BARS - 1)
    ratios[NO_HEDGE] = no_hedge(fit).get("rmspe_ratio", np.nan)
    sketch = _bars(f"Each model's error against {BASELINE}", ratios, proven, "one beta")
    key = [("light", f"error of {'the best models' if left_out > 0 else 'each model'}")]
    return sketch, [*key, ("main", "proven less")] if proven else key


def _methods(outlook: Outlook) -> Drawn:
    if outlook.scores is None:
        return None, []
    ratios = leading_scores(outlook.scores)["error_ratio"].drop("ols").sort_values()
    sketch = _bars("Each beta's error against the textbook's", ratios, ["forecast"], "textbook")
    return sketch, [("main", "squared error of the forecasts"), ("light", "of other betas")]


def _bars(label: str, ratios: pd.Series, marked: Sequence[str], at_zero: str) -> Sketch:
    more = 100 * (ratios.dropna() - 1)
    low, high = _span(more, [0, 1], pad=0.02)
    xs = low, high + 0.3 * (high - low)  # room for the numbers
    sketch = Sketch(label, xs, (max(len(more), 1), 0), left=84)
    for y, (name, value) in enumerate(more.items()):
        style = "main" if name in marked else "grey" if name == NO_HEDGE else "light"
        sketch.box([0, value], [y + 0.18, y + 0.82], style)
        sketch.text(low, y + 0.5, short(str(name), 13), "end", dx=-4)
        number = _number(value, "+.1f") if round(value, 1) else "0.0"
        sketch.text(max(value, 0), y + 0.5, f"{number}%", "strong", dx=4)
    sketch.line([0, 0], [0, len(more)], "axis")
    sketch.text(0, len(more), at_zero, "middle", dy=16)
    return sketch


def _moves(movers: pd.DataFrame | None) -> Drawn:
    if movers is None or movers.empty:
        return None, []
    shown = movers.head(MOST_BARS - 1)
    xs = _span(shown["from"], shown["to"], [0, 1])
    sketch = Sketch("The betas before and since their moves", xs, (len(shown), 0), left=84)
    for y, (stock, before, since) in enumerate(shown[["stock", "from", "to"]].to_numpy()):
        sketch.line([before, since], [y + 0.5] * 2, "light")
        sketch.dots([before], [y + 0.5], "light", 4)
        sketch.dots([since], [y + 0.5], "main", 4)
        sketch.text(xs[0], y + 0.5, short(stock, 11), "end", dx=-4)
    sketch.scale_below()
    return sketch, [("light", "beta before"), ("main", "since")]


def _span(*values: Numbers, pad: float = 0.06) -> tuple[float, float]:
    """A range that holds all finite values with some room, and is never empty."""
    known = np.concatenate([np.fromiter(series, float) for series in values])
    known = known[np.isfinite(known)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
    room = pad * (high - low) or 0.1
    return float(low - room), float(high + room)


def _ticks(low: float, high: float, most: int) -> list[float]:
    candidates = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [float(tick) for tick in candidates if low <= tick <= high]


def _number(value: float, form: str = "zg") -> str:
    return format(round(value, 10), form).replace("-", "−")
