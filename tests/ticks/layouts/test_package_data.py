"""The tables that contributors extend stay whole."""

import re

import pytest

from fcapm_dask.files.dialect import read_package_table
from fcapm_dask.ticks.calendars import calendar_name
from fcapm_dask.ticks.layouts.conditions import CODES
from fcapm_dask.ticks.layouts.names import plain_key


def table(package, name):
    return read_package_table(f"fcapm_dask.{package}.any", f"{name}.toml")


VENDORS, EXCHANGES = table("ticks.layouts", "vendors"), table("ticks", "exchanges")
COLUMNS = table("ticks.layouts", "columns")


def test_each_vendor_and_exchange_says_where_it_was_checked():
    entries = VENDORS | EXCHANGES
    assert [name for name, entry in entries.items() if not entry.get("source")] == ["plain"]


def test_vendors_name_tables_of_codes_that_exist_and_say_their_source():
    used = {name for vendor in VENDORS.values() for name in vendor.get("codes", ())}
    assert used <= CODES.keys()
    assert {name for name in used if not CODES[name].source} <= {"events", "events-or-sides"}
    for codes in CODES.values():
        assert codes.form in ("letters", "list", "bits", "cell")
        assert codes.form != "cell" or all(
            re.compile(c) for group in codes.codes.values() for c in group
        )


@pytest.mark.parametrize(
    "role", ["time", "date", "symbol", "open", "high", "low", "close", "volume"]
)
def test_ten_languages_name_each_column(role):
    assert {"en", "zh", "ja", "ko", "tr", "ru", "de", "fr", "es", "pt"} <= COLUMNS[role].keys()


def test_no_name_stands_for_two_of_a_bars_numbers():
    roles = ("open", "high", "low", "close", "volume", "bid", "ask", "symbol", "time")
    keys = [
        {plain_key(name) for group in COLUMNS[role].values() for name in group} for role in roles
    ]
    assert sum(map(len, keys)) == len(set().union(*keys))


@pytest.mark.filterwarnings("ignore:there is no calendar")
def test_exchanges_have_calendars_and_their_windows_lie_within_an_hour():
    for code, entry in EXCHANGES.items():
        assert calendar_name(code, None) == entry.get("same_as", code)
        for first, last in (entry[key] for key in ("auction", "break_auction") if key in entry):
            assert 0 <= first < last <= 3600
