"""The simulated firms and their curves.

A stock takes up each move of the market with a beta that drifts through the day, most of it at
once and the rest over the next bars, the more slowly the less liquid it is. That is a functional
CAPM whose surface is a ridge along u = v.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fcapm_dask.array_types import Floats, Integers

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
    own = firms.volatility[:, None, None] * walks(len(firms.symbols))
    return market, market @ responses(firms) + by_sector[firms.sectors] + own
