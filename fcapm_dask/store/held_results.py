"""The results of a store in memory, which no cluster can reach once the fit is over."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.local import get_sync

from fcapm_dask.store.lazy import lazy_array

LOADED_BYTES = 8_000_000  # larger variables stay packed until a part of them is read


def without_dask(results: xr.Dataset) -> xr.Dataset:
    """The same results, read in this process even while the user has a Client open."""
    results = results.copy()
    for variable in results.variables.values():
        if variable.chunks and variable.nbytes <= LOADED_BYTES:
            variable.load(scheduler=get_sync)
        elif variable.chunks:
            read = partial(_compute_here, variable.copy(deep=False))
            variable.data = lazy_array(read, variable.shape, variable.dtype)
    return results


def _compute_here(lazy: xr.Variable, selection: tuple[Any, ...]) -> np.ndarray:
    return lazy[selection].compute(scheduler=get_sync).values
