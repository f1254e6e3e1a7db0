"""The settings of what shows a stored fit: the export and the report."""

import os
from dataclasses import dataclass
from typing import Any

from fcapm_dask.study.fields import Settings, accepts, setting, several, text
from fcapm_dask.study.fit import DEFAULT_NAME
from fcapm_dask.study.held import firm_tables


@accepts("PathLike | Pairs")
def weights(value: Any) -> Any:
    """A file, or in Python a dict or a Series."""
    return value if hasattr(value, "items") else text(os.fspath(value))


@dataclass(frozen=True, kw_only=True)
class ExportSettings(Settings):
    name: str = setting(DEFAULT_NAME, text, "NAME", "Which set of results.")
    weights: Any = setting(
        None, weights, "FILE", "Your portfolio's symbols and weights; else equal ones.", path=True
    )


@dataclass(frozen=True, kw_only=True)
class ReportSettings(ExportSettings):
    firms: tuple[str, ...] = setting(
        (),
        firm_tables,
        "FILE",
        "Firms file (repeat the flag); the fit's if not given.",
        path=True,
        in_python="Or a DataFrame, or a list of either.",
    )
    characteristics: tuple[str, ...] = setting(
        (),
        several(text),
        "A,B",
        "Sort the stocks on these only; else on all but identifiers and repeats.",
    )
