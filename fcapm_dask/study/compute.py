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
        "threads (the default), processes, tcp://HOST:PORT, or a scheduler file.",
        in_python="Or a dask Client; one that is open is used unasked.",
    )
    workers: int | None = setting(
        None,
        whole_number(1, 4096),
        "N",
        "Threads or processes. Default: one a core; an ingest takes up to 4 threads.",
    )
