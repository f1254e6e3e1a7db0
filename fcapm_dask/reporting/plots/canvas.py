"""What all figures share: the look, a grid of panels and clock times on an axis.

Margins are given in inches, since a layout engine would draw each figure twice more.
"""

import functools
import io
import math
import textwrap
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from itertools import chain
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from fcapm_dask.analysis.uses.times_of_day import seconds
from fcapm_dask.catalog import MODELS, RESERVED
from fcapm_dask.reporting.caveats import NO_HEDGE
from fcapm_dask.reporting.plots.lent_axes import in_place_of, lent
from fcapm_dask.schedule import clock

WIDTH = 7.2  # inches: the text of a journal's page
DPI = 180
LEGEND_COLUMNS = 6
HEADING = 0.22  # inches of a top margin
_LABEL_BELOW = 0.24  # inches from the axes to its x label
TRUTH = "the truth"  # of the demo, where it stands beside the models
GREY = "#666666"
# Okabe and Ito's colours, and Tol's wine, which the colour-blind can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
_COLOURS = {
    "capm": "#999999",
    "fpcr": BLUE,
    "fplsr": ORANGE,
    "pflm": GREEN,
    "realized": "#000000",
    "concurrent": "#56B4E9",
    "adaptive": RED,
    "lagged": "#5D3A9B",
    "har": "#CC79A7",
    "nonlinear": "#882255",
    "realized-full": "#8C510A",
    "ledoit-wolf": "#E7298A",
}
# For the user's estimators, of which each name keeps its own in every figure.
_OWN_COLOURS = "#332288", "#88CCEE", "#117733", "#999933", "#CC6677", "#AA4499", "#44AA99"
_LOOK: dict[Any, Any] = {
    "text.usetex": False,
    "text.parse_math": False,  # a user's $ is a dollar sign
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "savefig.bbox": "standard",
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "axes.titlepad": 4,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    **{f"{axis}tick.labelsize": 8.5 for axis in "xy"},
    **{f"{axis}tick.major.size": 2.5 for axis in "xy"},
    **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
    **{f"{axis}tick.major.pad": 2 for axis in "xy"},
}

P = ParamSpec("P")
_bare: ContextVar[bool] = ContextVar("bare", default=False)


class Chart(Figure):
    """A Figure that shows itself in a notebook without pyplot."""

    borrowed: Sequence[Axes] = ()  # the user's axes, where they stand in for its panels
    title = ""
    notes: Sequence[str] = ()

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=120)


@contextmanager
def bare() -> Iterator[None]:
    """Charts made inside keep their `title` and `notes` for a caption, and do not show them."""
    token = _bare.set(True)
    try:
        yield
    finally:
        _bare.reset(token)


def _our_look() -> AbstractContextManager[None]:
    if lent.get():
        return mpl.rc_context({"text.parse_math": False})
    # STIX comes with matplotlib, matches Times and is quick to embed. The user's fonts fill in.
    fonts = dict.fromkeys(["STIXGeneral", *mpl.rcParams["font.family"]])
    return mpl.rc_context(_LOOK | {"font.family": list(fonts)})


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Draw in our look, and leave the user's matplotlib settings as they were."""

    @functools.wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with _our_look():
            return draw(*args, **kwargs)

    return wrapper


def render(figure: Figure, kind: str, dpi: int = DPI) -> bytes:
    """The figure as a "png" or "pdf" file, the same bytes on every run."""
    file = io.BytesIO()
    options: dict[str, Any] = {"metadata": {"CreationDate": None}}
    if kind == "png":
        options = {"pil_kwargs": {"compress_level": 3}}  # a quarter quicker, and 6% larger
    with _our_look():
        figure.savefig(file, format=kind, dpi=dpi, **options)
    return file.getvalue()


def lighten(figure: Figure) -> None:
    """Spare a finished figure of ours the slowest parts of rendering it."""
    below = ScaledTranslation(0, -_LABEL_BELOW, figure.dpi_scale_trans)
    for axes in figure.axes:
        # To place a label, even an empty one, matplotlib lays out all ticks twice more.
        axes.xaxis.set_label_coords(0.5, 0, axes.transAxes + below)
        if not axes.get_ylabel():
            axes.yaxis.set_label_coords(0, 0.5)
    if hasattr(Text, "set_fontfeatures"):  # from matplotlib 3.11
        # A ligature, as in pflm, makes a PDF embed the font a second time.
        texts = [text for axes in figure.axes for text in (axes.title, *axes.texts)]
        for text in chain(texts, *(own.get_texts() for own in figure.legends)):
            text.set_fontfeatures(["-liga"])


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
        (axes if axes in borrowed else borrowed[0]).legend(handles, labels, fontsize="small")
    below = 0.06 + HEADING * (not _bare.get())
    corner = (figure.axes[0].get_position().x0, 1 - below / figure.get_figheight())
    figure.legend(
        handles,
        labels,
        loc="upper left",
        bbox_to_anchor=corner,
        ncols=LEGEND_COLUMNS,
        fontsize=9,
        borderpad=0,
        borderaxespad=0,
        labelspacing=0.2,
        columnspacing=1.4,
    )


def legend_room(entries: int, *, titles: bool = True) -> float:
    return 0.38 + 0.16 * math.ceil(entries / LEGEND_COLUMNS) + 0.2 * titles


def colour(model: str) -> str:
    if model not in MODELS and model not in RESERVED:
        return _OWN_COLOURS[zlib.crc32(model.encode()) % len(_OWN_COLOURS)]
    return _COLOURS.get(model.removesuffix("-causal"), GREY)


def line_style(model: str) -> dict[str, Any]:
    if model == TRUTH:
        return {"color": "black", "linestyle": "--", "linewidth": 0.9, "label": TRUTH}
    dashed = model.endswith("-causal") or model == NO_HEDGE
    dashes = "--" if dashed else ":" if model == "realized" else "-"
    # matplotlib leaves a label with a leading underscore out of the legend.
    return {"color": colour(model), "linestyle": dashes, "label": " " * (model[0] == "_") + model}


def short(text: str, most: int = 28) -> str:
    """A user's text on one line of bounded length."""
    text = " ".join(str(text).split())
    return text if len(text) <= most else text[: most - 1] + "…"


def clock_ticks(times: Any, most: int) -> tuple[list[int], list[str]]:
    """Positions and labels of round clock times among bars that are drawn evenly spaced.

    Even spacing leaves no hole for a lunch break, and is how the models see the day.
    """
    ends = seconds(times)
    for minutes in (5, 15, 30, 60, 120, 180, 240, 360, 480):
        at = np.flatnonzero(ends % (60 * minutes) == 0)
        if 2 <= len(at) <= most and np.diff(at).min() >= len(ends) / (most + 1):
            break
    else:
        at = np.arange(0, len(ends), math.ceil(len(ends) / min(most, 4)))
    return at.tolist(), [clock(end) for end in ends[at]]


def clock_axis(axis: Axis, times: Any, most: int = 4, *, crowded: bool = False) -> None:
    """A crowded axis has no tick at its far end, where it would meet the next panel's first."""
    at, labels = clock_ticks(times, most)
    if crowded and len(at) > 2 and at[-1] > 0.9 * len(times):
        at, labels = at[:-1], labels[:-1]
    axis.set_ticks(at, labels)


def day_axis(axis: Axis, days: Any, most: int = 4, *, years: bool = False) -> None:
    """Dates on an axis that counts trading days; with `years`, several years by name."""
    dates = np.datetime_as_string(np.asarray(days), unit="D")
    names, starts = np.unique(dates.astype("U4"), return_index=True)
    if years and len(names) > 2:
        step = math.ceil((len(names) - 1) / (2.5 * most))
        axis.set_ticks(starts[1::step], names[1::step])
        return
    at = np.unique(((np.arange(most) + 0.3) * len(dates) / most).astype(int))
    axis.set_ticks(at, dates[at])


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
