"""Stata's .dta, of any release."""

import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np
import polars as pl

from fcapm_dask.files.faults import Fault
from fcapm_dask.files.formats.statistical.columns import (
    DAYS_TO_1970,
    JUDGED_ROWS,
    Conversion,
    dates,
    moments_or_times,
    plain,
    recoded,
)
from fcapm_dask.files.text.code_pages import Decoder
from fcapm_dask.schedule import SECONDS_A_DAY

_NEWEST_RELEASE = 119
_FIRST_IN_UTF8 = 118
_MONTHS_IN = {"tm": 1, "tq": 3, "th": 6}
# The months that began after a leap second.
_LEAPS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01"
)


def stata_chunks(
    stream: IO[bytes], rows: int, wanted: Sequence[int] | None
) -> Iterator[pl.DataFrame]:
    import pandas as pd

    release, formats, label_names = _descriptors(stream)
    decoder = None if release >= _FIRST_IN_UTF8 else Decoder()
    stream.seek(0)
    # pandas' own conversions leave %tC undone, and fail on a label that two values share.
    options = {"convert_dates": False, "convert_categoricals": False, "compression": None}
    with pd.read_stata(stream, iterator=True, **options) as reader:
        names = list(reader.variable_labels())
        places = range(len(names)) if wanted is None else wanted
        titles = recoded([names[place] for place in places], decoder)
        conversions: list[Conversion] = []
        with suppress(StopIteration):
            while len(chunk := reader.read(rows, columns=[names[place] for place in places])):
                columns = [plain(values, decoder) for _, values in chunk.items()]
                labels = reader.value_labels()  # before a first read, this would lose long texts
                conversions = conversions or [
                    _conversion(column, formats[place], labels.get(label_names[place]), decoder)
                    for column, place in zip(columns, places, strict=True)
                ]
                converted = zip(titles, conversions, columns, strict=True)
                yield pl.DataFrame({name: convert(column) for name, convert, column in converted})
        if not conversions:
            yield pl.DataFrame(schema=dict.fromkeys(titles, pl.String))


def _descriptors(stream: IO[bytes]) -> tuple[int, list[str], list[str]]:
    """The release, and each variable's format and set of labels, which pandas keeps to itself."""
    start = stream.read(1024)
    if tagged := re.match(rb"<stata_dta><header><release>(\d+)</release><byteorder>(.)", start):
        release, order = int(tagged[1]), ">" if tagged[2] == b"M" else "<"
        if release > _NEWEST_RELEASE:
            raise Fault(f"this is a Stata file of release {release}; save it with saveold")
        offsets = struct.unpack_from(f"{order}14Q", start, start.index(b"</header><map>") + 14)
        if stream.seek(0, 2) < offsets[-1]:
            raise Fault("this Stata file is cut off; fetch it again")
        format_bytes, label_bytes = (57, 129) if release >= _FIRST_IN_UTF8 else (49, 33)
        count = (offsets[6] - offsets[5] - len("<formats></formats>")) // format_bytes
        formats_at, labels_at = offsets[5] + len("<formats>"), offsets[6] + 19
    else:
        release, order = start[0], ">" if start[1] == 1 else "<"
        (count,) = struct.unpack_from(f"{order}H", start, 4)
        format_bytes = 49 if release > 113 else 12 if release > 104 else 7
        label_bytes = 33 if release > 108 else 9
        header = 109 if release > 105 else {102: 40, 105: 60}.get(release, 42)
        formats_at = header + count * (1 + label_bytes) + 2 * (count + 1)
        labels_at = formats_at + count * format_bytes
    encoding = "utf-8" if release >= _FIRST_IN_UTF8 else "latin-1"

    def texts(at: int, size: int) -> list[str]:
        stream.seek(at)
        fields = (stream.read(size).partition(b"\0")[0] for _ in range(min(count, 120_000)))
        return [field.decode(encoding, errors="replace") for field in fields]

    return release, texts(formats_at, format_bytes), texts(labels_at, label_bytes)


def _conversion(
    first: pl.Series, format: str, labels: Mapping[Any, str] | None, decoder: Decoder | None
) -> Conversion:
    unit = re.match(r"%-?(t[cCdwmqh]|d)", format) if first.dtype.is_numeric() else None
    if unit and unit[1] in ("tc", "tC"):
        seconds = partial(_seconds, with_leaps=unit[1] == "tC")
        convert = moments_or_times(seconds(first), format[unit.end() :].lower().startswith("hh"))
        return lambda column: convert(seconds(column))
    if unit:
        return dates if unit[1] in ("td", "d") else partial(_first_days, unit[1])
    if labels and first.dtype.is_numeric():
        words = dict(zip(map(float, labels), recoded([*labels.values()], decoder), strict=True))
        values = first.head(JUDGED_ROWS).drop_nulls().cast(pl.Float64)
        # A label on a few values, such as -99, leaves the column one of numbers.
        if 2 * values.is_in([*words]).sum() >= len(values):
            return partial(_labelled, words)
    return lambda column: column


def _seconds(milliseconds: pl.Series, with_leaps: bool) -> pl.Series:
    seconds = milliseconds.to_numpy() / 1000
    if with_leaps:
        days = np.array(_LEAPS.split(), "M8[D]").astype(np.int64) + DAYS_TO_1970
        seconds -= np.searchsorted(days * SECONDS_A_DAY + np.arange(len(days)), seconds, "right")
    return pl.Series(seconds, nan_to_null=True)


def _first_days(unit: str, periods: pl.Series) -> pl.Series:
    count = pl.lit(periods).cast(pl.Int32)
    if unit == "tw":
        return pl.select(
            pl.date(1960 + count // 52, 1, 1) + pl.duration(weeks=count % 52)
        ).to_series()
    months = count * _MONTHS_IN[unit]
    return pl.select(pl.date(1960 + months // 12, months % 12 + 1, 1)).to_series()


def _labelled(words: dict[float, str], column: pl.Series) -> pl.Series:
    numbers = column.cast(pl.Float64)
    unlabelled = numbers.cast(pl.String).str.strip_suffix(".0")
    return numbers.replace_strict(words, default=unlabelled, return_dtype=pl.String)
