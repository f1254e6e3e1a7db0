"""What a disk would hold after a power cut: all that was flushed, and perhaps some of the rest."""

import os
import threading
from contextlib import suppress
from pathlib import Path


class UnflushedDisk:
    """Stands in for `os.fsync`, and notes what each call makes safe below `top`."""

    def __init__(self, top, at_flush):
        self.top, self.at_flush, self.flushes = Path(top), at_flush, 0
        self._safe = {}  # by inode: a file's bytes, or a folder's {name: inode}
        self._open = {}  # by inode; held, so that no number is used twice
        self._lock = threading.Lock()
        self._top = self._hold(os.open(top, os.O_RDONLY))
        for path in (self.top, *self.top.rglob("*")):
            self._flush(self._hold(os.open(path, os.O_RDONLY)))

    def fsync(self, descriptor):
        with self._lock:
            self.flushes += 1
            self.at_flush(self.flushes)
            self._flush(self._hold(os.dup(descriptor)))

    def cut(self, target, random):
        """Write what is left. A folder's newer names may be there unasked; a file's bytes never."""
        luck = random.choice([0, 0.5, 1]) if random else 0

        def leave(inode, path):
            if not self._is_folder(inode):
                path.write_bytes(self._safe.get(inode, b""))
                return
            path.mkdir()
            lucky = luck and random.random() < luck
            for name, child in (self._list(inode) if lucky else self._safe.get(inode, {})).items():
                leave(child, path / name)

        leave(self._top, target)

    def close(self):
        for descriptor in self._open.values():
            os.close(descriptor)

    def _hold(self, descriptor):
        inode = os.fstat(descriptor).st_ino
        if self._open.setdefault(inode, descriptor) != descriptor:
            os.close(descriptor)
        return inode

    def _is_folder(self, inode):
        return os.path.isdir(self._open[inode])

    def _flush(self, inode):
        descriptor = self._open[inode]
        self._safe[inode] = (
            self._list(inode)
            if self._is_folder(inode)
            else os.pread(descriptor, os.fstat(descriptor).st_size, 0)
        )

    def _list(self, inode):
        inodes, folder = {}, self._open[inode]
        for name in os.listdir(folder):
            with suppress(FileNotFoundError):  # another thread has just renamed it
                inodes[name] = self._hold(os.open(name, os.O_RDONLY, dir_fd=folder))
        return inodes
