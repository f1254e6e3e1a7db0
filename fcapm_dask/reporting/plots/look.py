"""The fonts and sizes of all figures, and turning a figure into a file."""

import functools
import io
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from itertools import chain
from typing import Any, ParamSpec

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from fcapm_dask.reporting.plots.lent_axes import lent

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

P = ParamSpec("P")


class Chart(Figure):
    """A Figure that shows itself in a notebook without pyplot."""

    borrowed: Sequence[Axes] = ()  # the user's axes, where they stand in for its panels
    title = ""
    notes: Sequence[str] = ()

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=120)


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
        for text in chain(texts, *(own.get_texts() for own in figure.legends)):
            text.set_fontfeatures(["-liga"])
