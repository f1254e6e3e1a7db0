"""What a figure settles first: whether it can be drawn, and of which stock, models and groups."""

from collections.abc import Sequence

from fcapm_dask.analysis.models import example_stock
from fcapm_dask.errors import SettingError, suggestion
from fcapm_dask.reporting.figures.canvas import Canvas
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.store.variables import Status
from fcapm_dask.symbols import match_symbols

MOST_GROUPS = 24  # sectors in one figure
MOST_SORTS = 12  # characteristics in one figure
UNITS = {"r2": "R²", "rmse": "RMSE (%)", "rmspe": "RMSPE (%)", "r2_out": "R² out"}
Models = str | Sequence[str] | None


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
