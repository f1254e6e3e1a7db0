"""Shows the settings as the keywords of the functions that take them.

`with_keywords` does so at run time. Editors and type checkers run no code, so they read
`keywords.py`, which `make keywords` writes from the same fields.
"""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, TypeVar

from fcapm_dask.settings.fields import Settings, declared_fields_first
from fcapm_dask.settings.fit import OF_CURVES, FitSettings, ForecastSettings, PanelSettings
from fcapm_dask.settings.ingest import OF_FRAMES, PERSISTS, IngestSettings
from fcapm_dask.settings.operations import (
    CompactSettings,
    ComputeSettings,
    RemoveSettings,
    SimulationSettings,
    VerifySettings,
)
from fcapm_dask.settings.outputs import ExportSettings, ReportSettings
from fcapm_dask.settings.study_file import TABLES, overridden_keys

Function = TypeVar("Function", bound=Callable[..., Any])
HELP_WIDTH = 84
_OF_ARGUMENTS = {
    "folder": "The folder that gets the simulated files.",
    "inputs": "The files, folders, patterns or URLs to read.",
    "out": "The folder that gets the report.",
}


class _Keyword(NamedTuple):
    name: str
    types: tuple[str, ...]  # any of which will do
    default: Any
    help: str

    @property
    def annotation(self) -> str:
        return " | ".join((*self.types, "None") if self.default is None else self.types)


def keywords_of(
    *kinds: type[Settings], only: Collection[str] | None = None, but: Collection[str] = ()
) -> list[_Keyword]:
    fields = [field for kind in kinds for field in declared_fields_first(kind)]
    return [_keyword(f) for f in fields if f.name not in but and (only is None or f.name in only)]


def _keyword(field: dataclasses.Field[Any]) -> _Keyword:
    about = field.metadata
    declared = inspect.formatannotation(field.type).removesuffix(" | None")
    accepted = getattr(about["parse"], "accepts", declared)
    text = re.sub(r" \(repeat the flag[^)]*\)", "", f"{about['help']} {about['in_python']}".strip())
    text = re.sub(r"--([a-z-]+)", lambda match: f"`{match[1].replace('-', '_')}`", text)
    return _Keyword(field.name, tuple(re.split(r" \| (?![^[]*\])", accepted)), field.default, text)


def _of_a_study() -> Iterator[_Keyword]:
    """A key of several tables takes what any of them takes."""
    store = _Keyword("store", ("PathLike",), None, "The store's folder or URL.")
    by_name = {"store": [("", store)]}
    for table, (kind, _) in TABLES.items():
        accepted = ("PathLike", "Sequence[PathLike]") if table == "ingest" else ("PathLike",)
        keys = overridden_keys(table)
        paths = [_Keyword(k, accepted, None, _OF_ARGUMENTS[k]) for k in keys if k in _OF_ARGUMENTS]
        for keyword in paths + keywords_of(kind, only=keys):
            by_name.setdefault(keyword.name, []).append((f"[{table}] ", keyword))
    for name, uses in by_name.items():
        types = tuple(dict.fromkeys(kind for _, keyword in uses for kind in keyword.types))
        yield _Keyword(name, types, None, " ".join(table + keyword.help for table, keyword in uses))


def _for_prices_in_memory(keyword: _Keyword) -> _Keyword:
    takers = "a frame or a Dataset" if keyword.name == "calendar" else "a frame"
    text = keyword.help.removesuffix(PERSISTS)
    return keyword._replace(help=f"Only for {takers}, as in `ingest`. {text}")


# Each function's keywords, by the name of their TypedDict in keywords.py.
KEYWORDS = {
    "IngestKeywords": keywords_of(IngestSettings, ComputeSettings),
    "FitKeywords": [
        *keywords_of(FitSettings, ComputeSettings, but=["market"]),
        *map(_for_prices_in_memory, keywords_of(IngestSettings, only=OF_FRAMES)),
    ],
    "ForecastKeywords": keywords_of(ForecastSettings, ComputeSettings, but=["market"]),
    "PanelKeywords": keywords_of(PanelSettings, ComputeSettings, but=["market", "every", "window"]),
    "CurveKeywords": keywords_of(FitSettings, only=OF_CURVES, but=["market"]),
    "ReportKeywords": keywords_of(ReportSettings),
    "ExportKeywords": keywords_of(ExportSettings),
    "RemoveKeywords": keywords_of(RemoveSettings, ComputeSettings),
    "CompactKeywords": keywords_of(CompactSettings, ComputeSettings),
    "VerifyKeywords": keywords_of(VerifySettings, ComputeSettings),
    "DemoKeywords": keywords_of(SimulationSettings),
    "RunKeywords": list(_of_a_study()),
}


def with_keywords(function: Function) -> Function:
    """For a function with `**settings: Unpack[NAME]`, in a module with postponed annotations.

    Its signature then lists them, and its docstring, which must end with its own parameters.
    """
    signature = inspect.signature(function)
    *named, settings = signature.parameters.values()
    keywords = KEYWORDS[settings.annotation.removeprefix("Unpack[").removesuffix("]")]
    added = [
        inspect.Parameter(
            k.name, inspect.Parameter.KEYWORD_ONLY, default=k.default, annotation=k.annotation
        )
        for k in keywords
    ]
    function.__signature__ = signature.replace(parameters=[*named, *added])  # type: ignore[attr-defined]
    lines = [inspect.cleandoc(function.__doc__ or "")]
    for keyword in keywords:
        default = f", default {keyword.default!r}" if keyword.default not in (None, ()) else ""
        lines.append(f"{keyword.name} : {' | '.join(keyword.types)}{default}")
        lines += [f"    {line}" for line in wrapped(keyword.help)]
    function.__doc__ = "\n".join(lines)
    return function


def wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, HELP_WIDTH, break_on_hyphens=False)
