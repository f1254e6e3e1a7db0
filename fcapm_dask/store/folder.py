"""A folder whose files appear whole or not at all, and the checksummed JSON documents in it."""

import json
import os
import random
import time
import uuid
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

from fcapm_dask import locations
from fcapm_dask.errors import DataError, SettingError
from fcapm_dask.store import backends, memory
from fcapm_dask.store.backends import Disk, ObjectStore

METADATA = "zarr.json"
REPAIR = "put back a copy, or run fcapm verify STORE --repair"
PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)  # seconds, at most, before each further try

Document = dict[str, Any]
_Backend = Disk | ObjectStore | memory.MemoryFiles
Item = TypeVar("Item")
Result = TypeVar("Result")


class FileError(DataError):
    """A file of the store cannot be used. A caller may pair the `problem` with another remedy."""

    def __init__(self, problem: str, remedy: str = "") -> None:
        super().__init__(f"{problem}; {remedy}" if remedy else problem)
        self.problem = problem


class Damaged(FileError):
    """A file of the store is missing, or is not as it was written. No second try will help."""


def unique_name() -> str:
    return uuid.uuid4().hex[:16]


def concurrently(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """For reads and writes, which would otherwise each wait for the one before."""
    items = list(items)
    if len(items) < 2:
        return [function(item) for item in items]
    context = copy_context()  # which has the fence of the caller's lease
    with ThreadPoolExecutor(locations.REQUESTS_AT_ONCE) as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))


@dataclass(frozen=True)
class Folder:
    """Holds only its address, so tasks can carry it and each worker uses its own credentials."""

    url: str
    durable: bool = True  # False for what nobody needs after a power cut

    @classmethod
    def at(cls, location: locations.PathLike) -> Self:
        if not isinstance(location, str | os.PathLike):
            kind = type(location).__name__
            raise SettingError(f"this needs a store's folder or URL, and got a {kind}; give that")
        url = locations.absolute(location)
        url = url.rstrip("/") or url
        address = memory.find(url)  # a store in memory lasts as long as a Folder has this object
        return cls(address if address and address == url else url)

    def __truediv__(self, name: str) -> "Folder":
        return replace(self, url=f"{self.url}/{name}")

    def __repr__(self) -> str:
        return memory.shown(self.url) if self.in_memory else locations.redact(self.url)

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def is_local(self) -> bool:
        return not locations.is_url(self.url)

    @property
    def in_memory(self) -> bool:
        return self.url.startswith(memory.SCHEME)

    def read(self, name: str) -> bytes | None:
        """The file's bytes, or None if there is no such file."""
        return (self / name)._unless_absent("read", lambda backend, path: backend.read(path))

    def write(self, name: str, data: bytes | memoryview) -> None:
        (self / name)._try("write", lambda backend, path: backend.write(path, data))

    def create(self, name: str, data: bytes) -> bool:
        """Write a file unless it exists. Of two callers at once, only one gets True."""

        def create(backend: _Backend, path: str) -> bool:
            try:
                backend.create(path, data)
            except FileExistsError:
                # A request that was sent again meets its own first copy.
                return self.read(name) == data
            return True

        return (self / name)._try("write", create)

    def names(self) -> list[str]:
        """What the folder holds; nothing if it does not exist."""
        return sorted(self._unless_absent("list", lambda backend, path: backend.names(path)) or ())

    def files(self) -> set[str]:
        """The paths of all files below it."""
        return set(self._unless_absent("list", lambda backend, path: backend.files(path)) or ())

    def remove(self, name: str, *, with_contents: bool = True) -> None:
        """Delete a file or a whole folder, if it is there."""
        target = self / name
        target._unless_absent("delete", lambda backend, path: backend.remove(path, with_contents))

    def flush(self) -> None:
        """Make the names in it safe, even those that a killed process made."""
        if self.is_local:  # an object is safe once its write is answered
            self._unless_absent("write", lambda _, path: Disk(self.durable).flush(path))

    def _unless_absent(self, verb: str, action: Callable[[_Backend, str], Result]) -> Result | None:
        def attempt(backend: _Backend, path: str) -> Result | None:
            try:
                return action(backend, path)
            except (FileNotFoundError, NotADirectoryError):
                return None

        return self._try(verb, attempt)

    def _try(self, verb: str, action: Callable[[_Backend, str], Result]) -> Result:
        """Turn a failure into one plain line. A `Bucket` has repeated what is worth repeating."""
        backend: _Backend = Disk(self.durable)
        path, pauses = os.path.normpath(self.url), iter(PAUSES)
        if self.in_memory:
            backend, path = memory.files_at(self.url), str(self.url)
        elif not self.is_local:
            system, path = locations.filesystem(self.url)
            backend = ObjectStore(system)
        while True:
            try:
                return action(backend, path)
            except DataError:
                raise
            except Exception as error:  # each object store has exceptions of its own
                # Windows refuses a file for as long as a reader or a virus scanner has it open.
                is_busy = backends.WINDOWS and self.is_local and isinstance(error, PermissionError)
                if is_busy and (pause := next(pauses, None)):
                    time.sleep(pause * random.uniform(0.5, 1))
                    continue
                cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
                raise FileError(
                    f"{self}: cannot {verb} it ({locations.redact(' '.join(cause.split()))})",
                    f"{backend.remedy}, then run the same command again",
                ) from None


def damage(folder: Folder, name: str, what: str) -> Damaged:
    return Damaged(f"{folder / name}: this file of the store is {what}", REPAIR)


def encode_group(attributes: Document) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def encode_document(document: Document) -> bytes:
    return encode_group({"fcapm_dask": document, "crc32": _checksum(document)})


def write_document(folder: Folder, document: Document) -> None:
    folder.write(METADATA, encode_document(document))


def read_document(folder: Folder) -> Document:
    data = folder.read(METADATA)
    if data is None:
        raise damage(folder, METADATA, "missing")
    if (document := decode_document(data)) is None:
        raise damage(folder, METADATA, "damaged")
    return document


def decode_document(data: bytes) -> Document | None:
    with suppress(ValueError, KeyError, TypeError):
        attributes = json.loads(data)["attributes"]
        document, crc = attributes["fcapm_dask"], attributes["crc32"]
        # Unless another program has laid the file out anew, the document need not be encoded again.
        as_written = data.partition(b'"fcapm_dask": ')[2].rpartition(b', "crc32"')[0]
        if (as_written and crc == zlib.crc32(as_written)) or crc == _checksum(document):
            return document
    return None


def _checksum(document: Document) -> int:
    return zlib.crc32(json.dumps(document).encode())
