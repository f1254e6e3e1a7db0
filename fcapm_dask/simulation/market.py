"""The demo's firms and curves, with effects strong enough for a report to prove.

Betas are highest at the open and fall through the day. An illiquid stock takes up as much as 45% of
each move late, so the true surface is a ridge along u = v. On 1 October 2021 the betas of Energy,
Financials and Utilities rise, and those of Information Technology fall. `LEV`, `Independent` and
`Duality` have no effect, and the other characteristics go with size.

`true-beta.npz` has each stock's true surface. A report shows the values of `true-values.npz` unless
the prices have changed, or the fit has another market, longer bars or factors.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.kernels.prices import prices_from_cidr
from fcapm_dask.schedule import Session
from fcapm_dask.settings.operations import SIMULATED_MARKET, SimulationSettings
from fcapm_dask.ticks.calendars import sessions_between

BARS = 78
MARKET_BAR_VOLATILITY = 0.085  # percent
SECTOR_BETAS = {
    "Communication Services": 1.05,
    "Consumer Discretionary": 1.2,
    "Consumer Staples": 0.55,
    "Energy": 1.1,
    "Financials": 1.1,
    "Health Care": 0.75,
    "Industrials": 1.0,
    "Information Technology": 1.35,
    "Materials": 1.0,
    "Real Estate": 0.75,
    "Utilities": 0.45,
}
STOCKS_A_SECTOR = 4  # a small market has fewer sectors, so that each has several stocks

LAST_DAY = "2021-12-31"  # so even the shortest run has the half day after Thanksgiving
BAR_SECONDS = 300
DAYS_AT_ONCE = 20
CHANGE_DAY = "2021-10-01"  # the first with the new betas
CHANGES = {"Energy": 1.35, "Financials": 1.3, "Information Technology": 0.7, "Utilities": 1.6}
MOST_DELAY = 0.45  # beyond a half, a fit would warn of stale prices
LINGERING = 0.75  # the share of what is late that is still to come after each further bar
NOISE = 0.6  # of the plain simulation's


@dataclass(frozen=True)
class Firms:
    """One entry a stock in each array."""

    symbols: list[str]
    sectors: Integers  # positions in SECTOR_BETAS
    beta: Floats
    opening_tilt: Floats  # how much higher beta is at the open
    delay: Floats  # the share of a market move that is left for later bars
    volatility: Floats  # of its own noise, relative to the market's
    gap_rate: Floats  # the share of bars without a trade
    characteristics: dict[str, Any]


def make_firms(stocks: int, rng: np.random.Generator) -> Firms:
    sectors = np.arange(stocks) % min(len(SECTOR_BETAS), max(stocks // STOCKS_A_SECTOR, 1))
    size = rng.standard_normal(stocks)

    def with_size(correlation: float) -> Floats:
        return correlation * size + np.sqrt(1 - correlation**2) * rng.standard_normal(stocks)

    illiquidity = with_size(-0.85)
    # Centres and spreads near those of the paper's summary table.
    characteristics = {
        "lnMC": 10.5 + size,
        "lnP": 4.8 + 0.8 * with_size(0.5),
        "LEV": (0.64 + 0.18 * with_size(0)).clip(0.1, 0.99),
        "VOL": np.exp(-1.9 + 0.5 * with_size(-0.4)),
        "ILLIQ": 6e-11 * np.exp(0.9 * illiquidity),
        "BidAskSpread": -7.8 + 0.3 * illiquidity + 0.1 * with_size(0),
        "Coverage": 2.8 + 0.4 * with_size(0.6),
        "FE": np.exp(-5 + with_size(-0.3)),
        "InstoHold": (0.83 + 0.1 * with_size(-0.3)).clip(0.2, 1),
        "Independent": (0.87 + 0.07 * with_size(0)).clip(0.5, 1),
        "Duality": (rng.random(stocks) < 0.7).astype(int),
    }
    return Firms(
        symbols=[f"SIM{number:0{max(len(str(stocks)), 3)}d}" for number in range(1, stocks + 1)],
        sectors=sectors,
        beta=np.array(list(SECTOR_BETAS.values()))[sectors] * np.exp(0.15 * with_size(0)),
        opening_tilt=0.3 * with_size(-0.3),
        delay=0.4 / (1 + np.exp(1 - illiquidity)),
        volatility=1.3 * np.exp(0.25 * with_size(-0.7)),
        gap_rate=0.02 / (1 + np.exp(1 - 2 * illiquidity)),
        characteristics=characteristics,
    )


def responses(firms: Firms) -> Floats:
    """(stocks, u, v): a stock's expected CIDR is the market's CIDR times this matrix."""
    bars = np.arange(BARS - 1)
    beta = firms.beta[:, None] * (1 + firms.opening_tilt[:, None] * np.exp(-bars / 15))
    elapsed = (bars - bars[:, None] + 1).clip(0)
    to_move = beta[:, :, None] * (1 - firms.delay[:, None, None] ** elapsed)
    return -np.diff(to_move, axis=1, append=0)


def simulate_curves(firms: Firms, days: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """CIDRs of the market (days, points) and of the stocks (stocks, days, points)."""
    time = np.linspace(0, 1, BARS - 1)
    busy = 0.75 + np.exp(-time / 0.1) + 0.4 * np.exp((time - 1) / 0.08)
    scale = MARKET_BAR_VOLATILITY * busy * np.exp(0.25 * rng.standard_normal((days, 1)))

    def walks(count: int) -> Floats:
        return np.cumsum(scale * rng.standard_normal((count, days, BARS - 1)), axis=-1)

    market, by_sector = walks(1)[0], 0.7 * walks(len(SECTOR_BETAS))
    idiosyncratic = firms.volatility[:, None, None] * walks(len(firms.symbols))
    return market, market @ responses(firms) + by_sector[firms.sectors] + idiosyncratic


class PlantedMarket:
    """The same settings always give the same market."""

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
            idiosyncratic = 0.5 * rng.standard_normal(levels.shape)
            nights = np.vstack([night, firms.beta[:, None] * levels * night + idiosyncratic])
            to_open = np.cumsum(nights + curves[..., -1], axis=1) - curves[..., -1]
            prices = prices_from_cidr(curves, close[:, None] * np.exp(to_open / 100))
            close = prices[:, -1, -1]
            yield days, prices
