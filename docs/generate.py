"""Writes docs/reference/ from the code. `make reference` runs it, and a test holds them equal."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from pathlib import Path
from typing import Any

import typer

import fcapm_dask
from fcapm_dask.catalog import DEFAULT_MODELS, MODELS
from fcapm_dask.cli import app
from fcapm_dask.settings.outputs import EXPORTS
from fcapm_dask.store import variables
from fcapm_dask.ticks.layouts.vendors import BY_NAME, PLAIN

FOLDER, PACKAGE = Path(__file__).parent / "reference", Path(fcapm_dask.__file__).parent
HEAD = "<!-- `make reference` writes this page from the code. -->"

# By heading, the modules whose docstrings hold the rules.
FILES = {
    "Formats and their limits": ["files/__init__"],
    "Columns and symbols": ["ticks/layouts/columns", "ticks/layouts/file_names"],
    "Timestamps": ["ticks/stamps/parsing", "ticks/detect/stamping"],
    "Calendars": ["ticks/calendars"],
    "Bars, quotes and auctions": ["ticks/bars", "ticks/placing", "ticks/layouts/conditions"],
    "Hourly bars": ["ticks/detect/hourly"],
    "The open": ["ticks/opens"],
    "Checks": ["ticks/checks/__init__"],
    "Names": ["side_tables/securities/names", "side_tables/securities/periods"],
    "Actions": ["side_tables/securities/actions"],
    "Firms": ["side_tables/firms", "side_tables/characteristics", "side_tables/quantities"],
    "Members": ["side_tables/members"],
    "Yields": ["side_tables/yields"],
    "Books": ["side_tables/book"],
    "A new day's curve": ["side_tables/new_day"],
    "Prices in memory": ["engine/ingest/in_memory"],
    "The record of a run": ["reporting/provenance"],
    "The demo's markets": ["simulation/market", "simulation/history", "simulation/tape"],
}
SHARED = {
    "Bases": ["kernels/solvers/bases"],
    "Peers": ["kernels/peers"],
    "Bands": ["kernels/inference/bands"],
    "Linearity and stationarity": ["kernels/inference/linearity", "kernels/inference/stationarity"],
    "Minimum variance": ["kernels/minimum_variance"],
}
OF_COMMANDS = {"forecast": "engine/forecast/sessions", "verify": "engine/maintenance/repair"}


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(str(c).replace("|", "\\|") for c in line) + " |" for line in lines
    )


def of_module(name: str) -> str:
    return ast.get_docstring(ast.parse((PACKAGE / f"{name}.py").read_text("utf-8"))) or ""


def sections(modules: Mapping[str, Sequence[str]]) -> Iterator[str]:
    for heading, names in modules.items():
        yield f"## {heading}"
        yield from map(of_module, names)


def commands() -> Iterator[str]:
    yield (
        "The exit status is 0 on success, 1 if the data, the store or the cluster is at fault, 2 "
        "if the call is, and 130 after Ctrl-C. Results go to standard output, and progress and "
        "warnings to standard error. A flag that takes a list may be repeated; of any other, the "
        "last value counts. In Python and in study files, the keys are these flags."
    )
    for name, command in typer.main.get_command(app).commands.items():  # type: ignore[attr-defined]
        usage = " ".join(command.collect_usage_pieces(None))
        yield from (f"## {name}", f"`fcapm {name} {usage}`", inspect.cleandoc(command.help))
        rows = [
            (
                f"`{' '.join(filter(None, [*own.opts[: own.opts[0][0] == '-'], own.metavar]))}`",
                own.help,
            )
            for own in command.params
        ]
        yield table(["Argument or flag", "Meaning"], rows)
        if name == "export":
            yield table(
                ["WHAT", "Holds"], ((f"`{what}`", holds) for what, holds in EXPORTS.items())
            )
        if name in OF_COMMANDS:
            yield of_module(OF_COMMANDS[name])


def described(name: str, thing: Any) -> Iterator[str]:
    """From the source, since the keywords that are added at run time are the commands' flags."""
    node = ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]
    assert isinstance(node, ast.FunctionDef | ast.ClassDef)
    yield f"## {name}"
    if isinstance(node, ast.FunctionDef):
        for argument in ast.walk(node.args):
            if isinstance(argument, ast.arg):
                argument.annotation = None
        constants = inspect.unwrap(thing).__globals__
        call = re.sub(
            r"(?<==)[A-Z_]+\b", lambda own: repr(constants[own[0]]), ast.unparse(node.args)
        )
        yield f"`{name}({call})`"
    prose, *lists = re.split(r"\n\n(?=\w+\n---)", ast.get_docstring(node) or "")
    yield prose
    yield from (f"```text\n{part}\n```" for part in lists)


def functions() -> Iterator[str]:
    yield (
        "These names of `fcapm_dask` keep working in every later release, and all else in the "
        "package is internal. `**settings` are [the command's flags](commands.md), with `_` for "
        "`-`, and `help()` lists them."
    )
    for name in sorted(fcapm_dask.__all__, key=lambda name: (name[0].isupper(), name)):
        if callable(thing := getattr(fcapm_dask, name)):
            yield from described(name, thing)


def members_of(module: Any) -> Iterator[str]:
    yield inspect.getdoc(module) or ""
    for name in module.__all__:
        yield from described(name, getattr(module, name))


def codes(kind: type[IntEnum]) -> str:
    remarks = dict(re.findall(r"(\w+) = \d+  # (.*)", inspect.getsource(kind)))
    rows = ((code.value, f"`{code.name.lower()}`", remarks.get(code.name, "")) for code in kind)
    return table(["Code", "Name", "Meaning"], rows)


def all_variables() -> Iterator[str]:
    yield of_module("store/variables")
    recorded = "beta", "lower", "upper", "beta_part", "status"
    groups = {
        "open_cube": variables.CUBE,
        "open_results": {n: v for n, v in variables.RESULTS.items() if n not in variables.PARTS},
        "open_forecasts": {name: variables.FORECASTS[name] for name in recorded},
        "Only in the store": {name: variables.RESULTS[name] for name in variables.PARTS},
    }
    for heading, group in groups.items():
        rows = ((f"`{name}`", ", ".join(v.dims), v.unit, v.meaning) for name, v in group.items())
        yield from (f"## {heading}", table(["Variable", "Dimensions", "Unit", "Meaning"], rows))
        for name, variable in group.items():
            if variable.codes:
                yield from (f"`{name}`: {variable.codes.__doc__}", codes(variable.codes))


def models() -> Iterator[str]:
    yield "X and Y are the market's and the stock's curves, and ΔX and ΔY their returns in one bar."
    marks = "causal", "surface", "factors"
    rows = (
        (
            f"`{name}`",
            model.summary,
            *(
                "yes" * mark
                for mark in (name in DEFAULT_MODELS, *(getattr(model, m) for m in marks))
            ),
        )
        for name, model in MODELS.items()
    )
    yield table(["Model", "What it is", "Default", *map(str.capitalize, marks)], rows)
    yield from sections(
        {name: [f"kernels/models/{m.kernel}"] for name, m in MODELS.items()} | SHARED
    )


def vendors() -> Iterator[str]:
    yield (
        "These layouts are recognised by their columns or their files' names. Those without a real "
        "file were tried on made-up rows under the vendor's header. A stamp that is only *usually* "
        "at one end can be overruled by the rows. [`vendors.toml`]"
        "(../../fcapm_dask/ticks/layouts/vendors.toml) gives the source of each rule."
    )
    rows = []
    for own in (layout for layout in BY_NAME.values() if layout is not PLAIN):
        stamp = own.stamp or (f"usually {own.usual_stamp}" if own.usual_stamp else "")
        notes = {
            f"Hourly bars are stamped at their {own.hourly_stamp}.": own.hourly_stamp,
            f"Whole prices are divided by {own.scale:,.0f}.": own.scale != 1,
            f"`{own.suffix}` is left off the symbols.": own.suffix,
            f"`{own.daily_ids}` names a stock only within a day.": own.daily_ids,
        }
        zone = "give `--tz`" if own.zone == "" else own.zone or ""
        rows.append(
            (own.name, "yes" * own.real, zone, stamp, " ".join(n for n in notes if notes[n]))
        )
    yield table(["Layout", "Real file", "Time zone", "Bars stamped at", "Notes"], rows)


def pages() -> dict[str, str]:
    contents = {
        "commands": ("Commands and flags", commands()),
        "functions": ("Python functions", functions()),
        "tables": ("Tables and their columns", members_of(fcapm_dask.tables)),
        "figures": ("Figures", members_of(fcapm_dask.figures)),
        "variables": ("Variables and codes", all_variables()),
        "models": ("Models", models()),
        "vendors": ("Vendors' layouts", vendors()),
        "files": ("How files are read", sections(FILES)),
    }
    return {
        f"{name}.md": "\n\n".join([HEAD, f"# {title}", *parts]) + "\n"
        for name, (title, parts) in contents.items()
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, text in pages().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
