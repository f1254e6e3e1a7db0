"""The settings of an ingest. Most are needed only where the files leave a doubt."""

import re
import warnings
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from fcapm_dask.errors import DataWarning, suggestion
from fcapm_dask.schedule import AUCTION, CONTINUOUS
from fcapm_dask.settings.fields import (
    Settings,
    accepts,
    bar_size,
    choice,
    setting,
    switch,
    text,
    with_commas,
)
from fcapm_dask.settings.models import files_or_frames

DEFAULT_CALENDAR = "XNYS"
DEFAULT_BAR = "5m"
PERSISTS = " Later ingests into the same store keep this setting."  # ends such a help text
ROLES = ("time", "date", "symbol", "price", "open", "volume", "bid", "ask", "suffix")
# What `fit` takes too, to read a frame in place of a store.
OF_FRAMES = (
    "calendar",
    "close",
    "tz",
    "stamp",
    "columns",
    "symbol",
    "price",
    "date_order",
    "decimal",
)

_ROLE_SYNONYMS = {"size": "volume", "close": "price", "ticker": "symbol"}
_NEW_YORK, _CHICAGO, _LOS_ANGELES = "America/New_York", "America/Chicago", "America/Los_Angeles"
_ZONE_NICKNAMES = {"et": _NEW_YORK, "ct": _CHICAGO, "pt": _LOS_ANGELES, "z": "UTC"}
_OFFSET = re.compile(r"(?:utc|gmt)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in zoneinfo.available_timezones()} | _ZONE_NICKNAMES


def time_zone(value: Any) -> str:
    """A name of the tz database, or a fixed offset such as +05:30."""
    word = text(value)
    if match := _OFFSET.fullmatch(word):
        return f"{match[1]}{int(match[2]):02d}:{match[3] or '00'}"
    names = _zone_names()
    if word.lower() not in names:
        cities = [name for name in names.values() if name.lower().endswith("/" + word.lower())]
        hint = suggestion(cities[0] if cities else word, sorted(set(names.values())))
        raise ValueError(f"not a time zone such as {_NEW_YORK}, UTC or +05:30; {hint}")
    return names[word.lower()]


@accepts("str | Mapping[str, str | int]", join=with_commas)
def _column_roles(value: Any) -> tuple[tuple[str, str], ...]:
    """`time=A,price=B`, or a mapping of the same."""
    if isinstance(value, str):
        value = [part.split("=", 1) for part in re.split(r",(?=[^,=]*=)", value)]
    pairs = list(value.items() if isinstance(value, Mapping) else value)
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError("expected pairs such as time=Stamp,symbol=Ticker,price=Last")
    roles: dict[str, str] = {}
    for word, column in pairs:
        role, name = choice(*ROLES)(_ROLE_SYNONYMS.get(text(word).lower(), word)), text(str(column))
        if roles.get(role, name) != name:
            message = f"--columns gives {role} twice; using the last, {name}."
            warnings.warn(message, DataWarning, stacklevel=1)
        roles[role] = name
    return tuple(sorted(roles.items()))


@dataclass(frozen=True, kw_only=True)
class IngestSettings(Settings):
    calendar: str | None = setting(
        None,
        text,
        "NAME|HOURS",
        "The trading hours: an exchange's code (XLON is London), 24/7, or hours such as "
        f"'09:00-17:30 Europe/Oslo'. The default is {DEFAULT_CALENDAR} (New York).{PERSISTS}",
    )
    bar: str | None = setting(
        None,
        bar_size,
        "SIZE",
        f"The length of a bar, from 1m to 30m, or 60m. The default is {DEFAULT_BAR}, or the "
        f"length of the files' bars if that is longer.{PERSISTS}",
    )
    close: str | None = setting(
        None,
        choice(AUCTION, CONTINUOUS),
        "auction|continuous",
        "Where the day's last price comes from: auction (the default) takes the closing auction, "
        f"and continuous takes the last trade up to the close.{PERSISTS}",
    )
    tz: str | None = setting(
        None,
        time_zone,
        "ZONE",
        "The time zone of timestamps that do not state one, such as UTC or America/Chicago. By "
        "default it is the exchange's, unless the file or its vendor is known to use another.",
    )
    stamp: str | None = setting(
        None,
        choice("tick", "start", "end"),
        "tick|start|end",
        "Whether a row's time is that of a single tick, of the start of a bar, or of the end of "
        "a bar. It is detected if not given.",
    )
    columns: tuple[tuple[str, str], ...] = setting(
        (),
        _column_roles,
        "ROLE=NAME,...",
        "Say which column holds what, as in time=Stamp,symbol=2,price=Px, where 2 "
        f"is the second column. The roles are {', '.join(ROLES[:-1])}, and suffix for a column "
        "whose value is added to the symbol.",
    )
    symbol: str | None = setting(
        None,
        text,
        "SYMBOL",
        "The stock's symbol, for files without a column of symbols. By default it is taken from "
        "the file's name.",
    )
    price: str = setting(
        "trade",
        choice("trade", "mid"),
        "trade|mid",
        "Which price to prefer on a day with both trades and quotes: the last trade, or the "
        "midpoint of bid and ask.",
    )
    date_order: str | None = setting(
        None,
        choice("dmy", "mdy", "ymd"),
        "dmy|mdy|ymd",
        "Whether a date such as 03-04-24 has its day, month or year first. It is detected if "
        "not given.",
    )
    decimal: str | None = setting(
        None,
        choice("point", "comma"),
        "point|comma",
        "Whether the decimal mark is a point or a comma, for numbers such as 1,234. It is "
        "detected if not given.",
    )
    names: tuple[str, ...] = setting(
        (),
        files_or_frames,
        "FILE",
        "A table of which security had which symbol when, or of changes of symbol. It is added to "
        "the store's, and all results are then by security (repeat the flag for several files).",
        path=True,
        in_python="Give a file, a DataFrame, or a list of those.",
    )
    actions: tuple[str, ...] = setting(
        (),
        files_or_frames,
        "FILE",
        "A table of splits and dividends. It is added to the store's, and returns over a night "
        "then allow for them (repeat the flag for several files).",
        path=True,
        in_python="Give a file, a DataFrame, or a list of those.",
    )
    skip_bad_files: bool = setting(
        False,
        switch,
        "",
        "Leave out and list the files that cannot be read. Otherwise one such file stops the "
        "ingest.",
    )
    force: bool = setting(
        False, switch, "", "Also read the files that the store has already ingested."
    )
    check: bool = setting(
        False, switch, "", "Read and check the files and show a few bars, but store nothing."
    )
