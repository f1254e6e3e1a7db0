"""A book's beta for the coming sessions, from the last forecast, and how much market hedges it."""

import warnings
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fcapm_dask.analysis.forecasts import STATUS_WORDS
from fcapm_dask.analysis.portfolio import base_of, closes
from fcapm_dask.errors import DataError, DataWarning, listing, suggestion
from fcapm_dask.kernels.prices import wild_closes
from fcapm_dask.locations import PathLike
from fcapm_dask.results.record import LAST, Record
from fcapm_dask.settings.outputs import HedgeSettings
from fcapm_dask.side_tables.book import (
    CASH,
    MOST_GROSS,
    SHARES,
    VALUE,
    WEIGHT,
    Book,
    read_book,
    size_in_words,
)
from fcapm_dask.store.variables import ForecastStatus

STOPPED, NO_FORECAST = "stopped", "no_forecast"
_SOUND = "ok", "is_the_market", CASH
_REVALUED = 1.4  # a book's own value that is so many times off suggests a split, or another unit
_LEFT_OUT = {
    "unknown": "the store has no such symbol",
    "no_stock": "they are no stocks",
    STOPPED: "they have stopped trading",
    NO_FORECAST: "they are not on the record for that day",
}
_DOUBTFUL = {
    "no_trade": "did not trade on that day",
    "new": "have under five days on the record, so that their beta is mostly the stocks' mean",
    "thin": "trade thinly",
    "young": "have a short history",
}


@dataclass(frozen=True)
class Hedge:
    """A positive hedge is a sale of the market. What a book of weights cannot tell is None."""

    name: str
    market: str
    day: str  # of the forecast, and of the prices
    prices_to: str  # the store's last day
    horizon: int
    beta: float
    beta_of: str  # weights, net value or gross value
    net_value: float | None  # of the hedged positions, and cash
    gross_value: float | None
    market_price: float | None
    hedge_value: float | None
    hedge_shares: float | None
    parts: dict[str, dict[str, float | None]]  # of the next session: the beta and the two hedges
    left_out: list[dict[str, Any]]  # the positions without a forecast
    doubtful: list[dict[str, Any]]  # those whose status is not ok
    positions: pd.DataFrame = field(repr=False, compare=False)


def hedge(store: PathLike, settings: HedgeSettings) -> Hedge:
    record = Record.open(store, settings.name, LAST)
    (day,), market = record.days, record.settings["market"]
    market = record.store.securities.match([market], days=[day])[0] or market
    book = read_book(settings.weights, record.store.securities)
    table, notes = _positions(book, record, settings.horizon)
    hedged = table[table["beta"].notna()]
    if (hedged["status"] == CASH).all() and len(hedged) < len(table):
        raise DataError(_nothing_to_hedge(book, table, record))
    close = float(closes(record.store, [market], day)["price"].iloc[0])
    price = None if np.isnan(close) else close
    has_money, cash = VALUE in table, hedged["status"] == CASH
    base, beta_of = 1.0, "weights"
    if WEIGHT not in table:
        base, beta_of = base_of(hedged[VALUE][~cash], hedged[VALUE][cash].sum())

    def figures(betas: pd.Series) -> dict[str, Any]:
        value = float((hedged[VALUE] * betas).sum()) if has_money else None
        exposure = float((hedged[WEIGHT] * betas).sum()) if WEIGHT in table else value
        shares = value / price if value is not None and price else None
        beta = exposure / base if exposure else 0.0
        return {"beta": beta, "hedge_value": value, "hedge_shares": shares}

    prices_to = record.store.cube.days[-1]
    if prices_to != day:
        how = ", which adds the rest or says why not" if prices_to > day else " --rebuild"
        notes.append(
            f"The last forecast is of {day}, though the store has prices up to {prices_to}; run "
            f"fcapm forecast{how}."
        )
    for note in [*_notes(table, book.source, day), *notes]:
        warnings.warn(note, DataWarning, stacklevel=3)
    if has_money:
        table["hedge_value"] = table[VALUE] * table["beta"]
    positions = table.assign(priced=pd.to_datetime(table["priced"]))
    positions.insert(0, "day", pd.Timestamp(day))
    positions.insert(1, "horizon", settings.horizon)
    return Hedge(
        *(record.name, market, day, prices_to, settings.horizon),
        **figures(hedged["beta"]),
        beta_of=beta_of,
        net_value=float(hedged[VALUE].sum()) if has_money else None,
        gross_value=float(hedged[VALUE][~cash].abs().sum()) if has_money else None,
        market_price=price,
        parts={str(part): figures(hedged[f"beta_{part}"]) for part in record.labels("part")},
        left_out=_listed(table[table["beta"].isna()]),
        doubtful=_listed(hedged[~hedged["status"].isin(_SOUND)]),
        positions=positions,
    )


def _positions(book: Book, record: Record, horizon: int) -> tuple[pd.DataFrame, list[str]]:
    """A row for each stock, in which its lots are added up, and for each other label."""
    (day,), rows, notes = record.days, book.rows.copy(), []
    prices = closes(record.store, rows["stock"].dropna().tolist(), day)
    if WEIGHT in rows and (gross := rows[WEIGHT].abs().sum()) > MOST_GROSS:
        notes.append(
            f"{book.source}: its numbers come to {gross:,.0f} and are taken as weights; if they "
            "are not, name them shares or value."
        )
    if SHARES in rows:
        price = rows["stock"].map(prices["price"]).astype(float)
        worth = rows[SHARES] * price.mask(rows["kind"] == CASH, 1.0)
        stated = rows.get(VALUE, worth)
        is_off = (np.maximum(worth / stated, stated / worth) > _REVALUED) & rows["stock"].notna()
        if (is_off := is_off & (rows["stock"].map(prices["priced"]) == day)).any():
            notes.append(
                f"{book.source}: at the close of {day}, the shares of "
                f"{listing(rows['stock'][is_off].unique().tolist())} are worth far more or less "
                "than it says. The hedge is by the shares; if those are old, delete their column."
            )
        if wild := _wild_closes(record, prices.index[prices["priced"] == day].tolist()):
            notes.append(
                f"{book.source}: the shares of {listing(wild)} are valued at a close that jumps by "
                f"over 20% in the last bars of {day}; if that is a bad print, ingest a mended file."
            )
        rows[VALUE] = worth.where(rows["stock"].notna()).fillna(stated).fillna(worth)
    forecasts = _forecasts(record, horizon)
    if VALUE in rows:
        lacks_value = rows[VALUE].isna() & rows["stock"].isin(forecasts.index)
        if blank := rows["label"][lacks_value & (rows[book.units[0]] != 0)].tolist():
            raise DataError(f"{book.source}: {listing(blank)} has no value; give it in money")
    rows["stock"] = rows["stock"].fillna(rows["label"])
    sizes = rows.drop(columns="label").groupby(["stock", "kind"], sort=False).sum(min_count=1)
    table = sizes[sizes.fillna(0).any(axis=1)].reset_index()
    if table.empty:
        raise DataError(f"{book.source}: every position is zero; give at least one stock a size")
    kinds = table.pop("kind")
    stocks = table["stock"].where(kinds == "")
    if ids := record.store.securities.ids:
        table.insert(0, "id", [ids.get(stock) or None for stock in stocks])
    for columns in (prices, forecasts):
        table = table.join(columns.reindex(stocks).reset_index(drop=True))
    has_stopped = table["priced"].fillna(day) < day
    lacking = kinds.mask(kinds == "", NO_FORECAST).mask(has_stopped, STOPPED)
    table["status"] = table["status"].fillna(lacking)
    table.loc[kinds == CASH, [c for c in table if c.startswith("beta")]] = 0.0
    return table, notes


def _wild_closes(record: Record, stocks: list[str]) -> list[str]:
    store, wanted = record.store, set(stocks)
    rows = [row for row, stock in enumerate(store.stocks) if stock in wanted]
    day = [bisect_left(store.cube.days, record.days[0])]
    wild = wild_closes(store.read("price", rows, day)[:, 0])
    return [store.stocks[row] for row, bars in zip(rows, wild, strict=True) if bars.any()]


def _forecasts(record: Record, horizon: int) -> pd.DataFrame:
    """Between the record's horizons, they are interpolated in the horizon's logarithm."""
    logs = np.log(np.array(record.labels("horizon"), float))
    mix = np.array([np.interp(np.log(horizon), logs, one) for one in np.eye(len(logs))])
    table = pd.DataFrame(
        {n: record.read(n)[0][:, mix > 0] @ mix[mix > 0] for n in ("beta", "lower", "upper")},
        record.stocks,
    )
    table[[f"beta_{part}" for part in record.labels("part")]] = record.read("beta_part")[0]
    status = record.read("status")[0]
    table["status"] = [STATUS_WORDS[code] for code in status.tolist()]
    return table[status != ForecastStatus.NONE]


def _notes(table: pd.DataFrame, source: str, day: str) -> Iterator[str]:
    for status, rows in table[~table["status"].isin(_SOUND)].groupby("status", sort=False):
        named = listing([_described(row, day) for row in _listed(rows)])
        unit = next((u for u in (WEIGHT, VALUE) if u in rows and rows[u].notna().all()), None)
        if unit and len(rows) > 1:
            named += f"; in all, {size_in_words(rows[unit].sum(), unit)}"
        if status in _LEFT_OUT:
            yield f"{source}: these are not hedged, as {_LEFT_OUT[str(status)]}: {named}."
        else:
            doubt = _DOUBTFUL.get(str(status), f"have the status {status}")
            yield f"{source}: these are hedged, but {doubt}: {named}."


def _described(row: dict[str, Any], day: str) -> str:
    facts = [size_in_words(row[u], u) for u in (WEIGHT, SHARES, VALUE) if row.get(u) is not None]
    if (row["priced"] or day) < day:
        facts.append(f"last priced on {row['priced']}")
    return f"{row['stock']} ({', '.join(facts)})"


def _listed(rows: pd.DataFrame) -> list[dict[str, Any]]:
    """The largest first, in plain values."""
    size = next(unit for unit in (WEIGHT, VALUE) if unit in rows)
    rows = rows.sort_values(size, key=abs, ascending=False, kind="stable")
    rows = rows.filter(["id", "stock", "status", WEIGHT, SHARES, VALUE, "priced"]).astype(object)
    records = rows.where(rows.notna(), None).to_dict("records")
    return [{str(name): value for name, value in row.items()} for row in records]


def _nothing_to_hedge(book: Book, table: pd.DataFrame, record: Record) -> str:
    lacking = table[table["beta"].isna()]
    named = listing([_described(row, record.days[0]) for row in _listed(lacking)])
    advice = "check the book, and the record's --stocks"
    if unknown := lacking["stock"][lacking["status"] == "unknown"].tolist():
        advice = suggestion(unknown[0], record.stocks)
    return f"{book.source}: no position has a forecast on {record.days[0]}: {named}; {advice}"
