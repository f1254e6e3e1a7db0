from unittest import mock

import pytest
import typer

from fcapm_dask.cli.commands import app
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.settings.operations import RemoveSettings


def called(fcapm, target, command):
    with mock.patch(f"fcapm_dask.{target}", side_effect=typer.Exit) as function:
        outcome = fcapm(*command.split())
    assert outcome.exit_code == 0, outcome.stderr
    return function.call_args, outcome.stderr


def test_the_lists_of_a_fit_add_up(fcapm):
    lists = "--models pflm --models realized,har --tests linearity --tests stationarity"
    lists += " --factors A,B --factors peers --stocks A --stocks B,C --firms a,b.csv --firms c.csv"
    call, stderr = called(fcapm, "api.fit_periods", f"fit store --market M --market M {lists}")
    settings = call.args[1]
    assert settings.models == ("pflm", "realized", "har") and not stderr
    assert (settings.tests, settings.factors) == (
        ("linearity", "stationarity"),
        ("A", "B", "peers"),
    )
    assert (settings.stocks, settings.firms) == (("A", "B", "C"), ("a,b.csv", "c.csv"))


def test_the_other_commands_lists_add_up(fcapm):
    call, _ = called(fcapm, "api.remove", "remove store --stocks A --stocks B,C")
    assert RemoveSettings.taken_from(call.kwargs).stocks == ("A", "B", "C")
    call, _ = called(fcapm, "api.ingest", "ingest x --columns time=A,symbol=B --columns price=C")
    roles = dict(IngestSettings.taken_from(call.kwargs).columns)
    assert roles == {"time": "A", "symbol": "B", "price": "C"}
    twice = "--models pflm --models realized"
    call, _ = called(fcapm, "analysis.backtest.minimum_variance", f"portfolio s {twice}")
    assert call.kwargs["models"] == ("pflm", "realized")


@pytest.mark.parametrize(
    ("target", "command", "words"),
    [
        ("api.fit_periods", "fit s --market A --market B", "--market takes one value"),
        ("api.report", "report s --out a --out B", "--out takes one value"),
        ("api.ingest", "ingest x --store a --store B", "--store takes one value"),
    ],
)
def test_a_single_value_given_twice_draws_a_warning(fcapm, target, command, words):
    call, stderr = called(fcapm, target, command)
    assert words in stderr and "using the last, B." in stderr and "'B'" in repr(call)


def test_a_role_given_twice_draws_a_warning(fcapm):
    outcome = fcapm("ingest", "absent", "--check", "--columns", "price=A", "--columns", "close=B")
    assert "gives price twice" in outcome.stderr


def test_no_flag_with_a_value_drops_its_repeats_unseen():
    for command in typer.main.get_command(app).commands.values():
        for parameter in command.params:
            if parameter.param_type_name == "option":
                assert parameter.is_flag or parameter.multiple, (command.name, parameter.name)
