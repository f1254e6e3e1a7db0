"""What Stata and SAS share: times counted from 1960, and text in a code page."""

from collections.abc import Callable
from functools import partial
from typing import Any

import polars as pl

from fcapm_dask.files.text.code_pages import Decoder
from fcapm_dask.schedule import SECONDS_A_DAY

JUDGED_ROWS = 2000
DAYS_TO_1970 = 3653
# The days on which a time without a date lands: the epoch, or a spreadsheet's if it came from one.
_NO_DAYS = (0, -21_914, -21_915, -21_916)

Conversion = Callable[[pl.Series], pl.Series]


def plain(values: Any, decoder: Decoder | None) -> pl.Series:
    """A pandas column as numbers or text. With a `decoder`, text was read as Latin-1."""
    if values.dtype.kind in "iu":
        return pl.Series(values.to_numpy("int64"))
    if values.dtype.kind == "f":
        numbers = pl.Series(values.to_numpy(), nan_to_null=True)
        if numbers.dtype == pl.Float64:
            return numbers
        # The shortest decimal that gives the same float32 is the one that was typed.
        typed = numbers.cast(pl.String).cast(pl.Float64)
        return numbers.cast(pl.Float64).zip_with((numbers % 1 == 0).fill_null(True), typed)
    codes, distinct = values.factorize()
    texts = [text or None for text in recoded([*map(str, distinct)], decoder)]
    return pl.Series([*texts, None], dtype=pl.String).gather(codes % (len(texts) + 1))


def recoded(texts: list[str], decoder: Decoder | None) -> list[str]:
    if decoder is None or all(map(str.isascii, texts)):
        return texts
    raw = [text.encode("latin-1") for text in texts]
    decoder.as_utf8(b"\n".join(raw))  # together they show more of the code page
    return [decoder.as_utf8(text).decode() for text in raw]


def dates(days: pl.Series) -> pl.Series:
    return (days.floor() - DAYS_TO_1970).cast(pl.Int32, strict=False).cast(pl.Date)


def clock_times(seconds: pl.Series) -> pl.Series:
    """Times of day, or durations if one of them does not fit in a day."""
    nanoseconds = (seconds * 1e9).round().cast(pl.Int64, strict=False)
    fits = nanoseconds.is_between(0, SECONDS_A_DAY * 10**9, closed="left").all()
    return nanoseconds.cast(pl.Time if fits else pl.Duration("ns"))


def moments_or_times(seconds: pl.Series, shown_as_clock: bool) -> Conversion:
    """How to read a column of seconds since 1960, by its first values or else by its format."""
    first = seconds.head(JUDGED_ROWS).drop_nulls()
    for day in _NO_DAYS if len(first) or shown_as_clock else ():
        if (first - day * SECONDS_A_DAY).is_between(0, SECONDS_A_DAY).all():
            return partial(_times_on, day)
    return _moments


def _times_on(day: int, seconds: pl.Series) -> pl.Series:
    return clock_times((seconds - day * SECONDS_A_DAY).round(6) if day else seconds)


def _moments(seconds: pl.Series) -> pl.Series:
    microseconds = (seconds * 1e6).round().cast(pl.Int64, strict=False)
    return (microseconds - DAYS_TO_1970 * SECONDS_A_DAY * 10**6).cast(pl.Datetime("us"))
