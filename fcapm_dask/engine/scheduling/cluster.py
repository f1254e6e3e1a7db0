"""A `distributed` cluster as a runner: ours on loopback, or the user's, checked before any work.

The files of a store in memory lie with the scheduler for the length of a run, since that is the one
place which the client and all workers can reach without a shared disk.
"""

import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Nanny, SchedulerPlugin, WorkerPlugin

from fcapm_dask.engine.scheduling.dispatch import Dispatch
from fcapm_dask.engine.scheduling.on_worker import PROBE, Guard, WorkerSetup, relayed
from fcapm_dask.engine.scheduling.roster import Roster
from fcapm_dask.engine.scheduling.runner import Runner, WorkerMemory
from fcapm_dask.errors import DataError
from fcapm_dask.locations import redact
from fcapm_dask.progress import log
from fcapm_dask.store import memory
from fcapm_dask.store.folder import Item, Result, concurrently, unique_name
from fcapm_dask.store.writer import Writer
from fcapm_dask.version import __version__

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 10


@contextmanager
def cluster_runner(scheduler: Any, workers: int | None, writer: Writer) -> Iterator[Runner]:
    with ExitStack() as stack:
        if isinstance(scheduler, Client):
            client = scheduler
        elif scheduler == "processes":
            cluster = stack.enter_context(local_cluster(workers or CPU_COUNT))
            client = stack.enter_context(Client(cluster, set_as_default=False))
            client.run(_leave_ctrl_c_to_the_client)
        else:
            stack.enter_context(_without_dasks_tracebacks())
            client = stack.enter_context(_connect(scheduler))
        log.info(f"Dashboard: {redact(client.dashboard_link)}")
        roster, run = Roster(client), f"fcapm-{unique_name()}"
        _check_versions(roster)
        if address := memory.find(writer.root.url):
            stack.enter_context(_shared_with(client, address))
        else:
            writer.scratch.write(PROBE, b"")
        stack.enter_context(relayed(client, run))
        stack.callback(roster.ask, lambda: client.unregister_worker_plugin(run))
        roster.ask(lambda: client.register_plugin(WorkerSetup(run), name=run))
        yield _Cluster(roster, Guard(run, __version__, writer.root, writer.scratch))


class _Cluster(Runner):
    remote = True

    def __init__(self, roster: Roster, guard: Guard) -> None:
        self._roster, self._guard, self.scratch = roster, guard, guard.scratch
        self.workers = max(roster.threads, 1)

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        return Dispatch(self._roster, self._guard, function, items).run(label)

    def memory(self) -> list[WorkerMemory]:
        return self._roster.memory()


class _NannyWithoutDashboard(Nanny):
    """A worker's own dashboard, which nobody opens, would cost each a second of start-up."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options | {"dashboard": False})


def local_cluster(workers: int) -> LocalCluster:
    # With dask's own allocator setting, a worker spends half its time faulting pages back in.
    with dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}):
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            worker_class=_NannyWithoutDashboard,
            # Every address is given: left to itself, dask listens on all interfaces.
            host=LOOPBACK,
            protocol="tcp://",
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=f"{LOOPBACK}:0",
            silence_logs=logging.CRITICAL,
            env={"POLARS_MAX_THREADS": str(max(CPU_COUNT // workers, 1))},
        )


def _leave_ctrl_c_to_the_client() -> None:
    """The terminal sends it to the workers too, and each would print a traceback."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _without_dasks_tracebacks() -> Iterator[None]:
    """A client logs one when it loses its scheduler, which the run says in a line."""

    def is_plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    logger = logging.getLogger("distributed.client")
    logger.addFilter(is_plain)
    try:
        yield
    finally:
        logger.removeFilter(is_plain)


def _connect(scheduler: str) -> Client:
    is_file = os.path.isfile(scheduler)
    if not is_file and ":" not in scheduler:
        raise DataError(f"{scheduler}: there is no such scheduler file; start the scheduler first")
    place = {"scheduler_file" if is_file else "address": scheduler}
    try:
        with dask.config.set({"distributed.comm.timeouts.connect": CONNECT_SECONDS}):
            return Client(**place, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError):
        raise DataError(
            f"{redact(scheduler)}: no dask scheduler answers there; check the address and that "
            "the scheduler is running"
        ) from None


def _check_versions(roster: Roster) -> None:
    # Nested, so that it travels by value and runs even where this package is missing.
    def installed() -> str:
        try:
            from fcapm_dask.version import __version__ as there
        except ImportError:
            return "no fcapm-dask"
        return f"fcapm-dask {there}"

    def require(versions: dict[str, str]) -> None:
        for who, version in versions.items():
            if version != f"fcapm-dask {__version__}":
                raise DataError(
                    f"{who} has {version} and this process has {__version__}; install the same "
                    "version on the scheduler and on every worker"
                )

    client = roster.client
    require({f"scheduler {roster.scheduler}": client.run_on_scheduler(installed)})
    roster.wait_for_a_worker()
    versions = roster.ask(lambda: client.run(installed, on_error="ignore")) or {}
    require({f"worker {address}": version for address, version in versions.items()})


@contextmanager
def _shared_with(client: Client, address: memory.Address) -> Iterator[None]:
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
