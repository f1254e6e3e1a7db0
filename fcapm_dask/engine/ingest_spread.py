"""Effective spreads: each trade against the quote that stood when it was made."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from fcapm_dask.engine.ingest_pieces import QUOTES, TRADES, Piece, PieceReader, write_piece
from fcapm_dask.store.folder import Folder
from fcapm_dask.ticks.bars import CELL, Runs

ROWS_AT_ONCE = 2_000_000


def days_with_both(pieces: Sequence[Piece]) -> list[tuple[int, list[Piece]]]:
    """Each day that has trades and quotes, with the pieces that hold them."""
    by_day = defaultdict(list)
    for piece in pieces:
        if piece.kind in (TRADES, QUOTES):
            bare = piece.bare()
            for day in (day for _, days in piece.years.values() for day in days):
                by_day[day].append(bare)
    return [pair for pair in by_day.items() if len({piece.kind for piece in pair[1]}) == 2]


def spreads_of_day(scratch: Folder, work: tuple[int, list[Piece]]) -> list[Piece]:
    day, pieces = work
    readers = [PieceReader(scratch, piece) for piece in pieces]
    written = []
    for symbols in _groups(readers, day):
        trades, quotes = (_rows(readers, kind, symbols, day) for kind in (TRADES, QUOTES))
        bars = _mean_spreads(trades, quotes)
        if not bars.height:
            continue
        records = np.zeros(bars.height, CELL)
        records["stamp"], records["bar"], records["value"] = 1, bars["bar"], bars["spread"]
        stocks, counts = np.unique(bars["stock"].to_numpy(), return_counts=True)
        runs = Runs(stocks, np.full(len(stocks), day), counts, records)
        written.append(write_piece(scratch, "spread", symbols, runs))
    return written


def _mean_spreads(trades: pl.DataFrame, quotes: pl.DataFrame) -> pl.DataFrame:
    bid, ask = pl.col("bid"), pl.col("ask")
    standing = quotes.with_columns(pl.col("bid", "ask").forward_fill().over("stock"))
    mids = standing.select("stock", "stamp", mid=pl.when(bid <= ask).then((bid + ask) / 2))
    return (
        trades.join_asof(mids, on="stamp", by="stock", check_sortedness=False)
        .drop_nulls("mid")
        .group_by("stock", "bar")
        .agg(spread=(2 * (pl.col("price") - pl.col("mid")).abs() / pl.col("mid")).mean())
        .sort("stock", "bar")
    )


def _groups(readers: Sequence[PieceReader], day: int) -> Iterator[list[str]]:
    """The symbols that have both, as many at a time as fit in memory."""
    rows: dict[str, Counter[str]] = {TRADES: Counter(), QUOTES: Counter()}
    for reader in readers:
        for run in np.flatnonzero(reader.days == day):
            rows[reader.kind][reader.symbols[reader.stocks[run]]] += int(reader.counts[run])
    group, size = [], 0
    for symbol in sorted(rows[TRADES].keys() & rows[QUOTES].keys()):
        group.append(symbol)
        size += rows[TRADES][symbol] + rows[QUOTES][symbol]
        if size > ROWS_AT_ONCE:
            yield group
            group, size = [], 0
    if group:
        yield group


def _rows(readers: Sequence[PieceReader], kind: str, symbols: list[str], day: int) -> pl.DataFrame:
    """In time order; equal stamps stay in file order."""
    positions = {symbol: index for index, symbol in enumerate(symbols)}
    frames = []
    for reader in (reader for reader in readers if reader.kind == kind):
        stocks = reader.places(positions)
        wanted = (stocks >= 0) & (reader.days == day)
        records = reader.records(wanted)
        columns = {name: records[name].copy() for name in records.dtype.names or ()}
        columns["stock"] = np.repeat(stocks[wanted], reader.counts[wanted])
        frames.append(pl.DataFrame(columns, nan_to_null=True))
    return pl.concat(frames).sort("stamp", maintain_order=True)
