"""A store in memory, made reachable by a cluster's workers.

For the length of a fit the scheduler holds its files, since that is the one place which the client
and all workers can reach without a shared disk.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from distributed import Client, SchedulerPlugin, WorkerPlugin

from fcapm_dask.store import memory
from fcapm_dask.store.folder import concurrently


@contextmanager
def shared_with(client: Client, address: memory.Address) -> Iterator[None]:
    url, local = str(address), address.files.contents
    remote = _RemoteFiles(url, client)
    with ExitStack() as stack:
        stack.callback(_unregister, client, url)
        client.register_plugin(_SchedulerFiles(url, client.id), name=url)
        concurrently(lambda path: remote.write(path, local[path]), local)
        stack.callback(setattr, address, "shared", None)
        address.shared = remote
        client.register_plugin(_WorkerAccess(url), name=url)
        yield
        # Until the commit, which comes later, no file is written twice.
        paths = [f"{url}/{file}" for file in remote.files(url)]
        contents = concurrently(lambda path: local.get(path) or remote.read(path), paths)
        address.files = memory.MemoryFiles(dict(zip(paths, contents, strict=True)))


def _unregister(client: Client, url: str) -> None:
    for unregister in (client.unregister_worker_plugin, client.unregister_scheduler_plugin):
        if client.status == "running":
            with suppress(OSError, ValueError):
                unregister(url)


class _SchedulerFiles(SchedulerPlugin):
    def __init__(self, url: str, owner: str) -> None:
        self.url, self.owner, self.files = url, owner, memory.MemoryFiles()

    def remove_client(self, scheduler: Any, client: str) -> None:
        """A notebook that is killed cannot take its files back."""
        if client == self.owner:
            self.files = memory.MemoryFiles()


class _WorkerAccess(WorkerPlugin):
    def __init__(self, url: str) -> None:
        self.url = url

    def setup(self, worker: Any) -> None:
        self.address = memory.address_of(self.url)
        self.remote = _RemoteFiles(self.url, None, worker)
        # A worker in the client's process finds the store shared already.
        self.address.shared = self.address.shared or self.remote

    def teardown(self, worker: Any) -> None:
        self.remote.close()
        del self.address


class _RemoteFiles(memory.MemoryFiles):
    def __init__(self, url: str, client: Client | None, worker: Any = None) -> None:
        self._url, self._client, self._worker = url, client, worker
        self._connecting = threading.Lock()

    def read(self, path: str) -> bytes:
        return self._call("read", path)

    def write(self, path: str, data: bytes | memoryview) -> None:
        self._call("write", path, bytes(data))

    def create(self, path: str, data: bytes) -> None:
        self._call("create", path, data)

    def files(self, path: str) -> list[str]:
        return self._call("files", path)

    def remove(self, path: str, with_contents: bool) -> None:
        self._call("remove", path, with_contents)

    def close(self) -> None:
        if self._client:
            threading.Thread(target=self._client.close).start()  # not on the worker's event loop

    def _call(self, method: str, *arguments: Any) -> Any:
        with self._connecting:
            self._client = self._client or Client(
                self._worker.scheduler.address, security=self._worker.security, set_as_default=False
            )
        answer = self._client.run_on_scheduler(_serve, self._url, method, arguments)
        if isinstance(answer, OSError):
            raise answer
        return answer


def _serve(url: str, method: str, arguments: tuple[Any, ...], dask_scheduler: Any) -> Any:
    try:
        return getattr(dask_scheduler.plugins[url].files, method)(*arguments)
    except OSError as error:  # raised here, it would fill the scheduler's log
        return error
