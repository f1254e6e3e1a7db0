"""DataArrays and DataFrames of curves, as the estimators take and return them.

Neither library is imported for plain arrays: whoever holds such an object has imported it already.
"""

import sys
import warnings
from typing import Any

from fcapm_dask.errors import DataWarning


def days_first(curves: Any) -> Any:
    return curves.T if _times_come_first(curves) else curves


def paired(x: Any, y: Any) -> tuple[Any, Any]:
    """Both as (days, points), and `y` in the order of `x` where they have the same labels."""
    x, y = days_first(x), days_first(y)
    for axis, (wanted, own) in enumerate(zip(_labels(x), _labels(y), strict=False)):
        if wanted is None or own is None or len(own) != len(wanted) or own.equals(wanted):
            continue
        if own.is_unique and wanted.is_unique and (places := own.get_indexer(wanted)).min() >= 0:
            y = y.take(places, axis) if _is_frame(y) else y.isel({y.dims[axis]: places})
        elif own.dtype.kind == wanted.dtype.kind in "mM":
            what = "times of day" if axis else "days"
            message = f"X and y have different {what}, which are paired by position."
            warnings.warn(message, DataWarning, stacklevel=3)
    return x, y


def labelled_like(x: Any, values: Any) -> Any:
    """`values` are (days, points). What says that `x` is the market's is left behind."""
    values = values.T if _times_come_first(x) else values
    if _is_frame(x):
        return sys.modules["pandas"].DataFrame(values, x.index, x.columns)
    if not _is_array(x):
        return values
    from fcapm_dask.labels.clock_index import with_clock_times

    scalars = [name for name, own in x.coords.items() if not own.ndim]
    found = x.drop_vars(scalars).copy(data=values).drop_attrs(deep=False).drop_encoding()
    return with_clock_times(found.rename("expected"))


def _times_come_first(curves: Any) -> bool:
    if not (_is_frame(curves) or _is_array(curves)) or curves.ndim != 2:
        return False
    from fcapm_dask.labels.time_axis import time_dimension, times_run_down

    if _is_frame(curves):
        return times_run_down(curves) and curves.index.dtype.kind != "M"
    dim = time_dimension(curves)
    return dim == curves.dims[0] and curves[dim].dtype.kind != "M"  # stamps may label the days


def _labels(curves: Any) -> list[Any]:
    if _is_frame(curves):
        return curves.axes
    return [curves.indexes.get(dim) for dim in curves.dims] if _is_array(curves) else []


def _is_frame(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def _is_array(value: Any) -> bool:
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)
