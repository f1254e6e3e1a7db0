"""What every command would load anew. It must not use polars, whose threads a fork loses."""

import numpy as np

import tests.conftest  # noqa: F401
from fcapm_dask.engine.fit import run as fit  # noqa: F401
from fcapm_dask.ticks.calendars import make_grid
from fcapm_dask.ticks.timetable import Exchange

Exchange(make_grid("XNYS", 300)).timetable(np.zeros(0, np.int64))
