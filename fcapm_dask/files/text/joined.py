"""Small text files with one header, parsed as one block, since each parse is slow to start."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fcapm_dask.array_types import Integers
from fcapm_dask.files.batches import BLOCK_BYTES, Batch, Table, last_lines
from fcapm_dask.files.faults import Fault
from fcapm_dask.files.packing import unpacked
from fcapm_dask.files.sources import Source
from fcapm_dask.files.text.code_pages import Decoder
from fcapm_dask.files.text.delimited import Block
from fcapm_dask.files.text.dialect import split_line
from fcapm_dask.files.text.encodings import blocks

SMALL_FILE_BYTES = 4 << 20
_PACKED_TO = 6  # how many times smaller text usually gets
_PACKED = (".gz", ".gzip", ".zip", ".zst", ".zstd", ".bz2", ".xz")
_MOST_BYTES = 64 << 20


@dataclass(frozen=True)
class Joined:
    batch: Batch
    tables: Integers  # the position of each row's table
    last_lines: Sequence[Sequence[str]]  # for each table


def text_bytes(source: Source) -> int:
    """About how long a source's text is."""
    size = source.entry.size if source.entry else source.size
    return size * _PACKED_TO if source.path.lower().endswith(_PACKED) else size


def join(tables: Sequence[Table], wanted: Sequence[int], floats: Collection[int]) -> Joined:
    """A fault says nothing of whose it is: read each table by itself to learn that."""
    header, texts, tails, room = tables[0].header, [], [], _MOST_BYTES
    for table in tables:
        text = _body(table)
        tails.append(tail := last_lines(text))
        cut_short = tail and len(split_line(tail[-1], header.separator)) < len(header.names)
        if cut_short or (room := room - len(text)) < 0:
            raise Fault("it cannot be read with others")
        texts.append(text + b"\n" if tail else text)
    own = sorted({index for index in wanted if index < len(header.names)})
    block = Block(b"".join(texts), 0, header, own, floats)
    lines = [np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")) for text in texts]
    owners = np.repeat(np.arange(len(tables)), lines)[block.kept_lines]
    constants = {
        str(len(header.names) + index): pl.Series([t.constants[index][1] for t in tables])[owners]
        for index in range(len(tables[0].constants))
    }
    batch = Batch(block.frame.with_columns(**constants), block.line, block.is_no_row)
    return Joined(batch, owners, tails)


def _body(table: Table) -> bytes:
    source = table.source
    with unpacked(source.location, source.member, source.entry) as (stream, _):
        parts = blocks(stream, BLOCK_BYTES, Decoder(expected=table.code_page))
        text = next(parts, b"")
        if next(parts, None):
            raise Fault("it is too large to be read with others")
    return b"".join(text.split(b"\n", table.header.skip)[table.header.skip :])
