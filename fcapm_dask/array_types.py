"""The kinds of NumPy array, and arrays that are read or computed only where they are selected."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Integers = NDArray[np.int64]


class LazyArray(NamedTuple):
    """`read` takes a position, a slice or an array of positions for each dimension."""

    shape: tuple[int, ...]
    chunks: Sequence[int]
    read: Callable[[Any], np.ndarray]


def by_positions(
    shape: tuple[int, ...], chunks: Sequence[int], compute: Callable[..., np.ndarray], leading: int
) -> LazyArray:
    """`compute` takes arrays of positions on the `leading` dimensions, and gives the rest whole."""
    return LazyArray(shape, chunks, partial(_select, shape, compute, leading))


def _select(
    shape: tuple[int, ...], compute: Callable[..., np.ndarray], leading: int, key: tuple[Any, ...]
) -> np.ndarray:
    places = [np.atleast_1d(np.arange(size)[index]) for size, index in zip(shape, key, strict=True)]
    values = np.empty([len(positions) for positions in places[:leading]] + [*shape[leading:]])
    if values.size:
        values = compute(*places[:leading])
    for axis in range(leading, len(shape)):
        if not np.array_equal(places[axis], np.arange(shape[axis])):
            values = values.take(places[axis], axis)
    return values[tuple(0 if isinstance(index, int | np.integer) else slice(None) for index in key)]
