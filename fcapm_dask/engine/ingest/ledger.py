"""Which files a store has already: by their content, their settings and how they were parsed.

A store keeps each file's fingerprint as `content-parsing-call`, or `content-parsing-call-tag`:

    content  the hash of its bytes, from `files.sources.identify`
    parsing  the hash of `_PARSING`, filled in with how its cells were understood
    call     the hash of `_CALL`, filled in with its path and the ingest's settings
    tag      the hash of `_TAG`, filled in with an object store's own hash of the file

The last three are XXH3-64 of UTF-8 text. The three templates are a stored format: if one byte of
them changes, every known file looks new. They only look like the `repr` of classes. The values in
them are strings, integers, booleans, None, and tuples and dicts of those, as Python literals.
So the names of roles and layouts, and the order in which `find_columns` lists roles, count too.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import fields
from typing import NamedTuple

import xxhash

from fcapm_dask.engine.ingest.stats import WEEKDAYS_KEPT
from fcapm_dask.files.sources import Source
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.store.cube import InputRecord
from fcapm_dask.ticks.detect.plan import ReadPlan
from fcapm_dask.ticks.placing import BEYOND_CALENDAR
from fcapm_dask.ticks.stamps.parsing import FINER

_PARSING = (
    "(({layout!r}, Columns(shared={shared!r}, by_symbol={by_symbol!r}, closes={closes!r}), "
    "Clock(zone={zone!r}, order={order!r}, time_unit={time_unit!r}, day={day!r}), "
    "{symbol!r}, {decimal!r}, {constants!r}, {stamp!r}), {price!r})"
)
_PARSING_WITHOUT_ROWS = "(None, {price!r})"
_CALL = "({path!r}, (None, None, {settings}, False){later})"
_TAG = "({tag!r},)"

# Any setting in neither list enters a call only where it differs from its default.
_CALL_SETTINGS = ("tz", "stamp", "columns", "symbol", "price", "date_order", "decimal")
_UNHASHED_SETTINGS = (
    "calendar",
    "bar",
    "close",
    "names",
    "actions",
    "skip_bad_files",
    "force",
    "check",
)


class Fingerprint(NamedTuple):
    content: str
    parsing: str = ""
    call: str = ""
    tag: str = ""

    @classmethod
    def parse(cls, stored: str) -> "Fingerprint":
        """Parts that a later release adds are ignored."""
        return cls(*stored.split("-")[:4])

    def __str__(self) -> str:
        return "-".join(part for part in (self.content, self.parsing, self.call, self.tag) if part)


class IngestLedger:
    def __init__(
        self, settings: IngestSettings, records: Sequence[InputRecord], calendar_ends: bool = False
    ) -> None:
        self._force, self._price = settings.force or settings.check, settings.price
        self._settings = _settings_text(settings)
        self._latest: dict[str, Fingerprint] = {}  # by the file's name
        self._calls: set[tuple[str, str]] = set()  # with the content
        self._parsings: dict[tuple[str, str | None], set[str]] = defaultdict(set)
        self._cut_short: set[str] = set()  # the contents of files that lost their last days
        for record in records:
            stored = self._latest[record["name"]] = Fingerprint.parse(record["fingerprint"])
            # Earlier releases dropped the rows past the calendar's end.
            lost_rows = calendar_ends and BEYOND_CALENDAR in record["dropped"]
            if lost_rows and WEEKDAYS_KEPT not in record:
                self._cut_short.add(stored.content)
            else:
                self._cut_short.discard(stored.content)
            self._calls.add((stored.content, stored.call))
            self._parsings[stored.content, record["detected"].get("symbol")].add(stored.parsing)

    def has_same_tag(self, source: Source) -> bool:
        """An object store's listing shows that a file is unchanged, so it need not be fetched."""
        latest = self._latest.get(source.name)
        if self._force or not (source.tag and latest) or latest.content in self._cut_short:
            return False
        return (latest.call, latest.tag) == (self._call_hash(source), _tag_hash(source))

    def already_ingested(self, source: Source) -> bool:
        """The same content, at the same path and with the same settings, so it need not be read."""
        known = bool(self._calls) and (source.content, self._call_hash(source)) in self._calls
        return known and not self._must_read_again(source)

    def fingerprint(self, source: Source, plan: ReadPlan | None) -> Fingerprint:
        parsing = _hash(_parsing_text(plan, self._price))
        return Fingerprint(source.content, parsing, self._call_hash(source), _tag_hash(source))

    def earlier_parsings(self, source: Source, plan: ReadPlan | None) -> set[str]:
        """How the same content was parsed for the same symbol before, under any path."""
        if self._must_read_again(source):
            return set()
        return self._parsings.get((source.content, plan.spec.symbol if plan else None), set())

    def _must_read_again(self, source: Source) -> bool:
        """If asked to, if it was cut short, or if it changed, be it back to an earlier version."""
        latest = self._latest.get(source.name) if source.frame is None else None
        changed = latest is not None and latest.content != source.content
        return self._force or changed or source.content in self._cut_short

    def _call_hash(self, source: Source) -> str:
        return _hash(_CALL.format(path=source.path, **self._settings))


def _settings_text(settings: IngestSettings) -> dict[str, str]:
    """The fields `settings` and `later` of `_CALL`."""
    later = sorted(
        field.name
        for field in fields(settings)
        if field.name not in (*_CALL_SETTINGS, *_UNHASHED_SETTINGS)
        and getattr(settings, field.name) != field.default
    )
    return {
        "settings": ", ".join(repr(getattr(settings, name)) for name in _CALL_SETTINGS),
        "later": "".join(f", {name}={getattr(settings, name)!r}" for name in later),
    }


def _parsing_text(plan: ReadPlan | None, price: str) -> str:
    if plan is None:
        return _PARSING_WITHOUT_ROWS.format(price=price)
    spec = plan.spec
    return _PARSING.format(
        layout=spec.layout,
        shared={role: index for role, index in spec.columns.shared.items() if role != FINER},
        by_symbol=spec.columns.by_symbol,
        closes=spec.columns.closes,
        zone=spec.clock.zone,
        order=spec.clock.order,
        time_unit="local Unix" if spec.clock.local_unix else spec.clock.time_unit,
        day=spec.clock.day,
        symbol=spec.symbol,
        decimal=spec.decimal,
        constants=spec.table.constants,
        stamp=plan.stamping.stamp,
        price=price,
    )


def _tag_hash(source: Source) -> str:
    return _hash(_TAG.format(tag=source.tag)) if source.tag else ""


def _hash(text: str) -> str:
    return xxhash.xxh3_64_hexdigest(text.encode(errors="replace"))
