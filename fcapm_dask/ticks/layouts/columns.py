"""Which column holds what.

Columns are found by their usual names, in any case and order and in ten languages; `columns.toml`
lists them. `--columns time=Stamp,symbol=2,price=Px` names or numbers others, and `--columns
suffix=Exchange` adds a column's value to the symbol. A column that only looks like trades, volume
or symbols is used if its name and its values both fit, and otherwise gets a warning. An adjusted
close is never paired with an unadjusted open.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from fcapm_dask.errors import listing, suggestion
from fcapm_dask.files.dialect import key
from fcapm_dask.files.faults import Fault, shown
from fcapm_dask.files.values import is_mostly_numbers, trimmed
from fcapm_dask.ticks.layouts.names import (
    CLOCK_ROLES,
    DATE_PARTS,
    FRACTIONS,
    NAMES,
    TIME_PARTS,
    Roles,
    column_keys,
    columns_by_symbol,
    first_of,
    is_among_tickers,
    may_be_a_ticker,
    name_pair,
    roles_of,
)
from fcapm_dask.ticks.layouts.unlisted import Unlisted
from fcapm_dask.ticks.layouts.vendors import Layout
from fcapm_dask.ticks.stamps.recognition import (
    holds_dates_only,
    holds_fractions,
    holds_part,
    holds_stamps,
)


@dataclass(frozen=True)
class ColumnRoles:
    """Positions by role. A wide table has the roles that hold numbers once for each symbol."""

    shared: Roles
    by_symbol: dict[str, Roles]
    closes: bool  # the price is, or may be, a bar's close
    # Columns under other names that add up to the volume. Roles would change a file's fingerprint.
    volumes: tuple[int, ...] = ()
    warnings: tuple[str, ...] = field(default=(), compare=False)  # of columns that were not used

    def has(self, role: str) -> bool:
        return bool(self.positions(role))

    def positions(self, *roles: str) -> list[int]:
        groups = (self.shared, *self.by_symbol.values())
        indexes = [group[role] for group in groups for role in roles if role in group]
        return [*indexes, *self.volumes] if "volume" in roles else indexes

    def clock_cells(self, frame: pl.DataFrame) -> dict[str, pl.Series]:
        """The columns that tell the time, from a frame whose columns are named by position."""
        return {role: frame[str(self.shared[role])] for role in CLOCK_ROLES if role in self.shared}


def find_columns(
    names: Sequence[str],
    sample: pl.DataFrame,
    layout: Layout,
    user_columns: Sequence[tuple[str, str]],
) -> ColumnRoles:
    keys = column_keys(names)
    chosen = {role: keys.index(key(n)) for role, n in layout.roles.items() if key(n) in keys and n}
    chosen |= {role: _position(role, name, names) for role, name in user_columns}
    free = [name if index not in chosen.values() else "" for index, name in enumerate(keys)]
    roles = {r: index for r, index in roles_of(free).items() if layout.roles.get(r) != ""} | chosen
    _find_clock(roles, "time" in chosen, names, free, sample)
    clock: Roles = {role: roles[role] for role in CLOCK_ROLES if role in roles}
    others = [index for index in range(len(names)) if index not in clock.values()]
    priced = "price" in roles or {"bid", "ask"} <= set(roles)
    guessed = "price" in roles.keys() - chosen.keys()
    may_be_wide = not priced or (guessed and is_among_tickers(names[roles["price"]], names, keys))
    if may_be_wide and (wide := columns_by_symbol(names, keys, others, sample)):
        return ColumnRoles(clock, wide, closes=True)
    unlisted, quotes_chosen = Unlisted(names, roles.values(), sample), {"bid", "ask"} & {*chosen}
    lacks_trades = "price" not in roles or (guessed and _is_no_trade(roles, keys, sample))
    wants_trades = lacks_trades and layout.roles.get("price") != "" and not quotes_chosen
    if wants_trades and (index := unlisted.trades(roles)) is not None:
        roles["price"] = index
    elif not priced:
        raise _no_column("price", names)
    for unit in FRACTIONS:
        index = first_of(NAMES[unit], free)
        stamps = sample[:, roles.get("second", roles["time"])]
        if index is not None and holds_part(sample[:, index], unit) and not holds_fractions(stamps):
            roles[unit] = index
    # Beside trades, quotes that are no numbers, such as lists of a book's levels, can be spared.
    sides = [sample[:50, roles[role]] for role in ("bid", "ask") if role in roles]
    spare = "price" in roles and not quotes_chosen
    if len(sides) < 2 or (spare and not all(is_mostly_numbers(side, True) for side in sides)):
        roles = {role: index for role, index in roles.items() if role not in ("bid", "ask")}
    _refuse_repeated_names(roles, chosen, names)
    by_venue = "bid" in roles and keys[roles["bid"]] in ("bid", "bidprice") and "bidex" not in keys
    if layout.venue and key(layout.venue) in keys and by_venue and "price" not in roles:
        roles["venue"] = keys.index(key(layout.venue))
    price = keys[roles["price"]] if "price" in roles else ""
    ranged = "open" in roles or {"high", "low"} <= set(roles)
    closes = "clos" in price or (price in NAMES["close"] and price != "trdprc1")
    closes = closes or ranged or (price == "last" and bool(layout.usual_stamp))
    return ColumnRoles(roles, {}, closes, warnings=tuple(unlisted.warnings))


def with_unlisted(
    columns: ColumnRoles,
    names: Sequence[str],
    sample: pl.DataFrame,
    path: str | None,
    cells_of: Callable[[int], Iterable[pl.Series]],
) -> ColumnRoles:
    """With the symbols and the volume that other names hide. `path` is None with --symbol."""
    if columns.by_symbol:
        return columns
    shared, volumes = dict(columns.shared), columns.volumes
    unlisted = Unlisted(names, shared.values(), sample)
    if path is not None and "symbol" not in shared:
        index = unlisted.symbols(path, cells_of)
        shared |= {} if index is None else {"symbol": index}
    if "price" in shared and "volume" not in shared:
        volumes = unlisted.volumes()
    warnings = (*columns.warnings, *unlisted.warnings)
    return replace(columns, shared=shared, volumes=volumes, warnings=warnings)


def find_opens(names: Sequence[str], columns: ColumnRoles) -> dict[str, list[int | None]]:
    """For the price, the bid and the ask: the column of a bar's first one, for each symbol.

    They are no roles, since the roles make up a file's fingerprint.
    """
    opens: dict[str, list[int | None]] = {}
    if columns.by_symbol:
        flat = {  # AAPL.Open and open_AAPL
            pair[1 - side]: index
            for index, name in enumerate(names)
            if (pair := name_pair(name, "open"))
            for side in (0, 1)
            if key(pair[side]) == "open"
        }
        opens["price"] = [r.get("open", flat.get(s)) for s, r in columns.by_symbol.items()]
    else:
        keys = column_keys(names)
        for role in filter(columns.has, ("price", "bid", "ask")):
            opens[role] = [_open_of(role, columns.shared, keys)]
    return {role: indexes for role, indexes in opens.items() if set(indexes) != {None}}


def unused_columns_warning(names: Sequence[str], columns: ColumnRoles) -> str:
    if not columns.by_symbol or columns.has("high") or columns.has("volume"):
        return ""
    used = set(columns.positions(*CLOCK_ROLES, "price"))
    unused = [name for index, name in enumerate(names) if name and index not in used]
    return f"columns that hold no prices were left out: {listing(unused)}" if unused else ""


def _is_no_trade(roles: Roles, keys: Sequence[str], sample: pl.DataFrame) -> bool:
    """A mid, or the day before's close beside quotes."""
    name, cells = keys[roles["price"]], sample[:, roles["price"]]
    stale = name in NAMES["close"] and "bid" in roles and trimmed(cells).n_unique() == 1
    return stale or name in NAMES["mid"]


def _open_of(role: str, roles: Roles, keys: Sequence[str]) -> int | None:
    """It must be of the close's own kind: adjusted or not, and a trade, a mid or a side."""
    close, taken = keys[roles[role]], {i for r, i in roles.items() if r != "open"}
    free = [name if index not in taken else "" for index, name in enumerate(keys)]
    twins = [close.replace("close", "open"), f"open{close}", f"{close}open"]
    if role != "price":
        return first_of(twins, free)
    named = roles.get("open", first_of(NAMES["opening"], free))
    if named is not None and _kind(keys[named]) == _kind(close):
        return named
    return first_of(twins, free)


def _kind(name: str) -> list[str]:
    return re.findall("adj|bid|ask|mid", name)


def _find_clock(
    roles: Roles,
    time_is_chosen: bool,
    names: Sequence[str],
    keys: Sequence[str],
    sample: pl.DataFrame,
) -> None:
    """Settle the roles that tell the time. Of a stamp in parts, `time` is the hour."""

    def parts(wanted: Sequence[str], needed: int) -> Roles:
        named = {role: first_of(NAMES[role], keys) for role in wanted}
        fit = {r: i for r, i in named.items() if i is not None and holds_part(sample[:, i], r)}
        return fit if set(wanted[:needed]) <= set(fit) else {}

    date_parts, time_parts = parts(DATE_PARTS, 3), {} if time_is_chosen else parts(TIME_PARTS, 2)
    time = roles.get("time")
    separate_time = time not in (None, roles.get("date"), *time_parts.values())
    if time_parts and not (separate_time or (time is not None and holds_stamps(sample[:, time]))):
        roles |= time_parts | {"time": time_parts["hour"]}
    elif not (time_is_chosen or separate_time) and (clocks := _whole_clocks(keys, sample)):
        roles["time"] = clocks[0]
    elif not time_is_chosen:
        _check_time(roles, names, sample)
    if roles.get("date") == roles["time"]:
        del roles["date"]
    day = sample[:, roles["date"]] if "date" in roles else None
    if day is not None and is_mostly_numbers(day) and not holds_dates_only(day, digits_too=True):
        del roles["date"]  # DAY, the ticker
    if "date" not in roles:
        roles |= date_parts
    after = roles["time"] + 1
    if after < len(names) and after not in roles.values() and _is_half_of_day(sample[:, after]):
        roles["half"] = after


def _whole_clocks(keys: Sequence[str], sample: pl.DataFrame) -> list[int]:
    """Columns named minute or the like that hold times such as 09:35."""
    named = (first_of(NAMES[role], keys) for role in TIME_PARTS)
    texts = (index for index in named if index is not None and sample[:, index].dtype == pl.String)
    return [index for index in texts if sample[:50, index].str.contains(r"^\d\d?:\d\d").any()]


def _is_half_of_day(column: pl.Series) -> bool:
    """AM or PM, split off the time."""
    return column.dtype == pl.String and set(column[:50].str.to_uppercase()) <= {"AM", "PM"}


def _position(role: str, name: str, names: Sequence[str]) -> int:
    for spell in (str, key):
        if spell(name) in (spellings := list(map(spell, names))):
            return spellings.index(spell(name))
    if name.isdecimal() and 1 <= int(name) <= len(names):
        return int(name) - 1
    raise Fault(f"--columns {role}={name}: there is no such column; {suggestion(name, [*names])}")


def _check_time(roles: Roles, names: Sequence[str], sample: pl.DataFrame) -> None:
    """Where no name tells, or a ticker such as DT looks like one, the content does."""
    if "time" in roles and not (roles["time"] and may_be_a_ticker(names[roles["time"]])):
        return
    stamped = (i for i in range(len(names)) if holds_stamps(sample[:, i], numbers_too=i == 0))
    if (index := next(stamped, roles.get("time"))) is None:
        raise _no_column("time", names)
    roles["time"] = index


def _no_column(role: str, names: Sequence[str]) -> Fault:
    cause = f"no {role} column among {listing([shown(name) for name in names])}"
    return Fault(f"{cause}; name it with --columns {role}=NAME", code=f"no {role} column")


def _refuse_repeated_names(roles: Roles, chosen: Roles, names: Sequence[str]) -> None:
    keys = [key(name) for name in names]
    for role in {"time", "symbol", "price"} & roles.keys() - chosen.keys():
        index = roles[role]
        if len(keys[index]) > 1 and keys.count(keys[index]) > 1:
            cause = f"two columns are named {shown(names[index])}"
            raise Fault(
                f"{cause}; choose one by its number, as in --columns {role}={index + 1}",
                code=f"two columns for {role}",
            )
