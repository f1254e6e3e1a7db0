"""What a run does in a worker's process: check it round each task, and pass on what it says."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from distributed import Client, WorkerPlugin, get_worker
from threadpoolctl import threadpool_limits

from fcapm_dask import version
from fcapm_dask.errors import DataError
from fcapm_dask.progress import log
from fcapm_dask.store.folder import FileError, Folder, unique_name

PROBE = "probe"  # a file that the client leaves in the scratch folder

_runs_of_this_process: set[str] = set()
_checked: set[tuple[str, str]] = set()  # the runs and workers that need no check before a task


class Outcome(NamedTuple):
    worker: str
    value: Any = None
    error: DataError | None = None  # the task's, for which the worker may or may not be to blame
    unfit: str = ""  # why no result of this worker counts, and what to do about it


@dataclass(frozen=True)
class Guard:
    """Runs a task, and lets it count only if its worker reaches the store before and after.

    To a worker without the mount, every file of the store looks lost and every write seems to
    succeed. So a task that ends without an error proves nothing.
    """

    run: str
    version: str
    root: Folder
    scratch: Folder

    def __call__(self, function: Callable[[Any], Any], item: Any) -> Outcome:
        worker = get_worker()
        if (self.run, worker.address) not in _checked:
            if unfit := self.fault():
                return Outcome(worker.address, unfit=unfit)
            _checked.add((self.run, worker.address))
        try:
            value = function(item)
        except DataError as error:
            outcome = Outcome(worker.address, error=error, unfit=self.fault())
        else:
            outcome = Outcome(worker.address, value, unfit=self.fault(write=False))
        if outcome.unfit:
            _checked.discard((self.run, worker.address))
        return outcome

    def fault(self, write: bool = True) -> str:
        """What keeps this process from working on the store, if anything."""
        if version.__version__ != self.version:
            return (
                f"has fcapm-dask {version.__version__} and this process has {self.version}; "
                "install the same version on every worker"
            )
        try:
            if self.root.in_memory:
                return ""
            if self.scratch.read(PROBE) is not None:
                if write:
                    self.scratch.write(unique_name(), b"")
                return ""
            cause = f"it does not see the files of {self.root}"
        except FileError as error:
            cause = error.problem
        except DataError as error:  # which has a better remedy
            return f"cannot read and write this store: {error}"
        return (
            f"cannot read and write this store ({cause}); put it on a shared disk or at a URL "
            "for which the workers have credentials"
        )


class WorkerSetup(WorkerPlugin):
    """For the length of a run, on each worker that is there or joins."""

    def __init__(self, run: str) -> None:
        self.run = run

    def setup(self, worker: Any) -> None:
        self.limits = threadpool_limits(1)  # BLAS threads would multiply with dask's
        self.relay, self.level = _Relay(worker, self.run), log.level
        if self.run not in _runs_of_this_process:  # in the client's process, it is heard already
            log.addHandler(self.relay)
            log.setLevel(logging.INFO)

    def teardown(self, worker: Any) -> None:
        self.limits.restore_original_limits()
        _checked.discard((self.run, worker.address))
        log.removeHandler(self.relay)
        log.setLevel(self.level)


class _Relay(logging.Handler):
    """dask's own forwarding of logs does not say which worker speaks."""

    def __init__(self, worker: Any, topic: str) -> None:
        super().__init__()
        self.worker, self.topic = worker, topic

    def emit(self, record: logging.LogRecord) -> None:
        self.worker.log_event(
            self.topic, [record.levelno, self.worker.address, self.format(record)]
        )


@contextmanager
def relayed(client: Client, run: str) -> Iterator[None]:
    """Repeat here what the workers say through the package's logger."""

    def repeat(event: tuple[float, Any]) -> None:
        level, worker, text = event[1]
        log.log(level, f"Worker {worker}: {text}")

    client.subscribe_topic(run, repeat)
    _runs_of_this_process.add(run)
    try:
        yield
    finally:
        _runs_of_this_process.discard(run)
        if client.status == "running":
            with suppress(ValueError):
                client.unsubscribe_topic(run)
