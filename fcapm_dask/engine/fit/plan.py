"""Turns a fit's settings into the sets of results to compute, and refuses what cannot be done."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Integers
from fcapm_dask.curves.risk_free import yields_on
from fcapm_dask.curves.selection import (
    ALWAYS,
    Membership,
    choose_universe,
    days_between,
    find_symbol,
    within,
)
from fcapm_dask.curves.source import CurveSource, open_source
from fcapm_dask.engine.fit.custom_models import EstimatorSpec
from fcapm_dask.engine.fit.predictors import Predictors
from fcapm_dask.errors import DataError, SettingError, listing
from fcapm_dask.files.packing import fingerprint
from fcapm_dask.locations import absolute, redact
from fcapm_dask.schedule import Period, bounds_of, quarter_of
from fcapm_dask.settings.fields import names_a_file
from fcapm_dask.settings.fit import EQUAL_WEIGHT, PEERS, SECTOR, FitSettings
from fcapm_dask.settings.models import CustomModel, FirmFrame
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Document, Folder
from fcapm_dask.symbols import match_symbols
from fcapm_dask.version import __version__

MAX_BLOCK_STOCKS = 128
USUAL_BLOCK_STOCKS = 32
LEAST_BLOCKS = 32  # larger blocks save time, but must leave so many for the workers to share
MAX_CURVE_CELLS = 3_200_000  # stocks × days × bars of one block
MAX_SURFACE_CELLS = 1_300_000  # stocks × bars × bars
OLD_YIELD_DAYS = 10

_LISTS = "stocks", "exclude"


class SideTables(NamedTuple):
    """Each takes files and the stocks that may be meant. Their libraries load only if needed."""

    sectors: Callable[[Sequence[str], Sequence[str]], Mapping[str, str]]
    members: Callable[[Sequence[str], Sequence[str]], tuple[Membership, list[str]]]  # with notes


@dataclass(frozen=True)
class FitPlan:
    """One set of results."""

    settings: FitSettings  # with symbols as the cube spells them
    period: Period | None
    source: CurveSource
    sectors: Integers
    side_files: Document  # the fingerprints of the files, and the `sectors` and `members` they gave
    notes: list[str]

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
    def templates(self) -> list[EstimatorSpec]:
        return [model.held for model in self.settings.models if isinstance(model, CustomModel)]

    @property
    def record(self) -> Document:
        """What the store keeps about how these results came about."""
        settings = asdict(self.settings)
        del settings["force"]
        for name in ("risk_free", "firms"):
            if isinstance(settings[name], tuple):
                settings[name] = [
                    str(path) if isinstance(path, FirmFrame) else redact(absolute(path))
                    for path in settings[name]
                ]
        if own := self.templates:
            settings["estimators"] = {template.name: template.description for template in own}
        for name in _LISTS:
            settings[name] = settings[name] and [redact(item) for item in settings[name]]
        state = self.source.cube.manifest.cube_state(self.settings.start, self.settings.end)
        return {"settings": settings, "version": __version__, "cube_state": state}

    @property
    def key(self) -> str:
        """The same for as long as fitting again would give the same results."""
        given = self.side_files["sectors"], self.side_files["members"]
        frames = [self.side_files["frames"]] if "frames" in self.side_files else []
        return digest(self.record, self.source.yields.tolist(), *given, *frames)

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


def make_plans(
    cube: Cube, settings: FitSettings, read: SideTables, least: int = 2
) -> list[FitPlan]:
    """A period with fewer than `least` stocks, the market among them, has no plan."""
    if len(cube.stocks) < least:
        raise DataError(f"{cube.root}: it holds only {cube.stocks[0]}; ingest stocks and a market")
    settings = _with_templates(_with_symbols_of(cube, settings))
    paths = {name: getattr(settings, name) for name in ("risk_free", "firms")}
    lists = {"stocks": settings.stocks or (), "exclude": settings.exclude}
    paths |= {name: tuple(filter(names_a_file, items)) for name, items in lists.items()}
    # Taken before the files are read, so that a change in between shows as one.
    prints: Document = {
        name: fingerprint(own) for name, own in paths.items() if isinstance(own, tuple)
    }
    if frames := {str(own): own.held for own in settings.firms if isinstance(own, FirmFrame)}:
        prints["frames"] = frames  # no file could be read again in their place
    sectors = read.sectors(settings.firms, cube.stocks) if settings.firms else {}
    in_files = {name: read.members(paths[name], cube.stocks) for name in _LISTS if paths[name]}
    spells = {name: dict(in_files[name][0] if name in in_files else {}) for name in _LISTS}
    for name in _LISTS:
        spells[name] |= {s: [ALWAYS] for s in lists[name] if s not in paths[name]}
    chosen = spells["stocks"] if settings.stocks else None
    if chosen == {}:
        raise DataError(
            f"{redact(paths['stocks'][0])}: the store has none of its symbols; spell them as "
            "fcapm info does, in a column named symbol"
        )

    days = days_between(cube, settings.start, settings.end)
    dates = np.array(cube.days)[days]
    yields, yield_dates = yields_on(settings.risk_free, dates.astype("M8[D]"))
    periods = np.array([_period_of(day, settings.by) for day in dates.tolist()], object)
    plans, empty = [], []
    for period in dict.fromkeys(periods):
        inside = periods == period
        universe = choose_universe(cube, days[inside], chosen, spells["exclude"], settings.market)
        if len(universe.rows) < least:
            empty.append(str(period))
            continue
        source, notes = open_source(
            cube, days[inside], yields[inside], settings.min_coverage, settings.bar, universe
        )
        notes += [note for _, own in in_files.values() for note in own]
        notes += _old_yields(dates[inside], yield_dates[inside])
        codes = _sector_codes(source.stocks, settings, sectors)
        if SECTOR in settings.factors and (alone := _without_sector(source, settings, codes)):
            notes.append(f"{listing(alone)}: no sector, or no other stock in it, to be a factor.")
        # A stock that was listed later must not make an earlier year stale.
        span = dates[inside][[0, -1]].tolist()
        listed = sorted(set(cube.stocks_between(*span)).intersection(source.stocks))
        side_files = prints | {
            "sectors": {stock: sectors.get(stock) for stock in listed if settings.firms},
            "members": {name: within(own, cube, *span) for name, (own, _) in in_files.items()},
        }
        plans.append(
            FitPlan(_for_period(settings, period), period, source, codes, side_files, notes)
        )
    if not plans:
        raise SettingError(
            f"--stocks and --exclude leave no stock to fit against {settings.market} from "
            f"{dates[0]} to {dates[-1]}; check their symbols and dates"
        )
    if empty:
        plans[-1].notes.append(f"No stock is a member in {listing(empty)}, so nothing was fitted.")
    return plans


def _old_yields(dates: np.ndarray, yield_dates: np.ndarray) -> list[str]:
    old = (dates.astype("M8[D]") - yield_dates).astype(int) > OLD_YIELD_DAYS
    if not old.any():
        return []
    return [
        f"{old.sum()} days take a yield more than {OLD_YIELD_DAYS} days old, the last "
        f"that of {yield_dates[old][-1]}; add a file to --risk-free that has them."
    ]


def _period_of(day: str, by: str | None) -> Period | None:
    return None if by is None else int(day[:4]) if by == "year" else quarter_of(day)


def _for_period(settings: FitSettings, period: Period | None) -> FitSettings:
    if period is None:
        return settings
    first, last = bounds_of(period)
    start, end = max(first, settings.start or first), min(last, settings.end or last)
    return replace(settings, name=f"{settings.name}-{period}", by=None, start=start, end=end)


def _with_templates(settings: FitSettings) -> FitSettings:
    models = [
        CustomModel(model, EstimatorSpec(str(model), model.held))
        if isinstance(model, CustomModel)
        else model
        for model in settings.models
    ]
    return replace(settings, models=tuple(models))


def _with_symbols_of(cube: Cube, settings: FitSettings) -> FitSettings:
    market = find_symbol(cube, "--market", settings.market, EQUAL_WEIGHT)
    factors = [find_symbol(cube, "--factors", name, SECTOR, PEERS) for name in settings.factors]
    if market in factors:
        raise SettingError(f"--factors {market}: that is the market, which every model has already")
    stocks = settings.stocks and _resolved(cube, "--stocks", settings.stocks)
    exclude = _resolved(cube, "--exclude", settings.exclude)
    return replace(settings, market=market, factors=tuple(factors), stocks=stocks, exclude=exclude)


def _resolved(cube: Cube, flag: str, items: Sequence[str]) -> tuple[str, ...]:
    """Symbols as the cube spells them, and files by their whole paths. A symbol beats a file."""
    known = match_symbols([item for item in items if not names_a_file(item)], cube.stocks)
    return tuple(
        known.get(item)
        or (
            absolute(item)
            if names_a_file(item) or os.path.isfile(item)
            else find_symbol(cube, flag, item)
        )
        for item in items
    )


def _sector_codes(stocks: list[str], settings: FitSettings, sectors: Mapping[str, str]) -> Integers:
    if SECTOR not in settings.factors:
        return np.full(len(stocks), -1)
    members = {s: sectors[s] for s in stocks if s in sectors and s != settings.market}
    if not members:
        raise DataError(
            f"{redact(settings.firms[0])}: it gives no stock of the fit a sector, which "
            "--factors sector needs; add a column named sector"
        )
    codes = {sector: code for code, sector in enumerate(sorted(set(members.values())))}
    return np.array([codes[members[stock]] if stock in members else -1 for stock in stocks])


def _without_sector(source: CurveSource, settings: FitSettings, codes: Integers) -> list[str]:
    alone = (codes < 0) | (np.bincount(codes + 1)[codes + 1] == 1)
    return [stock for stock in source.symbols(np.flatnonzero(alone)) if stock != settings.market]
