"""JSON as a table: a record on each line, or whole documents such as an API's.

Rows in nested JSON are known by their times, not by any vendor's names.
"""

import csv
import io
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import polars as pl

from fcapm_dask.errors import listing
from fcapm_dask.files.dialect import key
from fcapm_dask.files.faults import Blank, Fault
from fcapm_dask.files.json_lines import check_depth, parse_lines
from fcapm_dask.files.signatures import wide_encoding

_JsonObject = dict[str, Any]

_SYMBOL_KEYS = ("symbol", "ticker", "tradingsymbol", "ric", "instrument", "instrumentname")
_ZONE_KEYS = ("exchangetimezonename", "timezone", "exchangetimezone", "tz")
_METADATA_KEYS = ("meta", "metadata", "schema")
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
_SAMPLE_ITEMS = 20  # items that stand for a whole list

# A CSV's header may begin with [Date].
_JSON = re.compile(r'\s*(\{\s*(["}]|$)|\[\s*([{\[\]]|$)|\[\s*(\d{9}|"\d))')
_SPACE = re.compile(r"[\s,]*")
_JUDGED_LINES = 20
_ERROR_KEYS = ("error", "errors", "errormessage", "errormsg", "errmsg", "fault")
_MESSAGE_KEYS = ("message", "msg", "retmsg", "note", "information", "detail", "description")
_SUCCESS_WORDS = ("ok", "success", "successful")


@dataclass(frozen=True)
class _JsonPlace:
    """Where a table stands, and the values given there for all its rows."""

    path: tuple[str, ...] = ()  # without symbols and dates, so that tables of one kind share it
    constants: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _JsonTable:
    rows: list[_JsonObject] | list[list[Any]]
    place: _JsonPlace

    @property
    def is_timed(self) -> bool:
        return any(map(_has_time, self.rows[:_SAMPLE_ITEMS]))


def is_json(start: bytes) -> bool:
    return _JSON.match(_decoded(start[:200])) is not None


def has_record_lines(head: bytes) -> bool:
    """Whether the first lines each hold a row. `head` may stop within a line."""
    lines = [line for line in re.split(r"[\r\n]+", _decoded(head))[:-1] if line.strip()]
    try:
        check_depth("".join(lines[:_JUDGED_LINES]).encode())
        records = [json.loads(line) for line in lines[:_JUDGED_LINES]]
    except (ValueError, Fault):
        return False
    # Without times they may be answers that hold no rows, and those are judged as a whole.
    timed = len(records) == _JUDGED_LINES or any(map(_has_time, records))
    return len(records) > 1 and all(map(_is_record, records)) and timed


def parse_documents(text: str) -> pl.DataFrame | bytes:
    """The one table in some documents; as CSV if its rows are arrays without names."""
    check_depth(text.encode())
    tables = _one_table(list(_documents(text)))
    if isinstance(tables[0].rows[0], list):
        return _as_csv(tables)
    lines = (json.dumps(record) for table in tables for record in _with_constants(table))
    frame = parse_lines("\n".join(lines).encode(), 1)
    plain = {name: _unnumbered(name) for name in frame.columns}
    return frame.rename(plain) if len({*plain.values()}) == len(plain) else frame


def _decoded(start: bytes) -> str:
    return start.decode(wide_encoding(start) or "utf-8-sig", errors="ignore")


def _documents(text: str) -> Iterator[Any]:
    decoder, at = json.JSONDecoder(parse_constant=lambda _: None), 0
    while (gap := _SPACE.match(text, at)) and gap.end() < len(text):
        try:
            document, at = decoder.raw_decode(text, gap.end())
        except json.JSONDecodeError as error:
            cause = f"this is not one whole JSON object ({error.msg.lower()})"
            remedy = "it may be cut off, so fetch it again or mend it"
            raise Fault(f"{cause}; {remedy}", error.lineno) from None
        yield document


def _one_table(documents: list[Any]) -> list[_JsonTable]:
    """Its parts, which are pages, or the rows of one symbol or day."""
    for document in documents:
        _refuse_errors(document)
    first = documents[0]
    is_row = _is_record(first) and _has_time(first) and ("levels" in first or not _is_empty(first))
    tables = list(_tables_in(documents if is_row or documents[1:] else first, _JsonPlace()))
    timed = any(table.is_timed for table in tables)
    if not timed and (documents[1:] or not tables) and all(map(_is_empty, documents)):
        raise Blank("its JSON holds no rows; fetch it again")
    filled = [table for table in tables if any(table.rows)]
    tables = [table for table in filled if table.is_timed] or filled
    if not tables:
        raise Fault("its JSON holds no table; export the rows as a list of records, or as CSV")
    paths = list(dict.fromkeys(".".join(table.place.path) or "." for table in tables))
    if len(paths) > 1 or len({type(table.rows[0]) for table in tables}) > 1:
        raise Fault(f"its JSON holds several tables ({listing(paths)}); save each by itself")
    return tables


def _tables_in(node: Any, place: _JsonPlace) -> Iterator[_JsonTable]:
    """Every table at or below a value."""
    if isinstance(node, list):
        yield from _in_list(node, place)
    elif isinstance(node, dict) and node:
        place = replace(place, constants=place.constants | _constants(node))
        if rows := _named_arrays(node) or _column_arrays(node) or _indexed(node):
            yield _JsonTable(rows, place)
            return
        for name, child in node.items():
            if isinstance(child, dict | list) and key(name) not in _METADATA_KEYS:
                yield from _tables_in(child, _below(place, name))


def _is_record(node: Any) -> bool:
    """Whether a value is one row, though it may have lists of its own, such as a book's levels."""
    if not isinstance(node, dict):
        return False
    if not any(isinstance(value, dict | list) for value in node.values()) or "levels" in node:
        return True
    if _has_time(node) and any(isinstance(value, float) for value in node.values()):
        return True
    return not any(table.is_timed for table in _tables_in(node, _JsonPlace()))


def _has_time(row: _JsonObject | list[Any]) -> bool:
    values = row.values() if isinstance(row, dict) else row
    return any(_has_time(v) if isinstance(v, dict) else _is_time(v) for v in values)


def _unnumbered(name: str) -> str:
    """Alpha Vantage's `4. close` is `close`."""
    return _NUMBERING.sub("", name)


def _is_time(value: Any) -> bool:
    return isinstance(value, str | int | float) and _TIME.fullmatch(str(value)) is not None


def _is_flat(values: Any) -> bool:
    first = islice(values, _SAMPLE_ITEMS)
    return not any(isinstance(value, dict | list) for value in first)


def _is_array_row(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and _is_flat(node[:1])


def _in_list(items: list[Any], place: _JsonPlace) -> Iterator[_JsonTable]:
    first = items[:_SAMPLE_ITEMS]
    for is_row, kind in ((_is_record, dict), (_is_array_row, list)):
        if first and all(map(is_row, first)) and (kind is list or _are_rows(items)):
            if not all(isinstance(item, kind) for item in items):
                raise Fault("a JSON list holds other things among its rows; remove them")
            yield _JsonTable(items, place)
            return
    for item in items:
        yield from _tables_in(item, place)


def _are_rows(records: list[Any]) -> bool:
    """Pages without rows look like records, so without times of their own all must be seen."""
    return any(map(_has_time, records[:_SAMPLE_ITEMS])) or all(map(_is_record, records))


def _constants(node: _JsonObject) -> dict[str, str]:
    metadata = [
        v for name, v in node.items() if isinstance(v, dict) and key(name) in _METADATA_KEYS
    ]
    texts = {
        key(_unnumbered(name)): value
        for part in (*metadata, node)
        for name, value in part.items()
        if isinstance(value, str) and value
    }
    constants = {}
    for column, keys in (("symbol", _SYMBOL_KEYS), ("timezone", _ZONE_KEYS)):
        if name := next((name for name in keys if name in texts), None):
            constants[column] = texts[name]
    return constants


def _below(place: _JsonPlace, name: str) -> _JsonPlace:
    if _DATE.fullmatch(name):
        return replace(place, constants=place.constants | {"date": name})
    is_symbol = _SYMBOL.fullmatch(name) and not _NO_SYMBOL.fullmatch(name)
    if is_symbol and "symbol" not in place.constants:
        return replace(place, constants=place.constants | {"symbol": name})
    return replace(place, path=(*place.path, name))


def _named_arrays(node: _JsonObject) -> list[_JsonObject] | None:
    """Rows as arrays, with their names beside them: pandas' orient split."""
    lists = {name: value for name, value in node.items() if isinstance(value, list) and value}
    names = next((value for name, value in lists.items() if key(name) in _NAMES_KEYS), None)
    others = [v for name, v in lists.items() if v is not names and name != "index"]
    arrays = [value for value in others if _is_array_row(value[0])]
    if names is None or len(arrays) != 1:
        return None
    names = [_column_name(name) for name in names]
    if len(set(names)) < len(names) or not _are_lists_of(len(names), arrays[0]):
        raise Fault("its JSON rows do not have one value for each name; export it again")
    records = [dict(zip(names, row, strict=True)) for row in arrays[0]]
    return _with_index(node["index"], records) if "index" in lists else records


def _are_lists_of(length: int, items: list[Any]) -> bool:
    return all(isinstance(item, list) and len(item) == length for item in items)


def _column_name(name: Any) -> str:
    if isinstance(name, dict):
        return str(name.get("name", name))
    return str(tuple(name) if isinstance(name, list) else name)


def _column_arrays(node: _JsonObject) -> list[_JsonObject] | None:
    """A list of times, and lists as long beside it or below it."""
    lists = {n: v for n, v in node.items() if isinstance(v, list) and v and _is_flat(v)}
    times = next((values for values in lists.values() if _is_time(values[0])), None)
    if times is None:
        return None
    arrays = list(_arrays_below(node, ""))
    if any(len(v) != len(times) and isinstance(v[0], float) for _, _, v in arrays):
        raise Fault("its JSON lists of times and of values differ in length; fetch it again")
    arrays = [array for array in arrays if len(array[2]) == len(times)]
    names = [name for _, name, _ in arrays]
    names = [f"{above}_{n}" if above and names.count(n) > 1 else n for above, n, _ in arrays]
    rows = zip(*(values for _, _, values in arrays), strict=True)
    return [dict(zip(names, row, strict=True)) for row in rows] if len(names) > 1 else None


def _arrays_below(node: _JsonObject, above: str) -> Iterator[tuple[str, str, list[Any]]]:
    for name, value in node.items():
        if isinstance(value, list) and value and _is_flat(value):
            yield above, name, value
        elif key(name) not in _METADATA_KEYS:
            only = value[0] if isinstance(value, list) and len(value) == 1 else value
            yield from _arrays_below(only, name) if isinstance(only, dict) else ()


def _indexed(node: _JsonObject) -> list[_JsonObject] | None:
    """Objects keyed by time or by row number: pandas' orients index and columns, or a series."""
    values = list(node.values())
    if _is_index(node) and all(map(_is_record, values[:_SAMPLE_ITEMS])):
        return _with_index(list(node), values)
    if _is_index(node) and _is_flat(values) and _is_time(next(iter(node))):
        return _with_index(list(node), [{"price": value} for value in values])
    if all(isinstance(v, dict) and _is_index(v) and _is_flat(v.values()) for v in values):
        index = list(dict.fromkeys(label for column in values for label in column))
        return _with_index(index, [{n: v.get(at) for n, v in node.items()} for at in index])
    return None


def _is_index(node: _JsonObject) -> bool:
    labels = list(islice(node, _SAMPLE_ITEMS))
    if not labels or not all(re.fullmatch(r"0|[1-9]\d{0,7}", label) for label in labels):
        return bool(labels) and all(map(_is_time, labels))
    # Stocks have numbers too, but those do not count up.
    counting = labels[0] == "0" or 0 < int(labels[-1]) - int(labels[0]) == len(labels) - 1
    first = node[labels[0]]
    return counting or not isinstance(first, dict) or any(key(n) in _SYMBOL_KEYS for n in first)


def _with_index(index: list[Any], records: list[_JsonObject]) -> list[_JsonObject]:
    ragged = isinstance(index[0], list) and not _are_lists_of(len(index[0]), index)
    if ragged or len(index) != len(records) or not all(isinstance(r, dict) for r in records):
        raise Fault("its JSON index does not fit its rows; export it again")
    if isinstance(index[0], list):  # several levels
        labels = [{f"index {n}": part for n, part in enumerate(parts)} for parts in index]
        return [label | record for label, record in zip(labels, records, strict=True)]
    if not _is_time(index[0]):
        return records
    taken = {key(_unnumbered(name)) for name in records[0]}
    name = next(name for name in ("time", "date", "index", "") if name not in taken)
    name = "date" if _DATE.fullmatch(str(index[0])) and "date" not in taken else name
    return [{name: label} | record for label, record in zip(index, records, strict=True)]


def _is_empty(node: Any) -> bool:
    """Whether an answer says that it has no rows."""
    if not isinstance(node, dict):
        return node in ([], "no_data")
    counts = (value for name, value in node.items() if key(name).endswith("count"))
    return not node or 0 in counts or any(map(_is_empty, node.values()))


def _refuse_errors(node: Any) -> None:
    """An error in place of one page, or of one symbol's rows, would leave a gap unseen."""
    if not isinstance(node, dict | list):
        return
    if any(table.is_timed for table in _tables_in(node, _JsonPlace())) and not _is_record(node):
        if isinstance(node, dict):
            parts = [part for name, part in node.items() if name.isupper()]
        else:
            parts = [] if all(map(_is_record, node[:_JUDGED_LINES])) else node
        for part in parts:
            _refuse_errors(part)
    elif message := _server_message(node):
        words = " ".join(message.split())
        quoted = repr(words if len(words) <= 160 else f"{words[:160]}…")
        raise Fault(f"it holds a server's message in place of data, {quoted}; fetch it again")


def _server_message(node: Any) -> str | None:
    if isinstance(node, list):
        return next(filter(None, map(_server_message, node[:3])), None)
    if not isinstance(node, dict):
        return None
    by_key = {key(name): value for name, value in node.items() if value}
    # A row may have a note of its own.
    for name in _ERROR_KEYS if _has_time(node) else (*_ERROR_KEYS, *_MESSAGE_KEYS):
        value = by_key.get(name)
        if isinstance(value, str | dict | list) and str(value).lower() not in _SUCCESS_WORDS:
            return value if isinstance(value, str) else _server_message(value) or json.dumps(value)
    inner = (value for name, value in by_key.items() if name not in ("meta", "metadata"))
    return next(filter(None, (_server_message(v) for v in inner if isinstance(v, dict))), None)


def _with_constants(table: _JsonTable) -> Iterator[Any]:
    keys = {key(name) for name in table.rows[0]}
    keys |= set() if keys.isdisjoint(_SYMBOL_KEYS) else {"symbol"}
    constants = {name: value for name, value in table.place.constants.items() if name not in keys}
    return (row | constants if isinstance(row, dict) else row for row in table.rows)


def _as_csv(tables: list[_JsonTable]) -> bytes:
    """A symbol or a day under which the rows stand becomes their first cell."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    for table in tables:
        first = [value for name, value in table.place.constants.items() if name != "timezone"]
        writer.writerows([*first, *row] for row in table.rows)
    return text.getvalue().encode()
