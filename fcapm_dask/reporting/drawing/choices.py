"""What every figure settles first: whether it can be drawn, and of which models and groups."""

from collections.abc import Sequence

from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.errors import SettingError
from fcapm_dask.reporting.plots.lent_axes import lent

MOST_GROUPS = 24  # sectors in one figure
MOST_SORTS = 12  # characteristics in one figure
UNITS = {"r2": "R²", "rmse": "RMSE (%)", "rmspe": "RMSPE (%)", "r2_out": "R² out"}
Models = str | Sequence[str] | None


class NothingToDraw(SettingError):
    """These results lack what a figure needs; a report goes on without it."""


def require(found: object, need: str) -> None:
    if not found:
        raise NothingToDraw(f"this figure needs {need}")


def surface_model(contents: ReportContents, model: str | None) -> str:
    among = [m for m in contents.fit.surface_models if m in set(contents.fit.scores["model"])]
    require(among, "a model with a surface, such as pflm")
    return contents.fit.model(model, among, "a surface")


def named_models(
    contents: ReportContents, model: Models, among: Sequence[str], what: str
) -> list[str]:
    """The models that the user named; else all."""
    names = model.split(",") if isinstance(model, str) and model not in among else model
    names = [names] if isinstance(names, str) else names or among
    return [contents.fit.model(name.strip(), among, what) for name in dict.fromkeys(names)]


def a_panel_each(
    contents: ReportContents, model: Models, among: Sequence[str], what: str
) -> list[str]:
    """The same, but a single axes of the user's shows a single model."""
    if not model and len(lent.get()) == 1:
        return [contents.fit.model(None, among, what)]
    return named_models(contents, model, among, what)


def largest(sizes: dict[str, int]) -> tuple[list[str], list[str]]:
    """The groups that fit in a figure, and a note on the others."""
    kept = sorted(sorted(sizes, key=lambda name: -sizes[name])[:MOST_GROUPS])
    note = f"Shown are the {len(kept)} largest of {len(sizes):,} sectors."
    return kept, [note] if len(kept) < len(sizes) else []
