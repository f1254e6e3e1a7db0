"""The help, and the way to it from a mistaken call."""

import re

import pytest
import typer

from fcapm_dask.cli.commands import app
from fcapm_dask.reporting.export import GROUPS, KINDS, OF_THE_RECORD, OF_THE_STORE


@pytest.mark.parametrize(
    ("arguments", "help_command"),
    [
        ("fit", "fcapm fit --help"),
        ("fit store --market", "fcapm fit --help"),
        ("ingest ticks --stor store", "fcapm ingest --help"),
        ("fitt store", "fcapm --help"),
        ("--market MKT fit", "fcapm --help"),
    ],
)
def test_a_mistaken_call_names_its_own_help(fcapm, arguments, help_command):
    outcome = fcapm(*arguments.split())
    assert outcome.exit_code == 2 and outcome.stderr.endswith(f" See {help_command}.\n")


@pytest.mark.parametrize(
    "usage",
    [
        "demo [DIR] [OPTIONS]",
        "ingest [INPUT...] --store STORE [OPTIONS]",
        "fit STORE --market SYMBOL [OPTIONS]",
        "export STORE WHAT --out FILE [OPTIONS]",
    ],
)
def test_the_usage_is_written_as_one_types_it(fcapm, usage):
    assert fcapm(usage.split()[0], "--help").stdout.startswith(f"Usage: fcapm {usage}\n")


def test_no_help_shows_a_python_type_or_a_cut_sentence(fcapm):
    for command in typer.main.get_command(app).commands:
        assert not re.search(r"[{<]\w", fcapm(command, "--help").stdout), command
    assert "..." not in fcapm("--help").stdout.partition("Commands:")[2]


def test_the_help_of_export_lists_all_that_can_be_exported(fcapm):
    listed = fcapm("export", "--help").stdout.partition("WHAT is one of:")[2]
    known = [*OF_THE_STORE, *OF_THE_RECORD, *GROUPS, *KINDS]
    assert sorted(re.findall(r"^ +(\S+)  ", listed, re.M)) == sorted(known)
