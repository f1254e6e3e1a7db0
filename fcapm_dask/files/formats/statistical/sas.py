"""SAS's .sas7bdat, and its transport files (.xpt)."""

import codecs
import re
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import polars as pl

from fcapm_dask.files.faults import Fault
from fcapm_dask.files.formats.statistical.columns import (
    Conversion,
    clock_times,
    dates,
    moments_or_times,
    plain,
    recoded,
)
from fcapm_dask.files.text.code_pages import Decoder
from fcapm_dask.schedule import SECONDS_A_DAY

_ISO = "(?:[BE]|IS)8601"
_MOMENT = re.compile(rf"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|{_ISO}(D[NTXZ]|LX)|TOD")
_IN_UTC = re.compile(rf"{_ISO}D[XZ]")
_CLOCK = re.compile(rf"TIME(AMPM)?|HHMM|HOUR|MMSS|NLTIM(E|AP)|{_ISO}(T[MXZ]|LZ)")
_DATE = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|JULIAN"
    rf"|NLDATE[A-Z]*|{_ISO}DA"
)
_CARD_BYTES = 80  # a transport file is made of such records
_CUT_OFF = "this SAS file is cut off; fetch it again"


def sas_chunks(
    stream: IO[bytes], rows: int, wanted: Sequence[int] | None
) -> Iterator[pl.DataFrame]:
    import pandas as pd

    transport = stream.read(6) == b"HEADER"
    if transport and stream.seek(0, 2) % _CARD_BYTES:
        raise Fault(_CUT_OFF)
    stream.seek(0)
    form = "xport" if transport else "sas7bdat"
    reader: Any = pd.read_sas(
        stream, format=form, encoding="latin-1", iterator=True, compression=None
    )
    with reader:
        if transport:
            names, formats = reader.columns, [field["nform"].decode() for field in reader.fields]
            # pandas takes blank text in the last rows for padding, and would lose those rows.
            left = reader.nobs = _rows_in_transport(stream, reader.record_length)
            decoder = Decoder()
        else:
            names, formats, left = reader.column_names, reader.column_formats, reader.row_count
            decoder = Decoder(expected=_codec(reader.inferred_encoding))
        places = range(len(names)) if wanted is None else wanted
        titles = recoded([names[place] for place in places], None if transport else decoder)
        kinds = [formats[place].upper().rstrip("0123456789.") for place in places]
        conversions: list[Conversion] = []
        if not left:
            yield pl.DataFrame(schema=dict.fromkeys(titles, pl.String))
        while left:
            if len(chunk := reader.read(rows)) < min(rows, left):
                raise Fault(_CUT_OFF)
            left -= len(chunk)
            columns = [
                _counted(chunk.iloc[:, place], kind, decoder)
                for place, kind in zip(places, kinds, strict=True)
            ]
            conversions = conversions or [
                _conversion(column, kind, dated=chunk.dtypes.iloc[place].kind == "M")
                for column, kind, place in zip(columns, kinds, places, strict=True)
            ]
            converted = zip(titles, conversions, columns, strict=True)
            yield pl.DataFrame({name: convert(column) for name, convert, column in converted})


def _codec(declared: str) -> str | None:
    try:
        return codecs.lookup(declared).name
    except LookupError:
        return None


def _rows_in_transport(stream: IO[bytes], row_bytes: int) -> int:
    """Rows run from here to the end, but for blanks that fill the last card."""
    start = stream.tell()
    size = stream.seek(0, 2) - start
    stream.seek(start)
    while cards := stream.read(_CARD_BYTES << 14):
        if b"HEADER RECORD*******MEMBER" in cards:
            raise Fault("this SAS transport file holds several data sets; export each by itself")
    stream.seek(-_CARD_BYTES, 2)
    padding = _CARD_BYTES - len(stream.read().rstrip(b" "))
    stream.seek(start)
    count = -(-(size - min(padding, _CARD_BYTES - 1)) // row_bytes) if size else 0
    if count * row_bytes > size:
        raise Fault(_CUT_OFF)
    return count


def _counted(values: Any, format: str, decoder: Decoder) -> pl.Series:
    """A column as SAS keeps it. pandas makes dates of some formats, and of others not."""
    if values.dtype.kind == "M":
        seconds = (values.to_numpy() - np.datetime64("1960-01-01")) / np.timedelta64(1, "s")
        days = seconds / SECONDS_A_DAY
        return pl.Series(seconds if _MOMENT.fullmatch(format) else days, nan_to_null=True)
    column = plain(values, decoder)
    # pandas reads the zero of a transport file as the least number that the format has.
    return column.replace(16.0**-65, 0.0) if column.dtype.is_float() else column


def _conversion(first: pl.Series, format: str, dated: bool) -> Conversion:
    if not first.dtype.is_numeric():
        return lambda column: column
    if _MOMENT.fullmatch(format):
        convert = moments_or_times(first, format == "TOD")
        if _IN_UTC.fullmatch(format) and convert(first).dtype == pl.Datetime:
            return lambda column: convert(column).dt.replace_time_zone("UTC")
        return convert
    if _CLOCK.fullmatch(format):
        return clock_times
    return dates if dated or _DATE.fullmatch(format) else lambda column: column
