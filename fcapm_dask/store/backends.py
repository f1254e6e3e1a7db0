"""Where files lie: on a disk, where they outlast a power cut, or behind any fsspec URL."""

import errno
import inspect
import os
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import Any, NoReturn

from fsspec import AbstractFileSystem
from fsspec.archive import AbstractArchiveFileSystem

from fcapm_dask.buckets import Bucket, status_of

PARTIAL = ".partial-"  # prefix of a file that is still being written
WINDOWS = sys.platform == "win32"
_CANNOT_FLUSH = (errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES)  # a folder, on some disks
ABANDONED_SECONDS = 12.0  # a marker that guards one rename, and stays this long, is a dead writer's

# Set while a lease is held. It raises once another writer has taken that lease over.
fence: ContextVar[Callable[[], None] | None] = ContextVar("fence", default=None)


def _pass_fence() -> None:
    if require_lease := fence.get():
        require_lease()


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
        _pass_fence()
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

    @contextmanager
    def _partial_file(self, path: str, data: bytes | memoryview) -> Iterator[Path]:
        """The data in a file next to `path`, which the caller gives that name."""
        partial = Path(path).with_name(PARTIAL + uuid.uuid4().hex[:16])
        self._make_folder(partial.parent)
        try:
            partial.write_bytes(data)
            if self.durable:
                _flush(partial, os.O_RDWR)  # Windows flushes only what is open for writing
            _pass_fence()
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


def has_file_locks(folder: str | Path) -> bool:
    """Some Lustre and NFS mounts have none. filelock then fails, or leaves a marker for ever."""
    if sys.platform != "win32":
        import fcntl

        # What is wrong with the folder itself shows at the next write, with its remedy.
        with suppress(OSError), tempfile.TemporaryFile(prefix=PARTIAL, dir=folder) as file:
            try:
                fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


def _create_without_link(source: Path, target: str) -> None:
    """FAT disks and some shares have no hard links."""
    from filelock import FileLock

    lock = source.with_name(PARTIAL + "lock")
    with FileLock(lock) if has_file_locks(source.parent) else _marked(lock):
        if os.path.exists(target):
            raise FileExistsError(target)
        os.replace(source, target)


@contextmanager
def _marked(marker: Path) -> Iterator[None]:
    """A lock for an instant's work, where there are neither links nor file locks."""
    seen, seen_at = None, 0.0
    while True:
        with suppress(FileExistsError):
            marker.touch(exist_ok=False)
            break
        with suppress(FileNotFoundError):
            if (made := marker.stat().st_mtime_ns) != seen:
                seen, seen_at = made, time.monotonic()
            elif time.monotonic() - seen_at > ABANDONED_SECONDS:
                marker.unlink()
        time.sleep(0.01)
    try:
        yield
    finally:
        marker.unlink(missing_ok=True)


class ObjectStore:
    """Reads any file system of fsspec's, and writes those that can create a file exclusively."""

    remedy = "check the URL and credentials"

    def __init__(self, system: AbstractFileSystem) -> None:
        self.system = system
        self._direct = system.system if isinstance(system, Bucket) else system  # tries only once

    def read(self, path: str) -> bytes:
        # Otherwise a newer s3fs first asks for the size, to fetch a large file in parts.
        in_parts = "s3" in self.system.protocol and _takes_concurrency(self._direct)
        options = {"max_concurrency": 1} if in_parts else {}
        return self.system.cat_file(path, **options)

    def write(self, path: str, data: bytes | memoryview) -> None:
        self._change(lambda: self._direct.pipe_file(path, bytes(data)))

    def create(self, path: str, data: bytes) -> None:
        if fence.get():
            self._commit(path, data)
            return
        # A writer begins so, with its lease or a new store's marker: the time to test the service.
        # One success more could be due to a rival who deleted the file just then.
        if not self._created(path, data):
            raise FileExistsError(path)
        if self._created(path, data) and self._created(path, data):
            self.remove(path, with_contents=False)
            self._refuse_unconditional()

    def names(self, path: str) -> list[str]:
        self._direct.invalidate_cache(path)
        paths = self.system.ls(path, detail=False)
        return [name.rstrip("/").rpartition("/")[2] for name in paths if name.rstrip("/") != path]

    def files(self, path: str) -> list[str]:
        return [name.removeprefix(f"{path}/") for name in self.system.find(path)]

    def remove(self, path: str, with_contents: bool) -> None:
        if not with_contents:
            self._change(lambda: self._direct.rm_file(path))
            return
        with suppress(FileNotFoundError):  # which may mean only one of the files
            self._change(lambda: self._direct.rm(path, recursive=True))
        # s3fs ignores the keys that a batch failed to delete. Alone, each goes or says why not.
        if survivors := self.system.find(path):
            for survivor in survivors:
                with suppress(FileNotFoundError):
                    self.remove(survivor, with_contents=False)
            if survivors := self.system.find(path):
                self.remedy = "check the permission to delete, and any retention rule"
                raise OSError(f"{survivors[0]} is still there")

    def _commit(self, path: str, data: bytes) -> None:
        """A try whose answer was lost may have landed, and then the next one meets it."""
        if self._created(path, data):
            return
        with suppress(FileNotFoundError):
            if self.read(path) == data:
                return
        _pass_fence()  # or else it may have been ours, and a compaction has deleted it since
        raise FileExistsError(path)

    def _created(self, path: str, data: bytes) -> bool:
        try:
            self._change(lambda: self._direct.pipe_file(path, data, mode="create"))
        except Exception as error:
            # s3fs knows a lost race only by a detail of Amazon's reply, which MinIO's lacks.
            status = status_of(error)
            if isinstance(error, FileExistsError) or status == HTTPStatus.PRECONDITION_FAILED:
                return False
            if isinstance(error, NotImplementedError) or status == HTTPStatus.NOT_IMPLEMENTED:
                self._refuse_unconditional()
            raise
        return True

    def _change(self, send: Callable[[], Any]) -> None:
        """The fence stands before each try, since a lease can be lost while a request waits."""

        def attempt() -> None:
            _pass_fence()
            send()

        if not _may_commit(self._direct):
            self._refuse_unconditional()
        if isinstance(self.system, Bucket):
            self.system.request(attempt)
        else:
            attempt()

    def _refuse_unconditional(self) -> NoReturn:
        self.remedy = "keep the store on a disk, a mounted share, S3 or Azure"
        if "s3" in self.system.protocol:
            self.remedy = (
                "use a server that honours conditional writes (If-None-Match), and aiobotocore "
                "2.19 or later"
            )
        raise OSError(
            "this storage cannot commit safely, as it has no conditional write that creates a "
            "file only if it does not exist; a store on it can only be read"
        )


def _may_commit(system: AbstractFileSystem) -> bool:
    """fsspec's default, which FTP, SFTP and SMB use, looks for the file and then writes in place.

    That would pass a test, yet two writers could both succeed and a reader see half a file.
    """
    while isinstance(inner := getattr(system, "fs", None), AbstractFileSystem):  # in a chain
        system = inner
    is_default = getattr(system.pipe_file, "__func__", None) is AbstractFileSystem.pipe_file
    return not (is_default or isinstance(system, AbstractArchiveFileSystem))


def _takes_concurrency(system: Any) -> bool:
    return "max_concurrency" in inspect.signature(system.cat_file).parameters
