"""A spreadsheet's cells as CSV, so that one reader finds the table in both.

fastexcel allocates every cell up to the last one that is filled, and aborts the process if it
cannot. A sheet's stated size may be missing or wrong, so the cells themselves are looked at first.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from itertools import chain, pairwise
from typing import IO, Any
from xml.parsers import expat

import numpy as np
import polars as pl
import xxhash

from fcapm_dask.files.faults import Fault

_MAX_SHEET_CELLS = 30_000_000  # an .xls sheet has room for fewer
_MAX_SPARSE_CELLS = 2_000_000
_MAX_SHEET_COLUMNS = 16_384

_READ_BYTES = 1 << 20
_CELL_TAG = re.compile(rb"c(?<=[<:]c)[\s>]")
_REFERENCE = re.compile(rb'c r="([A-Z]{1,3})(\d+)"')
_STRING_COUNT = re.compile(rb"""uniqueCount\s*=\s*["']\+?(\d+)""")  # room is made for so many
_CELL_BYTES, _SPARE_BYTES = 32, 64 << 20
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
    text = pl.DataFrame(load(dtypes="string"))
    if not workbook.startswith(b"PK"):  # the others were measured before
        _check_not_sparse(text.height, text.width, _used_area(text))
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
    """The rows and columns up to the last filled cell, and those that have one."""

    def __init__(self) -> None:
        self.rows = self.columns = 0
        self._used_rows, self._used_columns = dict[int, int](), dict[int, int]()

    def include(self, row: int, column: int, rows: int = 1, columns: int = 1) -> None:
        """For a cell that stands for so many, which end there."""
        self.rows, self.columns = max(self.rows, row), max(self.columns, column)
        self._used_rows[row], self._used_columns[column] = rows, columns
        if self.rows * self.columns > _MAX_SHEET_CELLS:
            limit = f"{_MAX_SHEET_CELLS:,} cells, empty ones included"
            raise _too_far(self.rows, self.columns, limit)
        if column > _MAX_SHEET_COLUMNS:
            raise _too_far(self.rows, self.columns, f"{_MAX_SHEET_COLUMNS:,} columns")

    def finish(self) -> None:
        used = sum(self._used_rows.values()) * sum(self._used_columns.values())
        _check_not_sparse(self.rows, self.columns, used)


def _check_not_sparse(rows: int, columns: int, used: int) -> None:
    """Within the limit, a stray cell still costs a minute and gigabytes."""
    if rows * columns > max(_MAX_SPARSE_CELLS, 10 * used):
        limit = f"{_MAX_SPARSE_CELLS:,} cells where nearly all rows or columns are empty"
        raise _too_far(rows, columns, limit)


def _used_area(cells: pl.DataFrame) -> int:
    used = [column for column in cells if column.null_count() < cells.height]
    rows = np.logical_or.reduce([column.is_not_null().to_numpy() for column in used]).sum()
    return int(rows) * len(used)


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
                elif (count := _STRING_COUNT.search(start)) and int(count[1]) > _MAX_SHEET_CELLS:
                    raise Fault("it claims more texts than a workbook can hold; save it again")
                elif _holds_cells(start, part):
                    part.seek(0)
                    if not _is_plainly_small(part):
                        part.seek(0)
                        _check_xlsx(part)


def _blocks(part: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: part.read(_READ_BYTES), b"")


def _holds_cells(start: bytes, rest: IO[bytes]) -> bool:
    """fastexcel takes cells from any part that has this element, whatever stands before it."""
    pairs = pairwise(chain([b"", start], _blocks(rest)))
    return any(b"sheetData" in before[-9:] + block for before, block in pairs)


def _is_plainly_small(sheet: IO[bytes]) -> bool:
    """Quicker than parsing: whether all cells, filled or not, name a place within the limit."""
    rows = columns = cells = 0
    rest = b""
    for block in _blocks(sheet):
        tags, mark, rest = (rest + block).rpartition(b">")
        places = _REFERENCE.findall(tags)
        if not mark or len(places) != len(_CELL_TAG.findall(tags + mark)):
            return False
        rows = max([rows, *map(int, {row for _, row in places})])
        columns = max([columns, *(_number(name.decode()) for name in {name for name, _ in places})])
        cells += len(places)
        if rows * columns > _MAX_SHEET_CELLS or columns > _MAX_SHEET_COLUMNS:
            return False
    return rows * columns <= max(_MAX_SPARSE_CELLS, 10 * cells)


def _check_xlsx(sheet: IO[bytes]) -> None:
    """A row or a cell without a place follows the last; a cell that only has a style is free."""
    extent, row, column = _Extent(), 0, 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column
        tag = tag.rpartition(":")[2]
        if tag == "row":
            row, column = int(attributes.get("r", row + 1)), 0
        elif tag == "c":
            place = re.fullmatch(r"([A-Z]{1,9})(\d+)", attributes.get("r", "").upper())
            if "r" in attributes and not place:
                raise Fault("a cell has no valid place on its sheet; save the workbook again")
            row, column = (int(place[2]), _number(place[1])) if place else (row, column + 1)
        elif tag in ("v", "is"):
            extent.include(row, column)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.ParseFile(sheet)
    extent.finish()


def _check_ods(content: IO[bytes]) -> None:
    """Rows, cells and spaces may each stand for any number of their like."""
    extent, row, column = _Extent(), 0, 0
    rows = copies = size = 0

    def grow(count: int) -> None:
        nonlocal size
        size += copies * count
        if size > _SPARE_BYTES + 20 * parser.CurrentByteIndex:
            raise Fault("a sheet repeats its cells beyond all measure; save the table as CSV")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal extent, row, column, rows, copies

        def count(name: str) -> int:
            return max(int(attributes.get(name, 1)), 1)

        if tag == "table:table":
            extent.finish()
            extent, row = _Extent(), 0
        elif tag == "table:table-row":
            rows = count("table:number-rows-repeated")
            row, column = row + rows, 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            columns, copies = count("table:number-columns-repeated"), 0
            column += columns
            if any(name.startswith(("office:", "table:formula")) for name in attributes):
                extent.include(row, column, rows, columns)
                copies = max(rows, 1) * columns
                grow(_CELL_BYTES + sum(map(len, attributes.values())))
        elif tag == "text:s":
            grow(count("text:c"))

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.CharacterDataHandler = lambda text: grow(len(text.strip()))
    parser.ParseFile(content)
    extent.finish()


def _check_xlsb(sheet: IO[bytes]) -> None:
    """Each record is a type, a length and a body, which starts with the row's or column's index."""
    extent, row, stream = _Extent(), 0, io.BufferedReader(sheet)  # type: ignore[type-var]
    while stream.peek(1):
        kind, body = _seven_bit_number(stream), stream.read(_seven_bit_number(stream))
        if kind == _XLSB_ROW:
            row = int.from_bytes(body[:4], "little") + 1
        elif kind in _XLSB_VALUES:
            extent.include(row, int.from_bytes(body[:4], "little") + 1)
    extent.finish()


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
