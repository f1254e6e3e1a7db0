"""A spreadsheet's cells as CSV, so that one reader finds the table in both.

fastexcel allocates every cell up to the last one that is filled, and aborts the process if it
cannot. A sheet's stated size may be missing or wrong, so the cells themselves are looked at first.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any
from xml.parsers import expat

import numpy as np
import polars as pl
import xxhash

from fcapm_dask.files.faults import Fault

_MAX_SHEET_CELLS = 30_000_000  # an .xls sheet has room for fewer
_MAX_SPARSE_CELLS = 2_000_000

_READ_BYTES = 1 << 20
_CELL_TAG = re.compile(rb"c(?<=[<:]c)[\s>]")
_REFERENCE = re.compile(rb'c r="([A-Z]{1,3})(\d+)"')
_XLSB_ROW, _XLSB_VALUES = 0, (*range(2, 12), 62)  # types of record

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
    _check_not_sparse(text := pl.DataFrame(load(dtypes="string")))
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
        _check_sheet_sizes(workbook)
        _checked.add(digest)
    return fastexcel.read_excel(workbook)


class _Extent:
    """The rows and columns up to the last filled cell."""

    rows = columns = 0

    def include(self, row: int, column: int) -> None:
        self.rows, self.columns = max(self.rows, row), max(self.columns, column)
        if self.rows * self.columns > _MAX_SHEET_CELLS:
            raise _too_far(
                self.rows, self.columns, f"{_MAX_SHEET_CELLS:,} cells, empty ones included"
            )


def _check_not_sparse(cells: pl.DataFrame) -> None:
    """Within the limit, a stray cell still costs a minute and gigabytes to read as text."""
    if (area := cells.height * cells.width) > _MAX_SPARSE_CELLS:
        used = [column for column in cells if column.null_count() < cells.height]
        rows = np.logical_or.reduce([column.is_not_null().to_numpy() for column in used]).sum()
        if 10 * rows * len(used) < area:
            limit = f"{_MAX_SPARSE_CELLS:,} cells where nearly all rows or columns are empty"
            raise _too_far(cells.height, cells.width, limit)


def _too_far(rows: int, columns: int, limit: str) -> Fault:
    return Fault(
        f"a sheet, perhaps a hidden one, reaches to cell {_letters(columns)}{rows}, and the limit "
        f"is {limit}; delete stray cells far from the table, or save the table as CSV",
        code="stray cell",
    )


def _check_sheet_sizes(workbook: bytes) -> None:
    if not workbook.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(workbook)) as archive:
        for member in archive.infolist():
            with archive.open(member) as part:
                if member.filename == "content.xml":
                    _check_ods(part)
                elif (start := part.read(4096)).startswith(b"\x81\x01\x00"):
                    part.seek(0)
                    _check_xlsb(part)
                elif re.search(rb"<(\w+:)?(work|macro|dialog)sheet\b", start):
                    part.seek(0)
                    if not _is_plainly_small(part):
                        part.seek(0)
                        _check_xlsx(part)


def _blocks(part: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: part.read(_READ_BYTES), b"")


def _is_plainly_small(sheet: IO[bytes]) -> bool:
    """Quicker than parsing: whether all cells, filled or not, name a place within the limit."""
    rows = columns = 0
    rest = b""
    for block in _blocks(sheet):
        tags, mark, rest = (rest + block).rpartition(b">")
        places = _REFERENCE.findall(tags)
        if not mark or len(places) != len(_CELL_TAG.findall(tags + mark)):
            return False
        rows = max([rows, *map(int, {row for _, row in places})])
        columns = max([columns, *(_number(name.decode()) for name in {name for name, _ in places})])
        if rows * columns > _MAX_SHEET_CELLS:
            return False
    return True


def _check_xlsx(sheet: IO[bytes]) -> None:
    """A row or a cell without a place follows the last; a cell that only has a style is free."""
    extent, row, column = _Extent(), 0, 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column
        tag = tag.rpartition(":")[2]
        if tag == "row":
            row, column = int(attributes.get("r", row + 1)), 0
        elif tag == "c":
            place = re.fullmatch(r"([A-Z]+)(\d+)", attributes.get("r", "").upper())
            row, column = (int(place[2]), _number(place[1])) if place else (row, column + 1)
        elif tag in ("v", "is"):
            extent.include(row, column)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.ParseFile(sheet)


def _check_ods(content: IO[bytes]) -> None:
    extent, row, column = _Extent(), 0, 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal extent, row, column
        if tag == "table:table":
            extent, row = _Extent(), 0
        elif tag == "table:table-row":
            row, column = row + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            column += int(attributes.get("table:number-columns-repeated", 1))
            if any(name.startswith(("office:", "table:formula")) for name in attributes):
                extent.include(row, column)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.ParseFile(content)


def _check_xlsb(sheet: IO[bytes]) -> None:
    """Each record is a type, a length and a body, which starts with the row's or column's index."""
    extent, row, stream = _Extent(), 0, io.BufferedReader(sheet)  # type: ignore[type-var]
    while stream.peek(1):
        kind, body = _seven_bit_number(stream), stream.read(_seven_bit_number(stream))
        if kind == _XLSB_ROW:
            row = int.from_bytes(body[:4], "little") + 1
        elif kind in _XLSB_VALUES:
            extent.include(row, int.from_bytes(body[:4], "little") + 1)


def _seven_bit_number(stream: IO[bytes]) -> int:
    number = 0
    for shift in (0, 7, 14, 21):
        byte = int.from_bytes(stream.read(1))
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return number


def _number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _letters(column: int) -> str:
    return _letters((column - 1) // 26) + chr(65 + (column - 1) % 26) if column else ""
