"""Chooses where dask tasks run: on threads here, or on a cluster."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any

from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.engine.scheduling.threads import Threads
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.store.folder import Folder
from fcapm_dask.store.writer import Writer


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
