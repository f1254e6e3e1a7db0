"""Bytes to lines of UTF-8, from any encoding and with any line ends."""

import codecs
import io
import re
from collections.abc import Collection, Iterator
from typing import IO

import numpy as np

from fcapm_dask.files.faults import Fault, blaming
from fcapm_dask.files.packing import unpacked
from fcapm_dask.files.signatures import wide_encoding
from fcapm_dask.files.text.code_pages import Decoder
from fcapm_dask.files.text.dialect import MAX_LINE_BYTES
from fcapm_dask.locations import PathLike, absolute, redact

MAX_TABLE_BYTES = 512 << 20
FIRST_BLOCK_BYTES = 1 << 16
_SMALL_FILE_BYTES = 1 << 19


def read_text(path: PathLike) -> str:
    """The whole of a small text file."""
    with blaming(redact(path)), unpacked(absolute(path)) as (stream, _):
        return whole_text(stream)


def whole_text(stream: IO[bytes], known: Collection[str] = frozenset()) -> str:
    """`known` are the keys of likely column names, by which a code page is recognised."""
    data = stream.read(MAX_TABLE_BYTES + 1)
    if len(data) > MAX_TABLE_BYTES:
        raise Fault(f"it is larger than the limit of {MAX_TABLE_BYTES >> 20} MB for a table")
    if wide := wide_encoding(data):
        data = data.decode(wide).encode()
    return _cleaned(data, Decoder(known)).decode()


def blocks(
    stream: io.BufferedReader, block_bytes: int, decoder: Decoder, limit: int | None = None
) -> Iterator[bytes]:
    """Whole lines, about `block_bytes` at a time, from the next `limit` bytes of a stream."""
    wide, rest, done, ended = None, b"", 0, False
    while not ended:
        count = block_bytes if limit is None else min(block_bytes, limit - done)
        data = stream.read(count) if done else _read_first(stream, count)
        if not done and (encoding := wide_encoding(data)):
            wide = codecs.getincrementaldecoder(encoding)()
        done += len(data)
        ended = len(data) < count or done == limit or not stream.peek(1)
        if wide:
            data = wide.decode(data, final=ended).encode()
        # A final \r may be half of \r\n.
        cut = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
        if len(data) - cut + (0 if cut else len(rest)) > MAX_LINE_BYTES:
            raise Fault(f"a line is longer than the limit of {MAX_LINE_BYTES >> 20} MB")
        if ended:  # a last line without a line end stays with those above it
            lines = rest + data
        elif cut:
            lines, rest = b"".join((rest, memoryview(data)[:cut])), data[cut:]
        else:
            lines, rest = b"", rest + data
        if lines:
            yield _cleaned(lines, decoder)


def _read_first(stream: IO[bytes], count: int) -> bytes:
    """A read allocates all that it is asked for, and most files are far smaller than a block."""
    data = stream.read(min(count, _SMALL_FILE_BYTES))
    return data + stream.read(count - len(data)) if len(data) == _SMALL_FILE_BYTES else data


def _cleaned(data: bytes, decoder: Decoder) -> bytes:
    if b"\0" in data:
        raise Fault("it holds zero bytes, so it is damaged or no text file; fetch it again")
    if not data.isascii():
        data = decoder.as_utf8(data)
        data = data.replace(codecs.BOM_UTF8, b"")  # files joined by cat have several
    if b"\r" in data:
        codes = np.frombuffer(data + b" ", np.uint8)
        if (codes[np.flatnonzero(codes == ord("\r")) + 1] == ord("\n")).all():
            data = data.translate(None, b"\r")  # several times quicker than what follows
        else:
            data = re.sub(rb"\r+\n|\r", b"\n", data)
    return data.removesuffix(b"\x1a")
