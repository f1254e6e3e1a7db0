"""Simulated markets with what makes real ones hard for tests, and with known betas.

Bar returns follow Student's t with four degrees of freedom. Volatility is higher at the day's ends,
has a persistent level that all stocks share, and a further one for each stock's day. A third of
what the market leaves unexplained is the sector's.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.side_tables.characteristics import DEFINITIONS

SECTORS, POINTS = 11, 25
OPENING, BAR = 34_200, 900  # seconds
ENDS = [OPENING + BAR * (bar + 1) for bar in range(POINTS + 1)]
FREEDOM, PERSISTENCE, VOLATILITY_OF_VOLATILITY = 4, 0.95, 0.35
SECTOR_SHARE_OF_PLACEBO = 0.1


@dataclass(frozen=True)
class Market:
    """Bar returns in percent."""

    x: Floats  # (days, points)
    noise: Floats  # (stocks, days, points)
    beta: Floats  # (stocks,)
    sector: Integers
    scale: Floats  # (days, points) the market's volatility

    @property
    def y(self) -> Floats:
        return self.beta[:, None, None] * self.x + self.noise

    @property
    def symbols(self) -> pd.Index:
        return pd.Index([f"S{number:04d}" for number in range(len(self.beta))], name="stock")

    @property
    def sectors(self) -> pd.Series:
        return pd.Series([f"Sector {code}" for code in self.sector], self.symbols)


def shocks(random: np.random.Generator, *shape: int) -> Floats:
    return random.standard_t(FREEDOM, shape) * np.sqrt(1 - 2 / FREEDOM)


def simulate(random: np.random.Generator, stocks: int, days: int) -> Market:
    """Each stock has one beta. Betas and volatilities have nothing to do with the sectors."""
    level = random.standard_normal(days)
    for day in range(1, days):
        level[day] = PERSISTENCE * level[day - 1] + np.sqrt(1 - PERSISTENCE**2) * level[day]
    time = np.linspace(0, 1, POINTS)
    busy = 0.75 + np.exp(-time / 0.1) + 0.4 * np.exp((time - 1) / 0.08)
    scale = 0.13 * busy * np.exp(VOLATILITY_OF_VOLATILITY * level)[:, None]
    sector = np.arange(stocks) % SECTORS

    def noise(count: int) -> Floats:
        own_days = np.exp(0.3 * random.standard_normal((count, days, 1)))
        return scale * own_days * shocks(random, count, days, POINTS)

    size = np.exp(0.3 * random.standard_normal((stocks, 1, 1)))
    unexplained = size * (noise(SECTORS)[sector] + np.sqrt(2) * noise(stocks))
    beta = np.exp(0.3 * random.standard_normal(stocks))
    return Market(scale * shocks(random, days, POINTS), unexplained, beta, sector, scale)


def placebos(random: np.random.Generator, market: Market) -> pd.DataFrame:
    """Meaningless values under the paper's eleven names, a tenth of whose variance is sectors'."""
    shape = len(market.sector), len(DEFINITIONS)
    values = np.sqrt(SECTOR_SHARE_OF_PLACEBO) * random.standard_normal((SECTORS, shape[1]))
    values = values[market.sector] + np.sqrt(1 - SECTOR_SHARE_OF_PLACEBO) * random.normal(
        size=shape
    )
    table = pd.DataFrame(values, market.symbols, list(DEFINITIONS))
    return table.assign(Duality=1.0 * (table["Duality"] > -0.5))
