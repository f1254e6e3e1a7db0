"""The results of a store in memory, which no cluster can reach once the fit is over."""

from typing import Any

import numpy as np
import xarray as xr
from dask.local import get_sync
from xarray.backends import BackendArray
from xarray.core import indexing  # as xarray's guide to backends prescribes

LOADED_BYTES = 8_000_000  # larger variables stay packed until a part of them is read


def without_dask(results: xr.Dataset) -> xr.Dataset:
    """The same results, read in this process even while the user has a Client open."""
    results = results.copy()
    for variable in results.variables.values():
        if variable.chunks and variable.nbytes <= LOADED_BYTES:
            variable.load(scheduler=get_sync)
        elif variable.chunks:
            variable.data = indexing.LazilyIndexedArray(_ComputedHere(variable.copy(deep=False)))
    return results


class _ComputedHere(BackendArray):
    def __init__(self, lazy: xr.Variable) -> None:
        self.lazy, self.shape, self.dtype = lazy, lazy.shape, lazy.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, selection: tuple[Any, ...]) -> np.ndarray:
        return self.lazy[selection].compute(scheduler=get_sync).values
