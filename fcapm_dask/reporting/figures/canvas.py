"""What every figure starts with: its stock, models and groups, and the panels that it is drawn on.

Margins are given in inches, since a layout engine would draw each figure twice more.
"""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from fcapm_dask.analysis.models import example_stock
from fcapm_dask.errors import SettingError, plural, suggestion
from fcapm_dask.reporting.figures.style import GREY, render, style
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.securities import match_symbols
from fcapm_dask.store.variables import Status

WIDTH = 7.2  # inches: the text of a journal's page
LEGEND_COLUMNS = 6
HEADING = 0.22  # inches of a top margin
_INSET_GAP = 0.35  # of a panel, where several share one of the user's axes
MOST_GROUPS = 24  # sectors in one figure
MOST_SORTS = 12  # characteristics in one figure
UNITS = {"r2": "R²", "rmse": "RMSE (%)", "rmspe": "RMSPE (%)", "r2_out": "R² out"}
SomeAxes: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None
Models = str | Sequence[str] | None


class Chart(Figure):
    """A Figure that shows itself in a notebook without pyplot."""

    title = ""
    notes: Sequence[str] = ()

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=120)


def draw(
    figure: Callable[..., None],
    fit: FitResults,
    ax: SomeAxes = None,
    *,
    for_a_caption: bool = False,
    **choices: Any,
) -> Figure:
    """Call a figure's function. The result is our Chart, or the Figure that holds `ax`."""
    user_axes: list[Any] = [] if ax is None else np.array(ax, dtype=object).ravel().tolist()
    if not all(isinstance(axes, Axes) for axes in user_axes):
        raise SettingError("ax must be matplotlib Axes, or several, as pyplot.subplots gives them")
    canvas = Canvas(fit, user_axes, for_a_caption)
    before = {(text, text.get_text()) for axes in user_axes for text in axes.findobj(Text)}
    with style(bool(user_axes)):
        figure(fit, canvas, **choices)
        canvas.finish()
    for text in (text for axes in user_axes for text in axes.findobj(Text)):
        if "$" in text.get_text() and (text, text.get_text()) not in before:
            text.set_parse_math(False)  # a name's $ is a dollar sign
    return user_axes[0].get_figure(root=True) if user_axes else canvas.figure


class Canvas:
    """A chart `for_a_caption` keeps its title and notes, and does not show them."""

    figure: Chart

    def __init__(self, fit: FitResults, user_axes: list[Axes], for_a_caption: bool) -> None:
        self._fit, self.user_axes, self._for_a_caption = fit, user_axes, for_a_caption
        self.spanning = False  # whether it shows all periods of the fit
        self._users_panels: list[Axes] = []  # their axes, or the insets of a divided one

    @property
    def is_single(self) -> bool:
        """Whether the user gave one axes, which takes the main panel or a single model."""
        return len(self.user_axes) == 1

    def is_ours(self, panel: Axes) -> bool:
        return panel not in self._users_panels

    def panels(
        self,
        count: int,
        columns: int,
        title: str,
        notes: Sequence[str] = (),
        *,
        height: float | None = None,
        left: float = 0.6,
        right: float = 0.15,
        top: float = 0.3,
        gap: tuple[float, float] = (0.6, 0.65),
        main: int | None = None,
        headed: bool = True,
    ) -> list[Axes]:
        """Start the figure: `count` panels, row by row, with notes below. No height is square.

        `main` is the panel that can stand for the whole on a single axes of the user's. The `top`
        margin of a `headed` figure includes the room for its title.
        """
        title = self._fit.dated(title, spanning=self.spanning)
        columns = min(columns, count)
        rows = math.ceil(count / columns)
        across = (WIDTH - left - right - gap[0] * (columns - 1)) / columns
        if height is None:
            across = height = min(across, 2.6)
        width = left + right + columns * across + gap[0] * (columns - 1)
        lines = [] if self._for_a_caption else textwrap.wrap(" ".join(notes), int(width * 22))
        top -= HEADING if headed and self._for_a_caption else 0
        bottom = 0.45 + (0.125 * len(lines) + (0.1 if lines else 0))
        total = top + rows * height + (rows - 1) * gap[1] + bottom

        figure = self.figure = Chart(figsize=(width, total))
        figure.title, figure.notes = title, notes
        self._shows_title = headed and not self._for_a_caption
        if lines:
            small: dict[str, Any] = {"size": 7.5, "color": GREY, "linespacing": 1.1}
            figure.text(0.08 / width, 0.06 / total, "\n".join(lines), va="bottom", **small)
        if self._shows_title:
            figure.text(0.08 / width, 1 - 0.08 / total, title, size=11.5, va="top")
        axes = []
        for number in range(count):
            row, column = divmod(number, columns)
            x, y = left + column * (across + gap[0]), total - top - height - row * (height + gap[1])
            axes.append(figure.add_axes((x / width, y / total, across / width, height / total)))
            for axis in (axes[-1].xaxis, axes[-1].yaxis):
                axis.get_major_locator().set_params(nbins=5, steps=[1, 2, 5, 10])  # type: ignore[call-arg]
        if self.user_axes:
            axes = self._on_user_axes(axes, columns, main)
            self._users_panels = [panel for panel in axes if panel.figure is not figure]
        return axes

    def _on_user_axes(self, ours: list[Axes], columns: int, main: int | None) -> list[Axes]:
        """A single one takes the `main` panel, or else is divided."""
        if len(self.user_axes) == len(ours):
            return self.user_axes
        if not self.is_single:
            raise SettingError(
                f"this figure has {plural(len(ours), 'panel')} and ax has {len(self.user_axes)}; "
                "give as many axes, or one"
            )
        (single,), panels = self.user_axes, list(ours)
        if main is not None:
            panels[main] = single
            return panels
        single.set_axis_off()
        rows = math.ceil(len(ours) / columns)
        width, height = (1 / (count + _INSET_GAP * (count - 1)) for count in (columns, rows))
        for number in range(len(ours)):
            row, column = divmod(number, columns)
            corner = column * width * (1 + _INSET_GAP), 1 - height - row * height * (1 + _INSET_GAP)
            panels[number] = single.inset_axes((*corner, width, height))
        return panels

    def finish(self) -> None:
        """A single panel of the user's has the figure's title above its own."""
        if self._shows_title and len(self._users_panels) == 1:
            (panel,) = self._users_panels
            panel.set_title("\n".join(filter(None, [self.figure.title, panel.get_title()])))

    def legend(self, panel: Axes) -> None:
        """One panel's legend, under the title. `legend_room` is the margin that both need."""
        handles, labels = panel.get_legend_handles_labels()
        if self._users_panels:
            # Before 3.11, matplotlib puts a band only in a legend of the band's own figure.
            shown = self._users_panels[0] if self.is_ours(panel) else panel
            entries = shown.get_legend_handles_labels()
            shown.legend(*(entries if entries[0] else (handles, labels)), fontsize="small")
            return
        figure, below = self.figure, 0.06 + (0 if self._for_a_caption else HEADING)
        rows = math.ceil(len(labels) / LEGEND_COLUMNS) or 1
        figure.legend(
            handles,
            labels,
            loc="upper left",
            bbox_to_anchor=(figure.axes[0].get_position().x0, 1 - below / figure.get_figheight()),
            ncols=math.ceil(len(labels) / rows) or 1,
            fontsize=9,
            borderpad=0,
            borderaxespad=0,
            labelspacing=0.2,
            columnspacing=1.4,
        )

    def colour_bar(self, mappable: Any, axes: Sequence[Axes], label: str, **options: Any) -> Any:
        """A bar to the right of these panels, beside the first row."""
        if users := [panel for panel in axes if not self.is_ours(panel)]:
            beside = users if users[0] in self.user_axes else self.user_axes  # one was divided
            return users[0].figure.colorbar(mappable, ax=beside, label=label, **options)
        figure, boxes = self.figure, [panel.get_position() for panel in axes]
        width, right = figure.get_figwidth(), max(box.x1 for box in boxes)
        place = figure.add_axes((right + 0.1 / width, boxes[0].y0, 0.09 / width, boxes[0].height))
        bar = figure.colorbar(mappable, cax=place, label=label, **options)
        bar.outline.set_linewidth(0.4)
        return bar


def legend_room(entries: int, *, titles: bool = True) -> float:
    return 0.38 + 0.16 * math.ceil(entries / LEGEND_COLUMNS) + (0.2 if titles else 0)


# What a figure shows


class NothingToDraw(SettingError):
    """These results lack what a figure needs; a report goes on without it."""


def require(available: object, need: str) -> None:
    if not available:
        raise NothingToDraw(f"this figure needs {need}")


def chosen_stock(fit: FitResults, symbol: str | None) -> str:
    """The fitted stock that is meant; the example if none is named."""
    if symbol is None:
        return example_stock(fit)
    stock = match_symbols([symbol], fit.stocks).get(symbol)
    if stock is None:
        raise SettingError(f"there is no stock {symbol!r}; {suggestion(symbol, fit.stocks)}")
    if stock not in fit.fitted_stocks:
        why = Status(fit.values("status", stock=[stock])[0, 0]).name.lower().replace("_", " ")
        raise SettingError(f"{stock} has no results ({why}); name another")
    return stock


def chosen_model(name: str | None, among: Sequence[str], what: str) -> str:
    """The model that is meant among those that have `what`; unless named, adaptive or pflm."""
    if name is not None and name not in among:
        raise SettingError(f"{name!r} is no fitted model with {what}; {suggestion(name, [*among])}")
    return name or next((model for model in ("adaptive", "pflm") if model in among), among[0])


def named_models(model: Models, among: Sequence[str], what: str) -> list[str]:
    """The models that the user named; else all."""
    names = model.split(",") if isinstance(model, str) and model not in among else model
    names = [names] if isinstance(names, str) else names or among
    return [chosen_model(name.strip(), among, what) for name in dict.fromkeys(names)]


def a_panel_each(canvas: Canvas, model: Models, among: Sequence[str], what: str) -> list[str]:
    """The same, but a single axes of the user's shows a single model."""
    if canvas.is_single and not model:
        return [chosen_model(None, among, what)]
    return named_models(model, among, what)


def largest_groups(sizes: dict[str, int]) -> tuple[list[str], list[str]]:
    """The groups that fit in a figure, and a note on the others."""
    shown = sorted(sorted(sizes, key=lambda name: -sizes[name])[:MOST_GROUPS])
    note = f"Shown are the {len(shown)} largest of {len(sizes):,} sectors."
    return shown, [note] if len(shown) < len(sizes) else []
