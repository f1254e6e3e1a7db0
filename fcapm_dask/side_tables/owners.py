"""Which stock each row of firms, members or weights is about: by its id, or else by its symbol."""

from typing import NamedTuple

import polars as pl

from fcapm_dask.errors import DataError, listing
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.securities import Column, Securities
from fcapm_dask.side_tables import cells
from fcapm_dask.side_tables.headers import CODES, IDS, SYMBOLS

LABELS = (*SYMBOLS, *IDS, *CODES)  # one of these columns says whose a row is
IN_A_HEADER = tuple(label for label in LABELS if label != "id")  # ID is a ticker too


class Owners(NamedTuple):
    """By row."""

    stocks: list[str | None]  # empty where several securities would be blended
    labels: list[str | None]  # as the file has it, with its class where that counts
    by_id: list[bool]  # its id has decided, whether the store has that or not


def label_column(table: pl.DataFrame, securities: Securities, name: str) -> str | None:
    """That of the symbols, or else of the ids."""
    if symbol := first_named(table.columns, SYMBOLS):
        return symbol
    if known := _id_column(table, securities):
        return known
    column = first_named(table.columns, IDS + CODES)
    if column and table[column].count() and not securities.ids:
        could_be_symbols = key(column) in ("id", "identifier", "stockid", "securityid")
        if not (could_be_symbols and any(securities.match(table[column].unique().to_list()))):
            raise DataError(
                f"{name}: it gives stocks by {column} alone, and the store has no names; add them "
                "with fcapm ingest --names, or add a column symbol"
            )
    return column


def _id_column(table: pl.DataFrame, securities: Securities) -> str | None:
    """The first that has an id of the store's."""
    by_key = {key(column): column for column in table.columns} if securities.ids else {}
    for column in (by_key[known] for known in IDS + CODES if known in by_key):
        if any(securities.match(None, _ids(table.unique(column), column))):
            return column
    return None


def _ids(table: pl.DataFrame, column: str) -> list[str | None]:
    return cells.evaluated(table, cells.ids_in(column)).to_series().to_list()


def owners_of(
    table: pl.DataFrame,
    column: str,
    securities: Securities,
    notes: list[str] | None,
    days: Column | None,
    *,
    firms_only: bool = True,
) -> Owners:
    """`column` is the `label_column`.

    With `notes`, share classes that cannot be told apart have no stock, which is noted.
    """

    def match(symbols: Column | None, ids: Column | None = None) -> list[str | None]:
        blank = [None] * len(table)
        dated = days if securities.listings and symbols else None
        rows = list(zip(symbols or blank, ids or blank, dated or blank, strict=True))
        distinct = list(dict.fromkeys(rows))
        columns = [*zip(*distinct, strict=True)] or [()]
        stocks = securities.match(*columns, firms_only=firms_only)
        return list(map(dict(zip(distinct, stocks, strict=True)).get, rows))

    id_column = _id_column(table, securities)
    labels = _with_classes(table, column, securities, firms_only)
    symbols = labels if key(column) in SYMBOLS or not id_column else None
    by_symbol = match(symbols)
    if id_column and symbols and key(id_column) == "id" and cells.counts_rows(table[id_column]):
        pairs = zip(by_symbol, match(None, _ids(table, id_column)), strict=True)
        id_column = id_column if all(a == b for a, b in pairs if a and b) else None
    if id_column:
        ids = _ids(table, id_column)
        stocks = match(symbols, ids)
        readings = zip(match(None, ids), stocks, by_symbol, strict=True)
        by_id = [bool(known or stock != guess) for known, stock, guess in readings]
        labels = [label or id_ for label, id_ in zip(labels, ids, strict=True)]
    else:  # a list without a header may be one of ids
        as_ids = match(None, labels) if securities.ids and not any(by_symbol) else by_symbol
        stocks, by_id = as_ids, [as_ids is not by_symbol] * len(table)
    if notes is not None and (blended := _blended(table, column, stocks, by_id, days)):
        notes.append(
            f"the rows of {listing(sorted(blended))} cannot be used, as they are of several "
            "securities at once; spell each class as the store does, or ingest ids with --names"
        )
        stocks = ["" if stock in blended else stock for stock in stocks]
    return Owners(stocks, labels, by_id)


def _with_classes(
    table: pl.DataFrame, column: str, securities: Securities, firms_only: bool
) -> list[str | None]:
    """SYMBOL.CLASS where the store has that, and the bare symbol is unknown or not one class's."""
    if not cells.class_columns(table.columns, column):
        return table[column].to_list()
    root, share_class, _ = cells.symbol_and_class(table.columns, column)
    rows = cells.evaluated(table, bare=pl.col(column), whole=cells.with_class(root, share_class))
    pairs = rows.drop_nulls().unique(maintain_order=True)
    pairs = pairs.with_columns(shared=pl.col("bare").is_duplicated())
    bare, whole = (
        securities.match(pairs[side].to_list(), firms_only=firms_only) for side in ("bare", "whole")
    )
    chosen = {
        (symbol, full): full
        for (symbol, full, shared), a, b in zip(pairs.iter_rows(), bare, whole, strict=True)
        if b and (shared or not a)
    }
    return [chosen.get(pair, pair[0]) for pair in rows.iter_rows()]


def _blended(
    table: pl.DataFrame,
    column: str,
    stocks: list[str | None],
    by_id: list[bool],
    days: Column | None,
) -> set[str]:
    """The stocks whose symbol several of the file's securities have on one day."""
    vendors_id = first_named(table.columns, (known for known in IDS if known != "id"))
    if not (marks := [vendors_id] if vendors_id else cells.class_columns(table.columns, column)):
        return set()
    rows = table.select(
        mark=pl.concat_str(marks, separator=" ", ignore_nulls=True).replace("", None),
        stock=pl.Series(stocks, dtype=pl.String),
        day=pl.Series(days or [None] * len(table), dtype=pl.String),
    )
    rows = rows.filter(~pl.Series(by_id, dtype=pl.Boolean)).drop_nulls(["stock", "mark"]).unique()
    return set(rows.filter(pl.struct("stock", "day").is_duplicated())["stock"])
