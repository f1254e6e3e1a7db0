"""The time axis of results as people read it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.errors import SettingError
from fcapm_dask.schedule import SECONDS_A_DAY, clock, seconds_at


def seconds(times: xr.DataArray) -> np.ndarray:
    """A time axis as seconds from midnight."""
    return np.asarray(times // np.timedelta64(1, "s"))


def point_at(results: xr.Dataset, at: str | None) -> int:
    """The place on `v` of the bar that ends at HH:MM; the close for None."""
    ends = seconds(results["v"])
    if at is None:
        return len(ends) - 1
    (found,) = np.nonzero((ends - seconds_at(at)) % SECONDS_A_DAY == 0)
    if not len(found):
        raise SettingError(
            f"--at {at} is not the end of a bar; choose from "
            f"{clock(ends[0])}, {clock(ends[1])} … {clock(ends[-1])}"
        )
    return int(found[0])


def table_by_time(curves: xr.Dataset, dims: Sequence[str]) -> pd.DataFrame:
    """A row for each label of `dims` and each `time`, as HH:MM."""
    timed = curves.assign_coords(v=[clock(end) for end in seconds(curves["v"])])
    return timed.rename(v="time").to_dataframe([*dims, "time"]).reset_index()
