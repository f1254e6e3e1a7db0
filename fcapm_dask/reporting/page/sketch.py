"""A small SVG picture that scales with its place on the page. Its colours are CSS classes."""

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

WIDTH, HEIGHT = 340, 150
TOP, BOTTOM, RIGHT = 8, 22, 8
Numbers = Iterable[float]


def span(*values: Numbers, pad: float = 0.06) -> tuple[float, float]:
    """A range that holds all finite values with some room, and is never empty."""
    known = np.concatenate([np.fromiter(own, float) for own in values])
    known = known[np.isfinite(known)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
    room = pad * (high - low) or 0.1
    return float(low - room), float(high + room)


def ticks(low: float, high: float, most: int = 4) -> list[float]:
    found = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [float(tick) for tick in found if low <= tick <= high]


def number(value: float, form: str = "zg") -> str:
    return format(round(value, 10), form).replace("-", "−")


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
        return SubElement(
            self.root, tag, {k: f"{n:.1f}" for k, n in numbers.items()} | {"class": style}
        )

    def line(self, xs: Numbers, ys: Numbers, style: str, tag: str = "polyline") -> None:
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in self._points(xs, ys))
        self._add(tag, style).set("points", points)

    def area(self, xs: Sequence[float], lows: Numbers, highs: Numbers, style: str) -> None:
        self.line([*xs, *xs[::-1]], [*lows, *list(highs)[::-1]], style, "polygon")

    def box(self, x: Sequence[float], y: Sequence[float], style: str) -> None:
        self.area(x, [y[0]] * 2, [y[1]] * 2, style)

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
        self.below((x, number(x) + unit) for x in ticks(*self.x, most=5))

    def scale_at_left(self) -> None:
        for y in ticks(*self.y):
            self.line(self.x, [y, y], "grid")
            self.text(self.x[0], y, number(y), "end", dx=-4)

    @property
    def svg(self) -> Markup:
        return Markup(tostring(self.root, "unicode"))  # ElementTree has escaped all text
