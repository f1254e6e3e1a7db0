"""Bytes to lines of UTF-8, from any encoding and with any line ends."""

import codecs
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from fcapm_dask.files.dialect import MAX_LINE_BYTES, SOURCE_WORDS, key
from fcapm_dask.files.faults import Fault, blaming
from fcapm_dask.files.packing import read_whole, unpacked
from fcapm_dask.files.signatures import wide_encoding
from fcapm_dask.locations import PathLike, absolute, redact

_LATIN_PAGES = ["cp1252", "cp1250"]
_OTHER_PAGES = ["cp1251", "cp932", "gb18030", "cp949", "cp950"]
# Letter counts cannot tell these from the others, but names can.
_PAGES_BY_NAME = ["utf-8", *_LATIN_PAGES, "cp1254", *_OTHER_PAGES, "cp866", "koi8-r"]
_CELL = re.compile(r"[^,;|\t\n\r:：()（）\[\]]+")
_NAMED_BYTES = 1 << 13  # of the lines that are not ASCII; a header stands among the first

FIRST_BLOCK_BYTES = 1 << 16
_SMALL_FILE_BYTES = 1 << 19


@dataclass
class Decoder:
    """Decodes the blocks of one file, all in the code page of the first that is not ASCII."""

    known: Collection[str] = frozenset()  # keys of names that the text is likely to hold
    expected: str | None = None  # taken without a guess, unless the text is UTF-8
    page: str | None = None

    def as_utf8(self, data: bytes) -> bytes:
        # Some Chinese words happen to be valid UTF-8, so a legacy page is never given up.
        if self.page in (None, "utf-8"):
            try:
                data.decode()
            except UnicodeDecodeError:
                self.page = self.page or self.expected or _guess(data, self.known)
            else:
                self.page = self.page if data.isascii() else "utf-8"
                return data
        if self.page == "utf-8":  # with a few stray bytes
            escaped = data.decode(errors="surrogateescape")
            return re.sub("[\udc80-\udcff]", lambda c: chr(ord(c[0]) - 0xDC00), escaped).encode()
        return data.decode(self.page, errors="replace").encode()


def read_text(path: PathLike) -> str:
    """The whole of a small text file."""
    with blaming(redact(path)), unpacked(absolute(path)) as (stream, _):
        return whole_text(read_whole(stream))


def whole_text(data: bytes) -> str:
    if wide := wide_encoding(data):
        data = data.decode(wide).encode()
    return _cleaned(data, Decoder()).decode()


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
        codes = np.frombuffer(data, np.uint8)
        if data[-1:] != b"\r" and ((codes[:-1] == ord("\r")) <= (codes[1:] == ord("\n"))).all():
            data = data.replace(b"\r", b"")  # several times quicker than what follows
        else:
            data = re.sub(rb"(?<!\r)\r++\n", b"\n", data).replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")


def _guess(data: bytes, known: Collection[str]) -> str:
    """The page with the most known names; else Western, unless another reads clearly better."""
    sample = b"\n".join([line for line in data.splitlines() if not line.isascii()][:500])
    names = {page: _known_names(sample[:_NAMED_BYTES], page, known) for page in _PAGES_BY_NAME}
    if most := max(names.values()):
        pages = [page for page, count in names.items() if count == most]
        return pages[0] if len(pages) == 1 or pages[0] == "utf-8" else _likeliest(sample, pages)
    as_utf8 = sample.decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", as_utf8)) > 2 * as_utf8.count("\ufffd"):
        return "utf-8"
    # Accents stand among ASCII letters; other scripts come in runs.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    latin = 2 * in_runs < len(re.findall(rb"[\x80-\xff]", sample))
    return _likeliest(sample, _LATIN_PAGES if latin else _OTHER_PAGES, "cp1252")


def _known_names(sample: bytes, page: str, known: Collection[str]) -> int:
    cells = set(_CELL.findall(sample.decode(page, errors="replace")))
    names = cells | {word for cell in cells for word in cell.split()}
    # `Price €` has the key of `Price` in any page that reads the sign as another sign.
    non_ascii = (n for n in names if "\ufffd" not in n and re.search(r"[^\W\d\0-\x7f]", n))
    return sum(name in known or name in SOURCE_WORDS for name in set(map(key, non_ascii)))


def _likeliest(sample: bytes, pages: list[str], otherwise: str | None = None) -> str:
    from charset_normalizer import from_bytes

    matches = list(from_bytes(sample, cp_isolation=pages))
    if not matches:
        return otherwise or pages[0]
    western = [match for match in matches if "cp1252" in match.could_be_from_charset]
    close = western and western[0].chaos <= matches[0].chaos + 0.05
    return "cp1252" if close else matches[0].encoding
