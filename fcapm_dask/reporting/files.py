"""Tables as CSV, Parquet and Excel files that are whole or absent, and whose text stays text."""

import datetime
import io
import math
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import polars as pl

from fcapm_dask.errors import DataError, SettingError
from fcapm_dask.locations import PathLike, absolute, is_url, redact
from fcapm_dask.schedule import clock

FORMATS = (".csv", ".parquet", ".xlsx")
EXCEL_ROWS = 1_048_575  # below the header
EXCEL_COLUMNS = 16_384
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"  # what a spreadsheet would run on opening a CSV file


def write_table(frame: pd.DataFrame, path: PathLike, notes: Sequence[str] = ()) -> Path:
    """Write a table in the format that the path ends in. A named index becomes columns."""
    return write_blocks([as_polars(frame)], path, len(frame), notes)


def write_blocks(
    blocks: Iterable[pl.DataFrame], path: PathLike, rows: int, notes: Sequence[str] = ()
) -> Path:
    """Write one or more blocks of one table, of at most `rows` rows, holding one at a time."""
    target = local_path(path)
    suffix = target.suffix.lower()
    if suffix not in FORMATS:
        raise SettingError(f"--out {target}: the name must end in {', '.join(FORMATS)}")
    if suffix == ".xlsx" and rows > EXCEL_ROWS:
        raise SettingError(
            f"--out {target}: the table has up to {rows:,} rows and Excel holds {EXCEL_ROWS:,}; "
            "write .parquet or .csv"
        )
    with replacing(target) as file:
        if suffix == ".csv":
            write_csv(blocks, file)
        elif suffix == ".xlsx":
            write_excel(blocks, file, notes)
        else:
            _write_parquet(blocks, file, notes, target.parent)
    return target


def local_path(location: PathLike) -> Path:
    if is_url(location):
        raise SettingError(f"--out {redact(location)}: give a local path, and copy the result")
    return Path(absolute(location))


@contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """A file that takes the target's place only once it is whole."""
    unfinished = target.with_name(f".fcapm-{uuid.uuid4().hex}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with unfinished.open("wb") as file:
                yield file
            os.replace(unfinished, target)
        finally:
            unfinished.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(
            f"{target}: cannot be written ({error.strerror or error}); close it if it is open, "
            "or choose another --out"
        ) from None


def as_polars(frame: pd.DataFrame) -> pl.DataFrame:
    """Convert without pyarrow. NaN becomes null, days dates, and times of day times."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    return pl.DataFrame([_series(str(name), column) for name, column in frame.items()])


def as_pandas(blocks: Iterable[pl.DataFrame]) -> pd.DataFrame:
    """The other way, and also without pyarrow."""
    table = pl.concat(list(blocks)).with_columns(pl.col(pl.Date).cast(pl.Datetime("ns")))
    return pd.DataFrame({column.name: column.to_numpy() for column in table})


def _series(name: str, column: pd.Series) -> pl.Series:
    kind = column.dtype.kind
    if kind == "m":
        seconds = column.dt.total_seconds()
        column = seconds.map({value: clock(value) for value in seconds.dropna().unique()})
    elif kind == "M":
        stamps = pl.Series(name, column.dt.tz_localize(None).to_numpy("datetime64[us]"))
        return stamps.cast(pl.Date) if (stamps.dt.truncate("1d") == stamps).all() else stamps
    elif kind == "f":
        return pl.Series(name, column.to_numpy(float, na_value=math.nan), nan_to_null=True)
    values = column.astype(object).where(column.notna(), None).tolist()
    if kind in "iub":
        return pl.Series(name, values, dtype=pl.Boolean if kind == "b" else pl.Int64)
    return pl.Series(name, [None if value is None else str(value) for value in values], pl.String)


def write_csv(blocks: Iterable[pl.DataFrame], file: BinaryIO) -> None:
    for number, block in enumerate(blocks):
        if number == 0:
            header = pl.Series(block.columns).str.replace(_FORMULA, "'$1")
            header.to_frame().transpose().write_csv(file, include_header=False)
        harmless = block.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'$1"))
        harmless.write_csv(file, include_header=False)


def write_excel(blocks: Iterable[pl.DataFrame], file: BinaryIO, notes: Sequence[str]) -> None:
    import xlsxwriter

    with xlsxwriter.Workbook(file, {"constant_memory": True}) as book:
        sheet = book.add_worksheet("Table")
        sheet.freeze_panes(1, 0)
        sheet.set_row(0, None, book.add_format({"bold": True}))
        dates: dict[type, Any] = {
            datetime.date: book.add_format({"num_format": "yyyy-mm-dd"}),
            datetime.datetime: book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"}),
        }
        row = 0
        for block in blocks:
            if row == 0:
                if block.width > EXCEL_COLUMNS:
                    raise SettingError(
                        f"{block.width:,} columns are too many for Excel; write .parquet or .csv"
                    )
                sheet.set_column(0, max(block.width - 1, 0), 14)
                _write_row(sheet, row, block.columns, dates)
                row = 1
            for values in block.iter_rows():
                _write_row(sheet, row, values, dates)
                row += 1
        if notes:
            sheet = book.add_worksheet("Notes")
            for row, note in enumerate(notes):
                _write_row(sheet, row, [note], dates)


def workbook(frame: pl.DataFrame, notes: Sequence[str]) -> bytes:
    file = io.BytesIO()
    write_excel([frame], file, notes)
    return file.getvalue()


def _write_row(sheet: Any, row: int, values: Sequence[Any], dates: dict[type, Any]) -> None:
    """Each cell by its type, since xlsxwriter's `write` makes formulas and links of text."""
    for column, value in enumerate(values):
        if value is None:
            continue
        if type(value) in (float, int) and math.isfinite(value):
            sheet.write_number(row, column, value)
        elif isinstance(value, bool):
            sheet.write_boolean(row, column, value)
        elif type(value) in dates:
            sheet.write_datetime(row, column, value, dates[type(value)])
        elif (text := str(value)).startswith("<r>"):  # xlsxwriter would take it for its own XML
            sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:])
        else:
            sheet.write_string(row, column, text)


def _write_parquet(
    blocks: Iterable[pl.DataFrame], file: BinaryIO, notes: Sequence[str], folder: Path
) -> None:
    """polars cannot append to a Parquet file, but it can stream several into one."""
    with tempfile.TemporaryDirectory(prefix=".fcapm-", dir=folder) as scratch:
        parts = []
        for number, block in enumerate(blocks):
            parts.append(Path(scratch, f"{number}.parquet"))
            with parts[-1].open("wb") as part:
                block.write_parquet(part, compression="lz4")
        whole = pl.scan_parquet(parts, glob=False, hive_partitioning=False)
        whole.sink_parquet(file, metadata={"notes": "\n".join(notes)})
