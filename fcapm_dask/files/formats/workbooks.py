"""A spreadsheet's cells as CSV, so that one reader finds the table in both."""

from functools import partial
from typing import Any

import polars as pl
import xxhash

from fcapm_dask.files.faults import Fault
from fcapm_dask.files.formats.sheet_sizes import check_not_hollow, check_sheet_sizes

_checked: set[int] = set()  # hashes; one ingest opens a workbook several times


def sheet_names(workbook: bytes) -> list[str]:
    """The visible sheets that are large enough for a table, or else the first."""
    reader = _reader(workbook)
    if not reader.sheet_names:
        raise Fault("the workbook has no sheets; save it again")
    sheets = (reader.load_sheet(n, header_row=None, dtypes="string") for n in reader.sheet_names)
    full = [s.name for s in sheets if s.visible == "visible" and min(s.width, s.height) > 1]
    return full or reader.sheet_names[:1]


def sheet_as_csv(workbook: bytes, sheet: str) -> bytes:
    reader = _reader(workbook)
    load = partial(reader.load_sheet, sheet, header_row=None, skip_rows=0)
    check_not_hollow(text := pl.DataFrame(load(dtypes="string")))
    floats = pl.DataFrame(load(dtypes="float"))
    columns = []
    for cells, numbers in zip(text, floats, strict=True):
        # As text, fastexcel rounds numbers to nine decimals, and puts a date before a time.
        rounded = cells.str.contains(r"^-?\d+\.\d+$") & numbers.is_not_null()
        cells = numbers.cast(pl.String).zip_with(rounded.fill_null(False), cells)
        columns.append(cells.str.replace(r"^1899-12-3[01] ", "").str.replace_all(r"\s+", " "))
    return pl.DataFrame(columns).write_csv(include_header=False).encode()


def _reader(workbook: bytes) -> Any:
    import fastexcel

    if (digest := xxhash.xxh3_128_intdigest(workbook)) not in _checked:
        check_sheet_sizes(workbook)
        _checked.add(digest)
    return fastexcel.read_excel(workbook)
