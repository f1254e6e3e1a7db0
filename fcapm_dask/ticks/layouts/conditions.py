"""What the codes beside a trade or a quote mean, by conditions.toml.

Dropped and counted are trades that are cancelled or corrected, out of sequence, or that set no last
price (average-price, contingent, prior-reference, cash and the like), and quotes that are not firm.
Odd lots are kept. In SIRCA's and B3's files only a cancellation's announcement is dropped. The US
tape's letters are known by their look, whoever the vendor is. Unknown conditions are kept, with a
warning, and Refinitiv's qualifiers of other markets are not read.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from fcapm_dask.files.dialect import key, read_package_table
from fcapm_dask.files.values import MISSING, distinct_cells, trimmed
from fcapm_dask.ticks.layouts.columns import ColumnRoles
from fcapm_dask.ticks.layouts.names import column_keys
from fcapm_dask.ticks.layouts.vendors import Layout

AUCTION, OPENING = MARKS = "closing auction", "opening auction"
TRADE, UNKNOWN = "trade", "unknown"
KEPT = (TRADE, UNKNOWN, *MARKS)
NOT_A_TRADE, NOT_FIRM = "not a trade", "not a firm quote"
TRADES, QUOTES = "trades", "quotes"
_EVENTS = "events"  # the table for a column under any name

_FEW_WORDS = 12
_EMPTY = re.compile(r"(?i)|n/?a|nan|null|none|\[\]")  # as databases export an empty cell
_TAGGED = re.compile(r"(?:^|;)([^;\[]*)\[([A-Z0-9_]{4,})\]")
_RUN = re.compile(r"""[^\s,;|'"\[\]{}()]+""")
_TAPE_ZONES = ("America/New_York", "UTC")  # of calendars under which US stocks are read

_ENTRIES = read_package_table(__name__, "conditions.toml")


@dataclass(frozen=True)
class Codes:
    columns: tuple[str, ...]
    form: str
    codes: Mapping[str, Sequence[str]]  # by meaning
    otherwise: str = TRADE
    sign: str = ""
    named: str = ""
    of: str = ""
    shape: str = ""
    tags: str = ""
    source: str = ""

    def is_named(self, name: str) -> bool:
        return name in self.columns or bool(self.named and re.search(self.named, name))

    def shows_sign(self, cells: Sequence[str]) -> bool:
        return not self.sign or any(map(re.compile(self.sign).search, cells))

    def meaning(self, cell: str) -> str:
        if _EMPTY.fullmatch(cell := cell.strip()):
            return TRADE
        if self.shape and (fields := _TAGGED.findall(cell)):
            ours = (text for text, tag in fields if re.fullmatch(self.tags, tag))
            cell = "".join(filter(self._has_shape, ours))
        elif self.shape and not self._has_shape(cell):
            return UNKNOWN
        present = set(self._split(cell))
        for meaning, codes in self.codes.items():
            if self.form == "cell":
                if any(re.fullmatch(code, cell, re.IGNORECASE) for code in codes):
                    return meaning
            elif not present.isdisjoint(codes):
                return meaning
        return self.otherwise

    def _has_shape(self, cell: str) -> bool:
        runs = _RUN.findall(cell)
        regular = self.of == TRADES and "@" in cell and len("".join(runs)) <= 6
        return regular or all(re.fullmatch(self.shape, run) for run in runs)

    def _split(self, cell: str) -> Sequence[str]:
        if self.form == "bits":
            mask = int(cell, 16) if re.fullmatch(r"(?i)(0x)?[\da-f]+", cell) else 0
            return [str(bit) for bit in range(mask.bit_length()) if mask >> bit & 1]
        return list(cell) if self.form == "letters" else re.findall(r"\w+", cell)


def _codes(entry: dict[str, Any], entries: dict[str, Any]) -> Codes:
    base = entries.get(entry.get("extends", ""), {})
    codes = dict(entry.get("codes", {}))
    for meaning, inherited in base.get("codes", {}).items():
        codes[meaning] = [*codes.get(meaning, ()), *inherited]
    # What an entry adds comes first, and so counts first.
    ordered = {meaning: codes[meaning] for meaning in (*entry.get("codes", ()), *codes)}
    fields = {name: value for name, value in (base | entry).items() if name != "extends"}
    fields |= {"columns": tuple(map(key, fields["columns"])), "codes": ordered}
    return Codes(**fields)


CODES = {name: _codes(entry, _ENTRIES) for name, entry in _ENTRIES.items()}


@lru_cache(maxsize=1 << 14)
def meaning_of(table: str, cell: str) -> str:
    return CODES[table].meaning(cell)


def code_columns(
    names: Sequence[str], sample: pl.DataFrame, columns: ColumnRoles, layout: Layout, zone: str
) -> tuple[tuple[int, str], ...]:
    """The columns that say what a row is, with the first table that fits trades, and quotes.

    `zone` is the exchange's.
    """
    has = {"": True, TRADES: columns.has("price"), QUOTES: columns.has("bid")}
    tables = [table for table in layout.codes if has[CODES[table].of]]
    coded = []
    for index, name in enumerate([] if columns.by_symbol else column_keys(names)):
        column = sample[:, index]
        named = [table for table in tables if CODES[table].is_named(name)]
        wordy = bool(tables) and _may_hold_words(column)
        if index in columns.shared.values() or not (named or wordy) or not _is_text(column):
            continue
        cells, fitting = distinct_cells(column)[0], dict[bool, str]()
        unnamed = [t for t in tables if CODES[t].shape or t == _EVENTS] if wordy else []
        for table in (*named, *unnamed):
            codes = CODES[table]
            if codes.shape:
                signed = bool(codes.sign) and codes.shows_sign(cells)
                fits = signed or (table in named and zone in _TAPE_ZONES)
                fits = fits and _is_tape(table, name, _cells_for(codes, column, sample, columns))
            else:
                fits = (table in named or len(cells) <= _FEW_WORDS) and codes.shows_sign(cells)
            if fits:
                fitting.setdefault(codes.of == QUOTES, table)
        # Where every row is a trade with its quote, a column of plain conditions is the trades'.
        if has[TRADES] and False not in fitting and not name.startswith(("qu", "mode")):
            fitting.clear()
        coded += [(index, table) for table in fitting.values()]
    return tuple(coded)


def _cells_for(
    codes: Codes, column: pl.Series, sample: pl.DataFrame, columns: ColumnRoles
) -> pl.Series:
    """Trades and quotes may share a column, in which one letter means two things."""
    if not (columns.has("price") and columns.has("bid")):
        return column
    no_trade = trimmed(sample[:, columns.shared["price"]]).str.contains(MISSING).fill_null(True)
    return column.filter(no_trade if codes.of == QUOTES else ~no_trade)


def _is_tape(table: str, name: str, column: pl.Series) -> bool:
    """Whether nearly all cells have the shape, and enough of the rows would be kept."""
    cells, places = distinct_cells(column)
    if CODES[table].of == TRADES and name in CODES[table].columns and "@" in "".join(cells):
        return True
    meanings = np.array([meaning_of(table, cell) for cell in cells], str).take(places)
    unknown, kept = (meanings == UNKNOWN).sum(), np.isin(meanings, KEPT).sum()
    return bool(10 * unknown <= len(places) <= 3 * kept)


def _is_text(column: pl.Series) -> bool:
    """Or a list of such, or numbers."""
    cell = column.dtype.inner if isinstance(column.dtype, pl.List) else column.dtype
    return not (cell.is_nested() or cell in (pl.Binary, pl.Object, pl.Duration))


def _may_hold_words(column: pl.Series) -> bool:
    first = next(filter(None, column[:50].to_list()), "")
    first = first[0] if isinstance(first, list) else first
    return isinstance(first, str) and not re.match(r"[-+]?\.?\d(?! ?[A-Z])", first)
