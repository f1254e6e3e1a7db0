"""A study: every step's settings together, as a TOML file gives them."""

import dataclasses
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from fcapm_dask.errors import SettingError, suggestion
from fcapm_dask.locations import PathLike, is_url, redact
from fcapm_dask.settings.fields import Settings, files, names_a_file, path_fields, refuse_unknown
from fcapm_dask.settings.fit import FitSettings, ForecastSettings, PanelSettings
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.settings.operations import (
    CompactSettings,
    ComputeSettings,
    SimulationSettings,
    VerifySettings,
)
from fcapm_dask.settings.outputs import (
    EXPORTS,
    OF_FORECASTS,
    ExportSettings,
    HedgeSettings,
    ReportSettings,
)

# In the order of a run: each table's settings, and its keys that are arguments of the command.
TABLES: dict[str, tuple[type[Settings], tuple[str, ...]]] = {
    "simulate": (SimulationSettings, ("folder",)),
    "compact": (CompactSettings, ()),
    "verify": (VerifySettings, ()),
    "ingest": (IngestSettings, ("inputs",)),
    "fit": (FitSettings, ()),
    "forecast": (ForecastSettings, ()),
    "panel": (PanelSettings, ("out",)),
    "export": (ExportSettings, ("what", "out")),
    "portfolio": (HedgeSettings, ("out",)),
    "report": (ReportSettings, ("out",)),
    "compute": (ComputeSettings, ()),
}
REPEATABLE = "fit", "forecast", "panel", "export", "portfolio", "report"
_NAMED = "fit", "forecast"
_MEMBERS = "stocks", "exclude"
_Table = dict[str, Any]


class Step(NamedTuple):
    table: str
    arguments: dict[str, Any]
    settings: Any


@dataclass(frozen=True)
class Study:
    store: str
    steps: list[Step]  # in the order of a run
    compute: ComputeSettings
    file: str | None = None

    def first(self, table: str) -> Step | None:
        return next((step for step in self.steps if step.table == table), None)


def parse_study(toml: str, path: PathLike, overrides: Mapping[str, Any]) -> Study:
    """Paths in the file are relative to it. `overrides` are keywords or flags, and win."""
    import tomllib

    refuse_unknown(overrides, ["store", *(k for table in TABLES for k in overridden_keys(table))])
    try:
        document = _normalised(tomllib.loads(toml), os.path.dirname(os.fspath(path)))
        for key, value in overrides.items():
            if value is not None:
                _override(document, key, value)
        return dataclasses.replace(build_study(document), file=os.fspath(path))
    except tomllib.TOMLDecodeError as error:
        raise SettingError(f"{redact(path)}: {error}; correct the TOML there") from None
    except SettingError as error:
        raise SettingError(f"{redact(path)}: {error}") from None


def build_study(document: Mapping[str, Any]) -> Study:
    """Under a table's name stands one table, or a list of them."""
    tables = {name: _as_list(document[name]) for name in TABLES if name in document}
    if not tables.keys() - {"simulate", "compute"}:
        raise SettingError("it has nothing to do; add an [ingest], [fit] or [report] table")
    compute = ComputeSettings.taken_from(tables.pop("compute", [{}])[0])
    steps = [_step(name, table, tables) for name in tables for table in tables[name]]
    names = [(s.table, "name", repr(s.settings.name)) for s in steps if s.table in _NAMED]
    names += [("", "output", redact(s.arguments["out"])) for s in steps if "out" in s.arguments]
    if shared := [name for name in names if names.count(name) > 1]:
        raise SettingError(f"two tables have the {shared[0][1]} {shared[0][2]}; give each its own")
    return Study(_paths(document, "store", "")[0], steps, compute)


def _step(name: str, table: _Table, tables: Mapping[str, list[_Table]]) -> Step:
    kind, keys = TABLES[name]
    arguments: dict[str, Any] = {}
    for key in keys:
        if key == "what":
            arguments[key] = _what(table)
        elif name == "portfolio" and key not in table:
            continue
        elif key != "inputs":
            arguments[key] = _paths(table, key, f"[{name}] ")[0]
        elif key in table or not {"names", "actions"} & {*table}:
            arguments[key] = list(_paths(table, key, f"[{name}] "))
    if name in ("export", "portfolio", "report"):  # of the first fit or forecast, unless they say
        of_forecasts = name == "portfolio" or arguments.get("what") in OF_FORECASTS
        source = "forecast" if of_forecasts or (name == "report" and "fit" not in tables) else "fit"
        table = {"name": tables.get(source, [{}])[0].get("name")} | table
    return Step(name, arguments, kind.taken_from(table))


def _what(table: _Table) -> str:
    if (what := str(table.get("what", ""))) not in EXPORTS:
        raise SettingError(f"[export] what {what!r} is unknown; {suggestion(what, [*EXPORTS])}")
    return what


def _as_list(tables: Any) -> list[_Table]:
    return tables if isinstance(tables, list) else [tables]


def _paths(table: Mapping[str, Any], key: str, where: str) -> tuple[str, ...]:
    try:
        if paths := files(table.get(key)):
            return paths
    except ValueError:
        pass
    raise SettingError(f'{where}{key} is missing or is not a path; add {key} = "..."')


def _keys(table: str) -> list[str]:
    kind, arguments = TABLES[table]
    return [*kind.field_names(), *arguments]


def overridden_keys(table: str) -> list[str]:
    """Those that a keyword of `run` sets in this table.

    `force` refits. Reading old files again could undo corrections, so the file must ask for it.
    """
    fixed = {"ingest": ["force"], "panel": ["out", "window"], "portfolio": ["out"]}
    if table == "export":
        return ["name"]
    return [key for key in _keys(table) if key not in fixed.get(table, ())]


def _normalised(parsed: Mapping[str, Any], folder: str) -> dict[str, Any]:
    """Check the keys, spell them as keywords, and anchor the paths."""
    document = {key.lower(): value for key, value in parsed.items()}
    for key in document.keys() - TABLES.keys():
        _refuse_misplaced(key.replace("-", "_"), None)
    refuse_unknown(document, ["store", *TABLES])
    document["store"] = _anchored(document.get("store"), folder)
    for name in document.keys() & TABLES.keys():
        tables = _as_list(document[name]) if name in REPEATABLE else [document[name]]
        if not (tables and all(isinstance(table, dict) for table in tables)):
            raise SettingError(f"{name} must be one table; begin it with the line [{name}]")
        document[name] = [_normalised_table(name, table, folder) for table in tables]
    return document


def _normalised_table(name: str, given: _Table, folder: str) -> _Table:
    table = {key.lower().replace("-", "_"): value for key, value in given.items()}
    for key in table.keys() - _keys(name):
        _refuse_misplaced(key, name)
    refuse_unknown(table, _keys(name), f"under [{name}] ")
    kind, arguments = TABLES[name]
    paths = {*arguments, *path_fields(kind)} - {"what"}
    if str(table.get("scheduler")).endswith(".json"):
        paths.add("scheduler")
    if re.fullmatch(r"-?[\d.]+%?", str(table.get("risk_free"))):
        paths.remove("risk_free")
    anchors = {key: _anchored_if_a_file if key in _MEMBERS else _anchored for key in paths}
    return {k: anchors[k](v, folder) if k in anchors else v for k, v in table.items()}


def _refuse_misplaced(key: str, table: str | None) -> None:
    """`table` is the one in which the key stands; None at the top of the file."""
    places = [f"under [{other}]" for other in TABLES if key in _keys(other)]
    if table and key == "store":
        places.append("to the top, before any table")
    if places:
        where = f"under [{table}]" if table else "at the top"
        raise SettingError(f"{key} stands {where}; move it {' or '.join(places)}")


def _anchored(value: Any, folder: str) -> Any:
    if isinstance(value, list):
        return [_anchored(item, folder) for item in value]
    if not isinstance(value, str) or not value or is_url(value):
        return value
    path = os.path.expanduser(value)
    if is_url(folder) and not os.path.isabs(path):
        return f"{folder}/{path}"
    return os.path.normpath(os.path.join(folder, path))


def _anchored_if_a_file(value: Any, folder: str) -> Any:
    if isinstance(value, list):
        return [_anchored_if_a_file(item, folder) for item in value]
    path = _anchored(value, folder)
    is_file = isinstance(value, str) and (names_a_file(value) or os.path.isfile(path))
    return path if is_file else value


def _override(document: dict[str, Any], key: str, value: Any) -> None:
    if key == "store":
        document[key] = value
        return
    tables = [table for table in TABLES if key in overridden_keys(table)]
    if key == "stocks":  # how many to simulate, or which to study
        is_count = "simulate" in document and str(value).isdecimal()
        tables = tables[:1] if is_count else tables[1:]
    elif key == "bar" and "ingest" in document:
        tables = ["ingest"]
    # A key of a table that the file lacks begins that table.
    optional = "forecast", "panel", "export", "portfolio"
    begun = [table for table in tables if table not in optional] or tables
    for name in [table for table in tables if table in document] or begun[-1:]:
        for table in document.setdefault(name, [{}]):
            table[key] = value
