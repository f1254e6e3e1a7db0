"""A figure's layout: a grid of panels, with a heading, a legend and notes.

Margins are given in inches, since a layout engine would draw each figure twice more.
"""

import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fcapm_dask.reporting.plots.colours import GREY
from fcapm_dask.reporting.plots.lent_axes import in_place_of, lent
from fcapm_dask.reporting.plots.look import Chart

WIDTH = 7.2  # inches: the text of a journal's page
LEGEND_COLUMNS = 6
HEADING = 0.22  # inches of a top margin
_bare: ContextVar[bool] = ContextVar("bare", default=False)


@contextmanager
def bare() -> Iterator[None]:
    """Charts made inside keep their `title` and `notes` for a caption, and do not show them."""
    token = _bare.set(True)
    try:
        yield
    finally:
        _bare.reset(token)


def panels(
    count: int,
    columns: int,
    *,
    height: float | None = None,
    left: float = 0.6,
    right: float = 0.15,
    top: float = 0.3,
    bottom: float = 0.45,
    gap: tuple[float, float] = (0.6, 0.65),
    notes: Sequence[str] = (),
    main: int | None = None,
    headed: bool = True,
) -> tuple[Chart, list[Axes]]:
    """A figure of `count` panels, row by row, with notes below. No height makes them square.

    `main` is the panel that can stand for the whole, if the user lends a single axes. The `top`
    margin of a `headed` figure includes the room for its heading.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    across = (WIDTH - left - right - gap[0] * (columns - 1)) / columns
    if height is None:
        across = height = min(across, 2.6)
    width = left + right + columns * across + gap[0] * (columns - 1)
    lines = [] if _bare.get() else textwrap.wrap(" ".join(notes), int(width * 22))
    top -= HEADING * (headed and _bare.get())
    bottom += 0.125 * len(lines) + 0.1 * bool(lines)
    total = top + rows * height + (rows - 1) * gap[1] + bottom
    figure = Chart(figsize=(width, total))
    figure.notes = notes
    if lines:
        figure.text(
            0.08 / width,
            0.06 / total,
            "\n".join(lines),
            size=7.5,
            color=GREY,
            va="bottom",
            linespacing=1.1,
        )
    axes = []
    for number in range(count):
        row, column = divmod(number, columns)
        x, y = left + column * (across + gap[0]), total - top - height - row * (height + gap[1])
        axes.append(figure.add_axes((x / width, y / total, across / width, height / total)))
        for axis in (axes[-1].xaxis, axes[-1].yaxis):
            axis.get_major_locator().set_params(nbins=5, steps=[1, 2, 5, 10])  # type: ignore[call-arg]
    if lent.get():
        axes = in_place_of(axes, columns, main)
        figure.borrowed = [panel for panel in axes if panel.figure is not figure]
    return figure, axes


def _borrowed(figure: Figure) -> Sequence[Axes]:
    return figure.borrowed if isinstance(figure, Chart) else ()


def heading(figure: Figure, text: str) -> None:
    """A title for all panels, in the top left corner."""
    if isinstance(figure, Chart):
        figure.title = text
    if _bare.get():
        return
    if len(borrowed := _borrowed(figure)) == 1:
        borrowed[0].set_title("\n".join(filter(None, [text, borrowed[0].get_title()])))
    width, height = figure.get_size_inches()
    figure.text(0.08 / width, 1 - 0.08 / height, text, size=11.5, va="top")


def legend(figure: Figure, axes: Axes) -> None:
    """One panel's legend, under the heading. `legend_room` is the margin that both need."""
    handles, labels = axes.get_legend_handles_labels()
    if borrowed := _borrowed(figure):
        # Before 3.11, matplotlib puts a band only in a legend of the band's own figure.
        theirs = axes if axes in borrowed else borrowed[0]
        own = theirs.get_legend_handles_labels()
        theirs.legend(*(own if own[0] else (handles, labels)), fontsize="small")
        return
    below = 0.06 + HEADING * (not _bare.get())
    corner = (figure.axes[0].get_position().x0, 1 - below / figure.get_figheight())
    rows = math.ceil(len(labels) / LEGEND_COLUMNS) or 1
    figure.legend(
        handles,
        labels,
        loc="upper left",
        bbox_to_anchor=corner,
        ncols=math.ceil(len(labels) / rows) or 1,
        fontsize=9,
        borderpad=0,
        borderaxespad=0,
        labelspacing=0.2,
        columnspacing=1.4,
    )


def legend_room(entries: int, *, titles: bool = True) -> float:
    return 0.38 + 0.16 * math.ceil(entries / LEGEND_COLUMNS) + 0.2 * titles


def short(text: str, most: int = 28) -> str:
    """A user's text on one line of bounded length."""
    text = " ".join(str(text).split())
    return text if len(text) <= most else text[: most - 1] + "…"


def colour_bar(
    figure: Figure, mappable: Any, axes: Sequence[Axes], label: str, **options: Any
) -> Any:
    """A bar to the right of these panels, beside the first row."""
    if theirs := [panel for panel in axes if panel in _borrowed(figure)]:
        beside = theirs if theirs[0] in lent.get() else list(lent.get())  # one was divided
        return theirs[0].figure.colorbar(mappable, ax=beside, label=label, **options)
    width = figure.get_size_inches()[0]
    boxes = [panel.get_position() for panel in axes]
    place = (max(box.x1 for box in boxes) + 0.1 / width, boxes[0].y0, 0.09 / width, boxes[0].height)
    bar = figure.colorbar(mappable, cax=figure.add_axes(place), label=label, **options)
    bar.outline.set_linewidth(0.4)
    return bar
