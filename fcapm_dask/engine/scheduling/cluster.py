"""A `distributed` cluster as a runner: ours on loopback, or the user's, checked before any work."""

import logging
import os
import signal
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from distributed import (
    Client,
    Future,
    KilledWorker,
    LocalCluster,
    Nanny,
    WorkerPlugin,
    as_completed,
)
from threadpoolctl import threadpool_limits

from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.engine.scheduling.shared_memory import shared_with
from fcapm_dask.errors import DataError
from fcapm_dask.locations import redact
from fcapm_dask.progress import log, progress
from fcapm_dask.store import memory
from fcapm_dask.store.folder import Folder, unique_name
from fcapm_dask.store.writer import Writer
from fcapm_dask.version import __version__

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 10
WORKER_SECONDS = 30


@contextmanager
def cluster_runner(scheduler: Any, workers: int | None, writer: Writer) -> Iterator[Runner]:
    with ExitStack() as stack:
        if isinstance(scheduler, Client):
            client = scheduler
        elif scheduler == "processes":
            cluster = stack.enter_context(_local_cluster(workers or CPU_COUNT))
            client = stack.enter_context(Client(cluster, set_as_default=False))
            client.run(_leave_ctrl_c_to_the_client)
        else:
            client = stack.enter_context(_connect(scheduler))
        log.info(f"Dashboard: {redact(client.dashboard_link)}")
        _check_versions(client)
        if address := memory.find(writer.root.url):
            stack.enter_context(shared_with(client, address))
        else:
            _check_store(client, writer)
        plugin = f"fcapm-blas-{unique_name()}"
        client.register_plugin(_OneBlasThread(), name=plugin)
        try:
            yield _Cluster(client, writer.scratch)
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.unregister_worker_plugin(plugin)


class _Cluster(Runner):
    remote = True

    def __init__(self, client: Client, scratch: Folder) -> None:
        self.client, self.scratch = client, scratch
        self.workers = max(sum(client.nthreads().values()), 1)

    def compute(self, tasks: Sequence[Delayed], label: str) -> list[Any]:
        futures = self.client.compute(list(tasks), optimize_graph=False)
        try:
            with progress(label, len(futures)) as advance:
                for future in as_completed(futures, loop=self.client.loop):
                    if future.status != "finished":
                        self._stop(futures, future)
                    advance()
            return self.client.gather(futures)
        except KilledWorker:
            raise DataError(
                "workers kept dying on one task, most often for lack of memory; give each "
                "thread 2 GB and run the same command again"
            ) from None
        except (CancelledError, OSError) as error:
            if self.client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise DataError(
                "the connection to the scheduler was lost; run the same command again to go on"
            ) from None
        finally:
            for future in futures:
                future.release()

    def _stop(self, futures: list[Future], failed: Future) -> None:
        """Raise the first error, once no task is still writing what will then be cleared up."""
        try:
            failed.result()
        except Exception:
            if self.client.status == "running":
                self.client.cancel(futures)
                keys = {future.key for future in futures}
                with suppress(OSError):  # a worker that does not answer writes nothing either
                    while any(self.client.run(_knows_any, keys).values()):
                        time.sleep(0.05)
            raise


def _knows_any(keys: set[Any], dask_worker: Any) -> bool:
    """A worker forgets a cancelled task when it ends."""
    return not keys.isdisjoint(dask_worker.state.tasks)


class _OneBlasThread(WorkerPlugin):
    """BLAS threads would multiply with dask's."""

    def setup(self, worker: Any) -> None:
        self.limits = threadpool_limits(1)

    def teardown(self, worker: Any) -> None:
        self.limits.restore_original_limits()


class _NannyWithoutDashboard(Nanny):
    """A worker's own dashboard, which nobody opens, would cost each a second of start-up."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options | {"dashboard": False})


def _local_cluster(workers: int) -> LocalCluster:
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


def _check_versions(client: Client) -> None:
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

    require({f"scheduler {client.scheduler.address}": client.run_on_scheduler(installed)})
    try:
        # A task, not a plain wait, so that an adaptive cluster starts a worker for it.
        client.submit(os.getpid, pure=False).result(timeout=WORKER_SECONDS)
    except TimeoutError:
        raise DataError(
            f"scheduler {client.scheduler.address} has had no free worker for {WORKER_SECONDS} s; "
            "start workers first"
        ) from None
    require({f"worker {address}": version for address, version in client.run(installed).items()})


def _check_store(client: Client, writer: Writer) -> None:
    writer.scratch.write("probe", b"")
    for address, reached in client.run(_can_use, writer.scratch).items():
        if not reached:
            raise DataError(
                f"{writer.root}: worker {address} cannot read and write this store; put it on a "
                "shared disk or at a URL for which the workers have credentials"
            )


def _can_use(scratch: Folder) -> bool:
    try:
        return scratch.read("probe") is not None and scratch.create(unique_name(), b"")
    except DataError:
        return False
