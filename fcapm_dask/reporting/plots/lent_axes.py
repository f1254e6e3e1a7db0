"""Drawing on axes that the user lends, in place of a figure of our own."""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from fcapm_dask.errors import SettingError, plural

SomeAxes: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None
lent: ContextVar[Sequence[Axes]] = ContextVar("lent", default=())
_GAP = 0.35  # of a panel, where several share one of the user's axes


def as_list(ax: SomeAxes) -> list[Axes]:
    given: list[Any] = [] if ax is None else np.array(ax, dtype=object).ravel().tolist()
    if not all(isinstance(axes, Axes) for axes in given):
        raise SettingError("ax must be matplotlib Axes, or several, as pyplot.subplots gives them")
    return given


def drawn_on(ax: SomeAxes, draw: Callable[[], Figure]) -> Figure:
    """The figure that holds the drawing: ours, or that of `ax`."""
    if not (given := as_list(ax)):
        return draw()
    before = {(text, text.get_text()) for axes in given for text in axes.findobj(Text)}
    token = lent.set(given)
    try:
        draw()
    finally:
        lent.reset(token)
    for text in (text for axes in given for text in axes.findobj(Text)):
        if "$" in text.get_text() and (text, text.get_text()) not in before:
            text.set_parse_math(False)  # a name's $ is a dollar sign
    figure = given[0].get_figure(root=True)
    assert isinstance(figure, Figure)
    return figure


def in_place_of(ours: list[Axes], columns: int, main: int | None) -> list[Axes]:
    """The user's axes for all our panels. A single one takes the `main` panel, or is divided."""
    given, panels = list(lent.get()), list(ours)
    if len(given) == len(ours):
        return given
    if len(given) > 1:
        raise SettingError(
            f"this figure has {plural(len(ours), 'panel')} and ax has {len(given)}; "
            "give as many axes, or one"
        )
    if main is not None:
        panels[main] = given[0]
        return panels
    given[0].set_axis_off()
    rows = math.ceil(len(ours) / columns)
    width, height = (1 / (count + _GAP * (count - 1)) for count in (columns, rows))
    for number in range(len(ours)):
        row, column = divmod(number, columns)
        corner = column * width * (1 + _GAP), 1 - height - row * height * (1 + _GAP)
        panels[number] = given[0].inset_axes((*corner, width, height))
    return panels
