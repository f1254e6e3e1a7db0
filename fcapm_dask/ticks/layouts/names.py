"""The names that columns go by, from columns.toml, as keys."""

import re
from collections.abc import Sequence
from functools import lru_cache

from fcapm_dask.files.dialect import key
from fcapm_dask.files.package_data import read_package_table

Roles = dict[str, int]

NAMES = {
    role: tuple(key(name) for names in by_language.values() for name in names)
    for role, by_language in read_package_table(__name__, "columns.toml").items()
}
DATE_PARTS = ("year", "month", "day")
TIME_PARTS = ("hour", "minute", "second")
FRACTIONS = ("ms", "us", "ns")
CLOCK_ROLES = ("time", "date", "half", *DATE_PARTS, *TIME_PARTS, *FRACTIONS)
NUMBER_ROLES = ("price", "volume", "bid", "ask", "high", "low")


def _joined(*roles: str) -> tuple[str, ...]:
    return tuple(name for role in roles for name in NAMES[role])


TIME_KEYS = _joined("time", "start", "end", "date")
SYMBOL_KEYS = _joined("symbol", "name")
_CANDIDATES = {
    "time": TIME_KEYS,
    "symbol": SYMBOL_KEYS,
    "price": _joined("price", "last", "close", "mid"),
    **{r: NAMES[r] for r in ("date", "suffix", "volume", "bid", "ask", "open", "high", "low")},
}
KNOWN_KEYS = frozenset(name for names in _CANDIDATES.values() for name in names)

_UNIT = re.compile(
    r"(?i)\s*[(\[（][^()\[\]]+[)\]）]$|[_ ](utc|gmt|et|est|ny|[mun]?s|usd|eur)$|^(utc|gmt|\d\.)[_ ]"
)


@lru_cache(maxsize=4096)
def plain_key(name: str) -> str:
    """The key without a unit or a zone: `Price (USD)` is `price`."""
    changed = "%" in name  # Close (%) is no price
    return key(name) + "%" if changed else key(name if key(name) in KNOWN_KEYS else _bare(name))


def _bare(name: str) -> str:
    return _UNIT.sub("", name) or name


def first_of(candidates: Sequence[str], keys: Sequence[str]) -> int | None:
    return next((keys.index(name) for name in candidates if name in keys), None)


def roles_of(keys: Sequence[str]) -> Roles:
    found = {role: first_of(names, keys) for role, names in _CANDIDATES.items()}
    if found["high"] is not None and found["low"] is not None:  # then "price" may be a mean
        found["price"] = first_of(_joined("last", "close", "price", "mid"), keys)
    return {role: index for role, index in found.items() if index is not None}
