"""A batch of cells to clean rows: a stamp, a symbol and numbers, or a reason to be dropped."""

import unicodedata
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import polars as pl

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.errors import listing
from fcapm_dask.files.batches import ByteRange, CellBatch, SourceTable, join
from fcapm_dask.files.faults import Fault, shown
from fcapm_dask.files.values import distinct_cells, parse_numbers
from fcapm_dask.ticks.layouts import conditions
from fcapm_dask.ticks.layouts.columns import ColumnRoles
from fcapm_dask.ticks.layouts.names import CLOCK_ROLES, NUMBER_ROLES
from fcapm_dask.ticks.layouts.vendors import BY_NAME
from fcapm_dask.ticks.stamps.clock import CLOCK_CHANGE, NO_TIME, UNREADABLE, Clock, Stamps
from fcapm_dask.ticks.stamps.parsing import stamps_of, time_and_date

_MAX_SYMBOL_LENGTH = 64
MAX_STOCKS = 100_000

VALUE_ROLES = ("price", "volume", "bid", "ask")
OPEN = "open "  # as a role, it gives a bar's first "open price", "open bid" and "open ask"
ROW = "row"  # as a role, it gives each row's place in its batch
_UNDEFINED = 9e18  # Databento writes the largest integer for no price
_WIDEST_QUOTE = 1.5  # ask over bid; beyond it a side is a placeholder


@dataclass
class PriceRows:
    stamps: Stamps
    stocks: Integers  # numbers in the reader's `symbols`
    values: dict[str, Floats]  # by role; NaN where a row has none. An auction's mark is 1 or 0

    def where(self, keep: Mask | slice) -> "PriceRows":
        if not isinstance(keep, slice) and keep.all():
            return self
        rows = keep if isinstance(keep, slice) else np.flatnonzero(keep)
        values = {role: column[rows] for role, column in self.values.items()}
        return PriceRows(self.stamps[rows], self.stocks[rows], values)


@dataclass(frozen=True)
class ParseSpec:
    """How the cells of one table are to be understood."""

    table: SourceTable
    layout: str
    columns: ColumnRoles
    clock: Clock
    symbol: str | None = None  # where no column has it
    decimal: str = "point"
    scale: float = 1
    codes: tuple[tuple[int, str], ...] = ()  # columns, with their tables in conditions.toml
    signed: bool = False  # a price's sign only says how it moved
    opens: dict[str, list[int | None]] = field(default_factory=dict)  # see `find_opens`


@dataclass
class RowCounts:
    """Of one file."""

    rows: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # by reason
    negative: int = 0  # prices
    unsized: int = 0  # trades whose volume is unknown
    column_warnings: dict[str, str] = field(default_factory=dict)  # by the column's name


class Symbols:
    """Numbers rise with the files, so each file's stocks lie together."""

    def __init__(self, suffix: str) -> None:
        self.names: list[str] = []  # "" for rows without one
        self.files: list[int] = []
        self._suffix = suffix
        self._numbers: dict[tuple[int, str], int] = {}
        self._spellings: dict[str, int] = {}  # with their numbers, while there is one file
        self._enum = pl.Enum([])

    def number(self, spelling: str, file: int = 0) -> int:
        symbol = unicodedata.normalize("NFKC", spelling).strip()
        symbol = symbol.removeprefix("=").strip('"').strip()
        if self._suffix:
            symbol = symbol.upper().removesuffix(self._suffix)
        if len(symbol) > _MAX_SYMBOL_LENGTH or not symbol.isprintable():
            cause = f"up to {_MAX_SYMBOL_LENGTH} printable characters"
            raise Fault(
                f"{shown(symbol)} is no symbol of {cause}; check --columns symbol=NAME",
                code="bad symbol",
            )
        if len(self.names) > MAX_STOCKS:
            raise Fault(
                f"it has over {MAX_STOCKS:,} symbols, the limit; check --columns symbol=NAME"
            )
        if (file, symbol) not in self._numbers:
            self._numbers[file, symbol] = len(self.names)
            self.names.append(symbol)
            self.files.append(file)
        return self._numbers[file, symbol]

    def numbers(
        self, text: pl.Series, suffix: pl.Series | None, files: Integers | None
    ) -> Integers:
        """For a column of symbols. `files` has each row's file, where there are several."""
        text = _as_text(text)
        if suffix is not None:
            ending = _as_text(suffix).str.strip_chars()
            text = (text.str.strip_chars() + "." + ending).str.strip_chars_end(".")
        if files is not None:
            return self._of_several_files(text, files)
        codes = text.cast(self._enum, strict=False)
        if codes.has_nulls():
            new = text.filter(codes.is_null()).unique(maintain_order=True).to_list()
            self._spellings |= {cell: self.number(cell) for cell in new}
            self._enum = pl.Enum(list(self._spellings))
            codes = text.cast(self._enum)
        return np.fromiter(self._spellings.values(), np.int64).take(codes.to_physical().to_numpy())

    def _of_several_files(self, text: pl.Series, files: Integers) -> Integers:
        changes = (text[1:] != text[:-1]).to_numpy() | (files[1:] != files[:-1])
        firsts = np.flatnonzero(np.r_[True, changes])[: len(text)]
        pairs = pl.DataFrame({"text": text.gather(firsts), "file": files[firsts]})
        known = pairs.unique(maintain_order=True)
        numbers = pl.Series([self.number(*pair) for pair in known.iter_rows()], dtype=pl.Int64)
        pairs = pairs.join(known.with_columns(number=numbers), pairs.columns, maintain_order="left")
        return np.repeat(pairs["number"].to_numpy(), np.diff(firsts, append=len(text)))

    def of_file(self, file: int) -> frozenset[str]:
        first, stop = bisect_left(self.files, file), bisect_right(self.files, file)
        return frozenset(self.names[first:stop]) - {""}

    def split(self, stocks: Integers) -> list[tuple[int, slice]]:
        """Each file that has any of these rows or runs, and where they lie."""
        if not len(stocks):
            return []
        if not self.files[-1]:
            return [(0, slice(0, len(stocks)))]
        # Only the files are in order, which is all that a bisection at their bounds needs.
        bounds = np.searchsorted(stocks, np.searchsorted(self.files, range(self.files[-1] + 2)))
        pairs = enumerate(pairwise(bounds.tolist()))
        return [(file, slice(first, stop)) for file, (first, stop) in pairs if first < stop]


class RowReader:
    """Of one table, or of several small ones that differ only in their symbols and dates."""

    def __init__(
        self,
        specs: Sequence[ParseSpec],
        roles: Sequence[str] = VALUE_ROLES,
        symbols: Symbols | None = None,
        keep_empty: bool = False,
        counts: Sequence[RowCounts] = (),
    ) -> None:
        self.specs, self.spec, self.roles = specs, specs[0], roles
        self.symbols = symbols or Symbols(BY_NAME[self.spec.layout].suffix)
        self._counts = counts or [RowCounts() for _ in specs]
        self.last_lines: Sequence[Sequence[str]] = ()  # of the latest batch
        self._names, self._keep_empty = self.spec.table.names, keep_empty

    def read(self, part: ByteRange | None = None) -> Iterator[PriceRows]:
        spec, columns = self.spec, self.spec.columns
        wanted = columns.positions(*CLOCK_ROLES, "symbol", "suffix", "venue", *self.roles)
        wanted += [index for index, _ in spec.codes]
        floats = set(columns.positions(*NUMBER_ROLES) if spec.decimal == "point" else ())
        if OPEN in self.roles:
            opens = [i for of_role in spec.opens.values() for i in of_role if i is not None]
            wanted += opens
            floats.update(opens if floats else ())
        if len(self.specs) > 1:
            batches: Iterable[CellBatch] = [join([s.table for s in self.specs], wanted, floats)]
        else:
            batches = spec.table.batches(wanted, floats, part)
        for batch in batches:
            self.last_lines = batch.last_lines
            yield self.clean(batch)

    def _by_file(self, stocks: Integers) -> Iterator[tuple[RowCounts, int]]:
        """The files that have any of these rows, and how many."""
        parts = self.symbols.split(stocks)
        return ((self._counts[file], part.stop - part.start) for file, part in parts)

    def count(self, stocks: Integers, reason: str) -> None:
        for counts, count in self._by_file(stocks):
            counts.dropped[reason] += count

    def clean(self, batch: CellBatch) -> PriceRows:
        batch, stamps, places = self._read_stamps(batch)
        frame, columns, stocks = batch.frame, self.spec.columns, self._stocks(batch)
        stamps = np.tile(stamps, len(columns.by_symbol)) if columns.by_symbol else stamps
        values = {}
        for role in filter(columns.has, self.roles):
            if role == "volume" and columns.volumes:
                parts = [self._numbers(batch, index, spare=True) for index in columns.volumes]
                values[role] = np.where(np.min(parts, axis=0) >= 0, np.sum(parts, axis=0), np.nan)
                continue
            groups = columns.by_symbol.values() or [columns.shared]
            spare = role in ("high", "low") or (role in ("bid", "ask") and columns.has("price"))
            parts = [self._numbers(batch, group.get(role), spare) for group in groups]
            values[role] = parts[0] if len(parts) == 1 else np.concatenate(parts)
        for role, indexes in self.spec.opens.items() if OPEN in self.roles else ():
            parts = [self._numbers(batch, index, spare=True) for index in indexes]
            values[OPEN + role] = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if "venue" in columns.shared:  # a letter, as its code
            letters, at = distinct_cells(frame[str(columns.shared["venue"])])
            codes = np.array([ord(name.strip()[:1] or "\1") for name in letters], float)
            values["venue"] = codes[at]
        if ROW in self.roles:
            values[ROW] = (np.arange(frame.height) if places is None else places).astype(float)
        for counts, count in self._by_file(stocks):
            counts.rows += count
        rows = self._keep_priced(PriceRows(stamps, stocks, values), frame)
        if rows.stamps.min(initial=0) <= CLOCK_CHANGE:
            rows = self._drop(rows, rows.stamps == NO_TIME, "no time")
            rows = self._drop(rows, rows.stamps == CLOCK_CHANGE, "unclear at a clock change")
        if "" in self.symbols.names:
            blank = np.array([not name for name in self.symbols.names])
            rows = self._drop(rows, blank[rows.stocks], "no symbol")
        return rows

    def _drop(self, rows: PriceRows, unwanted: Mask, reason: str) -> PriceRows:
        self.count(rows.stocks[unwanted], reason)
        return rows.where(~unwanted)

    def _read_stamps(self, batch: CellBatch) -> tuple[CellBatch, Stamps, Integers | None]:
        """The true rows, their stamps and, if lines were left out, their places in the batch."""
        frame, clock = batch.frame, self.spec.clock
        cells = self.spec.columns.clock_cells(frame)
        if clock.day and batch.tables is not None:
            cells["date"] = pl.Series([spec.clock.day for spec in self.specs])[batch.tables]
            clock = replace(clock, day=None)
        stamps = stamps_of(cells, clock)
        if stamps.min(initial=0) > UNREADABLE:
            return batch, stamps, None
        keep = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_numpy().copy()
        for row in np.flatnonzero(keep & (stamps <= UNREADABLE)).tolist():
            keep[row] = not batch.is_no_row(row)
            if keep[row] and stamps[row] == UNREADABLE:
                time, date = time_and_date({role: c[row : row + 1] for role, c in cells.items()})
                value = time[0] if date is None else f"{date[0]} {time[0]}"
                cause = f"{shown(value)} is not a time"
                remedy = "mend the row, or write times as 2024-12-31 09:30:00"
                raise Fault(f"{cause}; {remedy}", batch.line(row), code="bad time")
        places = np.flatnonzero(keep)
        return batch.take(places), stamps[places], places

    def _stocks(self, batch: CellBatch) -> Integers:
        frame, files = batch.frame, batch.tables
        columns, number = self.spec.columns, self.symbols.number
        if columns.by_symbol:
            return np.repeat([number(symbol) for symbol in columns.by_symbol], frame.height)
        suffix = frame[str(columns.shared["suffix"])] if "suffix" in columns.shared else None
        if not self.spec.symbol:
            return self.symbols.numbers(frame[str(columns.shared["symbol"])], suffix, files)
        names = [str(spec.symbol) for spec in self.specs]
        owners = np.zeros(frame.height, np.int64) if files is None else files
        if suffix is not None:
            return self.symbols.numbers(pl.Series(names)[owners], suffix, files)
        return np.array([number(name, file) for file, name in enumerate(names)]).take(owners)

    def _numbers(self, batch: CellBatch, index: int | None, spare: bool) -> Floats:
        """In a `spare` column, a cell that is no number counts as empty."""
        if index is None:
            return np.full(batch.frame.height, np.nan)
        cells, name, decimal = batch.frame[str(index)], self._names[index], self.spec.decimal
        numbers, wrong = parse_numbers(cells, decimal)
        if wrong is not None and not spare:
            raise Fault(
                f"{shown(cells[wrong])} in column {name!r} is not a number with a decimal "
                f"{decimal}; mend or empty it",
                batch.line(wrong),
                code=f"bad number, decimal {decimal}",
            )
        if wrong is not None and index in self.spec.columns.positions("bid", "ask", "volume"):
            if len(self.specs) > 1:
                raise Fault("it cannot be read with others")  # so that the warning finds its file
            self._counts[0].column_warnings[name] = (
                f"cells of column {name!r} that are no numbers were taken as empty; mend them if "
                "its values matter"
            )
        return (numbers.abs() if self.spec.signed else numbers).to_numpy()

    def _keep_priced(self, rows: PriceRows, frame: pl.DataFrame) -> PriceRows:
        """Blank what is no price, and drop the rows that have none left."""
        values = rows.values
        prices = [role for role in ("price", "bid", "ask") if role in values]
        for role in [*prices, *(["volume"] if "volume" in values else [])]:
            least = 0 if role == "volume" else np.finfo(float).tiny
            if not least <= values[role].min(initial=1) <= values[role].max(initial=1) < _UNDEFINED:
                if role == "price":
                    for counts, count in self._by_file(rows.stocks[values[role] < 0]):
                        counts.negative += count
                valid = (values[role] >= least) & (values[role] < _UNDEFINED)
                values[role] = np.where(valid, values[role], np.nan)
                if role == "volume" and "price" in values:
                    for counts, count in self._by_file(rows.stocks[~valid & (values["price"] > 0)]):
                        counts.unsized += count
            if role != "volume" and self.spec.scale != 1:
                values[role] = values[role] / self.spec.scale
        reasons = self._ruled_out_by_codes(rows, frame)
        if "bid" in values and "ask" in values:
            ratio = values["ask"] / values["bid"]
            reasons.insert(0, ("crossed quote", ["bid", "ask"], ratio < 1))
            reasons.insert(0, ("implausibly wide quote", ["bid", "ask"], ratio > _WIDEST_QUOTE))
        for _, roles, unwanted in reasons:
            values |= {role: np.where(unwanted, np.nan, values[role]) for role in roles}
        empty = np.logical_and.reduce([np.isnan(values[role]) for role in prices])
        # An empty quote withdraws its exchange's last one, so it is counted only once placed.
        if "venue" in values and (
            unfirm := [m for why, _, m in reasons if why == conditions.NOT_FIRM]
        ):
            values[conditions.NOT_FIRM] = np.logical_or.reduce(unfirm).astype(float)
        if "venue" in values or self._keep_empty or not empty.any():
            return rows
        unexplained = empty.copy()
        for reason, _, unwanted in [*reasons, ("no price", [], empty)]:
            self.count(rows.stocks[unexplained & unwanted], reason)
            unexplained &= ~unwanted
        return rows.where(~empty)

    def _ruled_out_by_codes(
        self, rows: PriceRows, frame: pl.DataFrame
    ) -> list[tuple[str, list[str], Mask]]:
        """Each reason, with the roles and the rows that it rules out. Auctions get their mark."""
        ruled_out, values = list[tuple[str, list[str], Mask]](), rows.values
        for index, table in self.spec.codes:
            cells, places = distinct_cells(frame[str(index)])
            meanings = np.array([conditions.meaning_of(table, cell) for cell in cells])
            of_quotes = conditions.CODES[table].of == conditions.QUOTES or "price" not in values
            roles = [r for r in (["bid", "ask"] if of_quotes else ["price"]) if r in values]
            # Where trades and quotes share the column, a row with a price has a trade's letters.
            shared = "price" in values and [i for i, _ in self.spec.codes].count(index) > 1
            for meaning in sorted(set(meanings.tolist())):
                if meaning in conditions.MARKS:
                    values[meaning] = (meanings == meaning).astype(float).take(places)
                elif (
                    meaning == conditions.UNKNOWN
                    and len(cells) > 1
                    and conditions.CODES[table].of != conditions.QUOTES
                ):
                    unknown = np.where(meanings == meaning, cells, "")
                    self._warn_of_unknown_codes(rows, index, unknown, places)
                elif meaning not in conditions.KEPT and (
                    meaning != conditions.NOT_A_TRADE or "price" in values
                ):
                    unwanted = (meanings == meaning).take(places)
                    if shared:
                        unwanted &= np.isnan(values["price"]) == of_quotes
                    ruled_out.append((meaning, roles, unwanted))
        return ruled_out

    def _warn_of_unknown_codes(
        self, rows: PriceRows, index: int, unknown: np.ndarray, places: Integers
    ) -> None:
        """A word that never changes within a stock says what the stock is, and not the row."""
        stocks, words = np.divmod(np.unique(rows.stocks * len(unknown) + places), len(unknown))
        doubtful = (np.bincount(stocks)[stocks] > 1) & (unknown[words] != "")
        name, examples = self._names[index], sorted(set(unknown[words[doubtful]]))
        for counts, _ in self._by_file(stocks[doubtful]):
            counts.column_warnings.setdefault(
                name,
                f"column {name!r} may tell trades from orders, quotes or cancellations, but rows "
                f"with {listing([shown(word) for word in examples], 4)} were all taken as trades; "
                "remove those that are none",
            )


def _as_text(column: pl.Series) -> pl.Series:
    text = (column.cast(pl.Int64) if column.dtype.is_float() else column).cast(pl.String)
    return text.fill_null("") if text.has_nulls() else text
