"""The task that puts one day's quotes and trades in order, for mids and spreads."""

from fcapm_dask.engine.ingest.pieces import QUOTES, TRADES, Piece, PieceReader, write_piece
from fcapm_dask.engine.ingest.single_rows import bars_of_day, read_rows, symbol_groups
from fcapm_dask.store.folder import Folder
from fcapm_dask.ticks.bars import last_mids, mean_spreads, standing_mids


def match_quotes(scratch: Folder, work: tuple[int, list[Piece]]) -> list[Piece]:
    day, pieces = work
    readers = [PieceReader(scratch, piece) for piece in pieces]
    trades, quotes = ([r for r in readers if r.kind == kind] for kind in (TRADES, QUOTES))
    written = []
    for symbols in symbol_groups(quotes, trades):
        mids = standing_mids(read_rows(quotes, symbols))
        results = {"mid": last_mids(mids)}
        if trades:
            results["spread"] = mean_spreads(read_rows(trades, symbols), mids)
        for kind, bars in results.items():
            if bars.height:
                written.append(write_piece(scratch, kind, symbols, bars_of_day(bars, day)))
    return written
