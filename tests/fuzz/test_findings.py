"""Inputs that once made a parser hang, abort or fail. The fuzzer itself is not needed here."""

import gzip
import json

import pytest

from fcapm_dask.errors import DataError
from fcapm_dask.files import packing
from fcapm_dask.files.small_tables import read_table
from fcapm_dask.files.values import parse_date
from fcapm_dask.ticks.layouts.names import plain_key
from tests.files.support import read
from tests.files.test_sheet_sizes import archive_of, workbook
from tests.fuzz.targets import ROWS, TARGETS
from tests.ticks.support import load

MANY = 900_000  # a pattern that is quadratic in so many characters never ends
ROW = {"t": 1704207660, "p": 1.5}


@pytest.mark.parametrize("name", TARGETS)
def test_each_target_passes_its_seeds(name, tmp_path):
    target, seeds = TARGETS[name]
    for seed in seeds():
        target(seed, tmp_path)


def test_long_runs_of_one_character(tmp_path):
    assert parse_date.__wrapped__("2" + " " * MANY + "Jan 2024", None) == 19724
    assert plain_key.__wrapped__("a" + " " * MANY + "b" + "（" * MANY) == "ab"
    assert read(tmp_path, ROWS + b"\r" * 60_000 + b"2024-01-02 10:02:05,2\r")["price"][-1] == "2"


def ods(row):
    return archive_of({"content.xml": f"<a><table:table>{row}</table:table></a>"})


def lines(rows):
    return "".join(f"{json.dumps(row)}\n" for row in rows)


REFUSED = {
    "lists and objects in turn": ('[{"A":' * 40 + "1" + "}]" * 40, "nested too deeply"),
    "a deep line far down": (lines([ROW] * 30) + '{"x":' + "[" * 50_000, "nested too deeply"),
    "a key for each row": (lines(ROW | {f"k{n}": 1} for n in range(5000)), "few fields in common"),
    "a number among rows": ('{"columns": ["a"], "data": [[1], 1]}', "one value for each name"),
    "a ragged index": ('{"columns": ["a"], "index": [[], 1], "data": [[1], [2]]}', "does not fit"),
    "a false count of texts": (
        workbook(at="C3", pattern=rb'uniqueCount="\d+', replacement=b'uniqueCount="9000000000'),
        "claims more texts",
    ),
    "a column beyond the last": (
        workbook(at="C3", pattern=b'r="C3"', replacement=b'r="CCCCC3"'),
        "16,384 columns",
    ),
    "a far cell in a sheet of another name": (
        workbook(at="XFD1048576", pattern=rb"(</?)worksheet", replacement=rb"\1a"),
        "30,000,000 cells",
    ),
    "a far cell after a long comment": (
        workbook(at="XFD1048576", pattern=b"(?=<worksheet)", replacement=b"<!--%5000s-->" % b""),
        "30,000,000 cells",
    ),
    "a column of many letters": (
        workbook(at="C3", pattern=b'r="C3"', replacement=b'r="%s3"' % (b"o" * MANY)),
        "no valid place",
    ),
    "a hollow hidden sheet": (workbook(at="XFD1800", hidden=True), "2,000,000 cells"),
    "repeated spaces": (
        ods('<table:table-cell office:value-type="string"><text:s text:c="2000000000"/>'),
        "repeats its cells",
    ),
    "repeated cells": (
        ods(
            '<table:table-row table:number-rows-repeated="1000000">'
            '<table:table-cell table:number-columns-repeated="25" office:value="1"/>'
        ),
        "repeats its cells",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_would_take_all_memory_or_time_is_refused(name, tmp_path):
    content, words = REFUSED[name]
    with pytest.raises(DataError, match=words):
        read(tmp_path, content)


def test_a_packed_workbook_is_unpacked_only_up_to_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "MAX_TABLE_BYTES", 1 << 20)
    with pytest.raises(DataError, match="limit of 1 MB"):
        read(tmp_path, gzip.compress(b"\xd0\xcf\x11\xe0" + bytes(2 << 20)))
    with pytest.raises(DataError, match="limit of 1 MB"):
        read_table(tmp_path / "ticks.csv")


def test_a_side_table_spares_a_field_of_mixed_lists(tmp_path):
    (path := tmp_path / "firms.json").write_text('{"symbol": "A", "tags": [true, {}]}')
    assert read_table(path).to_dicts() == [{"symbol": "A"}]


def test_a_line_break_in_a_name_leaves_the_error_on_one_line(tmp_path):
    with pytest.raises(DataError, match="a b: it holds zero bytes"):
        load(tmp_path, {"t.zip": archive_of({"a\nb": ROWS * 100 + b"\0"})})


def test_brackets_in_text_are_no_nesting_and_levels_by_price_are_no_columns(tmp_path):
    rows = [ROW | {"note": '\\"[' * 20, "bids": {f"{n / 100}": 5}} for n in range(1000)]
    assert list(read(tmp_path, lines(rows))) == ["t", "p", "note", "bids"]
    wide = [{"t": 1704207660, "close": {f"S{n}": 1.5 for n in range(400)}}] * 3
    assert len(read(tmp_path, lines(wide))) == 401
