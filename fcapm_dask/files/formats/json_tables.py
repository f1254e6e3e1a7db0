"""Finding the rows in nested JSON. Rows are known by their times, not by any vendor's names."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from fcapm_dask.files.faults import Fault
from fcapm_dask.files.text.dialect import key

Record = dict[str, Any]

SYMBOL_KEYS = ("symbol", "ticker", "tradingsymbol", "ric", "instrument", "instrumentname")
_ZONE_KEYS = ("exchangetimezonename", "timezone", "exchangetimezone", "tz")
_ABOUT_KEYS = ("meta", "metadata", "schema")
_NAMES_KEYS = ("columns", "fields", "columnnames", "headers", "header")
_NUMBERING = re.compile(r"^\d+[a-z]?\. ")
_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|(19|20)\d\d[01]\d[0-3]\d")
_TIME = re.compile(
    rf"({_DATE.pattern})([ T_]?\d.{{0,40}})?|\d\d?:\d\d.{{0,20}}|/Date\(\d.*"
    r"|([12]\d|[6-9])\d{8}(\d{3}){0,3}(\.\d*)?"
)
_SYMBOL = re.compile(r"[A-Z^.][A-Z0-9.:/=^&_ -]{0,23}|\d{4,6}([.:]\w+)?|\w{1,6}\.[A-Z]{1,4}")
_NO_SYMBOL = re.compile(
    r"DATA|RESULTS?|ROWS|RECORDS|VALUES|BARS|TICKS|TRADES|QUOTES|OHLCV?|CANDLES|BID|ASK|[MHD]\d+"
)
_LOOKED_AT = 20  # items that stand for a whole list


@dataclass(frozen=True)
class Place:
    """Where a table stands, and what is said there of all its rows."""

    path: tuple[str, ...] = ()  # without symbols and dates, so that tables of one kind share it
    constants: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Found:
    rows: list[Record] | list[list[Any]]
    place: Place

    @property
    def is_timed(self) -> bool:
        return any(map(has_time, self.rows[:_LOOKED_AT]))


def tables_in(node: Any, place: Place) -> Iterator[Found]:
    """Every table at or below a value."""
    if isinstance(node, list):
        yield from _in_list(node, place)
    elif isinstance(node, dict) and node:
        place = replace(place, constants=place.constants | _constants(node))
        if rows := _named_arrays(node) or _column_arrays(node) or _indexed(node):
            yield Found(rows, place)
            return
        for name, child in node.items():
            if isinstance(child, dict | list) and key(name) not in _ABOUT_KEYS:
                yield from tables_in(child, _below(place, name))


def is_record(node: Any) -> bool:
    """Whether a value is one row, though it may have lists of its own, such as a book's levels."""
    if not isinstance(node, dict):
        return False
    if not any(isinstance(value, dict | list) for value in node.values()) or "levels" in node:
        return True
    if has_time(node) and any(isinstance(value, float) for value in node.values()):
        return True
    return not any(found.is_timed for found in tables_in(node, Place()))


def has_time(row: Record | list[Any]) -> bool:
    values = row.values() if isinstance(row, dict) else row
    return any(has_time(v) if isinstance(v, dict) else _is_time(v) for v in values)


def unnumbered(name: str) -> str:
    """Alpha Vantage's `4. close` is `close`."""
    return _NUMBERING.sub("", name)


def _is_time(value: Any) -> bool:
    return isinstance(value, str | int | float) and _TIME.fullmatch(str(value)) is not None


def _is_flat(values: Any) -> bool:
    first = islice(values, _LOOKED_AT)
    return not any(isinstance(value, dict | list) for value in first)


def _is_array_row(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and _is_flat(node[:1])


def _in_list(items: list[Any], place: Place) -> Iterator[Found]:
    first = items[:_LOOKED_AT]
    for is_row, kind in ((is_record, dict), (_is_array_row, list)):
        if first and all(map(is_row, first)) and (kind is list or _are_rows(items)):
            if not all(isinstance(item, kind) for item in items):
                raise Fault("a JSON list holds other things among its rows; remove them")
            yield Found(items, place)
            return
    for item in items:
        yield from tables_in(item, place)


def _are_rows(records: list[Any]) -> bool:
    """Pages without rows look like records, so without times of their own all must be seen."""
    return any(map(has_time, records[:_LOOKED_AT])) or all(map(is_record, records))


def _constants(node: Record) -> dict[str, str]:
    about = [v for name, v in node.items() if isinstance(v, dict) and key(name) in _ABOUT_KEYS]
    texts = {
        key(unnumbered(name)): value
        for part in (*about, node)
        for name, value in part.items()
        if isinstance(value, str) and value
    }
    found = {}
    for column, keys in (("symbol", SYMBOL_KEYS), ("timezone", _ZONE_KEYS)):
        if name := next((name for name in keys if name in texts), None):
            found[column] = texts[name]
    return found


def _below(place: Place, name: str) -> Place:
    if _DATE.fullmatch(name):
        return replace(place, constants=place.constants | {"date": name})
    is_symbol = _SYMBOL.fullmatch(name) and not _NO_SYMBOL.fullmatch(name)
    if is_symbol and "symbol" not in place.constants:
        return replace(place, constants=place.constants | {"symbol": name})
    return replace(place, path=(*place.path, name))


def _named_arrays(node: Record) -> list[Record] | None:
    """Rows as arrays, with their names beside them: pandas' orient split."""
    lists = {name: value for name, value in node.items() if isinstance(value, list) and value}
    names = next((value for name, value in lists.items() if key(name) in _NAMES_KEYS), None)
    others = [v for name, v in lists.items() if v is not names and name != "index"]
    arrays = [value for value in others if _is_array_row(value[0])]
    if names is None or len(arrays) != 1:
        return None
    names = [_column_name(name) for name in names]
    if len(set(names)) < len(names) or any(len(row) != len(names) for row in arrays[0]):
        raise Fault("its JSON rows do not have one value for each name; export it again")
    records = [dict(zip(names, row, strict=True)) for row in arrays[0]]
    return _with_index(node["index"], records) if "index" in lists else records


def _column_name(name: Any) -> str:
    if isinstance(name, dict):
        return str(name.get("name", name))
    return str(tuple(name) if isinstance(name, list) else name)


def _column_arrays(node: Record) -> list[Record] | None:
    """A list of times, and lists as long beside it or below it."""
    own = {n: v for n, v in node.items() if isinstance(v, list) and v and _is_flat(v)}
    times = next((values for values in own.values() if _is_time(values[0])), None)
    if times is None:
        return None
    found = list(_arrays_below(node, ""))
    if any(len(v) != len(times) and isinstance(v[0], float) for _, _, v in found):
        raise Fault("its JSON lists of times and of values differ in length; fetch it again")
    found = [array for array in found if len(array[2]) == len(times)]
    names = [name for _, name, _ in found]
    names = [f"{above}_{n}" if above and names.count(n) > 1 else n for above, n, _ in found]
    rows = zip(*(values for _, _, values in found), strict=True)
    return [dict(zip(names, row, strict=True)) for row in rows] if len(names) > 1 else None


def _arrays_below(node: Record, above: str) -> Iterator[tuple[str, str, list[Any]]]:
    for name, value in node.items():
        if isinstance(value, list) and value and _is_flat(value):
            yield above, name, value
        elif key(name) not in _ABOUT_KEYS:
            only = value[0] if isinstance(value, list) and len(value) == 1 else value
            yield from _arrays_below(only, name) if isinstance(only, dict) else ()


def _indexed(node: Record) -> list[Record] | None:
    """Objects keyed by time or by row number: pandas' orients index and columns, or a series."""
    values = list(node.values())
    if _is_index(node) and all(map(is_record, values[:_LOOKED_AT])):
        return _with_index(list(node), values)
    if _is_index(node) and _is_flat(values) and _is_time(next(iter(node))):
        return _with_index(list(node), [{"price": value} for value in values])
    if all(isinstance(v, dict) and _is_index(v) and _is_flat(v.values()) for v in values):
        index = list(dict.fromkeys(label for column in values for label in column))
        return _with_index(index, [{n: v.get(at) for n, v in node.items()} for at in index])
    return None


def _is_index(node: Record) -> bool:
    labels = list(islice(node, _LOOKED_AT))
    if not labels or not all(re.fullmatch(r"0|[1-9]\d{0,7}", label) for label in labels):
        return bool(labels) and all(map(_is_time, labels))
    # Stocks have numbers too, but those do not count up.
    counting = labels[0] == "0" or 0 < int(labels[-1]) - int(labels[0]) == len(labels) - 1
    first = node[labels[0]]
    return counting or not isinstance(first, dict) or any(key(n) in SYMBOL_KEYS for n in first)


def _with_index(index: list[Any], records: list[Record]) -> list[Record]:
    if len(index) != len(records) or not all(isinstance(record, dict) for record in records):
        raise Fault("its JSON index does not fit its rows; export it again")
    if isinstance(index[0], list):  # several levels
        labels = [{f"index {n}": part for n, part in enumerate(parts)} for parts in index]
        return [label | record for label, record in zip(labels, records, strict=True)]
    if not _is_time(index[0]):
        return records
    taken = {key(unnumbered(name)) for name in records[0]}
    name = next(name for name in ("time", "date", "index", "") if name not in taken)
    name = "date" if _DATE.fullmatch(str(index[0])) and "date" not in taken else name
    return [{name: label} | record for label, record in zip(index, records, strict=True)]
