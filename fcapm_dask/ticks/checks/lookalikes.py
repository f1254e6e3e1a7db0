"""Noticing files that read well and are not what they seem: cut short, or with other stocks."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from fcapm_dask.errors import listing
from fcapm_dask.files.dialect import key, split_line
from fcapm_dask.files.faults import Fault, shown
from fcapm_dask.files.values import is_mostly_numbers, parse_numbers, trimmed
from fcapm_dask.ticks.layouts.names import NAMES, may_be_a_ticker, plain_key
from fcapm_dask.ticks.layouts.unlisted import ABOUT_TRADES, are_like_tickers, is_like_volume
from fcapm_dask.ticks.rows import ParseSpec

_MOST_FIELDS = 16
# Where the high and the low stand among four prices, with the close's usual place.
_CLOSE_AT = {(1, 2): 3, (2, 1): 3, (2, 3): 1, (0, 1): 3}

JUMP = 0.14  # in log price; one stock does not move so far from row to row
_LEAST_GAP = 0.01  # between the prices of two calm stocks, for it to tell them apart

_NUMBER = re.compile(r"[-+]?(\d+)(?:([.,])(\d*))?")
_REMEDY = "fetch the file again, or end it with a line end if it is whole"


def refuse_bar_fields(cells: pl.DataFrame, spec: ParseSpec) -> None:
    """For a table with a column for each symbol, whose names may be words that we do not know."""
    wide, decimal = spec.columns.by_symbol, spec.decimal
    if not 1 < len(wide) <= _MOST_FIELDS or any(len(roles) > 1 for roles in wide.values()):
        return
    names, positions = list(wide), spec.columns.positions("price")
    table = np.stack([parse_numbers(cells[:, i], decimal)[0].to_numpy() for i in positions], 1)
    table = table[(table[:, :4] > 0).all(axis=1)]
    sizes = [name for name, values in zip(names, table.T, strict=True) if is_like_volume(values)]
    wordy = not any(may_be_a_ticker(name[:4]) or name[:1].isdigit() for name in names)
    for first in range(len(names) - 3 if len(table) > 2 else 0):
        four = table[:, first : first + 4]
        for (high, low), close in _CLOSE_AT.items():
            inner, top, bottom = np.delete(four, [high, low], 1), four[:, [high]], four[:, [low]]
            touches = ((inner == top) | (inner == bottom)).any() and (top > bottom).any()
            beside = len(names) == 5 and (table[:, 4] % 1 == 0).all()
            between = ((inner <= top) & (inner >= bottom)).all() and np.median(top / bottom) < 1.1
            if between and (touches or wordy or sizes or beside):
                fields = listing([shown(name) for name in names[first : first + 4]])
                raise Fault(
                    f"columns {fields} seem to be one stock's open, high, low and close; name the "
                    f"close, as in --columns price={positions[first + close] + 1}",
                    code="fields as stocks",
                )
    if 0 < len(sizes) < len(names):
        raise Fault(
            f"column {shown(sizes[0])} holds volumes rather than a stock's prices; name the "
            "columns with --columns price=NAME,volume=NAME, or remove it",
            code="volume as a stock",
        )


def fields_among(symbols: Collection[str]) -> list[str]:
    """LOW and OPEN are tickers, so it takes a high, a low and a close."""
    roles = ("open", "high", "low", "close", "volume")
    by_key = {plain_key(symbol): symbol for symbol in symbols}
    by_role = {role: by_key[name] for role in roles for name in NAMES[role] if name in by_key}
    return list(by_role.values()) if {"high", "low", "close"} <= by_role.keys() else []


def refuse_several_stocks(cells: pl.DataFrame, spec: ParseSpec) -> None:
    """A column holds symbols if the price usually jumps where that column changes."""
    columns, decimal = spec.columns, spec.decimal
    prices = parse_numbers(cells[:, columns.positions("price", "bid")[0]], decimal)[0].to_numpy()
    priced = np.isfinite(prices) & (prices > 0)
    moves = np.abs(np.diff(np.log(prices[priced])))
    if not (moves > _LEAST_GAP).any():
        return
    for index, name in enumerate(spec.table.names):
        if index in columns.shared.values() or index in columns.volumes:
            continue
        labels = trimmed(cells[:, index]).fill_null("").filter(priced)
        if ABOUT_TRADES.search(key(name)) or not _can_be_symbols(labels):
            continue
        changes, jump = (labels[1:] != labels[:-1]).to_numpy(), JUMP
        if len(labels) >= 20 and are_like_tickers(labels.unique().to_list()):
            by_label = pl.DataFrame({"label": labels, "log": np.log(prices[priced])})
            usual = by_label.select(pl.col("log").diff().over("label").abs().quantile(0.9)).item()
            jump = np.clip(5 * (JUMP if usual is None else usual), _LEAST_GAP, JUMP)
        if 2 * (moves[changes] > jump).sum() > changes.sum():
            raise Fault(
                f"column {name!r} seems to tell several stocks apart; give --columns "
                f"symbol={index + 1} if so, and --symbol if not",
                code="several stocks",
            )


def _can_be_symbols(labels: pl.Series) -> bool:
    """Not amounts, and not a column that is blank or 0 but for an event, such as a dividend."""
    if 2 * labels.str.contains(r"^0*([.,]0*)?$").sum() > len(labels):
        return False
    if not is_mostly_numbers(labels):
        return True
    return 2 * labels.n_unique() <= len(labels) and not labels.str.contains(r"[.,]\d*[1-9]").any()


def judge_last_line(lines: Sequence[str], spec: ParseSpec) -> str:
    """For text without a final line end. A sure cut raises, and a likely one gives a warning."""
    header, columns = spec.table.header, spec.columns
    last = len(header.names) - 1
    *above, row = (split_line(line, header.separator) for line in lines)
    above = [cells for cells in above if len(cells) == len(row) and cells[-1]]
    if len(row) != last + 1 or not above or not row[-1] or lines[-1].endswith('"'):
        return ""
    cell, others = row[-1], [cells[-1] for cells in above]
    sure = likely = False
    if last in columns.positions("price", "bid", "ask"):
        index = columns.shared.get("symbol", len(row))
        symbol = slice(index, index + 1)  # empty where no field has it
        same_stock = [cells[-1] for cells in above if cells[symbol] == row[symbol]]
        sure, likely = _is_cut_price(cell, same_stock)
    elif last in columns.positions("volume"):
        likely = len(others) >= 3 and len(cell) < min(map(len, others))
    elif last in columns.positions("symbol"):
        likely = cell not in others and any(other.startswith(cell) for other in others)
    elif last in columns.positions("time", "date"):
        likely = len(set(map(len, others))) == 1 and len(cell) < len(others[0])
    cause = f"it ends in {shown(cell)} without a line end, below {shown(others[-1])}"
    if sure:
        raise Fault(f"{cause}, so its last number was cut; {_REMEDY}", code="cut number")
    return f"{cause}, and may be cut; {_REMEDY}" if likely else ""


def _is_cut_price(cell: str, others: Sequence[str]) -> tuple[bool, bool]:
    """Surely, and likely."""
    number, above = _NUMBER.fullmatch(cell), [*filter(None, map(_NUMBER.fullmatch, others))]
    if not (number and above):
        return False, False
    lost_digits = not number[2] and 3 * int(number[1]) < min(int(match[1]) for match in above[-5:])
    decimals = {len(match[3] or "") for match in above}
    fewer = min(decimals) - len(number[3] or "")
    # A writer that pads with zeros gives every number the same count of decimals.
    padded = len(decimals) == 1 and any(re.fullmatch(r"\d+0", match[3] or "") for match in above)
    bare_mark = bool(number[2]) and not number[3] and fewer > 0
    return lost_digits or bare_mark or (padded and fewer > 0), fewer > 1 and len(above) >= 3
