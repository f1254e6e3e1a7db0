"""Cells as people write them: dates in any order, numbers with either decimal mark or a unit."""

import datetime
import re
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import polars as pl

from fcapm_dask.array_types import Integers
from fcapm_dask.files.faults import Doubt, shown

_EPOCH = datetime.date(1970, 1, 1)
SERIAL_EPOCH = 25_569  # 1970-01-01 as a spreadsheet counts
SERIALS = (20_000, 80_000)  # 1954 to 2119
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_MONTH_NAMES = (
    "jan ene gen|feb fév fev|mar mär mrz|apr avr abr|may mai mag|jun juin giu|"
    "jul juil lug|aug aoû ago|sep set|oct okt ott out|nov|dec dez déc dic"
)
_MONTHS = {
    name: month for month, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *")
_SHORT_YEAR = re.compile(r"\d\d\W+(\d\d|[^\W\d]+)\W+\d\d")
# A date cell that a spreadsheet or pandas wrote with a time.
_MIDNIGHT = re.compile(r"(?<![ t])[ t]+(0?0:00(:00(\.0+)?)?(z|[-+]\d\d:\d\d)?|12:00(:00)? ?am)$")
MISSING = (
    r"(?i)^(|[-–—.?]+|n\.?/?a\.?|nan|nat|null|none|nd|<na>|\\n|[+-]?inf(inity)?|[+-]?∞"
    r"|#(n/a.*|nv|div/0!|value!|ref!|num!|null!|name\?|wert!))$"
)
PADDING = " \t\"'\xa0"

_CURRENCY = (
    r"(?:[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|GBp|GBX|CHF|JPY|INR|HKD|CNY|CAD|AUD|SEK|NOK|DKK|Rs\.?)"
)
_DECORATION = rf"^{_CURRENCY}\s*|\s*(?:{_CURRENCY}|%|shares)$"
_MARKS = {"point": (r"\.", ","), "comma": (",", r"\.")}


@lru_cache(maxsize=1 << 16)
def parse_date(text: str, order: str | None) -> int | None:
    """Days since 1970, or None. Without an `order`, 03/04/2024 has its month first."""
    text = _MIDNIGHT.sub("", _WEEKDAY.sub("", text.strip().lower()))
    if re.fullmatch(r"\d{5}(\.0*)?", text):
        serial = int(text[:5])
        return serial - SERIAL_EPOCH if SERIALS[0] < serial < SERIALS[1] else None
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\.0*)?", text):
        return _days(*compact.groups()[:3])
    order = "ymd" if re.match(r"\d+ ?[年년]", text) else order
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|[年月日년월일]", " ", text)
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    if len(parts) != 3 or ":" in text:
        return None
    if words := [part for part in parts if not part.isdecimal()]:
        month = _MONTHS.get(words[0][:4]) or _MONTHS.get(words[0][:3])
        if len(words) > 1 or not month:
            return None
        day, year = (part for part in parts if part.isdecimal())
        year_first = len(day) == 4 or (order == "ymd" and len(year) <= 2 and parts[0] == day)
        return _days(day, month, year) if year_first else _days(year, month, day)
    first, second, third = parts
    if len(first) == 4 or (order == "ymd" and len(third) <= 2):
        return _days(first, second, third)
    if order == "ymd" and first != second and max(int(first), int(second)) <= 12:
        return None  # its year is last, so this order does not say where its day is
    day_first = order == "dmy" or (order is None and "." in text)
    return _days(third, second, first) if day_first else _days(third, first, second)


def with_separators(digits: str) -> str:
    """05-03-24 for 050324, and 05-03-2024 for 05032024. Anything else stays as it is."""
    if not re.fullmatch(r"\d{6}|\d{4}(19|20)\d\d", digits) or parse_date(digits, None):
        return digits
    return f"{digits[:2]}-{digits[2:4]}-{digits[4:]}"


def is_day(cell: str | None) -> bool:
    """Whether a cell is written as a date, which a spreadsheet's bare count of days is not."""
    written = re.search(r"\d[-/. ]\w+[-/., ]+\d|^(19|20)\d{6}$", cell or "")
    return bool(cell and written and any(parse_date(cell, order) for order in ORDERS))


def possible_orders(texts: Iterable[str], daily: bool = False) -> tuple[list[str], str | None]:
    """The orders that can read all of these dates, and a date on which the orders differ.

    `daily` dates follow each other closely, unlike those of a yearly table.
    """
    texts = list(texts)
    readable = dict.fromkeys(_plausible_orders(texts, daily), 0)
    example, differing = None, 0
    for text in texts:
        readings = {order: parse_date(text, order) for order in readable}
        if len(set(readings.values())) > 1:
            example, differing = example or text, differing + 1
            for order, day in readings.items():
                readable[order] += day is not None
    orders = [order for order, count in readable.items() if count == max(readable.values())]
    # Nobody writes month.day.year. Where no order reads all, reading names the line at fault.
    if len(orders) > 1 and example and ("." in example or max(readable.values()) < differing):
        return orders[:1], example
    return orders, example


def may_start_with_year(texts: Iterable[str]) -> bool:
    return all(_SHORT_YEAR.fullmatch(text) and parse_date(text, "ymd") for text in texts)


def decimal_evidence(text: pl.Series) -> dict[str, str]:
    """An example of each kind of number: read only with a `point`, a `comma`, or with `either`."""
    for cell in filter(None, text[:20].to_list()):  # the usual case, and a quick one
        if re.fullmatch(r"\d+\.(\d{1,2}|\d{4,})", cell):
            return {"point": cell}
    text = _bare(text.filter(text.str.contains(r"[.,]\d")))
    point, comma = (text.str.contains(_pattern(decimal)) for decimal in _MARKS)
    kinds = {"point": point & ~comma, "comma": comma & ~point, "either": point & comma}
    return {kind: text.filter(mask)[0] for kind, mask in kinds.items() if mask.any()}


def decimal_mark(evidence: dict[str, str], separator: str, remedy: str) -> str:
    """The mark that the evidence shows. Where 1.234 is all there is, the separator may tell."""
    for decimal in _MARKS:
        if decimal in evidence:
            return decimal
    example = evidence.get("either")
    if example and separator == ";" and "," in example:
        return "comma"
    if example and (separator == ";" or ("," in example and separator != ",")):
        cause = f"{shown(example)} may hold decimals or thousands"
        raise Doubt(f"{cause}; {remedy}", "decimal", code="decimal mark")
    return "point"


def parse_numbers(column: pl.Series, decimal: str) -> tuple[pl.Series, int | None]:
    """Floats, null where a value is missing, and the first row that holds something else."""
    if column.dtype.is_numeric() or column.dtype in (pl.Null, pl.Boolean):
        return column if column.dtype == pl.Float64 else column.cast(pl.Float64), None
    if column.dtype.is_nested():
        return pl.Series([None] * len(column), dtype=pl.Float64), column.is_not_null().arg_max()
    text = column.cast(pl.String)
    if decimal == "point":
        values = text.cast(pl.Float64, strict=False)
        if values.null_count() == text.null_count():
            return values, None
        rows = (values.is_null() & text.is_not_null()).arg_true()
    else:
        values, rows = text.clear(len(text)).cast(pl.Float64), text.is_not_null().arg_true()
    bare = _bare(text.gather(rows))
    digits = bare.str.replace_all(_MARKS[decimal][1], "").str.replace(",", ".", literal=True)
    parsed = digits.cast(pl.Float64, strict=False).set(~bare.str.contains(_pattern(decimal)), None)
    wrong = rows.filter(parsed.is_null() & ~bare.str.contains(MISSING))
    return values.scatter(rows, parsed), wrong[0] if len(wrong) else None


def is_mostly_numbers(column: pl.Series, if_empty: bool = False) -> bool:
    """Whether most of the values present are numbers."""
    if not column.dtype.is_numeric():
        if column.dtype not in (pl.String, pl.Null):
            return False
        column = column.cast(pl.String).drop_nulls()
        column = column.filter(~column.str.contains(MISSING))
    if not column.count():
        return if_empty
    return any(2 * parse_numbers(column, mark)[0].count() > column.count() for mark in _MARKS)


def trimmed(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested() or column.dtype in (pl.Duration, pl.Binary, pl.Object):
        return pl.Series([None] * len(column), dtype=pl.String)
    return column.cast(pl.String).str.strip_chars(PADDING)


def distinct_cells(column: pl.Series) -> tuple[list[str], Integers]:
    """The texts in a column, with "" for none, and the place among them of each row's."""
    if isinstance(column.dtype, pl.List):
        column = column.cast(pl.List(pl.String)).list.join(",")
    text = column.cast(pl.String)
    text = text.fill_null("") if text.has_nulls() else text
    firsts = (text[1:] != text[:-1]).arg_true() + 1
    if len(text) and 8 * len(firsts) < len(text):  # long runs, as of dates, are looked up once
        starts = np.r_[0, firsts.to_numpy()]
        cells, places = _distinct(text.gather(starts))
        return cells, np.repeat(places, np.diff(starts, append=len(text)))
    return _distinct(text)


def _distinct(text: pl.Series) -> tuple[list[str], Integers]:
    distinct = text.unique()
    return distinct.to_list(), text.cast(pl.Enum(distinct)).to_physical().to_numpy()


def _plausible_orders(texts: list[str], daily: bool) -> list[str]:
    """A two-digit year is the end that changes less. Only in 24-01-16 is it often first."""
    often = all(re.fullmatch(r"\d\d[- ]\d\d[- ]\d\d", text) for text in texts)
    if not texts or not (often or (daily and may_start_with_year(texts))):
        return ["dmy", "mdy"]
    firsts, lasts = len({text[:2] for text in texts}), len({text[-2:] for text in texts})
    if firsts < lasts:
        return ["ymd"]
    return list(ORDERS) if often and firsts == lasts else ["dmy", "mdy"]


def _days(year: str, month: str | int, day: str) -> int | None:
    if len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 62 else 2000
    try:
        return (datetime.date(century + int(year), int(month), int(day)) - _EPOCH).days
    except (ValueError, OverflowError):
        return None


def _pattern(decimal: str) -> str:
    mark, group = _MARKS[decimal]
    # Indian grouping has twos before the last three.
    whole = rf"(\d*|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})"
    return rf"^[+-]?{whole}({mark}\d*)?([eE][+-]?\d+)?$"


def _bare(text: pl.Series) -> pl.Series:
    """Without what surrounds the digits, and without spaces or apostrophes between thousands."""
    text = text.str.normalize("NFKC").str.strip_chars().str.strip_chars("\"'=")
    text = text.str.replace(r"^\((.*)\)$", "-${1}").str.replace("−", "-", literal=True)
    text = text.str.replace(rf"^-{_CURRENCY}", "-").str.replace_all(_DECORATION, "")
    return text.str.replace_all(r"[ '’](\d{3})", "${1}")
