"""Stata's and SAS's data sets, through pandas' readers."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import polars as pl

from fcapm_dask.files.formats.statistical.columns import JUDGED_ROWS
from fcapm_dask.files.formats.statistical.sas import sas_chunks
from fcapm_dask.files.formats.statistical.stata import stata_chunks

KINDS = {"Stata": stata_chunks, "SAS": sas_chunks}
_WHOLE_ROWS = 100_000


@dataclass(frozen=True)
class DataSet:
    stream: IO[bytes]  # seekable
    kind: str

    def chunks(self, rows: int, wanted: Sequence[int] | None = None) -> Iterator[pl.DataFrame]:
        """At least one chunk, of at least so many rows as a column's type is judged by."""
        self.stream.seek(0)
        return KINDS[self.kind](self.stream, max(rows, JUDGED_ROWS), wanted)


def read_statistical(data: bytes, kind: str) -> pl.DataFrame:
    """A whole data set, in types that can be cast to text. `kind` is Stata or SAS."""
    chunks = DataSet(io.BytesIO(data), kind).chunks(_WHOLE_ROWS)
    spans = pl.selectors.duration().dt.total_nanoseconds() / 1e9
    frame = pl.concat([chunk.with_columns(spans) for chunk in chunks], how="vertical_relaxed")
    return pl.DataFrame([_whole_if_possible(column) for column in frame])


def _whole_if_possible(column: pl.Series) -> pl.Series:
    """SAS has floats only, and a firm's number must not read 10001.0."""
    whole = column.dtype.is_float() and ((column == column.floor()) & (column.abs() < 2**53)).all()
    return column.cast(pl.Int64) if whole else column
