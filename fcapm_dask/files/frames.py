"""pandas and polars frames as one flat polars frame."""

from collections import Counter
from typing import Any

import polars as pl

from fcapm_dask.files.faults import Fault, shown


def is_frame(item: Any) -> bool:
    library = type(item).__module__.partition(".")[0]
    return library in ("pandas", "polars", "yfinance") and (
        hasattr(type(item), "columns") or hasattr(item, "to_frame")
    )


def from_frame(frame: Any) -> pl.DataFrame:
    """A pandas index becomes columns, and two-level names become `('Close', 'AAPL')`."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return flat(frame.lazy().collect())
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_frame("price" if frame.name is None else frame.name)
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    named = [
        (level.name or f"index {number}", pd.Series(level))
        for number, level in enumerate(levels)
        if not isinstance(level, pd.RangeIndex) and level.name not in list(frame.columns)
    ]
    columns: dict[str, pl.Series] = {}
    for label, values in [*named, *frame.items()]:
        parts = [str(part) for part in label if part != ""] if isinstance(label, tuple) else [label]
        name = str(parts[0] if len(parts) == 1 else tuple(parts))
        if name in columns:
            raise Fault(f"two columns are named {shown(name)}; rename one", code="repeated name")
        columns[name] = _from_pandas(values)
    return pl.DataFrame(columns)


def flat(frame: pl.DataFrame) -> pl.DataFrame:
    """With the fields of structs as columns; as `bid_price` where `price` would not be alone."""
    structs = {name: dtype for name, dtype in frame.schema.items() if isinstance(dtype, pl.Struct)}
    fields = Counter(field.name for dtype in structs.values() for field in dtype.fields)
    fields.update(name for name in frame.columns if name not in structs)
    for name, dtype in structs.items():
        shared = any(fields[f.name] > 1 or f.name in structs.keys() - {name} for f in dtype.fields)
        names = [f"{name}_{field.name}" if shared else field.name for field in dtype.fields]
        if names and {*frame.columns}.isdisjoint({*names} - {name}):
            frame = frame.with_columns(pl.col(name).struct.rename_fields(names)).unnest(name)
    return frame


def _from_pandas(values: Any) -> pl.Series:
    """Through NumPy, since polars' own way needs pyarrow."""
    if values.dtype.kind == "M":
        aware = values.dt.tz is not None
        moments = pl.Series((values.dt.tz_convert(None) if aware else values).to_numpy("M8[ns]"))
        return moments.dt.replace_time_zone("UTC") if aware else moments
    if values.dtype.kind == "m":
        return pl.Series(values.to_numpy("m8[ns]"))
    if values.dtype.kind in "iu" and not values.hasnans:
        return pl.Series(values.to_numpy("int64"))
    if values.dtype.kind == "f":
        return pl.Series(values.to_numpy("float64", na_value=float("nan")), nan_to_null=True)
    try:
        codes, distinct = values.factorize()
    except TypeError:  # lists, such as a trade's conditions
        codes, distinct = values.map(str, na_action="ignore").factorize()
    texts = pl.Series([*map(str, distinct), None], dtype=pl.String)
    return texts.gather(codes % len(texts))  # a missing value has the code -1
