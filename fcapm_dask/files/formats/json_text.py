"""JSON as a table: a record on each line, read in blocks, or whole documents such as an API's."""

import csv
import io
import json
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from fcapm_dask.errors import listing
from fcapm_dask.files.faults import Blank, Fault
from fcapm_dask.files.formats.frames import flat
from fcapm_dask.files.formats.json_tables import (
    SYMBOL_KEYS,
    Found,
    Place,
    has_time,
    is_record,
    tables_in,
    unnumbered,
)
from fcapm_dask.files.signatures import wide_encoding
from fcapm_dask.files.text.dialect import key

# A CSV's header may begin with [Date].
_JSON = re.compile(r'\s*(\{\s*(["}]|$)|\[\s*([{\[\]]|$)|\[\s*(\d{9}|"\d))')
_SPACE = re.compile(r"[\s,]*")
_JUDGED_LINES = 20
_ERROR_KEYS = ("error", "errors", "errormessage", "errormsg", "errmsg", "fault")
_MESSAGE_KEYS = ("message", "msg", "retmsg", "note", "information", "detail", "description")
_NO_COMPLAINT = ("ok", "success", "successful")


def is_json(start: bytes) -> bool:
    return _JSON.match(_decoded(start[:200])) is not None


def has_record_lines(head: bytes) -> bool:
    """Whether the first lines each hold a row. `head` may stop within a line."""
    lines = [line for line in re.split(r"[\r\n]+", _decoded(head))[:-1] if line.strip()]
    try:
        records = [json.loads(line) for line in lines[:_JUDGED_LINES]]
    except (ValueError, RecursionError):
        return False
    # Without times they may be answers that hold no rows, and those are judged as a whole.
    timed = len(records) == _JUDGED_LINES or any(map(has_time, records))
    return len(records) > 1 and all(map(is_record, records)) and timed


def parse_lines(data: bytes, first_line: int) -> pl.DataFrame:
    try:
        return _best_level(flat(pl.read_ndjson(data, infer_schema_length=None)))
    except pl.exceptions.SchemaError:
        cause = "a JSON field is a plain value in one row, and a list or an object in another"
        raise Fault(f"{cause}; mend those rows, or export them as CSV") from None
    except pl.exceptions.PolarsError:
        for line, text in enumerate(data.split(b"\n"), first_line):
            try:
                json.loads(text.strip() or "{}")
            except ValueError:
                raise Fault("this is not one whole JSON object; mend or remove it", line) from None
        raise


def parse_documents(text: str) -> pl.DataFrame | bytes:
    """The one table in some documents; as CSV if its rows are arrays without names."""
    try:
        found = _one_table(list(_documents(text)))
    except RecursionError:
        raise Fault("its JSON is nested too deeply; export the rows as CSV") from None
    if isinstance(found[0].rows[0], list):
        return _as_csv(found)
    lines = (json.dumps(record) for table in found for record in _with_constants(table))
    frame = parse_lines("\n".join(lines).encode(), 1)
    plain = {name: unnumbered(name) for name in frame.columns}
    return frame.rename(plain) if len({*plain.values()}) == len(plain) else frame


def _decoded(start: bytes) -> str:
    return start.decode(wide_encoding(start) or "utf-8-sig", errors="ignore")


def _best_level(frame: pl.DataFrame) -> pl.DataFrame:
    """Databento's `levels`, with the names that its CSV has: bid_px_00."""
    levels = frame.schema.get("levels")
    if not (isinstance(levels, pl.List) and isinstance(levels.inner, pl.Struct)):
        return frame
    best = pl.col("levels").list.first().struct
    columns = {f"{field.name}_00": best.field(field.name) for field in levels.inner.fields}
    return frame.with_columns(**columns).drop("levels")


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


def _one_table(documents: list[Any]) -> list[Found]:
    """Its pieces, which are pages, or the rows of one symbol or day."""
    for document in documents:
        _refuse_errors(document)
    first = documents[0]
    is_row = is_record(first) and has_time(first) and ("levels" in first or not _is_empty(first))
    found = list(tables_in(documents if is_row or documents[1:] else first, Place()))
    timed = any(table.is_timed for table in found)
    if not timed and (documents[1:] or not found) and all(map(_is_empty, documents)):
        raise Blank("its JSON holds no rows; fetch it again")
    filled = [table for table in found if any(table.rows)]
    found = [table for table in filled if table.is_timed] or filled
    if not found:
        raise Fault("its JSON holds no table; export the rows as a list of records, or as CSV")
    paths = list(dict.fromkeys(".".join(table.place.path) or "." for table in found))
    if len(paths) > 1 or len({type(table.rows[0]) for table in found}) > 1:
        raise Fault(f"its JSON holds several tables ({listing(paths)}); save each by itself")
    return found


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
    if any(table.is_timed for table in tables_in(node, Place())) and not is_record(node):
        if isinstance(node, dict):
            parts = [part for name, part in node.items() if name.isupper()]
        else:
            parts = [] if all(map(is_record, node[:_JUDGED_LINES])) else node
        for part in parts:
            _refuse_errors(part)
    elif complaint := _complaint(node):
        words = " ".join(complaint.split())
        quoted = repr(words if len(words) <= 160 else f"{words[:160]}…")
        raise Fault(f"it holds a server's message in place of data, {quoted}; fetch it again")


def _complaint(node: Any) -> str | None:
    if not isinstance(node, dict):
        return next(filter(None, map(_complaint, node[:3])), None) if type(node) is list else None
    by_key = {key(name): value for name, value in node.items() if value}
    # A row may have a note of its own.
    for name in _ERROR_KEYS if has_time(node) else (*_ERROR_KEYS, *_MESSAGE_KEYS):
        value = by_key.get(name)
        if isinstance(value, str | dict | list) and str(value).lower() not in _NO_COMPLAINT:
            return value if isinstance(value, str) else _complaint(value) or json.dumps(value)
    inner = (value for name, value in by_key.items() if name not in ("meta", "metadata"))
    return next(filter(None, (_complaint(v) for v in inner if isinstance(v, dict))), None)


def _with_constants(table: Found) -> Iterator[Any]:
    own = {key(name) for name in table.rows[0]}
    own |= set() if own.isdisjoint(SYMBOL_KEYS) else {"symbol"}
    constants = {name: value for name, value in table.place.constants.items() if name not in own}
    return (row | constants if isinstance(row, dict) else row for row in table.rows)


def _as_csv(found: list[Found]) -> bytes:
    """A symbol or a day under which the rows stand becomes their first cell."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    for table in found:
        first = [value for name, value in table.place.constants.items() if name != "timezone"]
        writer.writerows([*first, *row] for row in table.rows)
    return text.getvalue().encode()
