"""Bytes to lines of UTF-8, from any encoding and with any line ends."""

import codecs
from collections.abc import Iterator
from typing import IO

from fcapm_dask.locations import PathLike, absolute, redact
from fcapm_dask.ticks.containers import unpacked
from fcapm_dask.ticks.faults import Fault, blaming

MAX_LINE_BYTES = 1 << 20
MAX_TABLE_BYTES = 512 << 20
FIRST_BLOCK_BYTES = 1 << 17

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5", "mac_roman"]


def read_text(path: PathLike) -> str:
    """The whole of a small text file."""
    with blaming(redact(path)), unpacked(absolute(path)) as (stream, _):
        return whole_text(stream)


def whole_text(stream: IO[bytes]) -> str:
    data = stream.read(MAX_TABLE_BYTES + 1)
    if len(data) > MAX_TABLE_BYTES:
        raise Fault(f"it is larger than the limit of {MAX_TABLE_BYTES >> 20} MB for a table")
    if wide := wide_encoding(data):
        data = data.decode(wide).encode()
    return _cleaned(data).decode()


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zeros in ASCII characters."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2], start[1:200:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def blocks(stream: IO[bytes], block_bytes: int, limit: int | None = None) -> Iterator[bytes]:
    """Whole lines, about `block_bytes` at a time, from the next `limit` bytes of a stream."""
    decoder, rest, done = None, b"", 0
    while data := stream.read(block_bytes if limit is None else min(block_bytes, limit - done)):
        if not done and (wide := wide_encoding(data)):
            decoder = codecs.getincrementaldecoder(wide)()
        done += len(data)
        if decoder:
            data = decoder.decode(data).encode()
        # A final \r may be half of \r\n.
        cut = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
        if cut:
            yield _cleaned(b"".join((rest, memoryview(data)[:cut])))
        rest = data[cut:] if cut else rest + data
        if len(rest) > MAX_LINE_BYTES:
            raise Fault(f"a line is longer than the limit of {MAX_LINE_BYTES >> 20} MB")
    if decoder:
        decoder.decode(b"", final=True)
    if rest:
        yield _cleaned(rest)


def _cleaned(data: bytes) -> bytes:
    if b"\0" in data:
        raise Fault("it holds zero bytes, so it is damaged or no text file; fetch it again")
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            data = data.decode(_code_page(data), errors="replace").encode()
        data = data.replace(codecs.BOM_UTF8, b"")  # files joined by cat have several
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")


def _code_page(data: bytes) -> str:
    """Western Windows, unless the text reads clearly better in another code page."""
    from charset_normalizer import from_bytes

    lines = [line for line in data.splitlines() if not line.isascii()]
    matches = list(from_bytes(b"\n".join(lines[:500]), cp_isolation=_CODE_PAGES))
    for match in matches:
        if "cp1252" in match.could_be_from_charset and match.chaos <= matches[0].chaos + 0.05:
            return "cp1252"
    return matches[0].encoding if matches else "cp1252"
