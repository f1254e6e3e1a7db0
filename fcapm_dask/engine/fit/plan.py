"""Turns a fit's settings into the sets of results to compute, and refuses what cannot be done."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property

import numpy as np

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.catalog import EQUAL_WEIGHT
from fcapm_dask.curves.factors import NO_SECTOR, sector_codes
from fcapm_dask.curves.members import Members
from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.curves.selection import days_between
from fcapm_dask.curves.source import CurveSource, open_source
from fcapm_dask.engine.fit.custom_models import EstimatorSpec
from fcapm_dask.engine.fit.predictors import Predictors
from fcapm_dask.errors import DataError, SettingError, listing, naming
from fcapm_dask.locations import absolute, redact
from fcapm_dask.results.groups import state_of
from fcapm_dask.schedule import Period, bounds_of, period_of
from fcapm_dask.settings.fit import SECTOR, FitSettings
from fcapm_dask.settings.models import CustomModel, NamedFrame
from fcapm_dask.side_tables.kinds import KINDS, Scope, SideTables
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Document, Folder
from fcapm_dask.version import __version__

MAX_BLOCK_STOCKS = 128
USUAL_BLOCK_STOCKS = 32
LEAST_BLOCKS = 32  # larger blocks save time, but must leave so many for the workers to share
MAX_CURVE_CELLS = 3_200_000  # stocks × days × bars of one block
MAX_SURFACE_CELLS = 1_300_000  # stocks × bars × bars
OLD_YIELD_DAYS = 10


@dataclass(frozen=True)
class FitPlan:
    """One set of results."""

    settings: FitSettings  # with each stock under its label
    period: Period | None
    source: CurveSource
    sectors: Integers
    side_tables: SideTables = field(default_factory=lambda: SideTables({}, {}, {}))
    extracts: Document = field(default_factory=dict)  # what those say of its stocks and days
    notes: list[str] = field(default_factory=list)
    unlisted: list[str] = field(default_factory=list)  # no part of the source, but of the results

    def listed_only(self) -> "FitPlan":
        """Without the stocks of which the store's index shows that they have no price then."""
        source, days = self.source, self.source.cube.days
        alive = source.securities.stocks_between(days[source.days[0]], days[source.days[-1]])
        stocks, kept = np.array(source.stocks, object), {*alive, self.settings.market}
        listed = np.array([stock in kept for stock in stocks])
        if listed.all() or not listed.any():
            return self
        source = replace(source, universe=source.universe.among(listed))
        unlisted = stocks[~listed].tolist()
        return replace(self, source=source, sectors=self.sectors[listed], unlisted=unlisted)

    @property
    def block_size(self) -> int:
        """A power of two, so that blocks line up with the cube's chunks."""
        days, bars = len(self.source.days), len(self.source.bars)
        wanted = USUAL_BLOCK_STOCKS
        if not (self.settings.bands or len(self.settings.factors) > 2):  # they take much memory
            wanted = max(wanted, len(self.source.universe.rows) // LEAST_BLOCKS)
        most = min(
            wanted, MAX_BLOCK_STOCKS, MAX_CURVE_CELLS // (days * bars), MAX_SURFACE_CELLS // bars**2
        )
        return 1 << max(most, 1).bit_length() - 1

    @property
    def block_sizes(self) -> list[int]:
        """That size, and the smaller ones for workers with little memory."""
        return [self.block_size >> halvings for halvings in range(self.block_size.bit_length())]

    @property
    def estimators(self) -> list[EstimatorSpec]:
        return [model.payload for model in self.settings.models if isinstance(model, CustomModel)]

    @property
    def record(self) -> Document:
        """What the store keeps about how these results came about."""
        settings = asdict(self.settings)
        del settings["force"]
        for name, kind in KINDS.items():
            if paths := kind.paths(settings[name]):
                settings[name] = [_recorded(item, item in paths) for item in settings[name]]
            elif isinstance(settings[name], tuple):
                settings[name] = [*settings[name]]
        if specs := self.estimators:
            settings["estimators"] = {spec.name: spec.description for spec in specs}
        return {"settings": settings, "version": __version__, **self._state}

    @cached_property
    def _state(self) -> Document:
        return state_of(self.source.securities, vars(self.settings))

    @property
    def key(self) -> str:
        """The same for as long as fitting again would give the same results."""
        return digest(self.record, self.source.yields.tolist(), *self.extracts.values())

    def predictors(self, folder: Folder) -> Predictors:
        settings = self.settings
        named = settings.market != EQUAL_WEIGHT
        market = self.source.stocks.index(settings.market) if named else None
        return Predictors(
            self.source,
            folder,
            market,
            settings.factors,
            self.sectors,
            settings.fill,
            settings.window,
            self.block_size,
        )


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def _recorded(item: str, is_file: bool) -> str:
    return redact(absolute(item)) if is_file and not isinstance(item, NamedFrame) else str(item)


def with_first_day(cube: Cube, settings: FitSettings) -> FitSettings:
    """`last` sets the start and leaves the end open, so only changes from that day on count."""
    days = days_between(cube, settings.start, settings.end)
    if not settings.last or len(days) < settings.last:
        return settings
    return replace(settings, start=cube.days[days[-settings.last]])


def make_plans(cube: Cube, settings: FitSettings, least: int = 2) -> list[FitPlan]:
    """A period with fewer than `least` stocks, the market among them, has no plan."""
    securities = SecurityCube(cube)
    if len(stocks := securities.stocks) < least:
        raise DataError(f"{cube.root}: it holds only {stocks[0]}; ingest stocks and a market")
    if settings.from_open and not cube.has("open"):
        raise DataError(
            f"{cube.root}: it holds no opens, which --from-open needs; ingest ticks, or bars with "
            "a column named open, and add --force for files that the store has already"
        )
    members = Members(securities, _with_copies(with_first_day(cube, settings)))
    settings, tables = members.settings, members.tables
    days = days_between(cube, settings.start, settings.end)
    dates = np.array(cube.days)[days]
    periods = np.array(
        [settings.by and period_of(day, settings.by) for day in dates.tolist()], object
    )

    plans, empty = [], []
    for period in dict.fromkeys(periods):
        inside = periods == period
        sessions = dates[inside].tolist()
        yields, old_yields = _yields(tables, settings, sessions)
        universe = members.universe(days[inside])
        if len(universe.rows) < least:
            empty.append(str(period))
            continue
        source, notes = open_source(
            securities,
            days[inside],
            yields,
            settings.min_coverage,
            settings.bar,
            universe,
            settings.from_open,
        )
        listed = securities.stocks_between(sessions[0], sessions[-1])
        scope = Scope(source.stocks, sessions, listed)
        codes, without_sector = _sectors(source, settings, tables)
        notes += [*tables.notes, *old_yields, *without_sector, *members.doubtful_splits(source)]
        dated = _for_period(settings, period)
        plans.append(FitPlan(dated, period, source, codes, tables, tables.extracts(scope), notes))
    if not plans:
        raise SettingError(
            f"--stocks and --exclude leave no stock to fit against {settings.market} from "
            f"{dates[0]} to {dates[-1]}; check their symbols and dates"
        )
    if len(days) < (settings.last or 0):
        plans[-1].notes.append(f"--last {settings.last}: there are only {len(days)} sessions.")
    if empty:
        plans[-1].notes.append(f"No stock is a member in {listing(empty)}, so nothing was fitted.")
    return plans


def _yields(tables: SideTables, settings: FitSettings, days: list[str]) -> tuple[Floats, list[str]]:
    """Each day's, and a note on those that are old."""
    if not isinstance(settings.risk_free, tuple):
        return np.full(len(days), settings.risk_free), []
    yields, dates = tables.content("risk_free").on(days)
    old = (np.array(days, "M8[D]") - dates).astype(int) > OLD_YIELD_DAYS
    if not old.any():
        return yields, []
    return yields, [
        f"{old.sum()} days take a yield more than {OLD_YIELD_DAYS} days old, the last "
        f"that of {dates[old][-1]}; add a file to --risk-free that has them."
    ]


def _sectors(
    source: CurveSource, settings: FitSettings, tables: SideTables
) -> tuple[Integers, list[str]]:
    """The stocks' codes for the factor `sector`, and a note on those that it cannot serve."""
    if SECTOR not in settings.factors:
        return np.full(len(source.stocks), NO_SECTOR), []
    from fcapm_dask.side_tables.firms import latest_sectors

    codes = sector_codes(source.stocks, latest_sectors(tables.content("firms")), settings.market)
    if (codes == NO_SECTOR).all():
        raise DataError(
            f"{redact(settings.firms[0])}: it gives no stock of the fit a sector, which "
            "--factors sector needs; add a column named sector"
        )
    single = (codes == NO_SECTOR) | (np.bincount(codes + 1)[codes + 1] == 1)
    stocks = [stock for stock in source.symbols(np.flatnonzero(single)) if stock != settings.market]
    note = naming("", stocks, ": no sector, or no other stock in it, to be a factor.")
    return codes, [note] if stocks else []


def _for_period(settings: FitSettings, period: Period | None) -> FitSettings:
    if period is None:
        return settings
    first, last = bounds_of(period)
    start, end = max(first, settings.start or first), min(last, settings.end or last)
    name = f"{settings.name}-{period}"
    return replace(settings, name=name, by=None, last=None, start=start, end=end)


def _with_copies(settings: FitSettings) -> FitSettings:
    """With copies of the user's estimators and frames, which later changes do not touch."""
    models = [
        CustomModel(model, EstimatorSpec(str(model), model.payload))
        if isinstance(model, CustomModel)
        else model
        for model in settings.models
    ]
    firms = list(settings.firms)
    for place, table in enumerate(firms):
        if isinstance(table, NamedFrame):
            from fcapm_dask.side_tables.firms import packed

            firms[place] = packed(table)
    return replace(settings, models=tuple(models), firms=tuple(firms))
