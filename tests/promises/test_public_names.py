"""A program written against a release's functions, flags or study files keeps working.

pins/public_names.txt has one promise a line. A later release may add lines, and never loses one.
`python -m tests.promises.test_public_names` adds today's.
"""

import inspect
import re
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pytest

import fcapm_dask
from tests.conftest import run_command

PINS = Path(__file__).parent / "pins"
NAMES = PINS / "public_names.txt"


def signature(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    yield f"{name} requires ({', '.join(p.name for p in parameters if p.default is p.empty)})"
    for place, parameter in enumerate(parameters, 1):
        kind = parameter.kind.description
        kind += f" {place}" if kind.startswith("positional") else ""
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{name}({parameter.name}{default}) is {kind}"


def attributes(name, value):
    return [f"{name} has .{attribute}" for attribute in dir(value) if not attribute.startswith("_")]


def functions_and_classes():
    for module in (fcapm_dask, fcapm_dask.tables, fcapm_dask.figures):
        for attribute in module.__all__:
            name, value = f"{module.__name__}.{attribute}", getattr(module, attribute)
            yield f"{name} is public"
            if inspect.isclass(value) and issubclass(value, Exception):
                yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-2])
            elif callable(value):
                yield from signature(name, value)


def estimators():
    market, stock = np.random.default_rng(0).normal(size=(2, 30, 25)).cumsum(axis=2)
    for kind in (fcapm_dask.FPCR, fcapm_dask.FPLSR, fcapm_dask.PFLM):
        yield from attributes(f"a fitted {kind.__name__}", kind().fit(market, stock))
        for method in ("fit", "predict", "score", "get_params", "set_params"):
            yield from signature(f"{kind.__name__}.{method}", getattr(kind, method))


def returned_objects(folder):
    ticks, store = folder / "ticks.csv", folder / "store"
    ticks.write_text("time,symbol,price\n2024-01-02 10:01:05,A,10\n2024-01-02 10:01:05,B,20\n")
    yield from attributes(
        "a bar of ingest().sample", fcapm_dask.ingest(ticks, check=True).sample[0]
    )
    summary = fcapm_dask.ingest(ticks, store)
    yield from attributes("ingest()", summary)
    yield from (f"a file of ingest().files has [{key!r}]" for key in summary.files[0])
    yield from (f"open_cube().attrs has [{key!r}]" for key in fcapm_dask.open_cube(store).attrs)
    yield from (f"history() has [{column!r}]" for column in fcapm_dask.history(store))
    for name, state in {
        "remove()": fcapm_dask.remove(store, stocks="B"),
        "restore()": fcapm_dask.restore(store),
    }.items():
        yield from (line for line in attributes(name, state) if not line.endswith(".of"))
    yield from attributes("compact()", fcapm_dask.compact(store))


def help_rows(text, title):
    """What stands in the two columns under a title of the help."""
    section = re.search(rf"^ *{title}:\n((?:.+\n)+)", text, re.MULTILINE)
    if not section:
        return []
    indent = re.match(" *", section[1])[0]
    rows = re.split(rf"^{indent}(?=\S)", section[1], flags=re.MULTILINE)[1:]
    pairs = (re.split(r"\s{2,}", row, maxsplit=1) for row in rows)
    return [(term, " ".join(about.split())) for term, about in pairs]


def command_line(*command):
    name, text = " ".join(["fcapm", *command]), run_command(*command, "--help").stdout
    yield text.splitlines()[0].removeprefix("Usage: ")
    for term, about in help_rows(text, "Options"):
        flags = re.findall(r"(?:^|, )(--?[a-z-]+)", term)
        value = term.rsplit(flags[-1], 1)[1].strip()
        for flag in flags:
            yield f"{name} {flag} {'takes a value' if value else 'is a switch'}"
        if default := re.search(r"Default: (.*)\.$", about):
            yield f"{name} {flags[-1]} is by default {default[1].replace('- ', '-')}"
        yield from (f"{name} {flags[-1]} takes {word}" for word in re.findall("[a-z]+", value))
    yield from (f"{name} STORE {what}" for what, _ in help_rows(text, "WHAT is one of"))
    for subcommand, _ in help_rows(text, "Commands"):
        yield from command_line(subcommand)


def promises(folder):
    return [*functions_and_classes(), *estimators(), *returned_objects(folder), *command_line()]


def test_no_name_flag_or_default_is_lost_or_changed(tmp_path):
    today = set(promises(tmp_path))
    assert [line for line in NAMES.read_text().splitlines() if line not in today] == []


STUDIES = sorted(PINS.glob("every_key*.toml"))


def test_the_pinned_studies_have_every_pinned_key():
    tables = [table for study in STUDIES for table in tomllib.loads(study.read_text()).values()]
    keys = {key for table in tables if isinstance(table, dict) for key in table}
    keywords = re.findall(r"^fcapm_dask\.run\((\w+) = ", NAMES.read_text(), re.MULTILINE)
    assert keys | {"store"} >= set(keywords) > {"market"}


@pytest.mark.parametrize("joiner", ["_", "-"])
@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.stem)
def test_a_study_file_takes_every_key(study, joiner, tmp_path, fcapm):
    text = study.read_text()
    text = re.sub(r"^\w+", lambda key: key[0].replace("_", joiner), text, flags=re.MULTILINE)
    (tmp_path / "study.toml").write_text(text)
    outcome = fcapm("run", tmp_path / "study.toml")
    assert outcome.exit_code == 0, outcome.stderr
    assert "SIM001" in outcome.stdout


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        earlier = NAMES.read_text().splitlines() if NAMES.exists() else []
        NAMES.write_text("\n".join(dict.fromkeys([*earlier, *promises(Path(scratch))])) + "\n")
