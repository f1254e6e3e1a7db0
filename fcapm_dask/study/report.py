"""The settings of a report."""

from dataclasses import dataclass

from fcapm_dask.study.fields import Settings, files, setting, text
from fcapm_dask.study.fit import DEFAULT_NAME


@dataclass(frozen=True, kw_only=True)
class ResultName(Settings):
    name: str = setting(DEFAULT_NAME, text, "NAME", "Which set of results.")


@dataclass(frozen=True, kw_only=True)
class ReportSettings(ResultName):
    firms: tuple[str, ...] = setting(
        (), files, "FILE", "Firms file (repeat the flag); the fit's if not given.", path=True
    )
