"""A table of any form, read in batches of cells.

`open_table` looks at the first rows, and `SourceTable.batches` reads all or a part. `join` parses
small text files with one header as one block, since each parse is slow to start.
"""

import io
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import IO

import numpy as np
import polars as pl

from fcapm_dask.array_types import Integers
from fcapm_dask.errors import DataError
from fcapm_dask.files import stata_sas
from fcapm_dask.files.delimited import TextBlock
from fcapm_dask.files.dialect import (
    HEAD_LINES,
    MAX_LINE_BYTES,
    SEPARATORS,
    Header,
    check_width,
    row_keys,
    split_line,
)
from fcapm_dask.files.encodings import FIRST_BLOCK_BYTES, Decoder, blocks, whole_text
from fcapm_dask.files.faults import Blank, Fault, blaming
from fcapm_dask.files.json_lines import parse_lines
from fcapm_dask.files.json_tables import has_record_lines, is_json, parse_documents
from fcapm_dask.files.packing import read_whole
from fcapm_dask.files.signatures import wide_encoding
from fcapm_dask.files.sources import Source, partitions
from fcapm_dask.files.workbooks import sheet_as_csv, sheet_names
from fcapm_dask.locations import is_url

BLOCK_BYTES = 8 << 20
BATCH_CELLS = 2_000_000
SMALL_FILE_BYTES = 4 << 20
_JOINED_BYTES = 64 << 20
_PACKED_TO = 6  # how many times smaller text usually gets
_PACKED = (".gz", ".gzip", ".zip", ".zst", ".zstd", ".bz2", ".xz")
_SAMPLE_ROWS = 2000
_LAST_LINES = 30
_JSON_LINES = "JSON Lines"
_JSON_HEAD_BYTES = 1 << 18

ByteRange = tuple[int, int]
_Content = io.BufferedReader | pl.LazyFrame | stata_sas.DataSet


@dataclass(frozen=True)
class CellBatch:
    frame: pl.DataFrame  # columns are named by their position
    line: Callable[[int], int]
    is_no_row: Callable[[int], bool] = lambda row: False
    last_lines: Sequence[Sequence[str]] = ()  # of each table of text; see `_last_lines`
    tables: Integers | None = None  # the position of each row's table, where several were joined

    def take(self, rows: Integers) -> "CellBatch":
        """Only these rows, which keep their lines."""
        tables = None if self.tables is None else self.tables[rows]
        return CellBatch(self.frame[rows], lambda row: self.line(int(rows[row])), tables=tables)


@dataclass(frozen=True)
class SourceTable:
    source: Source
    form: str  # text, json (in lines), JSON (nested), parquet, feather, Stata, SAS or frame
    description: str
    header: Header
    constants: tuple[tuple[str, str], ...] = ()  # further columns, from a partition's path
    splittable: bool = False  # can be read from any byte
    code_page: str | None = None  # where the first lines are not UTF-8
    joinable: bool = False  # text whose header, if any, is just its first line

    @property
    def names(self) -> list[str]:
        return [*self.header.names, *(name for name, _ in self.constants)]

    def batches(
        self, wanted: Sequence[int], floats: Collection[int] = (), part: ByteRange | None = None
    ) -> Iterator[CellBatch]:
        positions = sorted({index for index in wanted if index < len(self.header.names)})
        with _opened(self.source) as (content, _):
            if isinstance(content, pl.LazyFrame):
                yield from self._from_frames(_slices(content, positions), positions)
            elif isinstance(content, stata_sas.DataSet):
                chunks = content.chunks(BATCH_CELLS // len(self.header.names), positions)
                yield from self._from_frames(chunks, positions)
            elif part is None:
                lines = blocks(content, BLOCK_BYTES, Decoder(expected=self.code_page))
                yield from self._from_text(lines, positions, floats, True)
            else:  # the lines that start within it
                end, start = (_next_line(content, position) for position in reversed(part))
                lines = blocks(content, BLOCK_BYTES, Decoder(page=self.code_page), end - start)
                yield from self._from_text(lines, positions, floats, start == 0)

    def lines_before(self, part: ByteRange) -> int:
        """Lines in a part count from its start; only a message needs more."""
        with self.source.unpacked() as (stream, _):
            start = _next_line(stream, part[0])
            stream.seek(0)
            lines = blocks(stream, BLOCK_BYTES, Decoder(page=self.code_page), start)
            return sum(block.count(b"\n") for block in lines)

    def _from_frames(
        self, frames: Iterable[pl.DataFrame], wanted: Sequence[int]
    ) -> Iterator[CellBatch]:
        line = 1
        for frame in frames:
            names = dict(zip(frame.columns, map(str, wanted), strict=True))
            yield CellBatch(self._with_constants(frame.rename(names)), line.__add__)
            line += frame.height

    def _from_text(
        self, lines: Iterator[bytes], wanted: list[int], floats: Collection[int], at_top: bool
    ) -> Iterator[CellBatch]:
        line, skip = 1, self.header.skip if at_top else 0
        for data in lines:
            if skip:
                *skipped, data = data.split(b"\n", skip)
                line, skip = line + len(skipped), skip - len(skipped)
            if skip or not data:
                continue
            if self.form == "json":
                frame = parse_lines(data, line)
                absent = pl.lit(None, pl.String)
                names = [(str(index), self.header.names[index]) for index in wanted]
                columns = {i: frame.get_column(name, default=absent) for i, name in names}
                yield CellBatch(self._with_constants(frame.select(**columns)), line.__add__)
                line += data.count(b"\n")
            else:
                block = TextBlock(data, line, self.header, wanted, floats)
                frame = self._with_constants(block.frame)
                yield CellBatch(frame, block.line, block.is_no_row, [_last_lines(data)])
                line += block.line_count

    def _with_constants(self, frame: pl.DataFrame) -> pl.DataFrame:
        numbered = enumerate(self.constants, len(self.header.names))
        columns = {str(index): pl.lit(value) for index, (_, value) in numbered}
        return frame.with_columns(**columns) if columns else frame


def open_table(
    source: Source, find_header: Callable[[str], Header], known: Collection[str] = frozenset()
) -> tuple[SourceTable, CellBatch | None, bool]:
    """The table, its first rows if it has any, and whether those are all.

    `find_header` is given the first lines of delimited text, since it knows what names to expect.
    `known` are the keys of those names, by which a legacy code page is recognised.
    """
    with _opened(source) as (content, kinds):
        if isinstance(content, pl.LazyFrame):
            check_width(len(content.collect_schema()))
            return _typed_table(source, kinds, content.head(_SAMPLE_ROWS).collect())
        if isinstance(content, stata_sas.DataSet):
            return _typed_table(source, kinds, next(content.chunks(_SAMPLE_ROWS)))
        start, decoder = content.peek(), Decoder(known)
        data, lines, whole = b"", blocks(content, FIRST_BLOCK_BYTES, decoder), True
        for block in lines:
            if (data.count(b"\n") > HEAD_LINES and data.strip()) or len(data) > BLOCK_BYTES:
                whole = False
                break
            data += block
    if whole and not data.decode().strip():
        raise Blank
    if kinds[-1] == _JSON_LINES:
        table = _table(source, "json", kinds, Header(tuple(parse_lines(data, 1).columns)))
    else:
        header = find_header(data.decode())
        what = f"text with {SEPARATORS.get(header.separator, header.separator)}"
        table = _table(source, "text", [what if k == "text" else k for k in kinds], header)
    plain = kinds in (["text"], [_JSON_LINES]) and not source.location.startswith("http")
    table = replace(
        table,
        splittable=plain and not wide_encoding(start) and start.count(b"\n") > 1,
        code_page=None if decoder.page == "utf-8" else decoder.page,
        joinable=kinds[-1] == "text" and _is_first_line(table.header) and not wide_encoding(start),
    )
    everything = list(range(len(table.header.names)))
    return table, next(table._from_text(iter([data]), everything, (), True), None), whole


def first_lines(source: Source) -> tuple[bytes, bytes] | None:
    """The first two lines of delimited text, undecoded and without their line ends.

    None for any other form, for UTF-16 and UTF-32, and for a source that cannot be read.
    """
    if source.top or source.frame is not None:
        return source.top
    with suppress(DataError), blaming(source.name), source.unpacked() as (stream, kinds):
        if kinds[-1] != "text" or wide_encoding(start := stream.peek()) or is_json(start):
            return None
        data = b""
        while len(data) <= 2 * MAX_LINE_BYTES:
            data += (more := stream.read(max(len(data), 512)))
            if len(lines := data.splitlines()) > 2 or not more:
                return (lines[0], lines[1]) if lines[1:] else None
    return None


def text_bytes(source: Source) -> int:
    """About how long a source's text is."""
    size = source.entry.size if source.entry else source.size
    return size * _PACKED_TO if source.path.lower().endswith(_PACKED) else size


def join(
    tables: Sequence[SourceTable], wanted: Sequence[int], floats: Collection[int]
) -> CellBatch:
    """A fault says nothing of whose it is: read each table by itself to learn that."""
    header, texts, tails, room = tables[0].header, [], [], _JOINED_BYTES
    for table in tables:
        text = _body(table)
        tails.append(tail := _last_lines(text))
        cut_short = tail and len(split_line(tail[-1], header.separator)) < len(header.names)
        if cut_short or (room := room - len(text)) < 0:
            raise Fault("it cannot be read with others")
        texts.append(text + b"\n" if tail else text)
    positions = sorted({index for index in wanted if index < len(header.names)})
    block = TextBlock(b"".join(texts), 0, header, positions, floats)
    lines = [np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")) for text in texts]
    owners = np.repeat(np.arange(len(tables)), lines)[block.kept_lines]
    constants = {
        str(len(header.names) + index): pl.Series([t.constants[index][1] for t in tables])[owners]
        for index in range(len(tables[0].constants))
    }
    frame = block.frame.with_columns(**constants)
    return CellBatch(frame, block.line, block.is_no_row, tails, owners)


def _last_lines(text: bytes) -> list[str]:
    """Those of text that stops without a line end, and else none."""
    if not text or text.endswith(b"\n"):
        return []
    return [line.decode() for line in text.rsplit(b"\n", _LAST_LINES)[-_LAST_LINES:]]


def _is_first_line(header: Header) -> bool:
    """Whether the rows begin at the top, or below their names and nothing else."""
    return not header.skip or (header.skip == 1 and row_keys([*header.names]) in header.above)


def _typed_table(
    source: Source, kinds: list[str], first_rows: pl.DataFrame
) -> tuple[SourceTable, CellBatch | None, bool]:
    check_width(first_rows.width)
    table = _table(source, kinds[-1], kinds, Header(tuple(first_rows.columns)))
    sample = next(table._from_frames([first_rows], range(first_rows.width)))
    return table, sample if first_rows.height else None, first_rows.height < _SAMPLE_ROWS


def _table(source: Source, form: str, kinds: list[str], header: Header) -> SourceTable:
    constants = [pair for pair in partitions(source.path).items() if pair[0] not in header.names]
    return SourceTable(source, form, ", ".join(kinds), header, tuple(constants))


def _slices(frame: pl.LazyFrame, wanted: list[int]) -> Iterator[pl.DataFrame]:
    height, step = frame.select(pl.len()).collect().item(), max(BATCH_CELLS // len(wanted), 1)
    for first in range(0, height, step):
        yield frame.select(map(pl.nth, wanted)).slice(first, step).collect()


def _next_line(stream: IO[bytes], position: int) -> int:
    """Move to the first line that starts at or after a position."""
    stream.seek(max(position - 1, 0))
    if position:
        stream.readline()
    return stream.tell()


def _body(table: SourceTable) -> bytes:
    with table.source.unpacked() as (stream, _):
        parts = blocks(stream, BLOCK_BYTES, Decoder(expected=table.code_page))
        text = next(parts, b"")
        if next(parts, None):
            raise Fault("it is too large to be read with others")
    return b"".join(text.split(b"\n", table.header.skip)[table.header.skip :])


@contextmanager
def _opened(source: Source) -> Iterator[tuple[_Content, list[str]]]:
    """The content, and its wrappings from the outside in; the last says what it is."""
    if source.frame is not None:
        yield source.frame.lazy(), ["frame"]
        return
    with ExitStack() as stack:
        stream, kinds = stack.enter_context(source.unpacked())
        if kinds[-1] == "text" and is_json(stream.peek()):
            in_lines = has_record_lines(stream.read(_JSON_HEAD_BYTES))
            stack.close()  # not every stream can go back
            stream, kinds = stack.enter_context(source.unpacked())
            kinds[-1] = _JSON_LINES if in_lines else "JSON"
            yield stream if in_lines else _json_table(stream), kinds
        elif kinds[-1] == "text":
            yield stream, kinds
        elif kinds[-1] == "workbook":
            data = read_whole(stream)
            sheet, *others = [source.sheet] if source.sheet else sheet_names(data)
            if others:
                raise Fault("a workbook of several sheets must be unpacked first")
            yield _buffered(sheet_as_csv(data, sheet)), kinds
        else:
            plain = len(kinds) == 1 and not is_url(source.location)
            path = source.location if plain else stack.enter_context(_local_copy(stream))
            if kinds[-1] in stata_sas.KINDS:
                yield stata_sas.DataSet(stack.enter_context(open(path, "rb")), kinds[-1]), kinds
                return
            # polars panics at a zone such as +05:30, though the stamps themselves are in UTC.
            os.environ.setdefault("POLARS_IGNORE_TIMEZONE_PARSE_ERROR", "1")
            scan = pl.scan_parquet if kinds[-1] == "parquet" else pl.scan_ipc
            yield scan(path, glob=False, hive_partitioning=False), kinds


def _json_table(stream: io.BufferedReader) -> _Content:
    data = read_whole(stream, "split it, or write a record on each line")
    table = parse_documents(whole_text(data))
    return _buffered(table) if isinstance(table, bytes) else table.lazy()


@contextmanager
def _local_copy(stream: io.BufferedReader) -> Iterator[str]:
    """For formats that are read from their end. Windows opens the copy only once it is closed."""
    with tempfile.TemporaryDirectory(prefix="fcapm-", ignore_cleanup_errors=True) as folder:
        with open(path := os.path.join(folder, "copy"), "wb") as copy:
            shutil.copyfileobj(stream, copy, 1 << 20)
        yield path


def _buffered(data: bytes) -> io.BufferedReader:
    return io.BufferedReader(io.BytesIO(data))
