"""Stata's and SAS's data sets, through pandas' readers.

pandas' own dates and labels are not to be relied on, so columns are read raw and converted here.
pyreadstat is no simpler: it is several times slower, and takes some cut-off files for whole ones.
"""

import codecs
import io
import re
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
import polars as pl

from fcapm_dask.files.encodings import Decoder
from fcapm_dask.files.faults import Fault
from fcapm_dask.schedule import SECONDS_A_DAY

KINDS = ("Stata", "SAS")
_JUDGED_ROWS = 2000
_WHOLE_ROWS = 100_000
_DAYS_TO_1970 = 3653
# The days on which a time without a date lands: the epoch, or a spreadsheet's if it came from one.
_NO_DAYS = (0, -21_914, -21_915, -21_916)

_NEWEST_RELEASE = 119
_FIRST_IN_UTF8 = 118
_MONTHS_IN = {"tm": 1, "tq": 3, "th": 6}
# The months that began after a leap second.
_LEAPS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01"
)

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

_Conversion = Callable[[pl.Series], pl.Series]


@dataclass(frozen=True)
class DataSet:
    stream: IO[bytes]  # seekable
    kind: str

    def chunks(self, rows: int, wanted: Sequence[int] | None = None) -> Iterator[pl.DataFrame]:
        """At least one chunk, of at least so many rows as a column's type is judged by."""
        self.stream.seek(0)
        read = _stata_chunks if self.kind == "Stata" else _sas_chunks
        return read(self.stream, max(rows, _JUDGED_ROWS), wanted)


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


def _from_pandas(values: Any, decoder: Decoder | None) -> pl.Series:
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
    texts = [text or None for text in _recoded([*map(str, distinct)], decoder)]
    return pl.Series([*texts, None], dtype=pl.String).gather(codes % (len(texts) + 1))


def _recoded(texts: list[str], decoder: Decoder | None) -> list[str]:
    if decoder is None or all(map(str.isascii, texts)):
        return texts
    raw = [text.encode("latin-1") for text in texts]
    decoder.as_utf8(b"\n".join(raw))  # together they show more of the code page
    return [decoder.as_utf8(text).decode() for text in raw]


def _dates(days: pl.Series) -> pl.Series:
    return (days.floor() - _DAYS_TO_1970).cast(pl.Int32, strict=False).cast(pl.Date)


def _clock_times(seconds: pl.Series) -> pl.Series:
    """Times of day, or durations if one of them does not fit in a day."""
    nanoseconds = (seconds * 1e9).round().cast(pl.Int64, strict=False)
    fits = nanoseconds.is_between(0, SECONDS_A_DAY * 10**9, closed="left").all()
    return nanoseconds.cast(pl.Time if fits else pl.Duration("ns"))


def _moments_or_times(seconds: pl.Series, shown_as_clock: bool) -> _Conversion:
    """How to read a column of seconds since 1960, by its first values or else by its format."""
    first = seconds.head(_JUDGED_ROWS).drop_nulls()
    for day in _NO_DAYS if len(first) or shown_as_clock else ():
        if (first - day * SECONDS_A_DAY).is_between(0, SECONDS_A_DAY).all():
            return partial(_times_on, day)
    return _moments


def _times_on(day: int, seconds: pl.Series) -> pl.Series:
    return _clock_times((seconds - day * SECONDS_A_DAY).round(6) if day else seconds)


def _moments(seconds: pl.Series) -> pl.Series:
    microseconds = (seconds * 1e6).round().cast(pl.Int64, strict=False)
    return (microseconds - _DAYS_TO_1970 * SECONDS_A_DAY * 10**6).cast(pl.Datetime("us"))


def _stata_chunks(
    stream: IO[bytes], rows: int, wanted: Sequence[int] | None
) -> Iterator[pl.DataFrame]:
    import pandas as pd

    release, formats, label_names = _stata_descriptors(stream)
    decoder = None if release >= _FIRST_IN_UTF8 else Decoder()
    stream.seek(0)
    # pandas' own conversions leave %tC undone, and fail on a label that two values share.
    options = {"convert_dates": False, "convert_categoricals": False, "compression": None}
    with pd.read_stata(stream, iterator=True, **options) as reader:
        names = list(reader.variable_labels())
        positions = range(len(names)) if wanted is None else wanted
        column_names = _recoded([names[index] for index in positions], decoder)
        conversions: list[_Conversion] = []
        with suppress(StopIteration):
            while len(chunk := reader.read(rows, columns=[names[index] for index in positions])):
                columns = [_from_pandas(values, decoder) for _, values in chunk.items()]
                labels = reader.value_labels()  # before a first read, this would lose long texts
                conversions = conversions or [
                    _stata_conversion(
                        column, formats[index], labels.get(label_names[index]), decoder
                    )
                    for column, index in zip(columns, positions, strict=True)
                ]
                converted = zip(column_names, conversions, columns, strict=True)
                yield pl.DataFrame({name: convert(column) for name, convert, column in converted})
        if not conversions:
            yield pl.DataFrame(schema=dict.fromkeys(column_names, pl.String))


def _stata_descriptors(stream: IO[bytes]) -> tuple[int, list[str], list[str]]:
    """The release, and each variable's format and set of labels, which pandas keeps to itself."""
    start = stream.read(1024)
    if tagged := re.match(rb"<stata_dta><header><release>(\d+)</release><byteorder>(.)", start):
        release, order = int(tagged[1]), ">" if tagged[2] == b"M" else "<"
        if release > _NEWEST_RELEASE:
            raise Fault(
                f"this is a Stata file of release {release}; save it with saveold",
                code="new Stata release",
            )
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


def _stata_conversion(
    first: pl.Series, format: str, labels: Mapping[Any, str] | None, decoder: Decoder | None
) -> _Conversion:
    unit = re.match(r"%-?(t[cCdwmqh]|d)", format) if first.dtype.is_numeric() else None
    if unit and unit[1] in ("tc", "tC"):
        seconds = partial(_seconds, with_leaps=unit[1] == "tC")
        convert = _moments_or_times(seconds(first), format[unit.end() :].lower().startswith("hh"))
        return lambda column: convert(seconds(column))
    if unit:
        return _dates if unit[1] in ("td", "d") else partial(_first_days, unit[1])
    if labels and first.dtype.is_numeric():
        words = dict(zip(map(float, labels), _recoded([*labels.values()], decoder), strict=True))
        values = first.head(_JUDGED_ROWS).drop_nulls().cast(pl.Float64)
        # A label on a few values, such as -99, leaves the column one of numbers.
        if 2 * values.is_in([*words]).sum() >= len(values):
            return partial(_labelled, words)
    return lambda column: column


def _seconds(milliseconds: pl.Series, with_leaps: bool) -> pl.Series:
    seconds = milliseconds.to_numpy() / 1000
    if with_leaps:
        days = np.array(_LEAPS.split(), "M8[D]").astype(np.int64) + _DAYS_TO_1970
        seconds -= np.searchsorted(days * SECONDS_A_DAY + np.arange(len(days)), seconds, "right")
    return pl.Series(seconds, nan_to_null=True)


def _first_days(unit: str, periods: pl.Series) -> pl.Series:
    count = pl.lit(periods).cast(pl.Int32)
    if unit == "tw":
        new_year = pl.date(1960 + count // 52, 1, 1)
        return pl.select(new_year + pl.duration(weeks=count % 52)).to_series()
    months = count * _MONTHS_IN[unit]
    return pl.select(pl.date(1960 + months // 12, months % 12 + 1, 1)).to_series()


def _labelled(words: dict[float, str], column: pl.Series) -> pl.Series:
    numbers = column.cast(pl.Float64)
    unlabelled = numbers.cast(pl.String).str.strip_suffix(".0")
    return numbers.replace_strict(words, default=unlabelled, return_dtype=pl.String)


def _sas_chunks(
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
            rows_left = reader.nobs = _rows_in_transport(stream, reader.record_length)
            decoder = Decoder()
        else:
            names, formats, rows_left = reader.column_names, reader.column_formats, reader.row_count
            decoder = Decoder(expected=_codec(reader.inferred_encoding))
        positions = range(len(names)) if wanted is None else wanted
        column_names = _recoded(
            [names[index] for index in positions], None if transport else decoder
        )
        kinds = [formats[index].upper().rstrip("0123456789.") for index in positions]
        conversions: list[_Conversion] = []
        if not rows_left:
            yield pl.DataFrame(schema=dict.fromkeys(column_names, pl.String))
        while rows_left:
            if len(chunk := reader.read(rows)) < min(rows, rows_left):
                raise Fault(_CUT_OFF)
            rows_left -= len(chunk)
            columns = [
                _sas_column(chunk.iloc[:, index], kind, decoder)
                for index, kind in zip(positions, kinds, strict=True)
            ]
            conversions = conversions or [
                _sas_conversion(column, kind, dated=chunk.dtypes.iloc[index].kind == "M")
                for column, kind, index in zip(columns, kinds, positions, strict=True)
            ]
            converted = zip(column_names, conversions, columns, strict=True)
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


def _sas_column(values: Any, format: str, decoder: Decoder) -> pl.Series:
    """A column as SAS keeps it. pandas makes dates of some formats, and of others not."""
    if values.dtype.kind == "M":
        seconds = (values.to_numpy() - np.datetime64("1960-01-01")) / np.timedelta64(1, "s")
        days = seconds / SECONDS_A_DAY
        return pl.Series(seconds if _MOMENT.fullmatch(format) else days, nan_to_null=True)
    column = _from_pandas(values, decoder)
    # pandas reads the zero of a transport file as the least number that the format has.
    return column.replace(16.0**-65, 0.0) if column.dtype.is_float() else column


def _sas_conversion(first: pl.Series, format: str, dated: bool) -> _Conversion:
    if not first.dtype.is_numeric():
        return lambda column: column
    if _MOMENT.fullmatch(format):
        convert = _moments_or_times(first, format == "TOD")
        if _IN_UTC.fullmatch(format) and convert(first).dtype == pl.Datetime:
            return lambda column: convert(column).dt.replace_time_zone("UTC")
        return convert
    if _CLOCK.fullmatch(format):
        return _clock_times
    return _dates if dated or _DATE.fullmatch(format) else lambda column: column
