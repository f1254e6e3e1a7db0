"""Our own parsers as functions of bytes, each with made-up inputs to start from.

A target returns, or raises on a finding. A refusal in one line is no finding.
"""

import bz2
import gzip
import io
import json
import lzma
import re
import warnings
import zipfile
from contextlib import contextmanager
from pathlib import Path

import polars as pl
import zstandard

from fcapm_dask.errors import DataError
from fcapm_dask.files.faults import blaming
from fcapm_dask.files.small_tables import read_table
from fcapm_dask.files.sources import identify
from fcapm_dask.files.values import (
    decimal_evidence,
    decimal_mark,
    is_mostly_numbers,
    parse_date,
    parse_numbers,
    possible_orders,
)
from fcapm_dask.ticks.stamps import parsing, recognition
from fcapm_dask.ticks.stamps.clock import Clock
from tests.files.support import cells_of, source_of, table_of
from tests.files.test_sheet_sizes import ODS, XLSB, archive_of, workbook
from tests.ticks.support import zipped

CASES = Path(__file__).parent.parent / "cases"
# The readers turn any exception into "it may be damaged". These kinds show a fault of ours.
OUR_FAULTS = {
    *("AssertionError", "AttributeError", "IndexError", "KeyError", "OverflowError"),
    *("PanicException", "RecursionError", "StopIteration", "TypeError", "ZeroDivisionError"),
}
STRETCH, STRETCHED_BYTES = b"\xfe~", 200_000
PART = b"\n--part--\n"
ROWS = b"time,price\n2024-01-02 10:01:05,1.5\n"
BOOK = zipfile.ZipFile(io.BytesIO(workbook(at="C3")))
BOOK_PARTS = ("xl/worksheets/sheet1.xml", "xl/sharedStrings.xml", "xl/workbook.xml")


def stretched(data):
    """The byte before a STRETCH is repeated, so that short inputs can show slow patterns."""
    before, mark, after = data.partition(STRETCH)
    return before + before[-1:] * STRETCHED_BYTES + after if mark else data


@contextmanager
def refusable(faults=OUR_FAULTS):
    try:
        with warnings.catch_warnings(action="ignore"), blaming("input"):
            yield
    except DataError as error:
        assert error.code not in faults, error
        assert "\n" not in str(error), error


def read_file(data, folder, faults=OUR_FAULTS):
    """As prices, and as a side table."""
    source = source_of(folder, data, "input")
    with refusable(faults):
        for part in identify(source)[0]:
            table = table_of(part)
            if table.names and next(table.batches(range(len(table.names))), None):
                cells_of(table)
    with refusable(faults):
        read_table(source.location, ["symbol", "date"])


def text(data, folder):
    read_file(stretched(data), folder)


def date_cells(data, folder):
    cells = stretched(data).decode(errors="replace").split("\n")[:8]
    for order in possible_orders(cells)[0]:
        for cell in cells:
            parse_date.__wrapped__(cell, order)
    parse_date.cache_clear()
    column = pl.Series(cells)
    with refusable():
        recognition.holds_stamps(column), recognition.holds_dates_only(column)
        recognition.date_texts(column)
        clock = Clock("America/New_York", None, recognition.time_of_day_unit(column), "2024-01-02")
        assert len(parsing.read_stamps(column, None, clock)) == len(cells)


def number_cells(data, folder):
    column = pl.Series(stretched(data).decode(errors="replace").split("\n"))
    is_mostly_numbers(column)
    with refusable():
        decimal_mark(decimal_evidence(column), ";", "")
    for mark in ("point", "comma"):
        values, wrong = parse_numbers(column, mark)
        assert len(values) == len(column) and (wrong is None or values[wrong] is None)


def workbook_parts(data, folder):
    """The input is a workbook's parts, since a changed zip would only fail its checksum."""
    if data.startswith(XLSB[:3]):
        parts = {"xl/workbook.bin": b"", "xl/worksheets/sheet1.bin": data}
    elif b"table:" in data:
        kind = b"application/vnd.oasis.opendocument.spreadsheet"
        parts = {"mimetype": kind, "META-INF/manifest.xml": b"<a/>", "content.xml": data}
    else:
        parts = {name: BOOK.read(name) for name in BOOK.namelist()}
        parts |= dict(zip(BOOK_PARTS, data.split(PART), strict=False))
    read_file(archive_of(parts), folder, OUR_FAULTS - {"PanicException"})


def archive(data, folder):
    read_file(data, folder, OUR_FAULTS - {"OverflowError"})


def _cases(*patterns):
    paths = sorted(path for pattern in patterns for path in CASES.glob(f"*/{pattern}"))
    return [path.read_bytes() for path in paths]


def text_seeds():
    heads = [b"".join(data.splitlines(True)[:5]) for data in _cases("*.csv", "*.txt")]
    forms = [ROWS.decode().encode("utf-16"), b'sep=;\n"a";"b"\n"1,5";"x ""y"""\n(1 rows)\n']
    return [*heads, *forms, ROWS + b"a " + STRETCH + b",1\n"]


def json_seeds():
    row = {"t": "2024-01-02T15:01:00Z", "p": 1.5, "c": ["@"], "levels": [{"bid_px": 1}]}
    documents = [
        {"trades": {"AAA": [row, row]}, "meta": {"timezone": "UTC"}},
        {"columns": ["a", "b"], "index": [1704207660, 1704207720], "data": [[1, 2], [3, 4]]},
        {"close": {"1704207660000": 1.5}, "volume": {"1704207660000": 2}},
        {"chart": [{"timestamp": [1704207660], "quote": [{"close": [1.5]}]}], "error": None},
        [{"A": [{"B": {"0": [[row]]}}]}],
        [[1704207660000, "1.5", 2], [1704207720000, "1.6", 3]],
    ]
    lines = f"{json.dumps(row)}\n".encode() * 3
    cases = [re.sub(rb"\s\s+", b"", data) for data in _cases("*.json")]
    return [*(json.dumps(document).encode() for document in documents), lines, *cases]


def date_seeds():
    stamps = (
        "2024-01-02T15:01:00.5+05:30|1/2/24 3:04 PM EST|02.01.2024 9:5:7|Tue, 2nd Jan 2024|45293.5|"
        "20240102093000|1704207660000|0 days 09:30:00|2024年1月2日 9时30分|"
        "24-01-16\n24-01-17|093000"
    )
    return [*stamps.encode().split(b"|"), b"2 " + STRETCH + b"Jan 2024"]


def number_seeds():
    cells = "1,140.25|1.140,25\n1 140,25|($1,140.25)|−1e5 EUR|1'000\n#N/A|12,34,567.8%|1.140"
    return [*cells.encode().split(b"|"), b"1" + STRETCH]


def workbook_seeds():
    rows = ODS.replace("1048575", "2").replace("16383", "2")
    sheet = rows.replace("<table:table>", '<table:table table:name="a">').encode()
    return [BOOK.read(BOOK_PARTS[0]), PART.join(map(BOOK.read, BOOK_PARTS)), sheet, XLSB]


def archive_seeds():
    packers = (gzip.compress, bz2.compress, lzma.compress, zstandard.compress, zipped)
    nested = [zipped(gzip.compress(ROWS)), zipped(zipped(ROWS)), gzip.compress(zipped(ROWS))]
    several = [zipped(ROWS, "a.csv", "b/README"), archive_of({"a.csv": ROWS, "b.csv": ROWS})]
    return [*(pack(ROWS) for pack in packers), *nested, *several]


TARGETS = {
    "text": (text, text_seeds),
    "json": (text, json_seeds),
    "dates": (date_cells, date_seeds),
    "numbers": (number_cells, number_seeds),
    "workbooks": (workbook_parts, workbook_seeds),
    "archives": (archive, archive_seeds),
}
