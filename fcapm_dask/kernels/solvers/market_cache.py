"""Work that depends on the market alone, kept from one block of stocks to the next.

The decompositions of XᵀX (samples, p, p) are the same for all stocks with the same usable days.
They are looked up by the content of their arguments, so keeping them changes no result.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np

MAX_BYTES = 160 * 2**20
MAX_BULKY_BYTES = 900 * 2**20  # the causal models' work on the windows of ten years
MAX_KEYS = 50_000
LONG_HISTORY = 300  # days; beyond it, the causal models' work on the market is bulky

Result = TypeVar("Result", bound=tuple[np.ndarray, ...])


@dataclass(eq=False)
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    arrays: tuple[np.ndarray, ...] | None = None


_lock = threading.Lock()
_entries: OrderedDict[tuple, _Entry] = OrderedDict()
# The bytes of the ordinary entries and of the bulky ones, the longest unused first
_sizes: tuple[OrderedDict[_Entry, int], ...] = OrderedDict(), OrderedDict()


def cached(
    function: Callable[..., Result], *arguments: Any, at_once: bool = False, bulky: bool = False
) -> Result:
    """Call a pure function, or return its earlier, read-only result for equal arguments.

    A result is kept only when it is asked for a second time, unless `at_once`. So the stocks that
    each miss different days never push out what all the others share. `bulky` results have a
    separate, larger allowance.
    """
    key = (function, bulky, *map(_key_of, arguments))
    with _lock:
        worth_keeping = at_once or key in _entries
        entry = _entries.setdefault(key, _Entry())
        _entries.move_to_end(key)
        if len(_entries) > MAX_KEYS:
            _entries.popitem(last=False)
    if not worth_keeping:
        return function(*arguments)
    with entry.lock:  # a second thread waits for the first one's answer
        arrays = entry.arrays or function(*arguments)
        _keep(entry, arrays, bulky)
    return cast(Result, arrays)


def _keep(entry: _Entry, arrays: tuple[np.ndarray, ...], bulky: bool) -> None:
    sizes = _sizes[bulky]
    for array in arrays:
        array.flags.writeable = False
    with _lock:
        if entry in sizes:  # no room is needed, and adding up all entries takes long
            sizes.move_to_end(entry)
            return
        entry.arrays = arrays
        sizes[entry] = sum(array.nbytes for array in arrays)
        excess = sum(sizes.values()) - (MAX_BULKY_BYTES if bulky else MAX_BYTES)
        while excess > 0 and len(sizes) > 1:
            oldest, size = sizes.popitem(last=False)
            oldest.arrays = None
            excess -= size


def _key_of(argument: Any) -> Any:
    if not isinstance(argument, np.ndarray):
        return argument
    digest = hashlib.sha256(np.ascontiguousarray(argument).data).digest()
    return argument.shape, argument.dtype.str, digest
