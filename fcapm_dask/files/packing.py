"""Opening a file by what its first bytes say, whatever its name, and fingerprinting it.

A zip's small members are read straight from their offsets. `zipfile` would parse the whole
directory again in each task, which makes an ingest of 12,000 members take half as long again.
"""

import bz2
import gzip
import io
import lzma
import re
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, NamedTuple

import xxhash

from fcapm_dask.errors import DataError
from fcapm_dask.files.faults import Fault, blaming
from fcapm_dask.files.signatures import START_BYTES, kind_of
from fcapm_dask.locations import PathLike, absolute, filesystem, is_url, redact
from fcapm_dask.settings.models import NamedFrame

MAX_TABLE_BYTES = 512 << 20
_SMALL_BYTES = 4 << 20

_LOCAL_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and an extra field
_ENCRYPTED = 1

_MAX_NESTING = 4
_BUFFER_BYTES = 1 << 13  # a look at the first bytes unpacks so many
_ZSTD_BYTES = 1 << 12  # at a time, since they may unpack to 32,768 times as many

_CLUTTER_NAMES = (
    *("readme", "license", "licence", "copying", "changelog", "thumbs.db", "desktop.ini"),
    *("manifest.", "metadata.json", "condition.json", "symbology.", "_success"),
)
_CLUTTER_ENDINGS = (
    *(".md", ".rst", ".pdf", ".html", ".docx", ".png", ".jpg", ".py", ".ipynb", ".toml", ".log"),
    *(".crc", ".checksum", ".md5", ".sha256", "_metadata", "readme.txt"),
)


class ZipEntry(NamedTuple):
    name: str
    offset: int
    packed_size: int
    size: int
    crc: int
    deflated: bool


def small_entry(info: zipfile.ZipInfo) -> ZipEntry | None:
    """None for a member that is large, or packed in a rare way."""
    deflated = info.compress_type == zipfile.ZIP_DEFLATED
    usual = deflated or info.compress_type == zipfile.ZIP_STORED
    sizes = info.compress_size, info.file_size
    if not usual or info.flag_bits & _ENCRYPTED or max(sizes) > _SMALL_BYTES:
        return None
    return ZipEntry(info.filename, info.header_offset, *sizes, info.CRC, deflated)


class _ZipMember(io.RawIOBase):
    """Unpacks no more than is read, and checks the sum on reaching the end."""

    def __init__(self, archive: IO[bytes], entry: ZipEntry) -> None:
        archive.seek(entry.offset)
        skipped = sum(_LOCAL_HEADER.unpack(archive.read(_LOCAL_HEADER.size)))
        archive.seek(skipped, io.SEEK_CUR)
        self._packed = archive.read(entry.packed_size)
        self._inflater = zlib.decompressobj(-zlib.MAX_WBITS) if entry.deflated else None
        self._entry, self._done, self._crc = entry, 0, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not (count := min(len(buffer), self._entry.size - self._done)):
            return 0
        if self._inflater:
            data = self._inflater.decompress(self._packed, count)
            self._packed = self._inflater.unconsumed_tail
        else:
            data = self._packed[self._done : self._done + count]
        self._done, self._crc = self._done + count, zlib.crc32(data, self._crc)
        if len(data) < count or (self._done == self._entry.size and self._crc != self._entry.crc):
            raise Fault("its checksum is wrong, so the zip is damaged or cut off; fetch it again")
        buffer[:count] = data
        return count


class _Zstd(io.RawIOBase):
    """zstandard's own reader takes a cut-off file for a short one."""

    def __init__(self, packed: IO[bytes]) -> None:
        self._packed = packed
        self._frame: Any = None
        self._ready = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        import zstandard

        while not self._ready:
            finished = self._frame is None or self._frame.eof
            left = self._frame.unused_data if self._frame and finished else b""
            if not (data := left or self._packed.read(_ZSTD_BYTES)):
                if finished:
                    return 0
                raise EOFError("the compressed data end too soon")
            if finished:
                self._frame = zstandard.ZstdDecompressor().decompressobj()
            self._ready = memoryview(self._frame.decompress(data))
        count = min(len(buffer), len(self._ready))
        buffer[:count], self._ready = self._ready[:count], self._ready[count:]
        return count


_UNPACKERS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open, "zstd": _Zstd}


def open_raw(location: str, size: int = 0, download: bytes | None = None) -> IO[bytes]:
    """A remote file whose `size` is known to be small is fetched whole, which saves a request."""
    if download is not None:
        return io.BytesIO(download)
    if not is_url(location):
        return open(location, "rb")
    try:
        system, path = filesystem(location)
    except DataError as error:  # a URL that cannot be used is that file's fault
        error.source = redact(location)
        raise
    if 0 < size <= _SMALL_BYTES:  # without a start, s3fs would ask for the size
        return io.BytesIO(system.cat_file(path, start=0))
    return system.open(path, "rb")


def read_whole(stream: IO[bytes], remedy: str = "split it") -> bytes:
    """For a format that cannot be read in parts. A small archive may unpack to any size."""
    whole = io.BytesIO()
    while block := stream.read(1 << 20):
        whole.write(block)
        if whole.tell() > MAX_TABLE_BYTES:
            limit = f"the limit of {MAX_TABLE_BYTES >> 20} MB for a table that is read whole"
            raise Fault(f"it is larger than {limit}; {remedy}")
    return whole.getvalue()


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return not {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}.isdisjoint(archive.namelist())


def is_clutter(path: str) -> bool:
    """What lies beside the data in downloads: notes, checksums, hidden and temporary files."""
    *folders, name = path.lower().split("/")
    # Refinitiv's indices start with a dot, so .SPX.csv is data.
    index = path.rpartition("/")[2][1:2].isupper() and ".csv" in name
    return (
        any(folder.startswith((".", "__macosx")) for folder in folders)
        or (name.startswith((".", "~$")) and not index)
        or name.startswith(_CLUTTER_NAMES)
        or name.endswith(_CLUTTER_ENDINGS)
        or bool(re.search(r"_\d+_orderbook_\d+\.", name))  # LOBSTER's, which has no times
    )


@contextmanager
def unpacked(
    location: str,
    member: str | None = None,
    entry: ZipEntry | None = None,
    size: int = 0,
    download: bytes | None = None,
) -> Iterator[tuple[io.BufferedReader, list[str]]]:
    """The content, and its wrappings from the outside in; the last says what the content is.

    That is text, parquet, feather, workbook, Stata or SAS. A zip must hold one file, or `member`
    name one; its `entry` spares reading the zip's directory.
    """
    with ExitStack() as stack:
        stream: Any = stack.enter_context(open_raw(location, 0 if member else size, download))
        kinds: list[str] = []
        name = location
        if entry and entry.name == member:
            stream, kinds, name, member = _ZipMember(stream, entry), ["zip"], entry.name, None
        while len(kinds) < _MAX_NESTING:
            if not hasattr(stream, "peek") or kinds:
                stream = io.BufferedReader(stream, _BUFFER_BYTES)
            kinds.append(kind_of(stream.peek(START_BYTES), name))
            if kinds[-1] in _UNPACKERS:
                stream = _UNPACKERS[kinds[-1]](stream)
                continue
            if kinds[-1] == "zip":
                if len(kinds) == 2 and entry:  # a zip is read from its end
                    stream = io.BufferedReader(io.BytesIO(stream.read()))
                archive = stack.enter_context(zipfile.ZipFile(stream))
                if not is_workbook(archive):
                    name, member = member or _only_file(archive), None
                    stream = stack.enter_context(archive.open(name))
                    continue
                kinds[-1] = "workbook"
                stream.seek(0)
            yield stream, kinds
            return
    raise Fault(f"it is packed more than {_MAX_NESTING - 1} times over; unpack it first")


def _only_file(archive: zipfile.ZipFile) -> str:
    names = [name for name in archive.namelist() if not (name.endswith("/") or is_clutter(name))]
    if len(names) != 1:
        raise Fault(
            f"this zip holds {len(names)} files where one was expected; unpack it first",
            code="not one member",
        )
    return names[0]


def fingerprint(paths: Iterable[PathLike]) -> str | None:
    """None if one of them cannot be opened. A frame cannot change once a fit has kept it."""
    digest = xxhash.xxh3_128()
    try:
        for path in (path for path in paths if not isinstance(path, NamedFrame)):
            with blaming(""), open_raw(absolute(path)) as stream:
                while data := stream.read(1 << 20):
                    digest.update(data)
    except DataError:
        return None
    return digest.hexdigest()
