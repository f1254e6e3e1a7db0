"""A book of positions in weights, shares or money, as people, funds and brokers write it.

Beside symbols or ids it needs weights (`weight`, `% of net assets`), shares (`shares`, `quantity`)
or money (`market value`, `notional`); `column_names.toml` has all names. A dict has weights, and so
has a lone column of another name. If its whole numbers sum to over 10, `--horizon` refuses it.

- `position`, `amount` and `value` hold money if their cells have a currency sign.
- Short positions are negative, in brackets, or marked in a column such as `side`.
- Lots of one stock add up. Rows of one stock with different dates are an error.
- `CASH`, `USD`, options, futures and totals are no stocks. All money is in the prices' currency.
- `60%` is 0.6, and so is `60` under a header with `%`, or where the weights sum to about 100.

Real holdings of iShares and SPDR were tried, and made-up ones of Invesco, Vanguard and brokers.
"""

import os
import re
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl

from fcapm_dask.array_types import Floats
from fcapm_dask.errors import DataError, DataWarning, listing, suggestion
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.files.frames import from_frame, is_frame
from fcapm_dask.files.small_tables import as_text, cell_at, is_numeric, to_numbers
from fcapm_dask.locations import redact
from fcapm_dask.securities import Securities
from fcapm_dask.side_tables import by_symbol, headers
from fcapm_dask.side_tables.by_symbol import BySymbol, matched, totals
from fcapm_dask.side_tables.headers import CASH_SYMBOL, DATES, OF_BOOKS, SIZES, WEIGHTS

WEIGHT, SHARES, VALUE = SIZES
CASH, NO_STOCK, UNKNOWN = "cash", "no_stock", "unknown"  # what a row is that has no stock
USUAL_LEVERAGE = 3  # weights with a larger sum are probably percentages or amounts
MOST_GROSS = 10  # of fractions; more is percent or amounts, though a sheet may show 0.6 as 60%
_SAYS_PERCENT = re.compile(r"[%％]|percent|pct", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"(.+?) *[(\[](.+)[)\]]")
_SAYS_TOTAL = re.compile(r"\b(sub)?totals?\b", re.IGNORECASE)
_SAYS_CASH = re.compile(r"(cash|money market)\b", re.IGNORECASE)


class Book(NamedTuple):
    rows: pd.DataFrame  # `label`, its `stock` or else its `kind`, and the `units` that it has
    source: str
    of_a_fund: bool = False
    may_be_shares: bool = False  # its weights have no name, and are large whole numbers

    @property
    def units(self) -> list[str]:
        return [unit for unit in SIZES if unit in self.rows]


class Weights(NamedTuple):
    values: pd.Series  # by stock
    source: str
    unit: str
    cash: float  # in money, where the book has no weights


def read_book(given: BySymbol, securities: Securities, *, may_guess: bool = False) -> Book:
    """A stock may have several rows. Weights are fractions, and short positions negative."""
    if isinstance(given, str | os.PathLike):
        table = by_symbol.read_rows(given, WEIGHTS, SIZES[SHARES] | SIZES[VALUE])
        book = _of_a_table(table, securities, redact(given))
    elif is_frame(given) and not isinstance(given, pd.Series):
        table = as_text(from_frame(given)).rename({"index 0": "column 1"}, strict=False)
        book = _of_a_table(table, securities, "the book")
    else:
        book = _of_a_mapping(given, securities)
    if book.may_be_shares:
        doubt = (
            f"{book.source}: its numbers may be shares or money, and are too large for weights; "
            "name their column shares, value or weight (%)"
        )
        if not may_guess:
            raise DataError(doubt)
        warn(f"{doubt}. They are taken as weights.")
    rows, sizes = book.rows, book.rows[book.units]
    if rows.empty:
        raise DataError(f"{book.source}: no symbol is listed; give at least one")
    must_have = rows["stock"].notna() | (book.units == [WEIGHT])
    is_blank = sizes[WEIGHT].isna() if WEIGHT in sizes else sizes.isna().all(axis=1)
    if blank := rows["label"][must_have & is_blank].tolist():
        raise DataError(f"{book.source}: {listing(blank)} has no number; give one, or leave it out")
    return book._replace(rows=rows[sizes.notna().any(axis=1)])


def read_weights(
    given: BySymbol,
    securities: Securities,
    known: Callable[[list[str]], Collection[str]] = lambda _: (),
) -> Weights:
    """In weights if the book has them, else in shares, else in money.

    Among weights of one's own, a symbol that the fit lacks is probably mistyped, unless it is among
    the `known` ones.
    """
    book = read_book(given, securities, may_guess=True)
    rows, source, unit = book.rows, book.source, book.units[0]
    holdings = rows[rows["stock"].notna()]
    if holdings[unit].isna().any():  # shares, but not for all
        unit = VALUE
    absent = rows["label"][rows["kind"] == UNKNOWN].tolist()
    if blank := holdings["label"][holdings[unit].isna()].tolist():
        raise DataError(f"{source}: {listing(blank)} has no number; give one, or leave it out")
    is_users_own = book.units == [WEIGHT] and not book.of_a_fund
    if is_users_own:
        matches = dict(zip(holdings["label"], holdings["stock"], strict=True))
        matched(rows.set_index("label")[unit], matches, source)  # for its checks
    if holdings.empty:
        absent = absent or rows["label"].tolist()
    elif absent:
        absent = sorted({*absent} - {*known(absent)}, key=absent.index) if is_users_own else []
    if absent:
        advice = suggestion(absent[0], list(securities.stocks))
        raise DataError(f"{source}: the fit has no {listing(absent)}; {advice}")
    reasons = {CASH: "cash", NO_STOCK: "cash, derivatives or unlisted", UNKNOWN: "not in the fit"}
    if book.of_a_fund:
        reasons[CASH] = reasons[NO_STOCK]
    for reason, others in rows.groupby(rows["kind"].map(reasons)):
        sized = VALUE if unit == SHARES and VALUE in rows else unit
        say_left_out(others.set_index("label")[sized], source, sized, str(reason))
    cash = rows[rows["kind"] == CASH][book.units[-1]].sum()
    return Weights(holdings.groupby("stock", sort=False)[unit].sum(), source, unit, cash)


def say_left_out(sizes: pd.Series, source: str, unit: str, reason: str) -> None:
    if len(sizes):
        rest = " The other weights are not scaled up." if unit == WEIGHT else ""
        size = size_in_words(sizes.sum(), unit)
        warn(
            f"{source}: left out as {reason}, with {size} in all: {listing([*sizes.index])}.{rest}"
        )


def size_in_words(size: float, unit: str) -> str:
    if unit == SHARES:
        return f"{size:,.10g} shares"
    return f"a weight of {size:.3g}" if unit == WEIGHT else f"a value of {size:,.0f}"


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def _of_a_mapping(given: BySymbol, securities: Securities) -> Book:
    """Weights, unless it is a Series with a name such as `shares`."""
    numbers, matches = by_symbol.from_mapping(given, securities, "the weights", firms_only=True)
    name = key(str(numbers.name))
    unit = next((u for u in SIZES if name in SIZES[u] and name not in OF_BOOKS["vague"]), WEIGHT)
    rows = _rows(list(numbers.index), matches)
    rows[unit] = np.where(np.isinf(numbers), np.nan, numbers) * SIZES[unit].get(name, 1)
    return Book(rows, "the weights" if unit == WEIGHT else "the book")


def _rows(labels: list[str], matches: dict[str, str]) -> pd.DataFrame:
    stocks = [matches.get(label) for label in labels]
    kinds = [
        "" if stock else CASH if CASH_SYMBOL.match(label) else UNKNOWN
        for label, stock in zip(labels, stocks, strict=True)
    ]
    return pd.DataFrame({"label": labels, "stock": stocks, "kind": kinds}, dtype=object)


def _of_a_table(table: pl.DataFrame, securities: Securities, source: str) -> Book:
    if table.is_empty():
        raise DataError(f"{source}: no symbol is listed; give at least one")
    what = "weight, shares or value"
    table, symbol = by_symbol.with_its_symbols(table, securities, source, what)
    columns = _size_columns(table, symbol, source)
    is_guess = not columns or (len(columns) == 1 and first_named(table.columns, ["share"]))
    if not columns:
        if not (only := by_symbol.only_numbers(table, symbol)):
            raise by_symbol.lacking_columns(table, source, what)
        columns = {WEIGHT: (only, 1.0)}
    table, matches = by_symbol.with_labels(table, symbol, securities, source, firms_only=True)
    of_a_fund = headers.is_holdings(table)
    sizes = {
        unit: _weights(table, symbol, column, source)
        if unit == WEIGHT
        else scale * to_numbers(table, column, source)
        for unit, (column, scale) in columns.items()
    }
    first = next(iter(sizes.values()))
    is_large = np.nansum(np.abs(first)) > MOST_GROSS and not np.nan_to_num(first % 1).any()
    rows = _rows(headers.row_labels(table, symbol), matches)
    if of_a_fund or WEIGHT not in sizes or len(sizes) > 1:
        no_stock = headers.no_stock_rows(table, symbol)
        rows.loc[no_stock, ["stock", "kind"]] = None, NO_STOCK
        classes = table[first_named(table.columns, headers.ASSET_CLASSES) or symbol]
        pairs = zip(rows["label"], classes.fill_null(""), strict=True)
        is_cash = np.array([any(map(_says_cash, texts)) for texts in pairs], bool)
        rows.loc[rows["stock"].isna() & is_cash, "kind"] = CASH
    else:
        by_symbol.with_symbols(first, table[symbol], source)  # for its check
        no_stock = table[symbol].is_null().to_numpy()
    says_total = np.array([bool(_SAYS_TOTAL.search(label)) for label in rows["label"]], bool)
    is_total = (
        rows["stock"].isna().to_numpy() & says_total & (len(sizes) > 1 or WEIGHT not in sizes)
    )
    for numbers in sizes.values():
        is_total |= totals(numbers, table[symbol])
    rows = rows.assign(**_signed(sizes, table, symbol, source))
    _require_one_date(table, rows["stock"], source)
    is_empty = no_stock & rows[[*sizes]].isna().all(axis=1)
    return Book(rows[~(is_total | is_empty)], source, of_a_fund, bool(is_guess and is_large))


def _says_cash(text: str) -> bool:
    return bool(_SAYS_CASH.match(text) or CASH_SYMBOL.match(text))


def _size_columns(table: pl.DataFrame, symbol: str, source: str) -> dict[str, tuple[str, float]]:
    """By unit, the best column and how much its 1 is."""
    names = {_name_of(column): column for column in table.columns if column != symbol}
    known = [
        (unit, names[name], scale, name in OF_BOOKS["vague"])
        for unit in SIZES
        for name, scale in SIZES[unit].items()
        if name in names and (unit == WEIGHT or is_numeric(table, names[name]))
    ]
    columns: dict[str, tuple[str, float]] = {}
    for unit, column, scale, is_vague in sorted(known, key=lambda entry: entry[3]):
        cells = table[column]
        if _SAYS_PERCENT.search(column) or cells.str.ends_with("%").any():
            if unit != WEIGHT and len(known) > 1:
                continue
            unit = WEIGHT
        elif is_vague and cells.str.contains(r"\p{Sc}").any():
            unit = VALUE
        elif is_vague and WEIGHT in columns:  # it may be anything, such as a rank or a factor
            continue
        elif is_vague and len(known) == 1:
            sizes = np.abs(np.nan_to_num(to_numbers(table, column, source)))
            if sizes.max() <= 1 or (sizes.sum() <= MOST_GROSS and (sizes % 1).any()):
                unit = WEIGHT
            elif unit == SHARES or key(column) == "amount":
                meant, other = ("shares", VALUE) if unit == SHARES else ("money", SHARES)
                warn(f"{source}: column {column!r} is taken as {meant}; if not, name it {other!r}.")
        columns.setdefault(unit, (column, scale))
    return {unit: columns[unit] for unit in SIZES if unit in columns}


def _name_of(column: str) -> str:
    """Its key; without what is in brackets, if that is a currency or the name spelt out."""
    if parts := _IN_BRACKETS.fullmatch(column):
        is_name = any(key(parts[2]) in names and key(parts[1]) in names for names in SIZES.values())
        if is_name or CASH_SYMBOL.match(parts[2]):
            return key(parts[1])
    return key(column)


def _signed(
    sizes: dict[str, Floats], table: pl.DataFrame, symbol: str, source: str
) -> dict[str, Floats]:
    """A row is short if its side or any of its numbers says so: brokers often sign only one."""
    is_short = np.any([numbers < 0 for numbers in sizes.values()], axis=0)
    words = {c: [key(text or "") for text in table[c]] for c in table.columns if c != symbol}
    plain = (c for c in words if "short" in words[c] and {*words[c]} <= {"long", "short", ""})
    sides = [c for c in words if {*words[c]} & {*OF_BOOKS["long"], *OF_BOOKS["short"]}]
    if side := first_named(sides, OF_BOOKS["side"]) or next(plain, None):
        for row, word in enumerate(words[side]):
            if word and word not in OF_BOOKS["long"] + OF_BOOKS["short"]:
                raise DataError(
                    f"{source}: {cell_at(table, side, row)} is no side; write long or short"
                )
            if is_short[row] and word in OF_BOOKS["long"]:
                raise DataError(
                    f"{source}: {cell_at(table, side, row)} stands beside a negative number; "
                    "correct one of them"
                )
            is_short[row] |= word in OF_BOOKS["short"]
    return {unit: np.where(is_short, -np.abs(numbers), numbers) for unit, numbers in sizes.items()}


def _require_one_date(table: pl.DataFrame, stocks: pd.Series, source: str) -> None:
    """The books of several days must not add up like lots."""
    if date := first_named(table.columns, (*DATES, "day", "asof", "asofdate", "reportdate")):
        days = pd.Series(table[date].to_list()).groupby(stocks).nunique()
        if repeated := days.index[days > 1].tolist():
            raise DataError(
                f"{source}: {listing(repeated)} stands more than once, with different dates; keep "
                f"one day's rows, or if they are lots, rename column {date!r} to 'bought'"
            )


def _weights(table: pl.DataFrame, symbol: str, column: str, source: str) -> Floats:
    """Thousands of weights too small to print add up, so they come from the market values."""
    tiny = table[column].str.starts_with("<").fill_null(False)  # Vanguard's <0.01%
    if not (tiny.any() and headers.is_holdings(table)):
        return _as_fractions(table, symbol, column, source)
    weights = _as_fractions(
        table.with_columns(table[column].set(tiny, "0%")), symbol, column, source
    )
    if of_values := first_named(table.columns, headers.POSITION_VALUES):
        values = to_numbers(table, of_values, source)
        printed = ~tiny.to_numpy() & np.isfinite(values * weights)
        if total := values[printed].sum():
            return np.where(tiny, values * weights[printed].sum() / total, weights)
    warn(f"{source}: weights that are only said to be small ({tiny.sum():,}) count as 0.")
    return weights


def _as_fractions(table: pl.DataFrame, symbol: str, column: str, source: str) -> Floats:
    numbers = to_numbers(table, column, source)
    signed = table[column].str.contains(r"%\)?$").fill_null(False).to_numpy()
    bare = numbers[~signed & ~totals(numbers, table[symbol])]
    net, gross = np.nansum(bare), np.nansum(np.abs(bare))
    says_percent = bool(_SAYS_PERCENT.search(column))
    where = f"{source}: column {column!r} sums to {net:g}"
    if (says_percent and gross > MOST_GROSS) or (
        headers.is_holdings(table) and USUAL_LEVERAGE < net < 100 * USUAL_LEVERAGE
    ):
        return numbers / 100
    if abs(net - 100) < 2:
        warn(f"{where}, so it is taken as percent; name it 'weight (%)' to say so.")
        return numbers / 100
    if says_percent and gross and abs(net - 1) > 0.02:
        warn(f"{where} and is taken as fractions; if it is percent, write 0.5 as 0.5%.")
    return np.where(signed, numbers / 100, numbers)
