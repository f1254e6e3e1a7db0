"""Any source as a header and a stream of batches of columns."""

import io
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import IO

import polars as pl

from fcapm_dask.errors import DataError
from fcapm_dask.files.contents import JSON_LINES, opened
from fcapm_dask.files.faults import Blank, blaming
from fcapm_dask.files.formats.json_text import is_json, parse_lines
from fcapm_dask.files.formats.statistical import DataSet
from fcapm_dask.files.packing import unpacked
from fcapm_dask.files.paths import partitions
from fcapm_dask.files.signatures import wide_encoding
from fcapm_dask.files.sources import Source
from fcapm_dask.files.text.code_pages import Decoder
from fcapm_dask.files.text.delimited import Block
from fcapm_dask.files.text.dialect import HEAD_LINES, MAX_LINE_BYTES, SEPARATORS, check_width
from fcapm_dask.files.text.encodings import FIRST_BLOCK_BYTES, blocks
from fcapm_dask.files.text.header import Header, row_keys

BLOCK_BYTES = 8 << 20
BATCH_CELLS = 2_000_000
SAMPLE_ROWS = 2000
LAST_LINES = 30

ByteRange = tuple[int, int]


@dataclass(frozen=True)
class Batch:
    frame: pl.DataFrame  # columns are named by their position
    line: Callable[[int], int]
    is_no_row: Callable[[int], bool] = lambda row: False
    last_lines: Sequence[str] = ()  # of text whose last line has no line end


@dataclass(frozen=True)
class Table:
    source: Source
    form: str  # text, json (in lines), JSON (nested), parquet, feather, Stata, SAS or frame
    description: str
    header: Header
    constants: tuple[tuple[str, str], ...] = ()  # further columns, from a partition's path
    splittable: bool = False  # can be read from any byte
    code_page: str | None = None  # where the first lines are not UTF-8
    first_line: bytes = b""  # as `first_lines` gives it, of text whose header, if any, is just that

    @property
    def names(self) -> list[str]:
        return [*self.header.names, *(name for name, _ in self.constants)]

    def batches(
        self, wanted: Sequence[int], floats: Collection[int] = (), part: ByteRange | None = None
    ) -> Iterator[Batch]:
        own = sorted({index for index in wanted if index < len(self.header.names)})
        with opened(self.source) as (content, _):
            if isinstance(content, pl.LazyFrame):
                yield from map(self._with_constants, _slices(content, own))
            elif isinstance(content, DataSet):
                chunks = content.chunks(BATCH_CELLS // len(self.header.names), own)
                yield from map(self._with_constants, _numbered(chunks, own))
            elif part is None:
                lines = blocks(content, BLOCK_BYTES, Decoder(expected=self.code_page))
                yield from self._from_text(lines, own, floats, True)
            else:
                yield from self._from_part(content, own, floats, part)

    def _from_part(
        self, stream: io.BufferedReader, wanted: list[int], floats: Collection[int], part: ByteRange
    ) -> Iterator[Batch]:
        """The lines that start within a range of bytes."""
        end, start = (_next_line(stream, position) for position in reversed(part))
        lines = blocks(stream, BLOCK_BYTES, Decoder(page=self.code_page), end - start)
        yield from self._from_text(lines, wanted, floats, start == 0)

    def lines_before(self, part: ByteRange) -> int:
        """Lines in a part count from its start; only a message needs more."""
        with unpacked(self.source.location) as (stream, _):
            start = _next_line(stream, part[0])
            stream.seek(0)
            lines = blocks(stream, BLOCK_BYTES, Decoder(page=self.code_page), start)
            return sum(block.count(b"\n") for block in lines)

    def _from_text(
        self, lines: Iterator[bytes], wanted: list[int], floats: Collection[int], at_top: bool
    ) -> Iterator[Batch]:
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
                yield self._with_constants(Batch(frame.select(**columns), line.__add__))
                line += data.count(b"\n")
            else:
                block = Block(data, line, self.header, wanted, floats)
                batch = Batch(block.frame, block.line, block.is_no_row, last_lines(data))
                yield self._with_constants(batch)
                line += block.line_count

    def _with_constants(self, batch: Batch) -> Batch:
        if not self.constants:
            return batch
        first = len(self.header.names)
        columns = {str(first + i): pl.lit(value) for i, (_, value) in enumerate(self.constants)}
        return replace(batch, frame=batch.frame.with_columns(**columns))


def open_table(
    source: Source, find_header: Callable[[str], Header], known: Collection[str] = frozenset()
) -> tuple[Table, Batch | None, bool]:
    """The table, its first rows if it has any, and whether those are all.

    `find_header` is given the first lines of delimited text, since it knows what names to expect.
    `known` are the keys of those names, by which a legacy code page is recognised.
    """
    with opened(source) as (content, kinds):
        if isinstance(content, pl.LazyFrame):
            check_width(len(content.collect_schema()))
            return _typed_table(source, kinds, content.head(SAMPLE_ROWS).collect())
        if isinstance(content, DataSet):
            return _typed_table(source, kinds, next(content.chunks(SAMPLE_ROWS)))
        start, decoder = content.peek(), Decoder(known)
        data, lines, whole = b"", blocks(content, FIRST_BLOCK_BYTES, decoder), True
        for block in lines:
            if (data.count(b"\n") > HEAD_LINES and data.strip()) or len(data) > BLOCK_BYTES:
                whole = False
                break
            data += block
    if whole and not data.decode().strip():
        raise Blank
    if kinds[-1] == JSON_LINES:
        table = _table(source, "json", kinds, Header(tuple(parse_lines(data, 1).columns)))
    else:
        header = find_header(data.decode())
        what = f"text with {SEPARATORS.get(header.separator, header.separator)}"
        table = _table(source, "text", [what if k == "text" else k for k in kinds], header)
        if kinds[-1] == "text" and _is_first_line(header) and not wide_encoding(start):
            lines_seen = start.splitlines()  # a long first line may go on beyond them
            top = lines_seen if lines_seen[1:] else first_lines(source) or lines_seen
            table = replace(table, first_line=top[0])
    plain = kinds in (["text"], [JSON_LINES]) and not source.location.startswith("http")
    table = replace(
        table,
        splittable=plain and not wide_encoding(start) and start.count(b"\n") > 1,
        code_page=None if decoder.page == "utf-8" else decoder.page,
    )
    everything = list(range(len(table.header.names)))
    return table, next(table._from_text(iter([data]), everything, (), True), None), whole


def first_lines(source: Source) -> tuple[bytes, bytes] | None:
    """The first two lines of delimited text, undecoded and without their line ends.

    None for any other form, for UTF-16 and UTF-32, and for a source that cannot be read.
    """
    if source.frame is not None:
        return None
    packed = unpacked(source.location, source.member, source.entry)
    with suppress(DataError), blaming(source.name), packed as (stream, kinds):
        if kinds[-1] != "text" or wide_encoding(start := stream.peek()) or is_json(start):
            return None
        data = b""
        while len(data) <= 2 * MAX_LINE_BYTES:
            data += (more := stream.read(max(len(data), 512)))
            if len(lines := data.splitlines()) > 2 or not more:
                return (lines[0], lines[1]) if lines[1:] else None
    return None


def last_lines(text: bytes) -> list[str]:
    """Those of text that stops without a line end, and else none."""
    if not text or text.endswith(b"\n"):
        return []
    return [line.decode() for line in text.rsplit(b"\n", LAST_LINES)[-LAST_LINES:]]


def _is_first_line(header: Header) -> bool:
    """Whether the rows begin at the top, or below their names and nothing else."""
    return not header.skip or (header.skip == 1 and row_keys([*header.names]) in header.above)


def _typed_table(
    source: Source, kinds: list[str], first_rows: pl.DataFrame
) -> tuple[Table, Batch | None, bool]:
    check_width(first_rows.width)
    table = _table(source, kinds[-1], kinds, Header(tuple(first_rows.columns)))
    sample = table._with_constants(next(_numbered([first_rows], range(first_rows.width))))
    return table, sample if first_rows.height else None, first_rows.height < SAMPLE_ROWS


def _table(source: Source, form: str, kinds: list[str], header: Header) -> Table:
    constants = [pair for pair in partitions(source.path).items() if pair[0] not in header.names]
    return Table(source, form, ", ".join(kinds), header, tuple(constants))


def _slices(frame: pl.LazyFrame, wanted: list[int]) -> Iterator[Batch]:
    height, step = frame.select(pl.len()).collect().item(), max(BATCH_CELLS // len(wanted), 1)
    frame = frame.select(pl.nth(index).alias(str(index)) for index in wanted)
    for first in range(0, height, step):
        yield Batch(frame.slice(first, step).collect(), (first + 1).__add__)


def _numbered(chunks: Iterable[pl.DataFrame], wanted: Sequence[int]) -> Iterator[Batch]:
    first = 1
    for chunk in chunks:
        names = dict(zip(chunk.columns, map(str, wanted), strict=True))
        yield Batch(chunk.rename(names), first.__add__)
        first += chunk.height


def _next_line(stream: IO[bytes], position: int) -> int:
    """Move to the first line that starts at or after a position."""
    stream.seek(max(position - 1, 0))
    if position:
        stream.readline()
    return stream.tell()
