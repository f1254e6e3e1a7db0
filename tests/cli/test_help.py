"""The help, and the way to it from a mistaken call."""

import re

import pytest

from fcapm_dask.reporting.export.long_tables import KINDS
from fcapm_dask.reporting.export.zarr_group import GROUPS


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


def test_the_help_of_export_lists_all_that_can_be_exported(fcapm):
    listed = fcapm("export", "--help").stdout.partition("WHAT is one of:")[2]
    assert sorted(re.findall(r"^ +(\S+)  ", listed, re.M)) == sorted(["prices", *GROUPS, *KINDS])
