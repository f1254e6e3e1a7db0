"""Deciding how to read a file: from its first rows where they suffice, else from all of it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from time import time_ns
from typing import Any

import numpy as np
import polars as pl

from fcapm_dask.files import values
from fcapm_dask.files.batches import CellBatch, open_table
from fcapm_dask.files.dialect import key
from fcapm_dask.files.faults import Doubt, Fault, shown
from fcapm_dask.files.sources import Source, partitions, stem
from fcapm_dask.files.values import ORDERS, may_start_with_year, parse_date, trimmed
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.ticks.checks.lookalikes import refuse_bar_fields, refuse_several_stocks
from fcapm_dask.ticks.checks.volume import volume_warning
from fcapm_dask.ticks.detect.evidence import Evidence, gather_evidence, has_local_unix_times
from fcapm_dask.ticks.detect.plan import ReadPlan
from fcapm_dask.ticks.detect.stamping import NEEDS_INTRADAY
from fcapm_dask.ticks.layouts.columns import (
    ColumnRoles,
    find_columns,
    find_opens,
    unused_columns_warning,
    with_unlisted,
)
from fcapm_dask.ticks.layouts.conditions import code_columns
from fcapm_dask.ticks.layouts.file_names import day_in, symbol_in
from fcapm_dask.ticks.layouts.header import find_header
from fcapm_dask.ticks.layouts.names import (
    DATE_PARTS,
    KNOWN_KEYS,
    NAMES,
    NUMBER_ROLES,
    TIME_KEYS,
    plain_key,
)
from fcapm_dask.ticks.layouts.vendors import Layout, layout_of
from fcapm_dask.ticks.rows import ParseSpec
from fcapm_dask.ticks.stamps import parsing, recognition
from fcapm_dask.ticks.stamps.clock import (
    CLOCK_CHANGE,
    DAY,
    Clock,
    Stamping,
    is_seasonal,
    zone_named,
)
from fcapm_dask.ticks.timetable import Exchange

_TRADE_DATE_GAP = 4  # days; an evening's trades may be dated after a long weekend
_UNIX_CLOCK = "unix_clock"  # the zone whose clock Unix times count; files settle it like a setting
_MONTH_NAME = re.compile("[A-Za-z]")
_ZONE_IN_NAME = re.compile(
    r"(?i)(?:^|[ _(\[])(utc|gmt|et|est|[cew]et|msk|jst|kst|hkt|\w+/\w+)(?:$|[ _)\]])"
)


@dataclass(frozen=True)
class Sniffed:
    plan: ReadPlan  # but for its stamping, on which other files have a say
    evidence: Evidence | None  # None for rows that are surely ticks
    symbol_warning: str  # the one of the plan's warnings that is not about its kind
    evident_settings: dict[str, str]  # settings that this file settles, for others of its kind
    guesses: dict[str, str]  # settings that others of its kind may overrule, with their warnings
    lone_date: str  # its only date, if that could start with a two-digit year

    def for_lookalike(self, source: Source, symbol: str | None) -> "Sniffed | None":
        """The same for another file, or None if its name lacks what this one's gave."""
        spec, in_path = self.plan.spec, partitions(source.path)
        constants = tuple((name, in_path[name]) for name, _ in spec.table.constants)
        table = replace(spec.table, source=source, constants=constants)
        day = spec.clock.day and day_in(source.path)
        try:
            symbol, warning = _symbol_of(source, symbol) if spec.symbol else (None, "")
        except Fault:
            return None
        if warning or (spec.clock.day and not day):
            return None
        spec = replace(spec, table=table, symbol=symbol, clock=replace(spec.clock, day=day))
        warnings = tuple(text for text in self.plan.warnings if text != self.symbol_warning)
        return replace(self, plan=replace(self.plan, spec=spec, warnings=warnings, inferred=True))


class Sniffer:
    """Opens one table. `sniff` then finds its layout, columns, clock and decimal mark."""

    def __init__(
        self, source: Source, settings: IngestSettings, exchange: Exchange, **answers: Any
    ) -> None:
        """`answers` are what other files have shown: settings, and what Unix times count."""
        self._unix_clock = answers.pop(_UNIX_CLOCK, None)
        self.settings, self.exchange = replace(settings, **answers), exchange
        user_columns = [name for _, name in settings.columns]
        header_of = partial(find_header, file_stem=stem(source.path), user_columns=user_columns)
        self.table, self._sample, self._whole = open_table(source, header_of, KNOWN_KEYS)
        self._evident: dict[str, str] = {}
        self._guesses: dict[str, str] = {}
        self._lone_date = ""

    def sniff(self) -> Sniffed | None:
        """None for a table without rows."""
        table, sample = self.table, self._sample
        if sample is None or not sample.frame.height:
            if set(map(plain_key, table.names)).isdisjoint(TIME_KEYS):
                raise Fault("it holds no table of times and prices; leave it out")
            return None
        layout = layout_of(table)
        cells = pl.DataFrame([sample.frame[str(index)] for index in range(len(table.names))])
        columns = find_columns(table.names, cells, layout, self.settings.columns)
        columns, clock = self._clock(columns, layout, cells)
        path = None if self.settings.symbol else table.source.path
        columns = with_unlisted(columns, table.names, cells, path, lambda i: self._columns([i]))
        named = columns.by_symbol or columns.has("symbol")
        symbol, warning = (None, "") if named else _symbol_of(table.source, self.settings.symbol)
        prices = [cells[:, index] for index in columns.positions("price", "bid", "ask")]
        scale = layout.scale if layout.scale != 1 and _are_scaled(prices, layout.scale) else 1
        decimal = self._decimal(columns, cells)
        codes = code_columns(table.names, cells, columns, layout, self.exchange.grid.timezone)
        signed = columns.has("price") and not columns.by_symbol and _are_signed(prices[0])
        opens = find_opens(table.names, columns)
        spec = ParseSpec(
            table, layout.name, columns, clock, symbol, decimal, scale, codes, signed, opens
        )
        refuse_bar_fields(cells, spec)
        if symbol and not self.settings.symbol:
            refuse_several_stocks(cells, spec)
        if clock.unix and self._counts_local_clock(spec, layout):
            spec = replace(
                spec, clock=replace(clock, local_unix=True, usual_zone="UTC", naive=True)
            )
        evidence = gather_evidence(spec, sample, self._whole, self.settings.stamp, self.exchange)
        volume = volume_warning(cells, spec) if scale == 1 else ""
        unused = unused_columns_warning(table.names, columns) if not opens else ""
        notes = layout.warning, unused, volume, *columns.warnings, *self._guesses.values(), warning
        plan = ReadPlan(
            spec,
            Stamping(),
            tuple(filter(None, notes)),
            stamp_is_fixed=bool(self.settings.stamp or (evidence and evidence.rules.stamp)),
            sampled=bool(evidence and evidence.are_samples),
        )
        return Sniffed(plan, evidence, warning, self._evident, self._guesses, self._lone_date)

    def _clock(
        self, columns: ColumnRoles, layout: Layout, cells: pl.DataFrame
    ) -> tuple[ColumnRoles, Clock]:
        shared, day = dict(columns.shared), None
        name = self.table.names[shared["time"]]
        time, date = parsing.time_and_date(columns.clock_cells(cells))
        unit = recognition.time_of_day_unit(time)
        if layout.time_unit and unit != "text" and not time.dtype.is_temporal():
            unit = unit if recognition.holds_stamps(time) else layout.time_unit
        dated = date is not None or (day := day_in(self.table.source.path))
        if not (layout.time_unit or (unit and dated)) and recognition.holds_dates_only(time):
            raise Fault(
                f"column {name!r} has dates but no times of day, so its prices are daily; "
                f"{NEEDS_INTRADAY}, or --columns time=NAME if another column has the times",
                code="no times",
            )
        if unit and not dated:
            raise Fault(
                f"column {name!r} has times but no dates; name the dates' column with "
                "--columns date=NAME, or put the date in the file's name",
                code="no dates",
            )
        spare_date = None if unit else shared.pop("date", None)
        if not unit:
            shared = {role: index for role, index in shared.items() if role not in DATE_PARTS}
        order = None if "year" in shared else self.settings.date_order
        if not (order or "year" in shared or (unit and "date" not in shared)):
            order = self._date_order(shared.get("date", shared["time"]))
        zone = self.settings.tz or _zone_in(name) or layout.zone
        exchange_zone = self.exchange.grid.timezone
        local_zone, user_zone = zone or exchange_zone, bool(self.settings.tz)
        clock = Clock(local_zone, order, unit, day if unit else None, user_zone)
        date = date[:20] if unit and date is not None else None
        if spare_date is not None and "time" not in dict(self.settings.columns):
            _require_same_days(time[:200], cells[:200, spare_date], clock, name)
        if not recognition.needs_zone(time[:20], date, clock):
            unix = recognition.needs_zone(time[:20], date, replace(clock, local_unix=True))
            clock = replace(clock, naive=False, unix=unix)
        elif user_zone and local_zone != (usual := _zone_in(name) or layout.zone or exchange_zone):
            clock = replace(clock, usual_zone=usual)
        if clock.naive and not user_zone and (named := self._zone_in_column(local_zone)):
            clock = replace(clock, zone=named)
        elif zone == "" and clock.naive:
            raise Fault(
                "MetaTrader's stamps are in the broker's time zone, which the file does not name; "
                "give it with --tz (often EET)"
            )
        return self._with_nanoseconds(replace(columns, shared=shared), clock, cells), clock

    def _counts_local_clock(self, spec: ParseSpec, layout: Layout) -> bool:
        """Unix times are UTC, but some programs count the local clock. Only --tz can say which."""
        zone, brokers = self.settings.tz, layout.zone == ""
        if not zone and brokers:
            self._guesses[_UNIX_CLOCK] = (
                "its Unix times were read as UTC, but MetaTrader's count the broker's clock; give "
                "that zone with --tz (often EET)"
            )
        if self._unix_clock or zone in (None, "UTC"):
            return self._unix_clock not in (None, "UTC")
        if (local := has_local_unix_times(spec, self.exchange)) is not None:
            self._evident[_UNIX_CLOCK] = spec.clock.zone if local else "UTC"
        elif not brokers:
            self._guesses[_UNIX_CLOCK] = (
                "its Unix times were read as UTC, since they do not show that they count the clock "
                "of --tz; if they do, give whole sessions, or write the times as text"
            )
        return brokers if local is None else local

    def _with_nanoseconds(
        self, columns: ColumnRoles, clock: Clock, cells: pl.DataFrame
    ) -> ColumnRoles:
        """From a column such as time_m_nano beside time_m, but not qtime_nano."""
        keys, shared = [key(name) for name in self.table.names], columns.shared
        time = re.sub("sec(ond)?s?$|s$", "", keys[shared["time"]])
        owners = {"", "time", "timestamp", "ts", time, keys[shared["time"]]}
        names = {owner + unit for owner in owners for unit in (*NAMES["ns"], "nanosecs")}
        for index in (i for i, name in enumerate(keys) if name in names and "ns" not in shared):
            if index in columns.positions(*shared, "price"):
                continue
            stamps = parsing.stamps_of(columns.clock_cells(cells), clock)
            if recognition.refines(cells[:, index], stamps):
                return replace(columns, shared=shared | {parsing.FINER: index})
        return columns

    def _zone_in_column(self, local_zone: str) -> str | None:
        places = [i for i, name in enumerate(self.table.names) if plain_key(name) in NAMES["zone"]]
        labels: set[str] = set()
        for column in self._columns(places[:1]) if places else ():
            labels.update(trimmed(column).drop_nulls().unique())
        zones = {
            local_zone if is_seasonal(label, local_zone) else zone_named(label, local_zone)
            for label in labels - {""}
        }
        if len(zones) > 1 or None in zones:
            raise Fault(
                f"column {self.table.names[places[0]]!r} names no single time zone; put each "
                "row's zone at the end of its stamp, or give --tz",
                code="several zones",
            )
        return zones.pop() if zones else None

    def _columns(self, positions: list[int]) -> Iterator[pl.Series]:
        """These columns in the first rows, and then in the whole file."""
        assert self._sample is not None
        batches: Iterator[CellBatch] = iter(()) if self._whole else self.table.batches(positions)
        yield from (self._sample.frame[str(index)] for index in positions)
        yield from (batch.frame[str(index)] for batch in batches for index in positions)

    def _date_order(self, position: int) -> str | None:
        texts: set[str] = set()
        for column in self._columns([position]):
            texts.update(recognition.date_texts(column))
            orders, example = values.possible_orders(sorted(texts), daily=True)
            if not texts:
                return None
            settled = len(orders) == 1 or _MONTH_NAME.search(min(texts))
            if settled and (len(texts) > 1 or not may_start_with_year(texts)):
                break
        if len(orders) == 1 or example is None:
            return self._usual_order(sorted(texts), orders)
        on_sessions = [order for order in orders if self._all_trade(texts, order)]
        if len(on_sessions) != 1:
            raise Doubt(
                f"{shown(example)} may have its {' or its '.join(ORDERS[o] for o in orders)}; give "
                + " or ".join(f"--date-order {order}" for order in orders),
                "date_order",
                code=f"date order {orders}",
            )
        return on_sessions[0]

    def _usual_order(self, texts: list[str], orders: list[str]) -> str | None:
        """A lone 24/03/05 has its day first, with a warning if its year may well be 2024."""
        order = orders[0]
        if len(texts) == 1 and order != "ymd" and may_start_with_year(texts):
            self._lone_date = texts[0]
            usual, other = (parse_date(texts[0], each) or 0 for each in (order, "ymd"))
            today = time_ns() // DAY
            if other <= today and not other <= usual <= today and self._all_trade({*texts}, "ymd"):
                self._guesses["date_order"] = (
                    "its dates were read with the year last; --date-order ymd reads it first"
                )
        if order != "ymd" and _MONTH_NAME.search(texts[0]):
            return None  # a month's name needs no order
        if len(orders) == 1 and "date_order" not in self._guesses:
            self._evident["date_order"] = order
        return order

    def _all_trade(self, texts: set[str], order: str) -> bool:
        days = np.array([parse_date(text, order) or 0 for text in texts]).clip(0, 50_000)
        return bool(np.isin(days, self.exchange.timetable(days * DAY).sessions.days).all())

    def _decimal(self, columns: ColumnRoles, cells: pl.DataFrame) -> str:
        if self.settings.decimal:
            return self.settings.decimal
        positions = [i for i in columns.positions(*NUMBER_ROLES) if cells[:, i].dtype == pl.String]
        separator = self.table.header.separator
        evidence: dict[str, str] = {}
        for number, column in enumerate(self._columns(positions) if positions else (), 1):
            evidence = values.decimal_evidence(column.cast(pl.String)) | evidence
            if decimal := next((mark for mark in ("point", "comma") if mark in evidence), None):
                self._evident["decimal"] = decimal
                return decimal
            # Between commas, a decimal comma needs quotes, and is rare enough to be an error.
            has_comma = "," in "".join(evidence.values())
            if number == len(positions) and separator == "," and not has_comma:
                break
        return values.decimal_mark(evidence, separator, "give --decimal point or --decimal comma")


def _symbol_of(source: Source, setting: str | None) -> tuple[str, str]:
    """For a table without a column of symbols; with a warning, if it is only a guess."""
    if symbol := setting or (source.location and symbol_in(source.path)):
        return symbol, ""
    name = stem(source.path).upper()
    if not re.fullmatch(r"[^\W\d][^\d]{0,40}", name):  # numbered files are one stock's parts
        raise Fault("neither a column nor the name gives a symbol; give --symbol or --columns")
    return name, f"no symbol is given, so the stock is called {name}; see --symbol"


def _are_signed(prices: pl.Series) -> bool:
    """Whether signs say how prices moved. A minus that marks a missing price is rarer."""
    text = trimmed(prices).drop_nulls()
    if not text.str.contains(r"^[-+]\d").any():
        return False
    sizes = text.cast(pl.Float64, strict=False).drop_nulls().to_numpy()
    minus, sizes = -sizes[sizes < 0], np.abs(sizes[sizes != 0])
    close = bool(len(sizes)) and sizes.max() < 2 * sizes.min()
    mostly = len(set(minus)) > 2 and (10 if close else 2) * len(minus) > len(sizes)
    return bool(mostly or text.str.contains(r"^\+\d").any())


def _are_scaled(prices: list[pl.Series], scale: float) -> bool:
    """Whole numbers, and too large to be round prices that lost their decimals."""
    text = pl.concat([column.cast(pl.String) for column in prices])
    sizes = text.cast(pl.Float64, strict=False)
    small = (sizes > 0).any() and (sizes < scale / 10_000).all()
    return not (small or text.str.contains(r"[.,]").any())


def _require_same_days(time: pl.Series, date: pl.Series, clock: Clock, name: str) -> None:
    """A program that wants whole stamps may have given every time of day one made-up date."""
    stamps, stated = parsing.read_stamps(time, None, clock), parsing.day_numbers(date, clock.order)
    readable = (stamps > CLOCK_CHANGE) & (stated >= 0)
    apart = readable & (abs(stamps // DAY - stated) > _TRADE_DATE_GAP)
    if apart.any() and len(set(stamps[apart] // DAY)) == 1 and 2 * apart.sum() > len(apart):
        row = int(apart.argmax())
        raise Fault(
            f"{shown(time[row])} in column {name!r} is not on its row's date {shown(date[row])}; "
            f"keep only the time of day in it, or give --columns time={name} to ignore the dates",
            code="two dates in a row",
        )


def _zone_in(column_name: str) -> str | None:
    if not (match := _ZONE_IN_NAME.search(column_name)):
        return None
    offset = re.search(r"(?i)(utc|gmt)[+-][\d:]+", column_name)
    # In a header, EST stands for New York's time all year.
    label = offset[0] if offset else "ET" if match[1].upper() == "EST" else match[1]
    return zone_named(label, "UTC")
