"""How one file is to be read. Small files that look alike take the plan of a few samples."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.files.batches import SMALL_FILE_BYTES, first_lines, text_bytes
from fcapm_dask.files.sources import Source, partitions, stem
from fcapm_dask.files.values import ORDERS
from fcapm_dask.ticks.detect import terms
from fcapm_dask.ticks.detect.bar_edges import Activity, count_votes
from fcapm_dask.ticks.detect.hourly import ShortBars, alignments_of
from fcapm_dask.ticks.layouts.names import NAMES, plain_key
from fcapm_dask.ticks.layouts.vendors import BY_NAME, PLAIN, layouts_by_name
from fcapm_dask.ticks.placing import Placed, place
from fcapm_dask.ticks.rows import VALUE_ROLES, ParseSpec, PriceRows
from fcapm_dask.ticks.stamps.clock import HOUR, MINUTE, Stamping, length
from fcapm_dask.ticks.timetable import Exchange, Timetable


@dataclass(frozen=True)
class ReadPlan:
    spec: ParseSpec
    stamping: Stamping
    warnings: tuple[str, ...] = field(default=(), compare=False)  # besides the stamping's
    inferred: bool = False  # from sample files, so its rows must prove to be like theirs
    stamp_is_fixed: bool = False  # by the user or the vendor, whatever the rows look like
    settled_by_others: bool = False
    totals: bool = False  # the volume is the day's running total
    sampled: bool = False  # rows that are read as ticks are prices at whole minutes, not trades

    @property
    def is_ticks(self) -> bool:
        return self.stamping.stamp == "tick"

    def place(self, rows: PriceRows, exchange: Exchange) -> Placed:
        """The rows that lie within a session."""
        return place(rows, exchange.timetable(rows.stamps), self.stamping)[0]

    def describe(self) -> dict[str, str]:
        """What a store records as detected."""
        spec = self.spec
        columns, clock, names = spec.columns, spec.clock, spec.table.names
        roles = ("date", "time", "symbol", *VALUE_ROLES)
        used = {role: names[columns.shared[role]] for role in roles if role in columns.shared}
        if columns.volumes:
            used["volume"] = " + ".join(names[index] for index in columns.volumes)
        wide = columns.by_symbol and spec.layout == PLAIN.name
        detected = {
            "layout": terms.WIDE_LAYOUT if wide else spec.layout,
            "format": spec.table.description,
            "rows": str(self._row_kind()),
            "columns": terms.columns_term(used),
            "open": self._open_column(),
            "codes": ", ".join(names[index] for index in dict(spec.codes)),
            "zone": clock.zone if clock.naive else terms.ZONE_IN_STAMPS,
            "symbol": spec.symbol,
            "date": terms.DATE_IN_NAME if clock.day else None,
            "dates": ORDERS.get(clock.order or ""),
            "decimal": "comma" if spec.decimal == "comma" else None,
            "scale": f"prices divided by {spec.scale:,.0f}" if spec.scale != 1 else None,
            "signs": terms.SIGNS_IGNORED if spec.signed else None,
            "volume": terms.RUNNING_TOTAL if self.totals else None,
            "doubt": terms.SETTLED_BY_OTHERS if self.settled_by_others else None,
        }
        return {key: term for key, term in detected.items() if term}

    def _open_column(self) -> str | None:
        spec = self.spec
        if self.is_ticks or spec.columns.by_symbol:
            return None
        return ", ".join(spec.table.names[i] for (i,) in spec.opens.values() if i is not None)

    def _row_kind(self) -> terms.RowKind:
        columns, stamping = self.spec.columns, self.stamping
        prices = terms.TRADES
        if columns.has("bid"):
            prices = terms.TRADES_AND_QUOTES if columns.has("price") else terms.QUOTES
        if self.is_ticks:
            return terms.RowKind(prices)
        return terms.RowKind(prices, length(stamping.step), stamping.stamp, stamping.why)


def lookalike_key(source: Source) -> Hashable:
    """All that sniffing would go by in a small file's name and first line; None for other files."""
    if source.sheet or text_bytes(source) > SMALL_FILE_BYTES or not (lines := first_lines(source)):
        return None
    top, path, name = lines[0], source.path, stem(source.path)
    if re.search(rb"\d:\d\d|\d{5}", top):  # no header, so only the row's shape counts
        top = re.sub(rb"[\d.]+", b"9", re.sub(rb"[A-Za-z][\w.-]*", b"a", top))
    ending = path.rpartition("/")[2].removeprefix(name).lower()
    return top, ending, layouts_by_name(path), tuple(partitions(path))


def join_key(spec: ParseSpec) -> Hashable:
    """Equal for tables that can be parsed as one, and None for those that never can."""
    table = spec.table
    small = table.form == "text" and text_bytes(table.source) <= SMALL_FILE_BYTES
    if not (small and table.joinable) or spec.columns.by_symbol:
        return None
    clock = replace(spec.clock, day=spec.clock.day and "in the name")
    cells = tuple(spec.columns.shared.items()), spec.decimal, spec.scale, spec.signed
    names = table.header, tuple(name for name, _ in table.constants), table.code_page
    return spec.layout, names, cells, spec.columns.volumes, spec.codes, clock, bool(spec.symbol)


def can_be_sample(spec: ParseSpec) -> bool:
    """Not if sniffing took something from the rows that another file may have otherwise."""
    layout = BY_NAME[spec.layout]
    zones = any(plain_key(name) in NAMES["zone"] for name in spec.table.names)
    return join_key(spec) is not None and not zones and (layout.scale == 1 or bool(layout.header))


def is_consistent(plan: ReadPlan, rows: PriceRows, timetable: Timetable) -> bool:
    """Whether one file's stamps are of the sort that its inferred plan expects."""
    stamps, step = rows.stamps, plan.stamping.step
    if not len(stamps):
        return False
    if plan.is_ticks:
        return plan.stamp_is_fixed or bool((stamps[:50] % MINUTE).any()) or len(stamps) < 4
    if step == HOUR:
        return _are_such_hours(plan, rows, timetable)
    gaps = stamps[1:] - stamps[:-1]
    odd = np.abs(gaps[gaps != step])
    if (odd % step).any() or (len(odd) == len(gaps) > 1 and not (odd == step).any()):
        return False
    span = timetable.span_of(stamps[:1] if plan.stamp_is_fixed else stamps, "end")
    since_open = stamps[: len(span)] - timetable.start[span]
    if since_open[0] > 0 and since_open[0] % step:
        return False
    if plan.stamp_is_fixed:
        return True
    at_open, next_bar, at_close = since_open == 0, since_open == step, stamps == timetable.end[span]
    mornings = since_open[timetable.first_bar[span] == 0]
    early = (mornings < -15 * MINUTE) & (mornings > -120 * MINUTE)
    volume: Floats = np.nan_to_num(rows.values.get("volume", np.zeros(len(stamps))))
    first, second = volume[at_open].sum(), volume[next_bar].sum()
    if plan.stamping.stamp == "start":
        return not (at_close.any() and (not at_open.any() or second > 3 * first))
    if plan.stamping.opening_bar:
        return not early.any() and (at_close.any() or not at_open.any())
    return first <= second and (at_close.any() or not at_open.any())


def _are_such_hours(plan: ReadPlan, rows: PriceRows, timetable: Timetable) -> bool:
    activity, stamping, alignment = Activity.of(rows), plan.stamping, timetable.grid.alignment
    stamps = activity.stamps
    if alignment not in alignments_of(stamps, HOUR, timetable):
        return False
    short = ShortBars.of(stamps, alignment, timetable)
    stamp = count_votes(activity, HOUR, timetable, short).verdict
    return (
        (short.overhang(stamping.stamp), short.before_open, short.after_close)
        == (stamping.overhangs, stamping.early_trades, False)
        and (plan.stamp_is_fixed or stamp in (None, stamping.stamp))
        and (len(stamps) < 12 or HOUR in np.diff(stamps))
    )
