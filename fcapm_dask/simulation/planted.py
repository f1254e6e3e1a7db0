"""The demo's market: the simulated firms, with effects strong enough for a report to prove.

Betas are highest at the open. An illiquid stock takes up part of each move late. And on one day
the betas of a few sectors change for good.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.prices import prices_from_cidr
from fcapm_dask.schedule import Session
from fcapm_dask.settings.operations import SIMULATED_MARKET, SimulationSettings
from fcapm_dask.simulation.market import BARS, SECTOR_BETAS, make_firms, simulate_curves
from fcapm_dask.ticks.calendars import sessions_between

LAST_DAY = "2021-12-31"  # so even the shortest run has the half day after Thanksgiving
BAR_SECONDS = 300
DAYS_AT_ONCE = 20
CHANGE_DAY = "2021-10-01"  # the first with the new betas
CHANGES = {"Energy": 1.35, "Financials": 1.3, "Information Technology": 0.7, "Utilities": 1.6}
MOST_DELAY = 0.45  # beyond a half, a fit would warn of stale prices
LINGERING = 0.75  # the share of what is late that is still to come after each further bar
NOISE = 0.6  # of the plain simulation's


class PlantedMarket:
    """The same settings always give the same market, so its truth need not be stored."""

    def __init__(self, settings: SimulationSettings) -> None:
        self.settings = settings
        rng = self.random("firms")
        firms = make_firms(settings.stocks, rng)
        illiquidity = np.log(firms.characteristics["ILLIQ"] / 6e-11)
        # As in the paper, an illiquid stock is seldom traded.
        turnover = np.exp(-1.9 - 0.35 * illiquidity + 0.4 * rng.standard_normal(settings.stocks))
        self.firms = replace(
            firms,
            opening_tilt=0.3 + 0.5 * firms.opening_tilt,
            delay=MOST_DELAY * expit(3 * illiquidity),
            volatility=np.sqrt(1.3 * firms.volatility),
            gap_rate=firms.gap_rate / 4,  # a gap pulls the beta below the truth
            characteristics=firms.characteristics | {"VOL": turnover},
        )
        self.symbols = [SIMULATED_MARKET, *firms.symbols]
        self.sectors = np.array(list(SECTOR_BETAS))[firms.sectors]
        self.change = np.array([CHANGES.get(sector, 1.0) for sector in self.sectors])

    def random(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, *purpose.encode()])

    @cached_property
    def sessions(self) -> list[Session]:
        first_year = int(LAST_DAY[:4]) - self.settings.days // 245
        return sessions_between("XNYS", f"{first_year}-01-01", LAST_DAY)[-self.settings.days :]

    def levels(self, days: list[str]) -> Floats:
        """(stocks, days): each day's betas as a multiple of those before the change."""
        return np.where(np.array(days) >= CHANGE_DAY, self.change[:, None], 1.0)

    def taken_up(self, lag: int | np.ndarray) -> Floats:
        """(stocks, u, lags): the answer to a step of the market at u, so many bars later."""
        firms, bars = self.firms, np.arange(BARS - 1)
        beta = firms.beta[:, None] * (1 + firms.opening_tilt[:, None] * np.exp(-bars / 15))
        return beta[..., None] * (1 - firms.delay[:, None, None] * LINGERING**lag)

    @cached_property
    def response(self) -> Floats:
        """(stocks, u, v), before the change."""
        lag = np.arange(BARS - 1) - np.arange(BARS - 1)[:, None]
        return self.taken_up(lag.clip(0)) * (lag >= 0)

    def surface(self) -> Floats:
        """(stocks, u, v): β at the grid's points with the day as [0, 1], a mean over the days."""
        level = self.levels([session.day for session in self.sessions]).mean(axis=1)
        return -np.diff(self.response, axis=1, append=0) * (BARS - 2) * level[:, None, None]

    def prices(self) -> Iterator[tuple[list[Session], Floats]]:
        """A few days at a time, (market and stocks, days, bars), before any gaps."""
        firms, rng = self.firms, self.random("prices")
        unmoved = replace(firms, beta=0 * firms.beta)
        close = np.exp(np.r_[6, firms.characteristics["lnP"]])
        for start in range(0, len(self.sessions), DAYS_AT_ONCE):
            days = self.sessions[start : start + DAYS_AT_ONCE]
            levels = self.levels([session.day for session in days])
            x, noise = simulate_curves(unmoved, len(days), rng)
            y = levels[..., None] * (np.diff(x, prepend=0) @ self.response) + NOISE * noise
            curves = np.concatenate([x[None], y])
            night = 0.5 * rng.standard_normal(len(days))
            own = 0.5 * rng.standard_normal(levels.shape)
            nights = np.vstack([night, firms.beta[:, None] * levels * night + own])
            to_open = np.cumsum(nights + curves[..., -1], axis=1) - curves[..., -1]
            prices = prices_from_cidr(curves, close[:, None] * np.exp(to_open / 100))
            close = prices[:, -1, -1]
            yield days, prices
