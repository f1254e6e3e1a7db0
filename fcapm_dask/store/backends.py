"""Where files lie: on a disk, where they outlast a power cut, or behind any fsspec URL."""

import errno
import inspect
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import Any

PARTIAL = ".partial-"  # prefix of a file that is still being written
WINDOWS = sys.platform == "win32"
_CANNOT_FLUSH = (errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES)  # a folder, on some disks


@dataclass(frozen=True)
class Disk:
    durable: bool  # each change is flushed before it is reported
    remedy = "check the path, permissions and free space"

    def read(self, path: str) -> bytes:
        return Path(path).read_bytes()

    def write(self, path: str, data: bytes | memoryview) -> None:
        with self._partial_file(path, data) as partial:
            os.replace(partial, path)

    def create(self, path: str, data: bytes) -> None:
        with self._partial_file(path, data) as partial:
            _empty_drive_cache(partial)
            try:
                os.link(partial, path)
            except FileExistsError:
                raise
            except OSError:
                _create_without_link(partial, path)
        _empty_drive_cache(Path(path))

    def names(self, path: str) -> list[str]:
        return os.listdir(path)

    def files(self, path: str) -> list[str]:
        return [
            Path(folder, name).relative_to(path).as_posix()
            for folder, _, names in os.walk(path, followlinks=True)
            for name in names
        ]

    def remove(self, path: str, with_contents: bool) -> None:
        if with_contents and os.path.isdir(path):
            shutil.rmtree(path)
        else:
            os.unlink(path)
        self.flush(os.path.dirname(path))

    def flush(self, folder: str | Path) -> None:
        """A new name is safe only once its folder is flushed. Windows cannot open a folder."""
        if self.durable and not WINDOWS:
            try:
                _flush(folder, os.O_RDONLY)
            except OSError as error:
                if error.errno not in _CANNOT_FLUSH:
                    raise

    def is_transient(self, error: Exception) -> bool:
        """Windows refuses a file for as long as a reader or a virus scanner has it open."""
        return WINDOWS and isinstance(error, PermissionError)

    @contextmanager
    def _partial_file(self, path: str, data: bytes | memoryview) -> Iterator[Path]:
        """The data in a file next to `path`, which the caller gives that name."""
        partial = Path(path).with_name(PARTIAL + uuid.uuid4().hex[:16])
        self._make_folder(partial.parent)
        try:
            partial.write_bytes(data)
            if self.durable:
                _flush(partial, os.O_RDWR)  # Windows flushes only what is open for writing
            yield partial
        finally:
            with suppress(OSError):
                partial.unlink(missing_ok=True)
        self.flush(partial.parent)

    def _make_folder(self, folder: Path) -> None:
        if not folder.is_dir() and folder != folder.parent:
            self._make_folder(folder.parent)
            folder.mkdir(exist_ok=True)
            self.flush(folder.parent)


def _flush(path: str | Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _empty_drive_cache(path: Path) -> None:
    """On macOS fsync stops at the drive's cache. One full flush serves all earlier files."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError), path.open("rb") as file:
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)


def _create_without_link(source: Path, target: str) -> None:
    """FAT disks and some shares have no hard links."""
    from filelock import FileLock

    with FileLock(source.with_name(PARTIAL + "lock")):
        if os.path.exists(target):
            raise FileExistsError(target)
        os.replace(source, target)


@dataclass(frozen=True)
class ObjectStore:
    system: Any  # fsspec's
    remedy = "check the URL and credentials"

    def read(self, path: str) -> bytes:
        # Otherwise a newer s3fs first asks for the size, to fetch a large file in parts.
        in_parts = "s3" in self.system.protocol and _takes_concurrency(self.system)
        options = {"max_concurrency": 1} if in_parts else {}
        return self.system.cat_file(path, **options)

    def write(self, path: str, data: bytes | memoryview) -> None:
        self.system.pipe_file(path, bytes(data))

    def create(self, path: str, data: bytes) -> None:
        try:
            self.system.pipe_file(path, data, mode="create")
        except OSError as error:
            # s3fs knows a lost race only by a detail of Amazon's reply, which MinIO's lacks.
            if _status(error) == HTTPStatus.PRECONDITION_FAILED:
                raise FileExistsError(path) from None
            raise

    def names(self, path: str) -> list[str]:
        paths = self.system.ls(path, detail=False, refresh=True)
        return [name.rstrip("/").rpartition("/")[2] for name in paths if name.rstrip("/") != path]

    def files(self, path: str) -> list[str]:
        return [name.removeprefix(f"{path}/") for name in self.system.find(path)]

    def remove(self, path: str, with_contents: bool) -> None:
        if with_contents:
            self.system.rm(path, recursive=True)
        else:
            self.system.rm_file(path)

    def flush(self, folder: str) -> None:
        """An object is safe once its write is answered."""

    def is_transient(self, error: Exception) -> bool:
        """S3 says to repeat a write that met another. Its client retries all other faults."""
        return _status(error) == HTTPStatus.CONFLICT


def _takes_concurrency(system: Any) -> bool:
    return "max_concurrency" in inspect.signature(system.cat_file).parameters


def _status(error: BaseException) -> int | None:
    reply = getattr(error.__cause__, "response", None)
    return reply.get("ResponseMetadata", {}).get("HTTPStatusCode") if type(reply) is dict else None
