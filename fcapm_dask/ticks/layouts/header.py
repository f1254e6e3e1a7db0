"""The columns of a text file of prices, and the line on which its rows begin."""

import re
from collections import Counter
from collections.abc import Collection

from fcapm_dask.files.dialect import Header, continues_note, is_note, key, read_head, row_keys
from fcapm_dask.files.faults import Fault
from fcapm_dask.files.values import parse_date
from fcapm_dask.ticks.layouts.names import KNOWN_KEYS, TIME_KEYS
from fcapm_dask.ticks.layouts.vendors import layout_without_header

_DATE = r"^\d{4}[-/.]\d\d?[-/.]\d\d?$|^\d\d?[-/.]\d\d?[-/.]\d{4}$"
_VALUE = re.compile(rf"\d:\d\d|^\d+[.,]\d+$|^\d{{8,}}$|^\d{{8}}[ T]\d{{6}}$|{_DATE}")


def find_header(text: str, file_stem: str, user_columns: Collection[str]) -> Header:
    """`user_columns` are the names that the user has put to columns."""
    known = KNOWN_KEYS | {key(name) for name in user_columns if not name.isdecimal()}
    head = read_head(text, known.__contains__)
    rows, at = head.rows, head.header
    if at is None or any(map(_VALUE.search, rows[at])) or sum(map(bool, rows[at])) < 2:
        at = head.first_full
    if at and any(map(_VALUE.search, rows[at])) and len(rows[at]) - len(rows[at - 1]) in (1, 2):
        at -= _is_r_header(rows[at - 1], text, at - 1)
    layout, spaced_stamps = None, False
    if any(map(_VALUE.search, rows[at])):
        skip = at
        vendor = layout_without_header(file_stem, rows[at])
        layout = vendor.name if vendor else None
        guessed = not (vendor or user_columns)
        names = vendor.header.split() if vendor else []
        names += _guess_names(_data_rows(rows[at:]) or rows[at:]) if guessed else []
        names += [str(number + 1) for number in range(len(names), len(rows[at]))]
        body = _data_rows(rows[skip:])
    else:
        names, skip = rows[at], at + 1
        for other in (at + 1, at - 1):
            if 0 <= other < len(rows):
                levels = {at: names, other: rows[other]}
                levels[min(levels)] = _unmerged(levels[min(levels)])
                if joined := _with_tickers(levels[at], levels[other]):
                    names, skip = joined, max(levels) + 1
                    break
        # Units, and the name of pandas' index.
        while skip < min(len(rows), at + 3) and not re.search(r"\d", "".join(rows[skip])):
            skip += 1
        body = _data_rows(rows[skip:])
        if head.separator == " " and (whole := _with_whole_stamps(names, body)):
            body, spaced_stamps = whole, True
        if _has_row_names(names, body):
            names = ["", *names]
    widths = Counter(map(len, body))
    width = max(len(names), widths.most_common(1)[0][0] if widths else 0)
    above = frozenset(row_keys(row) for row in rows[:skip])
    return Header(tuple(names), head.separator, skip, width, above, layout, spaced_stamps)


def _data_rows(rows: list[list[str]]) -> list[list[str]]:
    filled = ((row, [cell for cell in row[:50] if cell]) for row in rows if any(row))
    return [row for row, cells in filled if not (is_note(cells) or continues_note(cells))]


def _is_r_header(names: list[str], text: str, line: int) -> bool:
    """R puts each name in quotes; zoo calls the first Index, and xts names AAPL.Close."""
    quoted = text.split("\n", line + 1)[line].count('"') == 2 * len(names) > 2
    dotted = all("." in name and key(name.rpartition(".")[2]) in KNOWN_KEYS for name in names[:4])
    are_names = any(names) and not any(map(_VALUE.search, names))
    return are_names and (quoted or dotted or names[0] == "Index")


def _with_whole_stamps(names: list[str], rows: list[list[str]]) -> list[list[str]] | None:
    """The rows with each date joined to its time, if the header has one name for the two."""
    if not rows or max(map(len, rows)) <= len(names):
        return None
    joined = []
    for row in rows:
        joined.append(cells := row[:1])
        for cell in row[1:]:
            if re.match(r"\d\d?:\d\d", cell) and re.fullmatch(r"\d[\d./-]{5,9}", cells[-1]):
                cells[-1] += f" {cell}"
            else:
                cells.append(cell)
    # With row numbers before them, a date and a time of their own make as many fields.
    apart = _has_row_names(names, rows) and key(names[0]) in KNOWN_KEYS
    return None if apart or joined == rows else joined


def _has_row_names(names: list[str], rows: list[list[str]]) -> bool:
    """R gives them no name. A decimal comma also makes a field too many, but further right."""
    if not (rows and any(row[-1] for row in rows)):
        return False
    if any(len(row) != len(names) + 1 for row in rows[:-1] or rows):  # the last may be cut off
        return False
    first, keys = rows[0], [key(name.rpartition(".")[2]) for name in names]
    numbered = all(row[0] == str(number) for number, row in enumerate(rows, 1))
    if (time := next((i for i, name in enumerate(keys) if name in TIME_KEYS), None)) is not None:
        moved = not _is_stamp(first[time]) or first[time] == first[time + 1]
        return moved and (numbered or _is_stamp(first[time + 1]))
    if first[0].isdecimal() and not _is_stamp(first[0]):
        return numbered or _is_stamp(first[1])
    tickers = all(re.fullmatch(r"[A-Z][A-Z0-9.]{0,5}", name) for name in names)
    only_tickers = tickers and {*keys}.isdisjoint(KNOWN_KEYS)
    return _is_stamp(first[0]) and (keys[0] in KNOWN_KEYS or only_tickers)


def _is_stamp(cell: str) -> bool:
    return re.search(rf"\d:\d\d|^\d{{8,}}|{_DATE}", cell) is not None


def _unmerged(row: list[str]) -> list[str]:
    """A spreadsheet has the text of merged cells in the first of them only."""
    filled = row[:2]
    for cell in row[2:]:
        filled.append(cell or filled[-1])
    return filled


def _with_tickers(fields: list[str], row: list[str]) -> list[str] | None:
    """Names such as ('Close', 'AAPL'), if `row` is the tickers' level of a two-level header."""
    if len(row) != len(fields) or any(map(_VALUE.search, row)):
        return None
    pairs = list(zip(fields, row, strict=True))
    corners = [
        index
        for index, (field, ticker) in enumerate(pairs)
        if key(field) in ("", "price") and key(ticker) in ("", "ticker", "tickers", "symbols")
    ]
    tickers = [ticker for index, ticker in enumerate(row) if index not in corners]
    if not (corners and tickers and all(tickers)):
        return None
    # Unlabelled, it could be a row of units; but those differ, while tickers repeat in step.
    repeats = set(Counter(tickers).values())
    if not row[corners[0]] and (len(repeats) > 1 or repeats == {1}):
        return None
    names = ["" if index in corners else str(pair) for index, pair in enumerate(pairs)]
    names[corners[0]] = "Datetime"
    return names


def _guess_names(rows: list[list[str]]) -> list[str]:
    """A stamp, perhaps a symbol, then a price and a size, or open, high, low and close."""
    first = rows[0]
    names: list[str] = []
    for cell in first:
        after_date = names[-1:] == ["date"] and cell[:1].isdigit()
        if after_date or re.search(r"\d:\d\d|^\d{10,}|^\d{8}[ T]\d", cell):
            names.append("time")
        elif "time" not in names and (parse_date(cell, "dmy") or parse_date(cell, "mdy")):
            names.append("date")
        elif "symbol" not in names and re.match(r"[.^]?[A-Za-z]", cell):
            names.append("symbol")
        else:
            break
    count = len(first) - len(names)
    try:
        numbers = [
            [float(cell.replace(",", ".")) for cell in row[len(names) :]]
            for row in rows[:20]
            if len(row) == len(first)
        ]
    except ValueError:
        numbers = []
    if "time" in names and numbers:
        if count == 1 or (count == 2 and all(row[1].is_integer() for row in numbers)):
            return [*names, "price", "volume"][: len(first)]
        if 4 <= count <= 6 and all(r[1] == max(r[:4]) and r[2] == min(r[:4]) for r in numbers):
            sizes = ["-", "volume"] if count == 6 and _fifth_is_money(numbers) else ["volume"]
            return [*names, "open", "high", "low", "close", *sizes][: len(first)]
    raise Fault(
        "it has no header, and its columns are not plain to see; give their numbers, "
        "as in --columns time=1,symbol=2,price=3"
    )


def _fifth_is_money(bars: list[list[float]]) -> bool:
    """The volume usually comes before the amount traded, or the mean price, but not always."""
    traded = [bar for bar in bars if bar[4] > 0 and bar[5] > 0 and not bar[2] <= 1 <= bar[1]]
    amount = all(low <= fifth / sixth <= high for _, high, low, _, fifth, sixth in traded)
    mean = all(low <= fifth <= high for _, high, low, _, fifth, _ in traded)
    usual = all(low <= sixth / fifth <= high for _, high, low, _, fifth, sixth in traded)
    return (amount or mean) and not usual
