"""Simulated stores of any size, written straight from arrays."""

import shutil
from pathlib import Path

import numpy as np

from fcapm_dask.kernels.prices import cidr, prices_from_cidr
from fcapm_dask.simulation.market import make_firms, simulate_curves
from fcapm_dask.store.cube import Cube
from fcapm_dask.ticks.calendars import sessions_between
from tests.stores import add_prices

LAST_DAY = "2021-12-31"
MOST_DAYS_MISSED = 25


def write_store(path: Path, stocks: int, days: int, ragged: bool = False) -> None:
    """`days` full sessions, a segment a year. If ragged, every third stock misses its own days."""
    shutil.rmtree(path, ignore_errors=True)
    rng = np.random.default_rng(0)
    firms = make_firms(stocks, rng)
    full = [s for s in sessions_between("XNYS", "2000-01-01", LAST_DAY) if s.full_length][-days:]
    for year in sorted({session.day[:4] for session in full}):
        sessions = [session for session in full if session.day[:4] == year]
        x, y = simulate_curves(firms, len(sessions), rng)
        prices = prices_from_cidr(np.concatenate([x[None], y]), 100.0).round(3)
        for stock in range(1, stocks + 1, 3) if ragged else ():
            prices[stock, rng.choice(days, rng.integers(MOST_DAYS_MISSED) + 1, False)] = np.nan
        add_prices(path, ["MKT", *firms.symbols], prices, sessions)


def write_curves(path: Path, store: Path) -> None:
    """The same curves for scikit-fda."""
    curves = cidr(Cube.open(store).read("price"))
    np.savez(path, x=curves[0], y=curves[1:])


def write_next_day(path: Path, store: Path) -> None:
    """A tick a bar for every stock, on the first session after the store's last."""
    import polars as pl

    rng, symbols = np.random.default_rng(1), Cube.open(store).stocks
    stock, bar = np.indices((len(symbols), 78)).reshape(2, -1)
    time = (
        np.datetime64("2022-01-03T09:30", "ms") + 300_000 * bar + rng.integers(1, 299_999, len(bar))
    )
    price = (100 * np.exp(0.01 * rng.standard_normal(len(bar)))).round(3)
    pl.DataFrame({"time": time, "symbol": np.array(symbols)[stock], "price": price}).write_csv(path)


def write_firms(path: Path, store: Path) -> None:
    """Eleven sectors and ten of the paper's characteristics, at random. Prices give the last."""
    import pandas as pd

    rng, symbols = np.random.default_rng(2), Cube.open(store).stocks
    names = "lnMC", "LEV", "VOL", "ILLIQ", "Coverage", "FE", "InstoHold", "Independent"
    table = pd.DataFrame({name: rng.random(len(symbols)) for name in names}, symbols)
    table["BidAskSpread"] = -5 - rng.random(len(symbols))
    table["Duality"] = rng.integers(2, size=len(symbols))
    table["sector"] = rng.choice([f"Sector {letter}" for letter in "ABCDEFGHIJK"], len(symbols))
    table.to_csv(path, index_label="symbol")


def write_market(path: Path, stocks: int, days: int) -> None:
    """A whole market: half the stocks are too thin, and a third of the rest miss days of their own.

    Those miss up to half the days, at random as stocks near the limit of coverage do, or before
    their listing. Beyond their sectors, stocks move together in groups of eight.
    """
    shutil.rmtree(path, ignore_errors=True)
    rng = np.random.default_rng(0)
    firms = make_firms(stocks, rng)
    sessions = [s for s in sessions_between("XNYS", "2000-01-01", LAST_DAY) if s.full_length][
        -days:
    ]
    x, y = simulate_curves(firms, days, rng)
    groups = np.cumsum(0.07 * rng.standard_normal((stocks // 8 + 1, *x.shape)), axis=-1)
    y += groups[rng.permutation(stocks) // 8]
    prices = prices_from_cidr(np.concatenate([x[None], y]), 100.0).round(3)
    for own, kind in zip(prices[1:], rng.random(stocks), strict=True):
        missed = rng.integers(days // 2) + 1
        if kind < 1 / 2:
            own[rng.random(own.shape) > rng.uniform(0.02, 0.7)] = np.nan
        elif kind < 2 / 3:
            own[rng.choice(days, missed, False) if kind < 0.65 else slice(missed), ::2] = np.nan
    add_prices(path, ["MKT", *firms.symbols], prices, sessions)
