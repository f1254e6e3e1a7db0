"""Pieces of single trades or quotes, for the tasks that need a whole day's in order."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from fcapm_dask.engine.ingest.pieces import RECORDS, Piece, PieceReader
from fcapm_dask.ticks.placing import CELL, Placed, StockDayBars

ROWS_AT_ONCE = 1_000_000


def single_rows(placed: Placed, kind: str) -> StockDayBars:
    keys = placed.day << 32 | placed.rows.stocks
    order = np.argsort(keys, kind="stable")
    columns = {"stamp": placed.rows.stamps, "bar": placed.bar, **placed.rows.values}
    records = np.zeros(len(order), RECORDS[kind])
    for name in columns.keys() & (records.dtype.names or ()):
        records[name] = columns[name][order]
    keys, counts = np.unique(keys, return_counts=True)
    return StockDayBars(keys & 0xFFFFFFFF, keys >> 32, counts, records)


def by_day(pieces: Sequence[Piece], kind: str) -> list[tuple[int, list[Piece]]]:
    """Each day that has rows of this kind, with all single rows that the pieces hold of it."""
    days = defaultdict(list)
    for piece in pieces:
        for day in piece.runs_by_day:
            days[day].append(piece.on(day))
    return [(day, own) for day, own in days.items() if any(piece.kind == kind for piece in own)]


def symbol_groups(
    readers: Sequence[PieceReader], beside: Sequence[PieceReader] = ()
) -> Iterator[list[str]]:
    """The readers' symbols, as many at a time as fit in memory with their rows in `beside`."""
    rows: Counter[str] = Counter()
    for number, reader in enumerate((*readers, *beside)):
        for stock, count in zip(reader.stocks.tolist(), reader.counts.tolist(), strict=True):
            if number < len(readers) or reader.symbols[stock] in rows:
                rows[reader.symbols[stock]] += count
    group, size = [], 0
    for symbol in sorted(rows):
        group.append(symbol)
        if (size := size + rows[symbol]) > ROWS_AT_ONCE:
            yield group
            group, size = [], 0
    if group:
        yield group


def read_rows(readers: Sequence[PieceReader], symbols: list[str]) -> pl.DataFrame:
    """In order of stock and time; equal stamps stay in file order."""
    positions = {symbol: index for index, symbol in enumerate(symbols)}
    stocks, records = [], []
    for reader in readers:
        places = reader.places(positions)
        stocks.append(np.repeat(places[places >= 0], reader.counts[places >= 0]))
        records.append(reader.records(places >= 0))
    table = np.concatenate(records)
    columns = {name: table[name].copy() for name in table.dtype.names or ()}
    frame = pl.DataFrame({"stock": np.concatenate(stocks), **columns})
    return frame.sort("stock", "stamp", maintain_order=True)


def bars_of_day(bars: pl.DataFrame, day: int) -> StockDayBars:
    """From rows of `stock`, `bar`, and a `value` or a `volume`, in order of stock."""
    records = np.zeros(bars.height, CELL)
    records["volume"] = np.nan
    for name in set(bars.columns) - {"stock"}:
        records[name] = bars[name]
    stocks, counts = np.unique(bars["stock"].to_numpy(), return_counts=True)
    return StockDayBars(stocks, np.full(len(stocks), day), counts, records)
