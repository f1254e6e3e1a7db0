"""A DataFrame of firms as the table that a file would give, and as results keep it."""

import base64
import io
from typing import Any

import pandas as pd
import polars as pl

from fcapm_dask.analysis.firms.column_names import DATES, SYMBOLS
from fcapm_dask.files.dialect import first_named
from fcapm_dask.files.faults import Fault, blaming
from fcapm_dask.files.frames import from_frame
from fcapm_dask.files.small_tables import as_text
from fcapm_dask.settings.models import FirmFrame


def table_of(firms: FirmFrame) -> pl.DataFrame:
    """Every cell as text, as `read_table` gives it."""
    with blaming(firms):
        if isinstance(firms.held, str):
            return pl.read_parquet(base64.b64decode(firms.held))
        if isinstance(firms.held, pd.DataFrame | pd.Series):
            return as_text(from_frame(_with_named_index(firms.held)))
        if not isinstance(firms.held, pl.DataFrame | pl.LazyFrame):
            raise Fault("it is no DataFrame; give one with a column of symbols")
        return as_text(from_frame(firms.held))


def packed(firms: FirmFrame) -> FirmFrame:
    """With the table as one text, which later changes to the user's frame do not touch."""
    buffer = io.BytesIO()
    table_of(firms).rechunk().write_parquet(buffer)
    return FirmFrame(firms, base64.b64encode(buffer.getbuffer()).decode())


def _with_named_index(frame: Any) -> pd.DataFrame:
    """An index holds the symbols if no column does. Mere row numbers are no characteristic."""
    if isinstance(frame, pd.Series):
        if frame.name is None:
            raise Fault("the Series has no name; name it sector, or after its characteristic")
        frame = frame.to_frame()
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    names = [str(name) for name in (*frame.index.names, *frame.columns) if name is not None]
    kept = []
    for level in levels:
        name, is_date = level.name, level.dtype.kind == "M" or isinstance(level, pd.PeriodIndex)
        is_year = (
            len(levels) > 1 and level.dtype.kind == "i" and level.isin(range(1900, 2100)).all()
        )
        if is_date or is_year:
            name = name or (None if first_named(names, DATES) else "date")
        elif not (first_named(names, SYMBOLS) or isinstance(level, pd.RangeIndex)):
            name = "symbol"
        if name is not None:
            kept.append(level.rename(name))
            names.append(str(name))
    return frame.set_index(kept) if kept else frame.reset_index(drop=True)
