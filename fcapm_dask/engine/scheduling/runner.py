"""What the engine needs of a scheduler."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import dask
from dask.delayed import Delayed

from fcapm_dask.store.folder import Folder, unique_name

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
        return [own for chunk in self.map(partial(_each, function), chunks, label) for own in chunk]


def _each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return [function(item) for item in items]


class _Opaque:
    def __init__(self, value: Any) -> None:
        self.value = value


def as_node(value: Any) -> Delayed:
    """A graph node that many tasks can share, whose result is `value` untouched."""
    return dask.delayed(getattr)(_Opaque(value), "value", dask_key_name=f"shared-{unique_name()}")


def _apply(function: Callable[[Any], Any], item: _Opaque) -> Any:
    return function(item.value)
