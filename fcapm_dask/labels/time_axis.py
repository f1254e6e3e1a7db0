"""Which axis of a user's xarray or pandas object runs through the day."""

from collections.abc import Hashable

import pandas as pd
import xarray as xr

from fcapm_dask.labels.clock_index import from_midnight

NAMES = "time", "v", "u"


def holds_times(labels: pd.Index) -> bool:
    """Times from midnight, clock times, or stamps that are more than dates."""
    if isinstance(labels, pd.MultiIndex) or labels.empty:
        return False
    if isinstance(labels, pd.DatetimeIndex):
        return labels.normalize().nunique() < labels.nunique()
    return labels.dtype.kind == "m" or all(from_midnight(label) is not None for label in labels)


def time_dimension(array: xr.DataArray) -> Hashable:
    """By its labels, else by its name, else the last, as in a plain array."""
    timed = [dim for dim in array.dims if dim in array.indexes and holds_times(array.indexes[dim])]
    candidates = timed or list(array.dims)
    return next((name for name in NAMES if name in candidates), candidates[-1])


def times_run_down(frame: pd.DataFrame) -> bool:
    """Whether its rows are the times of day. If nothing shows it, its columns are."""
    if holds_times(frame.columns) or frame.columns.name in NAMES:
        return False
    return holds_times(frame.index) or frame.index.name in NAMES[1:]
