"""Puts a simulated market in a folder, and keeps it apart from real data."""

import json
import shutil
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np
import polars as pl

from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.errors import DataError
from fcapm_dask.kernels.inference.betas import LAGGED_SECONDS
from fcapm_dask.locations import PathLike, is_url, redact
from fcapm_dask.results.prices import is_simulated, price_checksums
from fcapm_dask.schedule import Session, bar_ends
from fcapm_dask.settings.operations import (
    SIMULATED_ACTIONS,
    SIMULATED_FIRMS,
    SIMULATED_MARKET,
    SIMULATED_NAMES,
    SIMULATED_PREFIX,
    SIMULATED_TICKS,
    SIMULATED_TRUTH,
    SimulationSettings,
)
from fcapm_dask.simulation.history import History
from fcapm_dask.simulation.market import BAR_SECONDS, BARS, CHANGE_DAY, Firms, PlantedMarket
from fcapm_dask.simulation.tape import LATER, MONTHLY, TRUE_BETAS, write_history
from fcapm_dask.store.commits import is_store, latest
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Folder
from fcapm_dask.version import __version__

TICKS_A_BAR = 2
DECIMALS = 4  # of a price
RECORD, TRUE_SURFACES = "simulation.json", "true-beta.npz"
# What each kind of simulation writes.
_OF_DAYS = SIMULATED_TICKS, SIMULATED_FIRMS, TRUE_SURFACES, SIMULATED_TRUTH
_TAPE = SIMULATED_TICKS, SIMULATED_NAMES, SIMULATED_ACTIONS
_LATER_TAPE = tuple(f"{LATER}/{name}" for name in _TAPE)
_OF_YEARS = *_TAPE, SIMULATED_FIRMS, TRUE_BETAS, MONTHLY, *_LATER_TAPE, LATER


def simulate(folder: PathLike, settings: SimulationSettings, store: PathLike) -> None:
    """Write the files unless they are there. A store of an earlier simulation starts afresh."""
    if is_url(folder):
        raise DataError(f"{redact(folder)}: a simulation is written to disk; name a local folder")
    path, root = Path(folder).expanduser(), Folder.at(store)
    cube = Cube(root, latest(root)) if is_store(root) else None
    filled = cube is not None and bool(cube.stocks)
    simulated = [is_simulated(record["name"]) for record in cube.inputs()] if cube else []
    if _holds(path, settings) and (any(simulated) or not filled):
        return
    _require_free(path, settings)
    if filled:
        if not (simulated and all(simulated) and root.is_local):
            raise DataError(
                f"{root}: it holds other data than this simulation's; name a new folder"
            )
        shutil.rmtree(root.url)
    _write_market(path, settings)


def _holds(folder: Path, settings: SimulationSettings) -> bool:
    """Whether the folder has this very simulation, whole."""
    record, truth = folder / RECORD, TRUE_BETAS if settings.years else SIMULATED_TRUTH
    whole = record.is_file() and (folder / truth).is_file()
    return whole and record.read_text() == _record(settings)


def _write_market(folder: Path, settings: SimulationSettings) -> None:
    """Fill the folder with ticks/, the side tables and the true values, replacing earlier ones."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        earlier = _written(folder)
        _begin_record(folder, TRUE_BETAS in earlier)
        for name in earlier:
            _remove(folder / name)
        _begin_record(folder, bool(settings.years))
        if settings.years:
            write_history(folder, History(settings.stocks, settings.years, settings.seed))
        else:
            _write_days(folder, settings)
        (folder / RECORD).write_text(_record(settings))
    except OSError as error:
        raise DataError(
            f"{folder}: cannot write there ({error.strerror}); name another folder"
        ) from None


def _require_free(folder: Path, settings: SimulationSettings) -> None:
    """Refuse a folder in which a user's own files would be overwritten."""
    ours = _written(folder)
    for name in _OF_YEARS if settings.years else _OF_DAYS:
        if name not in ours and (folder / name).exists():
            raise DataError(
                f"{folder / name}: it exists and is no part of a simulation; name a new folder"
            )


def _written(folder: Path) -> tuple[str, ...]:
    """The names that an earlier simulation has taken in the folder."""
    if not (folder / RECORD).is_file():
        return ()
    with suppress(ValueError, AttributeError):
        if json.loads((folder / RECORD).read_text()).get("years"):
            return _OF_YEARS
    return _OF_DAYS


def _begin_record(folder: Path, years: bool) -> None:
    """The files of that kind of simulation are ours, but not whole."""
    (folder / RECORD).write_text(json.dumps({"years": years}))


def _remove(path: Path) -> None:
    """A folder stays if the user has put anything into it."""
    if path.is_dir():
        for file in path.glob(f"{SIMULATED_PREFIX}*"):
            file.unlink()
        with suppress(OSError):
            path.rmdir()
    else:
        path.unlink(missing_ok=True)


def _record(settings: SimulationSettings) -> str:
    return json.dumps(asdict(settings) | {"version": __version__, "change_day": CHANGE_DAY})


def _write_days(folder: Path, settings: SimulationSettings) -> None:
    (folder / SIMULATED_TICKS).mkdir(exist_ok=True)
    market = PlantedMarket(settings)
    firms, rng = market.firms, market.random("ticks")
    table = {"symbol": firms.symbols, "sector": market.sectors, **firms.characteristics}
    pl.DataFrame(table).write_csv(folder / SIMULATED_FIRMS)
    np.savez_compressed(folder / TRUE_SURFACES, stock=firms.symbols, beta=market.surface())
    checksums = []
    for sessions, prices in market.prices():
        traded, path = _traded(firms, sessions, rng), folder / SIMULATED_TICKS
        ticks = _ticks(firms, sessions, prices, traded, rng)
        name = f"{SIMULATED_PREFIX}{sessions[0].day}.csv"
        ticks.write_csv(path / name, datetime_format="%Y-%m-%d %H:%M:%S%.3f")
        checksums.append(price_checksums(np.where(traded, prices.round(DECIMALS), np.nan)))
    _write_truth(folder / SIMULATED_TRUTH, market, np.concatenate(checksums, axis=1))


def _write_truth(path: Path, market: PlantedMarket, checksums: Floats) -> None:
    """What `analysis/truth.py` sets beside a fit's estimates."""
    days, hours = [session.day for session in market.sessions], market.sessions[-1].hours
    np.savez_compressed(
        path,
        stock=market.firms.symbols,
        day=days,
        opening=hours[0][0],
        ends=bar_ends(hours, BAR_SECONDS),
        levels=market.levels(days),
        at_once=market.taken_up(0)[..., 0],
        with_lags=market.taken_up(LAGGED_SECONDS // BAR_SECONDS)[..., 0],
        response=market.response,
        checksums=checksums,
    )


def _traded(firms: Firms, sessions: list[Session], rng: np.random.Generator) -> Mask:
    """(market and stocks, days, bars): the bars that have a trade."""
    gap_rate = np.r_[0, firms.gap_rate][:, None, None]
    traded = rng.random((len(gap_rate), len(sessions), BARS)) >= gap_rate
    traded &= rng.random((*traded.shape[:2], 1)) >= gap_rate  # whole days go missing too
    for number, session in enumerate(sessions):
        traded[:, number, len(bar_ends(session.hours, BAR_SECONDS)) :] = False
    return traded


def _ticks(
    firms: Firms, sessions: list[Session], prices: Floats, traded: Mask, rng: np.random.Generator
) -> pl.DataFrame:
    """A few trades a bar, the last at the bar's price, in New York time and in time order."""
    stock, day, bar = np.nonzero(traded)

    shape = len(stock), TICKS_A_BAR
    opening = np.array(
        [np.datetime64(s.day, "ms") + np.timedelta64(s.hours[0][0], "s") for s in sessions]
    )
    slot = BAR_SECONDS * 1000 // TICKS_A_BAR
    within = np.arange(TICKS_A_BAR) * slot + rng.integers(1, slot, shape)
    bounce = 2e-4 * rng.standard_normal(shape)
    bounce[:, -1] = 0
    symbols = pl.Series([SIMULATED_MARKET, *firms.symbols])
    ticks = {
        "time": ((opening[day] + bar * BAR_SECONDS * 1000)[:, None] + within).ravel(),
        "symbol": symbols.gather(stock.repeat(TICKS_A_BAR)),
        "price": (prices[traded][:, None] * (1 + bounce)).round(DECIMALS).ravel(),
        "size": 100 * rng.geometric(0.05, shape).ravel(),
    }
    return pl.DataFrame(ticks).sort("time", "symbol")
