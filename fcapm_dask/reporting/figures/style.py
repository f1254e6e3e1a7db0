"""The figures' fonts, each model's colour, axes of times and days, and rendering to a file."""

import io
import math
import zlib
from contextlib import AbstractContextManager
from itertools import chain
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from fcapm_dask.analysis.truth import TRUTH
from fcapm_dask.catalog import MODELS, RESERVED
from fcapm_dask.reporting.caveats import NO_HEDGE
from fcapm_dask.schedule import clock
from fcapm_dask.xarray_compat import seconds_of

DPI = 180
_LABEL_BELOW = 0.24  # inches from the axes to its x label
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
_CUSTOM_COLOURS = "#332288", "#88CCEE", "#117733", "#999933", "#CC6677", "#AA4499", "#44AA99"


def style(on_users_axes: bool = False) -> AbstractContextManager[None]:
    """Our look, which leaves the user's matplotlib settings as they were."""
    if on_users_axes:
        return mpl.rc_context({"text.parse_math": False})
    # STIX comes with matplotlib, matches Times and is quick to embed. The user's fonts fill in.
    fonts = dict.fromkeys(["STIXGeneral", *mpl.rcParams["font.family"]])
    return mpl.rc_context(_LOOK | {"font.family": list(fonts)})


def colour(model: str) -> str:
    if model not in MODELS and model not in RESERVED:
        return _CUSTOM_COLOURS[zlib.crc32(model.encode()) % len(_CUSTOM_COLOURS)]
    return _COLOURS.get(model.removesuffix("-causal"), GREY)


def line_style(model: str) -> dict[str, Any]:
    if model == TRUTH:
        return {"color": "black", "linestyle": "--", "linewidth": 0.9, "label": TRUTH}
    dashed = model.endswith("-causal") or model == NO_HEDGE
    dashes = "--" if dashed else ":" if model == "realized" else "-"
    # matplotlib leaves a label with a leading underscore out of the legend.
    label = f" {model}" if model.startswith("_") else model
    return {"color": colour(model), "linestyle": dashes, "label": label}


def short(text: str, most: int = 28) -> str:
    """A user's text on one line of bounded length."""
    text = " ".join(str(text).split())
    return text if len(text) <= most else text[: most - 1] + "…"


def clock_ticks(times: Any, most: int) -> tuple[list[int], list[str]]:
    """Positions and labels of round clock times among bars that are drawn evenly spaced.

    Even spacing leaves no hole for a lunch break, and is how the models see the day.
    """
    ends = seconds_of(times)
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


def through_the_day(axes: Axes, times: Any, label: str, most: int = 4) -> None:
    clock_axis(axes.xaxis, times, most)
    axes.margins(x=0)
    axes.set(xlabel="Time of day", ylabel=label)


def model_lines(axes: Axes, curves: xr.DataArray) -> None:
    """A line for each model that has one."""
    lines = curves.transpose("model", ...).values
    for model, curve in zip(curves["model"].values, lines, strict=True):
        if np.isfinite(curve).any():
            axes.plot(curve, **line_style(str(model)))


def render(figure: Figure, kind: str, dpi: int = DPI) -> bytes:
    """The figure as a "png" or "pdf" file, the same bytes on every run."""
    file = io.BytesIO()
    options: dict[str, Any] = {"metadata": {"CreationDate": None}}
    if kind == "png":
        options = {"pil_kwargs": {"compress_level": 3}}  # a quarter quicker, and 6% larger
    with style():
        figure.savefig(file, format=kind, dpi=dpi, **options)
    return file.getvalue()


def users_settings() -> dict[Any, Any]:
    """matplotlib's settings, for another process. To read `backend` would load pyplot."""
    return {name: mpl.rcParams[name] for name in mpl.rcParams if name != "backend"}


def png_and_pdf(figure: Figure, settings: dict[Any, Any]) -> tuple[bytes, bytes]:
    with mpl.rc_context(settings):
        return render(figure, "png"), render(figure, "pdf")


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
        for text in chain(texts, *(legend.get_texts() for legend in figure.legends)):
            text.set_fontfeatures(["-liga"])
