"""Where dask tasks run: on this process's threads, which opens no port, or on a cluster."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import chain
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from dask import threaded
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from fcapm_dask.progress import progress
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.store.folder import Folder, Item, Result, unique_name
from fcapm_dask.store.manifest import Manifest
from fcapm_dask.store.pending import Arrays, load_arrays_once, save_arrays
from fcapm_dask.store.writer import Writer

_TASKS_A_WORKER = 16


class WorkerMemory(NamedTuple):
    limit: int  # bytes, which the threads share
    threads: int


class Runner(ABC):
    workers: int  # tasks that run at once
    remote: bool  # tasks run in other processes
    scratch: Folder  # where tasks leave files for one another

    @abstractmethod
    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        """Run a task for each item, under a progress bar.

        What a task returns comes back, so it must be small. On a cluster a task may run twice.
        """

    def memory(self) -> list[WorkerMemory]:
        """Of the workers that have a limit."""
        return []

    def share(self, arrays: Arrays) -> Callable[[], Arrays]:
        """What gives tasks these arrays, without each carrying them."""
        if not self.remote:
            return lambda: arrays
        save_arrays(self.scratch, name := unique_name(), **arrays)
        return partial(load_arrays_once, self.scratch, name)

    def map_small(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        """For thousands of items that may each take less time than a task takes to schedule."""
        size = max(len(items) // (_TASKS_A_WORKER * self.workers), 1)
        chunks = [items[first : first + size] for first in range(0, len(items), size)]
        return list(chain.from_iterable(self.map(partial(_each, function), chunks, label)))


class Threads(Runner):
    remote = False

    def __init__(self, workers: int, scratch: Folder) -> None:
        self.workers, self.scratch = workers, scratch

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        if not items:
            return []
        # Inside a partial, dask does not search the items for keys and collections.
        graph = {("task", index): (partial(function, item),) for index, item in enumerate(items)}
        # Leaving the pool waits for running tasks, so none writes after a failure is cleared up.
        with (
            progress(label, len(items)) as advance,
            ThreadPoolExecutor(self.workers) as pool,
        ):
            # (start, start_state, pretask, posttask, finish); a `Callback` would be global.
            callbacks = [(None, None, None, lambda *_: advance(), None)]
            # dask.compute would do the same, after importing all of `distributed`.
            return list(threaded.get(graph, list(graph), pool=pool, callbacks=callbacks))


@contextmanager
def open_runner(settings: ComputeSettings, writer: Writer | None) -> Iterator[Runner]:
    """Without a store to write to, workers would share no folder, so threads do the work."""
    scheduler = _scheduler_of(settings)
    if scheduler == "threads" or writer is None:
        with threadpool_limits(1), _local_scratch(writer) as scratch:
            yield Threads(settings.workers or CPU_COUNT, scratch)
        return
    from fcapm_dask.engine.scheduling.cluster import cluster_runner

    with cluster_runner(scheduler, settings.workers, writer) as runner:
        yield runner


@contextmanager
def reading_runner(root: Folder, manifest: Manifest, settings: ComputeSettings) -> Iterator[Runner]:
    """For work that commits nothing. Only a cluster writes to the store, in a scratch folder."""
    is_local = _scheduler_of(settings) == "threads"
    with (
        closing(Writer(root, manifest)) as writer,
        open_runner(settings, None if is_local else writer) as runner,
    ):
        yield runner


@contextmanager
def _local_scratch(writer: Writer | None) -> Iterator[Folder]:
    """What only this process reads need not travel to an object store and back."""
    if writer and (writer.root.is_local or writer.root.in_memory):
        yield writer.scratch
        return
    with TemporaryDirectory(prefix="fcapm-", ignore_cleanup_errors=True) as folder:
        yield Folder(folder, durable=False)


def _scheduler_of(settings: ComputeSettings) -> Any:
    """Unless one is named, the Client that the user's program has open, or else threads."""
    if not settings.scheduler and "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].default_client()
    return settings.scheduler or "threads"


def _each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return [function(item) for item in items]
