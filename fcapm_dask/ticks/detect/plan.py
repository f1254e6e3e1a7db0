"""How one file is to be read. Small files that look alike take the plan of a few of them."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.files.batches import SMALL_FILE_BYTES, first_lines, text_bytes
from fcapm_dask.files.dates import ORDERS
from fcapm_dask.files.faults import Fault
from fcapm_dask.files.sources import Source, partitions, stem
from fcapm_dask.ticks.detect.survey import Surveyed, symbol_of
from fcapm_dask.ticks.layouts.file_names import day_in
from fcapm_dask.ticks.layouts.names import NAMES, plain_key
from fcapm_dask.ticks.layouts.vendors import BY_NAME, PLAIN, layouts_by_name
from fcapm_dask.ticks.rows import VALUE_ROLES, ParseSpec, Rows
from fcapm_dask.ticks.stamps.clock import Stamping
from fcapm_dask.ticks.stamps.zones import MINUTE
from fcapm_dask.ticks.timetable import Timetable


@dataclass(frozen=True)
class ReadPlan:
    reading: ParseSpec
    stamping: Stamping
    naive: bool  # the stamps name no zone
    warnings: tuple[str, ...] = field(default=(), compare=False)
    borrowed: bool = False  # from others of its kind, so its rows must prove to be like theirs
    ruled: bool = False  # the stamping is the user's or the vendor's, whatever the rows look like
    settled_by_others: bool = False
    totals: bool = False  # the volume is the day's running total

    @property
    def is_ticks(self) -> bool:
        return self.stamping.stamp == "tick"

    def describe(self) -> dict[str, str]:
        reading = self.reading
        columns, clock, names = reading.columns, reading.clock, reading.table.names
        used = ("date", "time", "symbol", *VALUE_ROLES)
        roles = [f"{role}={names[columns.shared[role]]}" for role in used if role in columns.shared]
        kinds = ["trades"] * columns.has("price") + ["quotes"] * columns.has("bid")
        wide = columns.by_symbol and reading.layout == PLAIN.name
        detected = {
            "layout": "a column a symbol" if wide else reading.layout,
            "format": reading.table.description,
            "rows": f"{' and '.join(kinds)}, {self.stamping}",
            "columns": ", ".join(roles),
            "codes": ", ".join(names[index] for index, _ in reading.codes),
            "zone": clock.zone if self.naive else "in the stamps",
            "symbol": reading.symbol,
            "date": clock.day and "from the file's name",
            "dates": ORDERS.get(clock.order or ""),
            "decimal": "comma" if reading.decimal == "comma" else None,
            "scale": f"prices divided by {reading.scale:,.0f}" if reading.scale != 1 else None,
            "signs": "left off the prices" if reading.signed else None,
            "volume": "a running total" if self.totals else None,
            "doubt": self.settled_by_others and "settled by other files with the same columns",
        }
        return {what: text for what, text in detected.items() if isinstance(text, str) and text}


def kind_of(source: Source) -> Hashable:
    """All that a survey would go by in a small file's name and first line; None for other files."""
    if source.sheet or text_bytes(source) > SMALL_FILE_BYTES or not (lines := first_lines(source)):
        return None
    top, path, name = lines[0], source.path, stem(source.path)
    if re.search(rb"\d:\d\d|\d{5}", top):  # no header, so only the row's shape counts
        top = re.sub(rb"[\d.]+", b"9", re.sub(rb"[A-Za-z][\w.-]*", b"a", top))
    ending = path.rpartition("/")[2].removeprefix(name).lower()
    return top, ending, layouts_by_name(path, name), tuple(partitions(path))


def shape_of(reading: ParseSpec) -> Hashable:
    """Equal for tables that can be parsed as one, and None for those that never can."""
    table = reading.table
    small = table.form == "text" and text_bytes(table.source) <= SMALL_FILE_BYTES
    if not (small and table.first_line) or reading.columns.by_symbol:
        return None
    clock = replace(reading.clock, day=reading.clock.day and "in the name")
    cells = tuple(reading.columns.shared.items()), reading.decimal, reading.scale, reading.signed
    names = table.header, tuple(name for name, _ in table.constants), table.code_page
    return reading.layout, names, cells, reading.codes, clock, bool(reading.symbol)


def can_lead(surveyed: Surveyed) -> bool:
    """Not if the survey took something from the rows that another file may have otherwise."""
    reading, layout = surveyed.reading, BY_NAME[surveyed.reading.layout]
    zones = any(plain_key(name) in NAMES["zone"] for name in reading.table.names)
    return (
        shape_of(reading) is not None and not zones and (layout.scale == 1 or bool(layout.header))
    )


def borrow(leader: Surveyed, source: Source, symbol: str | None) -> Surveyed | None:
    """None if the file's name lacks what the leader's gave."""
    reading, own = leader.reading, partitions(source.path)
    constants = tuple((name, own[name]) for name, _ in reading.table.constants)
    table = replace(reading.table, source=source, constants=constants)
    day = reading.clock.day and day_in(source.path)
    try:
        symbol, doubt = symbol_of(source, symbol) if reading.symbol else (None, "")
    except Fault:
        return None
    if doubt or (reading.clock.day and not day):
        return None
    clock = replace(reading.clock, day=day) if day else reading.clock
    return replace(leader, reading=replace(reading, table=table, symbol=symbol, clock=clock))


def bears_out(plan: ReadPlan, rows: Rows, timetable: Timetable) -> bool:
    """Whether one file's stamps are of the sort that its borrowed plan expects."""
    stamps, step = rows.stamps, plan.stamping.step
    if not len(stamps):
        return False
    if plan.is_ticks:
        return plan.ruled or bool((stamps[:50] % MINUTE).any()) or len(stamps) < 4
    gaps = stamps[1:] - stamps[:-1]
    odd = np.abs(gaps[gaps != step])
    if (odd % step).any() or (len(odd) == len(gaps) > 1 and not (odd == step).any()):
        return False
    span = timetable.span_of(stamps[:1] if plan.ruled else stamps, "end")
    since_open = stamps[: len(span)] - timetable.start[span]
    if since_open[0] > 0 and since_open[0] % step:
        return False
    if plan.ruled:
        return True
    at_open, next_bar, at_close = since_open == 0, since_open == step, stamps == timetable.end[span]
    early = (
        (since_open < -15 * MINUTE)
        & (since_open > -120 * MINUTE)
        & (timetable.first_bar[span] == 0)
    )
    volume: Floats = np.nan_to_num(rows.values.get("volume", np.zeros(len(stamps))))
    first, second = volume[at_open].sum(), volume[next_bar].sum()
    if plan.stamping.stamp == "start":
        return not (at_close.any() and (not at_open.any() or second > 3 * first))
    if plan.stamping.opening_bar:
        return not early.any() and (at_close.any() or not at_open.any())
    return first <= second and (at_close.any() or not at_open.any())
