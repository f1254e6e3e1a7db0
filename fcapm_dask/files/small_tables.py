"""The one reader of side tables: firms, yields, weights, curves, names and actions."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Collection, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fcapm_dask.array_types import Floats
from fcapm_dask.errors import DataError, DataWarning
from fcapm_dask.files import stata_sas
from fcapm_dask.files.dialect import FOOTER, Head, check_width, key, read_head
from fcapm_dask.files.encodings import FIRST_BLOCK_BYTES, whole_text
from fcapm_dask.files.faults import Fault, blaming, shown
from fcapm_dask.files.json_lines import plain_fields
from fcapm_dask.files.packing import read_whole, unpacked
from fcapm_dask.files.values import (
    decimal_evidence,
    decimal_mark,
    is_mostly_numbers,
    parse_date,
    parse_numbers,
    possible_orders,
)
from fcapm_dask.files.workbooks import sheet_as_csv, sheet_names
from fcapm_dask.locations import PathLike, absolute, redact

_CREDIT = re.compile(r"(?i)copyright\b|©|(sources?|notes?|quelle|数据来源) ?[:：]")
_SENTENCE_WORDS = 5
ROW = "\0row"  # a column that keeps each row's number for messages, where rows are picked

_NumberedRows = list[tuple[int, list[str]]]  # each row's line and cells


def read_table(
    path: PathLike,
    key_columns: Sequence[str] = (),
    notes: list[str] | None = None,
    amounts: Collection[str] = (),
) -> pl.DataFrame:
    """Every cell as trimmed text, null where empty, under the header as typed.

    One of `key_columns` is looked for, in any case, to find the header below title rows. Empty
    rows and columns, repeated headers, a closing total and notices below are left out. So are
    further tables under titles of their own, which is noted in `notes` or else in a warning.
    Columns whose keys are among `amounts` are likely to have thousands.
    """
    left_out: list[str] = [] if notes is None else notes
    with blaming(redact(path)), unpacked(absolute(path)) as (stream, kinds):
        keys = {key(name) for name in key_columns}
        table = whole_table(read_whole(stream), kinds[-1], keys, left_out, amounts)
    for note in left_out if notes is None else ():
        warnings.warn(f"{redact(path)}: {note}.", DataWarning, stacklevel=2)
    return table


def whole_table(
    data: bytes, kind: str, keys: set[str], notes: list[str], amounts: Collection[str] = ()
) -> pl.DataFrame:
    """As `read_table` gives it, from the content that `unpacked` does."""
    if kind == "workbook":
        sheets = [sheet_as_csv(data, name).decode() for name in sheet_names(data)]
        keyed = (s for s in sheets if read_head(s, keys.__contains__).header is not None)
        return _from_text(next(keyed, sheets[0]), keys, notes)
    if kind in stata_sas.KINDS:
        return as_text(stata_sas.read_statistical(data, kind))
    if kind != "text":
        read = pl.read_parquet if kind == "parquet" else pl.read_ipc
        return as_text(read(data))
    text = whole_text(data)
    if text.lstrip().startswith("{"):
        return as_text(plain_fields(text.encode()))
    return _from_text(text, keys, notes, amounts)


def is_numeric(table: pl.DataFrame, column: str) -> bool:
    """Whether most of a column's values are numbers. `to_numbers` names any that is not."""
    return is_mostly_numbers(table[column])


def to_numbers(table: pl.DataFrame, column: str, path: PathLike) -> Floats:
    """A column as floats, NaN where missing. The other columns help to tell the decimal mark."""
    with blaming(redact(path)):
        evidence = decimal_evidence(table[column])
        if set(evidence) == {"either"}:
            for other in table.columns:
                if is_numeric(table, other):
                    evidence = decimal_evidence(table[other]) | evidence
        remedy = f"save column {column!r} without thousands separators, or with more decimals"
        values, wrong = parse_numbers(table[column], decimal_mark(evidence, "\t", remedy))
        if wrong is not None:
            raise Fault(f"{cell_at(table, column, wrong)} is not a number; correct or empty it")
    numbers = values.to_numpy()
    return np.where(np.isfinite(numbers), numbers, np.nan)


def to_dates(
    table: pl.DataFrame, column: str, path: PathLike, beside: Sequence[str] = ()
) -> NDArray[np.datetime64]:
    """A column as days, NaT where empty. Day or month first is judged on the whole column.

    Where that does not tell, the columns `beside` it may.
    """
    texts = table[column].drop_nulls().unique(maintain_order=True).to_list()
    orders, example = possible_orders(texts)
    if example and len(orders) > 1 and beside:
        orders, _ = possible_orders(pl.concat(table[list(beside)]).drop_nulls().unique().sort())
    if example and len(orders) > 1:
        raise DataError(
            f"{redact(path)}: {shown(example)} in column {column!r} may have its day or its month "
            "first; write the dates as 2024-12-31"
        )
    days = [parse_date(text, orders[0]) for text in texts]
    if None in days:
        where = cell_at(table, column, (table[column] == texts[days.index(None)]).arg_true()[0])
        raise DataError(f"{redact(path)}: {where} is not a date; write it as 2024-12-31")
    dates = table[column].replace_strict(texts, days, default=None, return_dtype=pl.Int32)
    return dates.cast(pl.Date).to_numpy()


def cell_at(table: pl.DataFrame, column: str, row: int) -> str:
    """A cell and its place, as a message names them."""
    number = table[ROW][row] if ROW in table.columns else row + 1
    return f"{shown(table[column][row] or '')} in column {column!r}, row {number} below the header,"


def as_text(frame: pl.DataFrame) -> pl.DataFrame:
    check_width(frame.width)
    flat = [name for name, dtype in frame.schema.items() if not dtype.is_nested()]
    columns = [frame[name].cast(pl.String).str.strip_chars().replace("", None) for name in flat]
    return pl.DataFrame([column.alias(column.name.strip()) for column in columns])


def _from_text(
    text: str, keys: set[str], notes: list[str], amounts: Collection[str] = ()
) -> pl.DataFrame:
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    head = _head_of(text, keys)
    start = head.first_full if head.header is None else head.header
    (_, header), *body = _records(text, head, start)
    body = _first_table(_without_notices(body), header, keys, notes)
    if head.separator == " " and body and len(body[0][1]) == len(header) + 1:
        header = ["", *header]  # spaces cannot show that the first column has no name
    header_keys = [key(name) for name in header]
    rows = []
    for line, cells in body:
        if any(cells[len(header) :]):
            cause = f"{len(cells)} fields under a header of {len(header)}"
            raise Fault(f"{cause}; put quotes round values that hold {head.separator!r}", line)
        cells = (cells + [""] * len(header))[: len(header)]
        note = cells[0].startswith(("# ", "```")) and not any(cells[1:])
        if not (note or (key(cells[0]) == header_keys[0] and list(map(key, cells)) == header_keys)):
            rows.append(cells)
    keyed = [index for index, name in enumerate(header_keys) if name in keys][:1]
    if keyed and rows and not rows[0][keyed[0]] and not any(map(str.isdigit, "".join(rows[0]))):
        del rows[0]  # units
    # SUM is a ticker, and Total a firm, so a total must also lack something that data rows have.
    while len(rows) > 1 and _is_total(rows[-1], rows[-2]):
        rows.pop()
    columns: dict[str, list[str | None]] = {}
    for index, name in enumerate(header):
        values = [row[index] or None for row in rows]
        if name and columns.get(name, values) != values:
            raise Fault(f"two columns are named {shown(name)}; rename one", start + 1)
        if name or any(values):
            columns[name or f"column {index + 1}"] = values
    table = pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
    if head.separator == ";" and table.width:
        _refuse_ambiguous_points(pl.concat(table.get_columns()))
    columns_of_amounts = [name for name in table.columns if key(name) in amounts]
    return _without_thousands(table, columns_of_amounts, head.separator)


def _without_thousands(table: pl.DataFrame, columns: list[str], separator: str) -> pl.DataFrame:
    """Where no cell shows the decimal mark, only the separator can tell what 1,200 or 1.200 is."""
    if not columns or {*decimal_evidence(pl.concat(table.get_columns()))} != {"either"}:
        return table
    evidence = decimal_evidence(pl.concat(table[columns].get_columns()))
    decimal_mark(evidence, separator, "save it without thousands separators, or with more decimals")
    if separator != ",":
        return table
    return table.with_columns(table[c].str.replace_all(r",(\d{3})", "${1}") for c in columns)


def _refuse_ambiguous_points(cells: pl.Series) -> None:
    """Among semicolons and numbers in the hundreds, 1.000 may well be a thousand."""
    numbers = cells.filter(cells.str.contains(r"^-?\d+([.,]\d+)?$"))
    if numbers.str.contains(r"^[1-9]\d\d$").any():
        decimal_mark(decimal_evidence(numbers), ";", "save it without thousands separators")


def _head_of(text: str, keys: set[str]) -> Head:
    """A notice with more lines than the table has rows would decide the separator."""
    head = read_head(text, keys.__contains__)
    if head.header is None or len(head.rows[head.header]) == 1:
        notice = re.search(r'\n"[^"\n]+\n', text[:FIRST_BLOCK_BYTES])
        if notice and text[: notice.start()].strip():
            above = read_head(text[: notice.start()], keys.__contains__)
            return head if above.header is None else above
    return head


def _without_notices(body: _NumberedRows) -> _NumberedRows:
    """Below the last row of several cells, a sentence or a credit starts the small print."""
    end = len(body)
    for index in reversed(range(1, len(body))):
        first, *others = filter(None, body[index][1])
        if _CREDIT.match(first) or (not others and len(first.split()) >= _SENTENCE_WORDS):
            end = index
        elif others:
            break
    return body[:end]


def _first_table(
    body: _NumberedRows, header: list[str], keys: set[str], notes: list[str]
) -> _NumberedRows:
    """The rows above a header with other columns, as a fund's bonds have below its stocks."""
    names = [key(name) for name in header if name]
    anchors = {name.casefold() for name in header if key(name) in keys}
    for index, (line, cells) in enumerate(body):
        if not index or anchors.isdisjoint(map(str.casefold, cells)):
            continue
        cell_keys = [key(cell) for cell in cells if cell]
        if cell_keys == names or len(set(cell_keys) & set(names)) < 2:
            continue
        title = [cell for cell in body[index - 1][1] if cell]
        if len(title) > 2 or 2 * len(title) >= len(names):
            raise Fault("a second header names other columns; save each table by itself", line)
        notes.append(
            f"only the first table is read, not the rows from {shown(title[0])} on "
            f"({len(body) - index + 1:,})"
        )
        return body[: index - 1]
    return body


def _is_total(row: list[str], above: list[str]) -> bool:
    label = next(cell for cell in row if cell)
    thinner = sum(map(bool, row)) < sum(map(bool, above))
    return bool(FOOTER.match(label)) and (thinner or not label.isupper())


def _records(text: str, head: Head, start: int) -> _NumberedRows:
    """The line and the cells of each row that is not empty. Quoted cells may hold line ends."""
    body = io.StringIO(text.split("\n", start)[-1])
    reader = csv.reader(body, delimiter=head.separator, skipinitialspace=True)
    records, line, width = [], start + 1, len(head.rows[start])
    for cells in reader:
        if any(cell.count("\n") > 1 and cell.count(head.separator) > 3 for cell in cells) and (
            text.count('"') % 2 or (len(cells) < width and not _is_notice(cells, head, width))
        ):
            raise Fault("a quote is opened and never closed; close or remove it", line)
        if any(cells := [cell.strip() for cell in cells]):
            records.append((line, cells))
        line = start + reader.line_num + 1
    return records


def _is_notice(cells: list[str], head: Head, width: int) -> bool:
    """One quoted cell of paragraphs, and not rows that lie between two stray quotes."""
    lines = cells[0].splitlines()
    like_rows = all(line.count(head.separator) == width - 1 for line in lines)
    return not any(cells[1:]) and not like_rows and len(cells[0].split()) >= _SENTENCE_WORDS
