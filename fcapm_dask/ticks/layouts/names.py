"""The names that columns go by, and tables with a column, or a few, for each symbol."""

import ast
import re
from collections.abc import Sequence
from functools import lru_cache

import polars as pl

from fcapm_dask.files.dialect import key, read_package_table
from fcapm_dask.files.faults import Fault, shown
from fcapm_dask.files.values import is_mostly_numbers
from fcapm_dask.ticks.stamps.parsing import FINER

Roles = dict[str, int]

NAMES = {
    role: tuple(key(name) for names in by_language.values() for name in names)
    for role, by_language in read_package_table(__name__, "columns.toml").items()
}
DATE_PARTS = ("year", "month", "day")
TIME_PARTS = ("hour", "minute", "second")
FRACTIONS = ("ms", "us", "ns")
CLOCK_ROLES = ("time", "date", "half", *DATE_PARTS, *TIME_PARTS, *FRACTIONS, FINER)
NUMBER_ROLES = ("price", "volume", "bid", "ask", "high", "low")

_UNIT = re.compile(
    r"(?i)(?<!\s)\s*[(\[（][^()\[\]]{1,200}[)\]）]$"
    r"|[_ ](utc|gmt|et|est|ny|[mun]?s|usd|eur)$|^(utc|gmt|\d\.)[_ ]"
)

# The one-letter keys of Polygon's and Alpaca's JSON. In capitals they are tickers.
_SHORT = {"t": "timestamp", "p": "price", "s": "size", "S": "symbol", "T": "symbol", "v": "volume"}
_SHORT |= {"o": "open", "h": "high", "l": "low", "c": "close", "bp": "bid", "ap": "ask"}

_PER_SYMBOL = (*NUMBER_ROLES, "open")
_NEVER_TICKERS = {"symbol", "ticker", "volume", "size", "qty", "quantity", "high", "permno", "id"}


def _joined(*roles: str) -> tuple[str, ...]:
    return tuple(name for role in roles for name in NAMES[role])


TIME_KEYS = _joined("time", "start", "end", "date")
_SYMBOL_KEYS = _joined("symbol", "name")
_CANDIDATES = {
    "time": TIME_KEYS,
    "symbol": _SYMBOL_KEYS,
    "price": _joined("price", "last", "close", "mid"),
    **{r: NAMES[r] for r in ("date", "suffix", "volume", "bid", "ask", "open", "high", "low")},
}
KNOWN_KEYS = frozenset(name for names in _CANDIDATES.values() for name in names)


@lru_cache(maxsize=4096)
def plain_key(name: str) -> str:
    """The key without a unit or a zone: `Price (USD)` is `price`."""
    if "%" in name:  # Close (%) is no price
        return key(name) + "%"
    return key(name if key(name) in KNOWN_KEYS else _UNIT.sub("", name) or name)


def column_keys(names: Sequence[str]) -> list[str]:
    if "t" in names and not {"c", "p", "bp"}.isdisjoint(names):
        short = _SHORT if "o" in names else _SHORT | {"c": "conditions"}
        names = [short.get(name, name) for name in names]
    return [plain_key(name) for name in names]


def first_of(candidates: Sequence[str], keys: Sequence[str]) -> int | None:
    return next((keys.index(name) for name in candidates if name in keys), None)


def roles_of(keys: Sequence[str]) -> Roles:
    positions = {role: first_of(names, keys) for role, names in _CANDIDATES.items()}
    if positions["high"] is not None and positions["low"] is not None:  # then "price" may be a mean
        positions["price"] = first_of(_joined("last", "close", "price", "mid"), keys)
    return {role: index for role, index in positions.items() if index is not None}


def columns_by_symbol(
    names: Sequence[str], keys: Sequence[str], others: list[int], sample: pl.DataFrame
) -> dict[str, Roles]:
    """`others` are the columns that do not tell the time. Empty if the table is not wide."""
    return _two_level(names, others) or _one_level(names, keys, others, sample)


def may_be_a_ticker(name: str) -> bool:
    return bool(re.fullmatch(r"[A-Z]{1,4}", name)) and name not in ("TIME", "DATE")


def is_among_tickers(name: str, names: Sequence[str], keys: Sequence[str]) -> bool:
    """PX or MID, among columns most of which are tickers too."""
    unknown = (names[index] for index, spelling in enumerate(keys) if spelling not in KNOWN_KEYS)
    tickers = [other for other in unknown if len(other) <= 6 and other == other.upper()]
    return may_be_a_ticker(name) and len(tickers) >= (1 if _only_time_in_lower_case(names) else 3)


def _only_time_in_lower_case(names: Sequence[str]) -> bool:
    """Fields are all spelt alike, so capitals beside `timestamp` are tickers."""
    return not names[0].isupper() and all(name == name.upper() for name in names[1:])


def _two_level(names: Sequence[str], others: list[int]) -> dict[str, Roles]:
    """Names such as ('Close', 'AAPL'), AAPL.Close and close_AAPL."""
    pairs = {index: pair for index in others if (pair := name_pair(names[index]))}
    for side in (0, 1):
        fields: dict[str, dict[int, str]] = {}
        for index, pair in pairs.items():
            fields.setdefault(pair[1 - side], {})[index] = key(pair[side])
        groups = {}
        for symbol, keys in fields.items():
            roles, positions = roles_of(list(keys.values())), list(keys)
            if "price" in roles:
                groups[symbol] = {r: positions[i] for r, i in roles.items() if r in _PER_SYMBOL}
        # In ('SON', 'Close'), the ticker is also Turkish for a last price.
        if groups and (side or "close" not in map(key, groups)):
            return groups
    return {}


def name_pair(
    name: str, fields: str = "close|price|last|volume|high|low"
) -> tuple[str, ...] | None:
    if re.fullmatch(r"\('[^'\\]*', '[^'\\]*'\)", name):
        return ast.literal_eval(name)
    field, symbol = f"(?i:{fields})", r"[A-Z0-9.^=&-]+"
    match = re.fullmatch(rf"({symbol})[._ ]({field})", name)
    match = match or re.fullmatch(rf"({field})[._ ]({symbol})", name)
    return match.groups() if match else None


def _one_level(
    names: Sequence[str], keys: Sequence[str], others: list[int], sample: pl.DataFrame
) -> dict[str, Roles]:
    """A column of prices for each symbol."""
    others = [index for index in others if keys[index] not in ("", "unnamed0")]
    among_tickers = len(others) > 2 and _only_time_in_lower_case(names)
    fields = _NEVER_TICKERS - {"size"} if among_tickers else _NEVER_TICKERS  # SIZE is a fund
    if len(others) < 20 and (
        any(keys[index] in fields for index in others)
        or any(keys[index] in KNOWN_KEYS and not keys[index].isascii() for index in others)
        or all(keys[index] in KNOWN_KEYS and not names[index].isupper() for index in others)
        or (len(others) == 1 and names[others[0]] != names[others[0]].upper())
    ):
        return {}
    text = [i for i in others if not is_mostly_numbers(sample[:, i], if_empty=True)]
    if 2 * len(text) >= len(others) or any(keys[i] in _SYMBOL_KEYS for i in text):
        return {}
    priced = [index for index in others if index not in text]
    groups = {names[index]: {"price": index} for index in priced}
    if repeated := [names[index] for index in priced if groups[names[index]]["price"] != index]:
        cause = f"two columns are named {shown(repeated[0])}"
        raise Fault(f"{cause}; rename or remove one", code="repeated symbol")
    return groups
