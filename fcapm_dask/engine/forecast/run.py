"""Bringing a record of forecasts up to date: a year of days at a time, and then one commit."""

import time
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby

import numpy as np
from xxhash import xxh3_64_hexdigest, xxh3_64_intdigest

from fcapm_dask.array_types import Integers, Mask
from fcapm_dask.catalog import EQUAL_WEIGHT
from fcapm_dask.curves.members import Members, with_labels
from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.curves.selection import Universe
from fcapm_dask.curves.source import CurveSource, open_source
from fcapm_dask.engine.forecast.evenings import Evenings
from fcapm_dask.engine.forecast.sessions import read_sessions
from fcapm_dask.engine.scheduling.runner import Runner, open_runner
from fcapm_dask.errors import DataError, DataWarning, SettingError, listing, plural
from fcapm_dask.locations import PathLike
from fcapm_dask.settings.fields import flag
from fcapm_dask.settings.fit import FitSettings, ForecastSettings
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Document
from fcapm_dask.store.forecasts import ForecastGroup, Span, runs_of, spans_of
from fcapm_dask.store.locks import FORECAST
from fcapm_dask.store.manifest import FORECASTS
from fcapm_dask.store.segments import mixed
from fcapm_dask.store.writer import Writer, writing

_KEPT = "market", "stocks", "exclude", "bar"  # the settings that a record keeps to


@dataclass(frozen=True)
class ForecastSummary:
    name: str
    market: str
    day: str | None  # the last on the record
    days_added: int
    stocks: int  # with a forecast on that day
    skipped: dict[str, str]  # the unsound days that this run met, each with its cause
    corrected: tuple[str, ...]  # the months whose data changed after they were recorded


class BadNight(DataError):
    """The newest day is unsound. The sound days before it are on the record."""

    summary: ForecastSummary


def forecast(store: PathLike, asked: ForecastSettings, compute: ComputeSettings) -> ForecastSummary:
    with writing(store, FORECAST) as writer:
        writer.cube.require_prices()
        securities = SecurityCube(writer.cube)
        entry = writer.manifest.forecasts.get(asked.name)
        members = _members(securities, asked, entry)
        if securities.stocks == [members.market]:
            raise DataError(f"{writer.root}: it holds only {members.market}; ingest stocks too")
        run = _Run(writer, members, None if asked.rebuild else entry)
        corrected = run.corrected_months()
        if days := [n for n, day in enumerate(writer.cube.days) if day > run.evenings.day]:
            with open_runner(compute, writer) as runner:
                for _, year in groupby(days, lambda day: writer.cube.days[day][:4]):
                    run.add(np.array([*year]), runner)
        run.commit(asked.name)
    last = max((span.last for span in run.spans), default=None)
    summary = ForecastSummary(
        asked.name,
        members.market,
        last,
        len(run.added),
        run.evenings.stocks_forecast,
        run.faults,
        corrected,
    )
    notes = [*members.tables.notes, *(_gaps(writer.cube, days) if entry else ())]
    _report(writer, summary, notes if days else [])
    return summary


def _members(store: SecurityCube, asked: ForecastSettings, entry: Document | None) -> Members:
    """A setting that is left out is the record's, in a rebuild too."""
    kept = entry["settings"] if entry else {}
    given = {name: value for name in _KEPT if (value := getattr(asked, name))}
    members = Members(store, FitSettings(**kept | given, from_open=True))
    if entry and not asked.rebuild:
        before = with_labels(store, FitSettings(**kept))
        stored_bar = f"{store.cube.require_prices().bar_seconds // 60}m"
        before = replace(before, bar=before.bar or stored_bar)
        for name in given:
            if (old := getattr(before, name)) != getattr(members.settings, name):
                how = f"with {old if isinstance(old, str) else listing(old)}" if old else "without"
                raise SettingError(
                    f"{flag(name)}: the forecasts {asked.name!r} were made {how}; keep to that, "
                    "choose another --name, or start again with --rebuild"
                )
    return members


class _Run:
    def __init__(self, writer: Writer, members: Members, entry: Document | None) -> None:
        self.writer, self.members, self.store = writer, members, members.store
        self.entry = entry or {"segments": [], "state": None, "skipped": {}, "months": {}}
        self.spans, self.added, self.faults = spans_of(self.entry), list[str](), dict[str, str]()
        # Without a state, as after a repair, all days are gone through and the lacking ones added.
        state = self.entry["state"] and ForecastGroup(writer.root / FORECASTS / self.entry["state"])
        self.evenings = Evenings(self.store, members.market, state)
        self._day_before, self._daily_sums = self.evenings.day, _daily_sums(self.store)

    def add(self, days: Integers, runner: Runner) -> None:
        source, dates = self._source(days), [self.writer.cube.days[day] for day in days]
        market = self.members.market
        row = None if market == EQUAL_WEIGHT else source.stocks.index(market)
        sessions = read_sessions(source, row, runner, f"Forecasting {dates[0][:4]}")
        segment, faults = self.evenings.take(source, sessions, len(source.days) - len(days))
        self.faults |= faults
        for inside in runs_of(~self._is_recorded(segment.days)):
            folder = self.writer.new_group(FORECASTS)
            segment.write(folder, inside, self.store, round(time.time()))
            self.spans.append(Span(folder.name, segment.days[inside][0], segment.days[inside][-1]))
            self.added += segment.days[inside]

    def commit(self, name: str) -> None:
        if (last := self.evenings.day) == self._day_before:
            return
        settings = {key: getattr(self.members.settings, key) for key in _KEPT}
        skipped = self.entry["skipped"] | self.faults
        days = [day for day in sorted(skipped) if day < last and day not in self.added]
        entry = {
            "settings": {k: [*v] if isinstance(v, tuple) else v for k, v in settings.items()},
            "segments": [[*span] for span in self.spans],
            "skipped": {day: skipped[day] for day in days},
            "months": self._months(last),
            "through": last,
        }
        self.evenings.save(state := self.writer.new_group(FORECASTS), {name: entry})
        records, entry["state"] = self.writer.manifest.forecasts, state.name
        rebuilt = "rebuilt " if name in records and not self.entry["segments"] else ""
        change = f"{rebuilt}forecasts {name!r}: {plural(len(self.added), 'day')} to {last}"
        self.writer.commit(change, forecasts=records | {name: entry})

    def corrected_months(self) -> tuple[str, ...]:
        then = self.entry["months"]
        now = self._months(self.entry["through"]) if then else {}
        return tuple(sorted({month for month, _ in then.items() ^ now.items()}))

    def _months(self, last: str) -> dict[str, str]:
        """For each month, a digest of its prices, names and actions up to a day."""
        texts = defaultdict[str, str](str)
        for day, total in self._daily_sums.items():
            if day <= last:
                texts[day[:7]] += f"{day} {total}\n"
        return {month: xxh3_64_hexdigest(text.encode())[:8] for month, text in texts.items()}

    def _source(self, days: Integers) -> CurveSource:
        """With the day before, for its closes, and only the stocks that may have a forecast."""
        cube, settings = self.writer.cube, self.members.settings
        days = np.r_[days[0] - 1, days] if days[0] else days
        listed = self.store.stocks_between(cube.days[days[0]], cube.days[days[-1]])
        universe = self.members.universe(days, {*listed, *self.evenings.stocks})
        if not len(universe.rows):  # then the days are unsound, which takes a stock to find out
            universe = Universe.of(np.zeros(1, int), np.ones((1, len(days)), bool))
        universe = universe.among(self.store.stored_order(universe.rows, days[len(days) // 2]))
        rules = settings.min_coverage, settings.bar, universe, True
        return replace(open_source(self.store, days, np.zeros(len(days)), *rules)[0], causal=True)

    def _is_recorded(self, days: Sequence[str]) -> Mask:
        return np.array([any(s.first <= day <= s.last for s in self.spans) for day in days], bool)


def _daily_sums(store: SecurityCube) -> dict[str, int]:
    """For each day from the cube's first, a checksum of its prices, names and actions."""
    cube, sums = store.cube, defaultdict[str, int](int)
    for key, total in cube.manifest.day_sums.items():
        sums[key[:10]] += int(total, 16)
    # Names count where they join two symbols or part one, so that a new one changes no old month.
    firsts = {run.row: run for run in sorted(chain(*store.runs.values()), reverse=True)}
    for runs in store.runs.values():
        for earlier, run in zip([None, *runs], runs, strict=False):
            if earlier or run != firsts[run.row]:
                link = f"{earlier and cube.stocks[earlier.row]} {cube.stocks[run.row]}"
                sums[cube.days[run.start]] += xxh3_64_intdigest(link.encode(errors="replace"))
    actions = store.actions
    hashes, totals = np.ones(len(actions.days), np.uint64), np.zeros(len(actions.dates), np.uint64)
    for values in (actions.splits, actions.dividends, actions.either_way):
        hashes = mixed(hashes ^ np.nan_to_num(values).view(np.uint64))
    np.add.at(totals, actions.days, hashes)
    for day in np.flatnonzero(totals).tolist():
        sums[actions.dates[day]] += int(totals[day])
    return {day: sums[day] for day in sorted(sums) if day >= cube.days[0]}


def _gaps(cube: Cube, days: Sequence[int]) -> Iterator[str]:
    pairs = ((cube.days[day - 1], cube.sessions[day].previous) for day in days if day)
    after = [stored for stored, previous in pairs if stored != previous]
    if after:
        yield f"The store lacks the session after {listing(after, 3)}, so it has no forecast."


def _report(writer: Writer, summary: ForecastSummary, notes: Sequence[str]) -> None:
    notes, newest = [*notes], writer.cube.days[-1]
    if summary.corrected:
        notes.append(
            f"Prices, names or actions of {listing(summary.corrected)} were corrected after their "
            "forecasts were recorded. The record stays as it is; --rebuild starts it again."
        )
    skipped = summary.skipped.items()
    if passed := [f"{day} ({why})" for day, why in skipped if day < (summary.day or "")]:
        notes.append(f"No forecast is recorded for {listing(passed, 3)}.")
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=4)
    if newest in summary.skipped:
        stands = f"the last forecast is of {summary.day}" if summary.day else "there is none yet"
        error = BadNight(
            f"{writer.root}: no forecast was recorded for {newest}, because "
            f"{summary.skipped[newest]}; {stands}, so ingest that day whole and run this again"
        )
        error.summary = summary
        raise error
