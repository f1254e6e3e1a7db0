"""Where the work runs. None of this changes a result."""

import os
from dataclasses import dataclass
from typing import Any, Protocol

from fcapm_dask.errors import suggestion
from fcapm_dask.study.fields import Settings, accepts, setting, text, whole_number

LOCAL_SCHEDULERS = ("threads", "processes")


class Client(Protocol):
    """An open distributed.Client."""

    def scheduler_info(self) -> Any: ...


@accepts("PathLike | Client")
def scheduler(value: Any) -> Any:
    if hasattr(value, "scheduler_info"):
        return value
    word = text(os.fspath(value))
    if word in LOCAL_SCHEDULERS or ":" in word or word.endswith(".json") or os.path.isfile(word):
        return word
    raise ValueError(
        f"not an address or a scheduler file; {suggestion(word, LOCAL_SCHEDULERS)}".rstrip()
    )


@dataclass(frozen=True, kw_only=True)
class ComputeSettings(Settings):
    scheduler: Any = setting(
        None,
        scheduler,
        "WHERE",
        "Where the work runs: threads (the default) or processes on this machine, or a dask "
        "cluster, named by tcp://HOST:PORT or by its scheduler file.",
        in_python="It may also be a dask Client. If none is given, an open Client is used.",
    )
    workers: int | None = setting(
        None,
        whole_number(1, 4096),
        "N",
        "How many threads or processes to use. The default is one for each core, and at most 4 "
        "threads for an ingest.",
    )
