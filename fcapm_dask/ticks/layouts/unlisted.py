"""Columns whose names columns.toml lacks, but which look like trades, volume or symbols.

One that fits by both its name and its values is used. One that fits less well gets a warning,
which quotes no cell, since it stands for all the files that look alike.
"""

import re
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
import polars as pl

from fcapm_dask.array_types import Floats
from fcapm_dask.errors import listing
from fcapm_dask.files.values import decimal_evidence, is_mostly_numbers, parse_numbers, trimmed
from fcapm_dask.ticks.layouts.file_names import is_doubtful, names_no_stock, path_words, symbol_in
from fcapm_dask.ticks.layouts.names import KNOWN_KEYS, Roles, column_keys

# These are patterns for a name's key.
_DEAL = "last|latest|traded?|trd|exec|executed|execution|deal|match|matched|fill|transaction|sale"
_TRADES = re.compile(rf"({_DEAL}){{1,3}}(price|px|prc)?|price({_DEAL})|最新成交价?|最近成交[价價]?")
_NO_TRADES = re.compile(
    r"bid|ask|offer|ofr|buy|sell|mid|micro|open|high|low|wap|av[eg]|mean|limit|prev|settle|ref"
    r"|strike|mark|index|theo|size|vol|qty|\d|[买卖買賣]"
)
_SIZE = "volume|vol|qty|quantity|size|shares|lots?|contracts"
_VOLUME = re.compile(
    rf"({_DEAL}|total|bar|share|num|numberof)*({_SIZE})({_DEAL}|shares)?|vo?|总手|總量|总量|[单單]量"
)
_HALVES = (("up", "down"), ("buy", "sell"), ("外盘", "内盘"))
_NO_VOLUME = re.compile(
    r"bid|ask|offer|ofr|ticks|count|trades|transactions|events|moves|^n(um|o)?$|interest|^oi$|id$"
    r"|seq|spread|exch|venue|cond|flag|code|time|date|turnover|value|money|notional|imbalance"
    r"|^.{0,3}\d+$|sec|^[mun]s$|[买卖買賣额額笔筆]|持仓"
)
_SECURITY = (
    "security|securities|stock|instrument|issue|product|contract|local|company|share|equity|scrip"
    "|sec|inst|asset"
)
_SYMBOLS = re.compile(
    rf"(?!underlying|root|parent).*(symbol|ticker)s?(name|code)?|({_SECURITY})(code|cd)"
)
_PERHAPS_SYMBOLS = re.compile(rf"({_SECURITY})s?|.*(代[码碼號号]|コード|코드)")
_IDS = re.compile(rf"({_SECURITY})(id|no|number|key|token|name)")  # a ticker is better than these
ABOUT_TRADES = re.compile(
    r"^ex$|exch|venue|market|side|cond|qualif|typ|flag|action|event|note|date|time|zone|curr|ccy"
    r"|source|session|status|segment|series|sector|交易所|市[场場]"
)
_CODE = re.compile(r"(?=.{2,24}$)([A-Za-z^][A-Za-z0-9.:/&=_ -]*|\d{3,9}[A-Z]?([.:][A-Za-z]+)?)")
_TICKER = re.compile(r"[A-Z][A-Z0-9.:-]{1,11}|\d{4,6}[A-Z]?(\.[A-Z]+)?")
_KINDS = re.compile(
    r"(?i)eq|equity|stocks?|stk|cs|common|etf|fut(ures?)?|spot|cash|index|usd|eur|cnc|mis"
)


def is_like_volume(values: Floats) -> bool:
    if (values < -1).any():
        return False
    values = values[values > 0]
    erratic = len(values) >= 6 and np.median(np.abs(np.diff(np.log(values)))) > 0.25
    return bool(erratic and (values % 1 == 0).all())


def are_like_tickers(labels: Collection[str]) -> bool:
    return bool(labels) and all(_TICKER.fullmatch(x) and not _KINDS.fullmatch(x) for x in labels)


class Unlisted:
    """The columns of a table that have no role. Those `taken` have one."""

    def __init__(self, names: Sequence[str], taken: Collection[int], sample: pl.DataFrame) -> None:
        self._names, self._sample = names, sample
        free = ((i, key) for i, key in enumerate(column_keys(names)) if i not in taken)
        self._keys = {index: key for index, key in free if key and key not in KNOWN_KEYS}
        self.warnings: list[str] = []

    def trades(self, roles: Roles) -> int | None:
        """For a table that has no price yet, or only a mid. Trades lie near its quotes."""
        quotes = [self._numbers(roles[role]) for role in ("bid", "ask", "price") if role in roles]
        level = np.concatenate([[], *quotes])
        level = level[level > 0]

        def is_near(index: int, share: float = 0.9) -> bool:
            values = (values := self._numbers(index))[values > 0]
            near = (values > 0.98 * level.min()) & (values < 1.02 * level.max())
            return bool(near.sum() > share * len(values))

        def may_be_near(index: int) -> bool:
            """A day's first rows may all be quotes."""
            if not (len(level) and (self._numbers(index) > 0).any()):
                return is_mostly_numbers(self._sample[:, index], if_empty=True)
            return is_near(index, 0.5)  # the name speaks for it, and some prints are wild

        named = list(filter(may_be_near, self._named(_TRADES.fullmatch)))
        if len(named) == 1:
            del self._keys[named[0]]
            return named[0]
        others = self._named(lambda key: len(level) and not _NO_TRADES.search(key))
        self._warn(named or list(filter(is_near, others)), "trades, but was not used", "price")
        return None

    def volumes(self) -> tuple[int, ...]:
        """For a table without volume: the column that has it, or two that add up to it."""
        sizes = {
            index: key
            for index, key in self._keys.items()
            if is_mostly_numbers(self._sample[:200, index]) and (self._numbers(index) > 0).any()
        }
        named = tuple(index for index, key in sizes.items() if _VOLUME.fullmatch(key))
        if len(named) == 1:
            return named
        bare = {re.sub(_SIZE, "", key): index for index, key in sizes.items()}
        for halves in _HALVES if not named else ():
            pair = tuple(bare[half] for half in halves if half in bare)
            # Buy and Sell may be quotes, and Up and Down a day's limits.
            if len(pair) == 2 and any(
                re.search(_SIZE, sizes[index]) or self._are_counts(index) for index in pair
            ):
                return pair
        alike = [
            index
            for index, key in sizes.items()
            if not _NO_VOLUME.search(key) or key.isdecimal()
            if (re.search(rf"({_SIZE})$|^({_SIZE})(?!atil)|量", key) and self._are_counts(index))
            or (is_like_volume(values := self._numbers(index)) and np.nanmedian(values) >= 10)
        ]
        self._warn(named or alike, "volume, but none was stored", "volume")
        return ()

    def symbols(self, path: str, cells_of: Callable[[int], Iterable[pl.Series]]) -> int | None:
        """For a table without symbols. `cells_of` gives a column through the whole file."""
        in_name = symbol_in(path) if path else None
        unsure, words = not in_name or is_doubtful(in_name, path), path_words(path)
        doubts = []
        for index, key in sorted(self._keys.items(), key=lambda it: not _SYMBOLS.fullmatch(it[1])):
            sure, is_id = _SYMBOLS.fullmatch(key), _IDS.fullmatch(key)
            named = sure or is_id or _PERHAPS_SYMBOLS.fullmatch(key)
            if not (labels := self._codes(index, key, bool(sure), bool(named or unsure))):
                continue
            if not (named or (unsure and len(labels) == 1 and labels <= words)):
                tickers = are_like_tickers(labels) and not min(labels).isdecimal()
                # The first rows show one stock of a file that is sorted by stock.
                if tickers and (unsure or len(labels) == 1 < len(_labels(cells_of(index)))):
                    doubts.append(index)
                continue
            labels = _labels(cells_of(index)) if len(labels) == 1 and in_name else labels
            if _spell(labels, in_name):
                return None  # the name's spelling stays, as stores have it
            if is_id and len(labels) == 1 and not names_no_stock(path):
                continue
            if sure or unsure:
                del self._keys[index]
                return index
            doubts.append(index)
        self._warn(doubts, "symbols, but the file's name gave the symbol", "symbol")
        return None

    def _codes(self, index: int, key: str, is_sure: bool, numbers_too: bool) -> set[str]:
        """A column's distinct cells, if they can all be symbols."""
        column = self._sample[:, index]
        if is_sure:
            return _labels([column])
        if ABOUT_TRADES.search(key) or not (numbers_too or str(column[0])[:1].isupper()):
            return set()
        labels = _labels([column])
        fit = all(_CODE.fullmatch(label) and not _KINDS.fullmatch(label) for label in labels)
        return labels if fit else set()

    def _named(self, fits: Callable[[str], object]) -> list[int]:
        return [index for index, key in self._keys.items() if fits(key)]

    def _numbers(self, index: int) -> Floats:
        """With the decimal mark that reads more of them, or else the one that other cells show."""
        point, comma = (parse_numbers(self._sample[:, index], m)[0] for m in ("point", "comma"))
        gain = comma.count() - point.count()
        if not gain and not point.equals(comma):
            texts = self._sample.head(200).select(pl.col(pl.String))
            gain = sum("comma" in decimal_evidence(column) for column in texts)
        values = (comma if gain > 0 else point).to_numpy()
        return np.where(np.isfinite(values), values, np.nan)

    def _are_counts(self, index: int) -> bool:
        values = (values := self._numbers(index))[np.isfinite(values)]
        return bool((values % 1 == 0).all() and values.max() > 1.3 * max(values.min(), 1))

    def _warn(self, indexes: Sequence[int], what: str, role: str) -> None:
        if indexes:
            names = listing([repr(self._names[index]) for index in indexes], 3)
            number = indexes[0] + 1 if len(indexes) == 1 else "NAME"
            self.warnings.append(
                f"column {names} may hold {what}; if it does, give --columns {role}={number}"
            )


def _labels(columns: Iterable[pl.Series]) -> set[str]:
    labels = (label for column in columns for label in trimmed(column).drop_nulls().unique())
    return {label.upper().removesuffix(".0") for label in labels} - {""}


def _spell(labels: Collection[str], symbol: str | None) -> bool:
    """Whether they are that symbol alone, perhaps with its exchange or Tokyo's fifth digit."""
    pattern = rf"(.*\W)?{re.escape(symbol or '')}0?(\W.*)?"
    return bool(symbol) and len(labels) == 1 and re.fullmatch(pattern, min(labels)) is not None
