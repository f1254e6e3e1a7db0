"""From what the user names to single tables: files, members of zips, sheets and frames."""

import glob
import io
import os
import posixpath
import re
import zipfile
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from urllib.parse import unquote

import polars as pl
import xxhash

from fcapm_dask.errors import DataError, SettingError
from fcapm_dask.files.faults import Fault, blaming
from fcapm_dask.files.frames import from_frame, is_frame
from fcapm_dask.files.packing import (
    ZipEntry,
    is_clutter,
    is_workbook,
    open_raw,
    read_whole,
    small_entry,
    unpacked,
)
from fcapm_dask.files.workbooks import sheet_as_csv, sheet_names
from fcapm_dask.locations import absolute, filesystem, is_url, redact, without_file_scheme

_EXTENSIONS = re.compile(
    r"(?i)(\.(csv|tsv|txt|psv|dat|json|jsonl|ndjson|parquet|parq|pq|feather|arrow|ipc|xlsx?|xls[mb]"
    r"|ods|dta|sas7bdat|xpt|xport|gz|gzip|zip|zst|zstd|bz2|xz|snappy))+$"
)

_STAMPED_LINE = re.compile(rb"(?m)^.*?(?:\d:\d\d|\d{5})")


@dataclass(frozen=True)
class Source:
    name: str  # as messages show it
    location: str = ""
    member: str | None = None
    sheet: str | None = None  # where a workbook has several
    frame: pl.DataFrame | None = field(default=None, compare=False)
    content: str = ""  # a hash, once the source is identified
    size: int = 0  # bytes
    tag: str = ""  # an object store's own hash of the file, where its listing gave one
    entry: ZipEntry | None = field(default=None, compare=False, repr=False)  # of the member
    # Of a remote file, so that it is not fetched again: its bytes, and its first two lines.
    download: bytes | None = field(default=None, compare=False, repr=False)
    top: tuple[bytes, bytes] | None = field(default=None, compare=False, repr=False)

    def unpacked(self) -> AbstractContextManager[tuple[io.BufferedReader, list[str]]]:
        return unpacked(self.location, self.member, self.entry, self.size, self.download)

    @property
    def path(self) -> str:
        """All the names above the table; they may hold its symbol and date."""
        parts = (redact(self.location).replace(os.sep, "/"), self.member, self.sheet)
        return "/".join(part for part in parts if part)


class EmptyInput(NamedTuple):
    """A folder or a pattern without a data file."""

    name: str
    exists: bool  # as a folder; a pattern or a prefix may be mistyped

    @property
    def error(self) -> str:
        what = "holds no data files" if self.exists else "no such file, or nothing in this folder"
        return f"{self.name}: {what}; check the path"


class _Listed(NamedTuple):
    below: str  # its path below what the user named
    tag: str = ""
    size: int = 0


def find_sources(
    inputs: Any, store: str | None
) -> tuple[list[Source], list[str], list[EmptyInput]]:
    """The files and frames in the order given, what was passed over, and what held nothing."""
    items = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
    if not items:
        raise SettingError("no input was given; name files, folders or globs")
    sources: dict[str, Source] = {}
    passed_over, empty = [], []
    for number, item in enumerate(items, 1):
        if is_frame(item):
            name = f"frame {number}"
            with blaming(name):
                sources[name] = Source(name, frame=from_frame(item))
            continue
        if not isinstance(item, str | os.PathLike) or not os.fspath(item):
            raise SettingError(f"an input must be a path, a URL or a frame, not {item!r:.40}")
        with blaming(redact(item)):
            files, clutter = _expand(pattern := without_file_scheme(item), store)
        passed_over += [redact(name) for name in clutter]
        if not files:
            empty.append(_empty(pattern, bool(clutter)))
        for name, (_, tag, size) in files.items():
            location = absolute(name)
            sources.setdefault(location, Source(redact(name), location, size=size, tag=tag))
    return list(sources.values()), passed_over, empty


def identify(source: Source) -> tuple[list[Source], list[str]]:
    """The tables in a source, each with its hash, and the names of members passed over."""
    digest = xxhash.xxh3_128()
    if source.frame is not None:
        digest.update(repr(source.frame.schema).encode())
        digest.update(source.frame.hash_rows().to_numpy().tobytes())
        return [replace(source, content=digest.hexdigest())], []
    with open_raw(source.location, source.size, source.download) as stream:
        start = stream.read(1 << 20)
        data, size = start, 0
        while data:
            digest.update(data)
            size += len(data)
            data = stream.read(1 << 20)
        source = replace(source, content=digest.hexdigest(), size=size)
        if start.startswith(b"PK") and not is_workbook(archive := zipfile.ZipFile(stream)):
            return _members(source, archive)
    if not start.startswith((b"PK", b"\xd0\xcf")):
        return [source], []
    with source.unpacked() as (stream, _):
        data = read_whole(stream)
    if len(sheets := sheet_names(data)) == 1:
        return [source], []
    timed = [s for s in sheets if len(_STAMPED_LINE.findall(sheet_as_csv(data, s))) > 1] or sheets
    notes = [f"{source.name}/{sheet}" for sheet in sheets if sheet not in timed]
    return [_part(source, sheet, sheet=sheet) for sheet in timed], notes


def stem(name: str) -> str:
    return _EXTENSIONS.sub("", name.rpartition("/")[2])


def partitions(path: str) -> dict[str, str]:
    """The columns that folders such as `symbol=AAPL/` stand for."""
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    return {name: unquote(value) for name, value in pairs}


def _empty(pattern: str, has_clutter: bool) -> EmptyInput:
    """What cannot be a place that is waiting for its next file is an error at once."""
    path = absolute(pattern)
    empty = EmptyInput(redact(pattern), has_clutter or os.path.isdir(path))
    fixed = absolute(re.split(r"[*?[]", pattern)[0] + "x")  # up to the first wildcard
    if is_url(path):  # a prefix exists only while it holds something
        waiting = glob.has_magic(pattern) or not posixpath.splitext(path)[1]
    else:
        waiting = glob.has_magic(pattern) and os.path.isdir(os.path.dirname(fixed))
    if not (empty.exists or waiting):
        raise DataError(empty.error)
    return empty


def _members(source: Source, archive: zipfile.ZipFile) -> tuple[list[Source], list[str]]:
    names = sorted((n for n in archive.namelist() if not n.endswith("/")), key=_natural)
    if len(set(names)) < len(names):
        raise Fault("two files in this zip have the same name; unpack it first")
    members = [
        _part(source, name, member=name, entry=small_entry(archive.getinfo(name)))
        for name in names
        if not is_clutter(name)
    ]
    if not members:
        raise Fault("this zip holds no data files; fetch it again")
    return members, [f"{source.name}/{name}" for name in names if is_clutter(name)]


def _part(source: Source, label: str, **where: Any) -> Source:
    content = xxhash.xxh3_128_hexdigest(f"{source.content}/{label}".encode())
    return replace(source, name=f"{source.name}/{label}", content=content, **where)


def _natural(name: str) -> list[str]:
    """part-2 before part-10, since the order of files settles equal stamps."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _expand(pattern: str, store: str | None) -> tuple[dict[str, _Listed], list[str]]:
    """Files, and clutter. A file named by itself is never clutter."""
    if pattern.startswith(("http://", "https://")):
        return {pattern: _Listed("")}, []
    listed = _listing_at_url(pattern) if is_url(pattern) else _listing(os.path.expanduser(pattern))
    if listed is None:
        return {pattern: _Listed("")}, []
    in_store = tuple(absolute(store).rstrip("/") + mark for mark in ("/", os.sep)) if store else ()
    names = sorted((n for n in listed if not absolute(n).startswith(in_store)), key=_natural)
    files = {name: listed[name] for name in names if not is_clutter(listed[name].below)}
    return files, [name for name in names if name not in files]


def _listing(pattern: str) -> dict[str, _Listed] | None:
    """None for one plain file."""
    if os.path.isfile(pattern):
        return None
    if os.path.exists(pattern) and not os.path.isdir(pattern):
        raise Fault("a pipe or device cannot be read twice; save the data in a file")
    listed, visited = {}, set()
    for match in [pattern] if os.path.isdir(pattern) else glob.glob(pattern, recursive=True):
        if not os.path.isdir(match):
            listed[match] = _Listed(os.path.basename(match))
            continue
        for folder, subfolders, names in os.walk(match, onerror=_unless_file, followlinks=True):
            if os.path.realpath(folder) in visited or "zarr.json" in names:  # a loop, or a store
                subfolders.clear()
                continue
            visited.add(os.path.realpath(folder))
            below = f"{os.path.relpath(folder, match)}/".replace(os.sep, "/").removeprefix("./")
            for name in names:
                listed[os.path.join(folder, name)] = _Listed(below + name)
    return listed


def _unless_file(error: OSError) -> None:
    if isinstance(error, PermissionError):
        raise Fault(f"permission denied for {error.filename}; check who may read it")


def _listing_at_url(pattern: str) -> dict[str, _Listed] | None:
    system, path = filesystem(pattern)
    inside = {}
    if not (glob.has_magic(path) or posixpath.splitext(path)[1]):
        with suppress(OSError):  # it looks like a folder, so listing it first saves two requests
            inside = system.find(path, detail=True)
    if not (glob.has_magic(path) or inside.keys() - {path}) and system.isfile(path):
        return None
    head = pattern.rpartition(path.strip("/"))[0]  # keeps a chain, a host and a user
    listed = {}
    matches = system.glob(path, detail=True) if glob.has_magic(path) else {path: {}}
    for match, info in matches.items():
        is_file = info.get("type") == "file"
        files = {match: info} if is_file else inside or system.find(match, detail=True)
        for name, details in files.items():
            below = posixpath.basename(name) if name == match else posixpath.relpath(name, match)
            if not name.endswith("/"):
                url = head + name.lstrip("/") if head else system.unstrip_protocol(name)
                listed[url] = _Listed(below, details.get("ETag", ""), details.get("size") or 0)
    return listed
