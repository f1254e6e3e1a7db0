"""Where dask tasks run: on this process's threads, which opens no port, or on a cluster."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import chain
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import dask
from dask import threaded
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from fcapm_dask.progress import progress
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.store.folder import Folder, unique_name
from fcapm_dask.store.writer import Writer

Item = TypeVar("Item")
Result = TypeVar("Result")
_TASKS_A_WORKER = 16


class Runner(ABC):
    workers: int  # tasks that run at once
    remote: bool  # tasks run in other processes
    scratch: Folder  # where tasks leave files for one another

    @abstractmethod
    def compute(self, tasks: Sequence[Delayed], label: str) -> list[Any]:
        """Run the tasks under a progress bar. What they return comes back, so it must be small."""

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        # Wrapped, the function travels once and dask does not search the items for collections.
        shared = as_node(function)
        return self.compute([dask.delayed(_apply)(shared, _Opaque(item)) for item in items], label)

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

    def compute(self, tasks: Sequence[Delayed], label: str) -> list[Any]:
        if not tasks:
            return []
        # dask.compute would do the same, after importing all of `distributed`.
        graph = HighLevelGraph.merge(*{id(task.dask): task.dask for task in tasks}.values())
        keys = [task.key for task in tasks]
        wanted = set(keys)

        def count(key: Any, *_: Any) -> None:
            if key in wanted:
                advance()

        # Leaving the pool waits for running tasks, so none writes after a failure is cleared up.
        with (
            progress(label, len(tasks)) as advance,
            ThreadPoolExecutor(self.workers) as pool,
        ):
            # (start, start_state, pretask, posttask, finish); a `Callback` would be global.
            callbacks = [(None, None, None, count, None)]
            return list(threaded.get(graph, keys, pool=pool, callbacks=callbacks))


@contextmanager
def open_runner(settings: ComputeSettings, writer: Writer | None) -> Iterator[Runner]:
    """Without a store to write to, workers would share no folder, so threads do the work."""
    scheduler = settings.scheduler or _open_client() or "threads"
    if scheduler == "threads" or writer is None:
        with threadpool_limits(1), _local_scratch(writer) as scratch:
            yield Threads(settings.workers or CPU_COUNT, scratch)
        return
    from fcapm_dask.engine.scheduling.cluster import cluster_runner

    with cluster_runner(scheduler, settings.workers, writer) as runner:
        yield runner


def as_node(value: Any) -> Delayed:
    """A graph node that many tasks can share, whose result is `value` untouched."""
    return dask.delayed(getattr)(_Opaque(value), "value", dask_key_name=f"shared-{unique_name()}")


@contextmanager
def _local_scratch(writer: Writer | None) -> Iterator[Folder]:
    """What only this process reads need not travel to an object store and back."""
    if writer and (writer.root.is_local or writer.root.in_memory):
        yield writer.scratch
        return
    with TemporaryDirectory(prefix="fcapm-", ignore_cleanup_errors=True) as folder:
        yield Folder(folder, durable=False)


def _open_client() -> Any:
    """The Client that the user's program has open, if any."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


class _Opaque:
    def __init__(self, value: Any) -> None:
        self.value = value


def _apply(function: Callable[[Any], Any], item: _Opaque) -> Any:
    return function(item.value)


def _each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return [function(item) for item in items]
