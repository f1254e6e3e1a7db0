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

from fcapm_dask.settings.fields import Settings, own_fields_first
from fcapm_dask.settings.fit import OF_CURVES, FitSettings
from fcapm_dask.settings.ingest import KEPT, OF_FRAMES, IngestSettings
from fcapm_dask.settings.operations import (
    CompactSettings,
    ComputeSettings,
    RemoveSettings,
    SimulationSettings,
)
from fcapm_dask.settings.outputs import ExportSettings, ReportSettings
from fcapm_dask.settings.study_file import TABLES

Function = TypeVar("Function", bound=Callable[..., Any])
HELP_WIDTH = 84
_OF_ARGUMENTS = {
    "folder": "The folder that gets the simulated files.",
    "inputs": "The files, folders, patterns or URLs to read.",
    "out": "The folder that gets the report.",
}


class Keyword(NamedTuple):
    name: str
    types: tuple[str, ...]  # any of which will do
    default: Any
    help: str

    @property
    def annotation(self) -> str:
        return " | ".join([*self.types, *["None"] * (self.default is None)])


def of(
    *kinds: type[Settings], only: Collection[str] | None = None, but: Collection[str] = ()
) -> list[Keyword]:
    fields = [field for kind in kinds for field in own_fields_first(kind)]
    return [_keyword(f) for f in fields if f.name not in but and (only is None or f.name in only)]


def _keyword(field: dataclasses.Field[Any]) -> Keyword:
    about = field.metadata
    declared = inspect.formatannotation(field.type).removesuffix(" | None")
    accepted = getattr(about["parse"], "accepts", declared)
    text = re.sub(r" \(repeat the flag[^)]*\)", "", f"{about['help']} {about['in_python']}".strip())
    text = re.sub(r"--([a-z-]+)", lambda found: f"`{found[1].replace('-', '_')}`", text)
    return Keyword(field.name, tuple(re.split(r" \| (?![^[]*\])", accepted)), field.default, text)


def _of_a_study() -> Iterator[Keyword]:
    """A key of several tables takes what any of them takes."""
    homes = {"store": [("", Keyword("store", ("PathLike",), None, "The store's folder or URL."))]}
    for table, (kind, argument) in TABLES.items():
        types = ("PathLike", *["Sequence[PathLike]"] * (table == "ingest"))
        paths = [Keyword(argument, types, None, _OF_ARGUMENTS[argument])] if argument else []
        for keyword in paths + of(kind, but=["force"] * (table == "ingest")):
            homes.setdefault(keyword.name, []).append((f"[{table}] ", keyword))
    for name, own in homes.items():
        types = tuple(dict.fromkeys(kind for _, keyword in own for kind in keyword.types))
        yield Keyword(name, types, None, " ".join(table + keyword.help for table, keyword in own))


def _for_held_prices(keyword: Keyword) -> Keyword:
    takers = "a frame or a Dataset" if keyword.name == "calendar" else "a frame"
    text = keyword.help.removesuffix(KEPT)
    return keyword._replace(help=f"Only for {takers}, as in `ingest`. {text}")


# Each function's keywords, by the name of their TypedDict in keywords.py.
KEYWORDS = {
    "IngestKeywords": of(IngestSettings, ComputeSettings),
    "FitKeywords": [
        *of(FitSettings, ComputeSettings, but=["market"]),
        *map(_for_held_prices, of(IngestSettings, only=OF_FRAMES)),
    ],
    "CurveKeywords": of(FitSettings, only=OF_CURVES, but=["market"]),
    "ReportKeywords": of(ReportSettings),
    "ExportKeywords": of(ExportSettings),
    "RemoveKeywords": of(RemoveSettings, ComputeSettings),
    "CompactKeywords": of(CompactSettings, ComputeSettings),
    "DemoKeywords": of(SimulationSettings),
    "RunKeywords": list(_of_a_study()),
}


def with_keywords(function: Function) -> Function:
    """For a function with `**settings: Unpack[NAME]`, in a module with postponed annotations.

    Its signature then lists them, and its docstring, which must end with its own parameters.
    """
    signature = inspect.signature(function)
    *own, settings = signature.parameters.values()
    keywords = KEYWORDS[settings.annotation.removeprefix("Unpack[").removesuffix("]")]
    added = [
        inspect.Parameter(
            k.name, inspect.Parameter.KEYWORD_ONLY, default=k.default, annotation=k.annotation
        )
        for k in keywords
    ]
    function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
    lines = [inspect.cleandoc(function.__doc__ or "")]
    for keyword in keywords:
        default = f", default {keyword.default!r}" if keyword.default not in (None, ()) else ""
        lines.append(f"{keyword.name} : {' | '.join(keyword.types)}{default}")
        lines += [f"    {line}" for line in _wrapped(keyword.help)]
    function.__doc__ = "\n".join(lines)
    return function


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, HELP_WIDTH, break_on_hyphens=False)


_HEAD = '''"""The keywords for editors and type checkers. `make keywords` writes this file."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict

from fcapm_dask.locations import PathLike
from fcapm_dask.study.compute import Client
from fcapm_dask.study.held import Estimator, Frame, Pairs
'''


def typed_dicts() -> str:
    """The text of keywords.py, before ruff formats it."""
    lines = [_HEAD]
    for name, keywords in KEYWORDS.items():
        lines.append(f"class {name}(TypedDict, total=False):")
        for keyword in keywords:
            text = "\n    ".join(_wrapped(keyword.help))
            lines += [f"    {keyword.name}: {keyword.annotation}", f'    """{text}"""']
    return "\n".join(lines)
