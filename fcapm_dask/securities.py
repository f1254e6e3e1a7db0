"""Securities: which id had which symbol when, its other spellings, and what happened to its shares.

A security goes by the last symbol under which the cube has its prices, or by SYMBOL@ID if another
has had that symbol since. Where a store has no names, each symbol is a security.
"""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple, Self

# Refinitiv's, Yahoo's and Stooq's marks for an exchange. Letters that are usually share classes
# (A, B, C) are left out.
_EXCHANGES = (
    "N|O|OQ|K|P|Z|PK|US|L|UK|DE|F|PA|AS|BR|MI|MC|LS|S|SW|VX|VI|ST|CO|OL|HE|I|IR|WA|T|JP|HK|SS|SZ|"
    "KS|KQ|TW|SI|AX|NZ|NS|BO|TO|V|SA|MX|J|JO|TA|IS|BJ"
)
_EXCHANGE_MARK = re.compile(rf"\.({_EXCHANGES})$| [A-Z]{{2}} EQUITY$| INDEX$|^[A-Z_]+:", re.I)
_RIC_CLASS = re.compile(r"([A-Z]+)([a-z])")  # BRKb
# The marks that Chinese libraries put before or after a code, by Refinitiv's for the exchange.
_MAINLAND = {"SS": "SH|SS|SHH|XSHG|SSE|SHSE", "SZ": "SZ|SHZ|XSHE|SZE|SZSE", "BJ": "BJ|BJSE"}
_MAINLAND_CODES = {
    mark: re.compile(rf"(?:{marks})[.:#_]?(\d{{6}})|(\d{{6}})[._]?(?:{marks})", re.I)
    for mark, marks in _MAINLAND.items()
}
_SHANGHAI_INDEX = re.compile(r"000\d{3}\.SS")  # Shenzhen's stocks have the same numbers
_SAME_PLACE = ("N", "O", "OQ", "K", "P", "Z", "US"), ("L", "UK"), ("T", "JP"), ("NS", "BO")
# For the report's page, whose lookup.js matches by the same rules
SPELLING = {
    "exchange": _EXCHANGE_MARK.pattern,
    "mainland": {mark: pattern.pattern for mark, pattern in _MAINLAND_CODES.items()},
    "places": _SAME_PLACE,
}
ALWAYS = ("0001-01-01", "9999-12-31")
Column = Sequence[str | None]


class Name(NamedTuple):
    """A row of the store's names. Both ends count."""

    id: str
    symbol: str
    share_class: str  # the cube may have SYMBOL.CLASS, or the bare symbol
    start: str
    end: str
    # False where only the file's coverage stops, so that the period may run on with the prices
    start_known: bool
    end_known: bool


class Action(NamedTuple):
    """A row of the store's actions: one security's events on one ex-day."""

    id: str  # this or the symbol may be empty
    symbol: str
    day: str
    split: float | None  # new shares for an old one; None where the file says nothing
    dividend: float | None  # cash for an old share
    either_way: bool  # the file cannot tell the split from its inverse


class Listing(NamedTuple):
    stock: str  # empty for a firm of which the store has no prices
    symbol: str
    first: str
    last: str


@dataclass(frozen=True)
class Securities:
    stocks: Sequence[str]
    # By stock, and empty for one that the names lack. Without names, both of these are empty.
    ids: Mapping[str, str] = field(default_factory=dict)
    listings: Sequence[Listing] = ()

    @classmethod
    def from_document(cls, stocks: Sequence[str], document: Mapping[str, Any]) -> Self:
        listings = [Listing(*row) for row in document.get("listings", ())]
        return cls(stocks, document.get("ids", {}), listings)

    def document(self, stocks: Sequence[str]) -> dict[str, Any]:
        """What JSON can hold of these stocks, and of the others that had their symbols."""
        chosen = set(stocks)
        symbols = {listing.symbol for listing in self.listings if listing.stock in chosen}
        return {
            "ids": {stock: self.ids[stock] for stock in stocks},
            "listings": [[*listing] for listing in self.listings if listing.symbol in symbols],
        }

    @cached_property
    def by_symbol(self) -> dict[str, list[Listing]]:
        """Who had each symbol, oldest first. A label such as QQB@90002 counts as a symbol."""
        by_symbol = defaultdict(list)
        for listing in sorted(self.listings, key=lambda listing: listing.last):
            by_symbol[listing.symbol].append(listing)
        return {stock: [Listing(stock, stock, *ALWAYS)] for stock in self.stocks} | by_symbol

    def match(
        self,
        symbols: Column | None,
        ids: Column | None = None,
        days: Column | None = None,
        *,
        firms_only: bool = False,
    ) -> list[str | None]:
        """The stock that each row of a table means, or None. Any cell may be None or empty.

        An id decides. Otherwise it is the stock that had the symbol on the day, or without a day
        the last one that had it. Ids of which none is known are taken for another kind of id.
        """
        blank = [None] * len(symbols if symbols is not None else ids or ())
        symbols, ids, days = (blank if cells is None else cells for cells in (symbols, ids, days))
        by_id = {key: self._by_id.get(_plain_id(key)) for key in set(ids) if key}
        if not any(by_id.values()):
            by_id = {}
        stocks = list(map(by_id.get, ids))  # type: ignore[arg-type]
        others = [
            (n, symbol) for n, stock in enumerate(stocks) if not stock and (symbol := symbols[n])
        ]
        spellings = match_symbols((s for _, s in others), self.by_symbol, firms_only=firms_only)
        for row, symbol in others:
            if symbol in spellings:
                stock = self.holder(spellings[symbol], days[row])
                if not (ids[row] in by_id and self.ids.get(stock)):  # or it is another firm, by id
                    stocks[row] = stock
        known = self._known
        return [stock if stock in known else None for stock in stocks]

    def listings_of(self, stock: str) -> list[Listing]:
        """Oldest first."""
        return self._by_stock.get(stock) or [Listing(stock, stock, *ALWAYS)]

    def symbols_on(self, stock: str, days: Sequence[str]) -> list[str]:
        """Its last symbol up to each day, or else its first."""
        listings = self.listings_of(stock)
        changes = [listing.first for listing in listings[1:]]
        return [listings[bisect_right(changes, day)].symbol for day in days]

    def holder(self, symbol: str, day: str | None) -> str:
        """Of a symbol as `by_symbol` spells it. Empty if that is none of the stocks."""
        listings = self.by_symbol[symbol]
        priced = [listing for listing in listings if listing.stock]
        if not day or len(listings) == 1:
            return symbol if symbol in self._known else priced[-1].stock if priced else ""
        for listing in priced:
            if listing.first <= day <= listing.last:
                return listing.stock
        for listing in reversed(priced):  # an old row is often filed under today's symbol
            if self._by_stock[listing.stock][0].first <= day < listing.first:
                return listing.stock
        return min(listings, key=lambda listing: _days_from(listing, day)).stock

    @cached_property
    def _known(self) -> set[str]:
        return set(self.stocks)

    @cached_property
    def _by_id(self) -> dict[str, str]:
        return {_plain_id(key): stock for stock, key in self.ids.items() if key}

    @cached_property
    def _by_stock(self) -> dict[str, list[Listing]]:
        by_stock = defaultdict(list)
        for listing in sorted(self.listings, key=lambda listing: listing.first):
            by_stock[listing.stock].append(listing)
        return by_stock


def _plain_id(key: str) -> str:
    """As a spreadsheet leaves it: without leading zeros, or with a decimal point."""
    return key.strip().upper().removesuffix(".0").lstrip("0") or "0"


def _days_from(listing: Listing, day: str) -> int:
    first, last, then = map(date.fromisoformat, (listing.first, listing.last, day))
    return max((first - then).days, (then - last).days, 0)


def match_symbols(
    wanted: Iterable[str], available: Iterable[str], *, firms_only: bool = False
) -> dict[str, str]:
    """Map each wanted symbol to the available one that alone can be meant; omit the others.

    Spellings are compared ever more loosely: as typed, in any case, with any mark before a share
    class (BF-B, BF.B), and without an exchange's mark (BLK.N). No symbol is matched twice.
    With `firms_only`, a bare Chinese code is never one of Shanghai's indices.
    """
    unmatched, offered = list(dict.fromkeys(wanted)), dict.fromkeys(available)
    matches = {symbol: symbol for symbol in unmatched if symbol in offered}
    for level in range(1, 5):
        if not (unmatched := [symbol for symbol in unmatched if symbol not in matches]):
            break
        taken = set(matches.values())
        by_spelling = defaultdict(list)
        for symbol in (symbol for symbol in offered if symbol not in taken):
            for spelling in _spellings(symbol, level):
                by_spelling[spelling].append(symbol)
        claimants = defaultdict(list)
        for symbol in unmatched:
            candidates = {
                other
                for spelling in _spellings(symbol, level)
                for other in by_spelling.get(spelling, ())
                if not _on_different_exchanges(symbol, other)
                and not _is_another_code(symbol, other, firms_only)
            }
            if len(candidates) == 1:
                claimants[candidates.pop()].append(symbol)
        matches |= {names[0]: other for other, names in claimants.items() if len(names) == 1}
    return matches


def _spellings(symbol: str, level: int) -> set[str]:
    if level == 1:
        return {symbol.strip().upper()}
    symbol = _standard(symbol)
    forms = {symbol}
    if level >= 3:
        bare = _EXCHANGE_MARK.sub("", symbol)
        share_class = _RIC_CLASS.fullmatch(bare)
        forms.add(".".join(share_class.groups()) if share_class else bare)
    forms = {re.sub(r"[-./_ ^$]+", ".", form.upper()) for form in forms}
    if level == 4:  # BRKB, an index's leading mark, and zeros that a spreadsheet dropped
        forms = {form.replace(".", "").lstrip("0") for form in forms if _is_bare(form, forms)}
    return forms


def _standard(symbol: str) -> str:
    """sh.600000 and 600000.XSHG as 600000.SS, and a code that became a float as it was."""
    symbol = symbol.strip()
    for mark, pattern in _MAINLAND_CODES.items():
        if match := pattern.fullmatch(symbol):
            return f"{match[1] or match[2]}.{mark}"
    return re.sub(r"^(\d+)\.0$", r"\1", symbol)


def _is_another_code(wanted: str, available: str, firms_only: bool) -> bool:
    """A bare code that has a mainland listing's digits, but cannot mean it."""
    code, listed = _standard(wanted), _standard(available)
    if not (code.isdecimal() and listed.rpartition(".")[2] in _MAINLAND):
        return False
    hong_kongs = code.startswith("0") and len(code) < 6  # a spreadsheet drops all zeros or none
    return hong_kongs or (firms_only and bool(_SHANGHAI_INDEX.fullmatch(listed)))


def _is_bare(form: str, forms: set[str]) -> bool:
    """Keep BLK.N from becoming BLKN, which may be another firm."""
    return len(form) == min(map(len, forms)) or not _EXCHANGE_MARK.search(form)


def _on_different_exchanges(one: str, other: str) -> bool:
    """BP.L and BP.N are two listings; Stooq's .US is any of the American ones."""
    marks = [_EXCHANGE_MARK.search(_standard(symbol)) for symbol in (one, other)]
    codes = {mark[1].upper() for mark in marks if mark and mark[1]}
    return len(codes) == 2 and not any(codes <= {*place} for place in _SAME_PLACE)
