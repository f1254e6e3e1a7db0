"""This process's threads as a runner: the default, since it opens no port."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dask import threaded
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.progress import progress
from fcapm_dask.store.folder import Folder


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
            callbacks = [Callback(posttask=count)._callback]
            return list(threaded.get(graph, keys, pool=pool, callbacks=callbacks))
