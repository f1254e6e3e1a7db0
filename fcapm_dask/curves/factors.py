"""The market and the factors as a stock is fitted against them: never holding the stock itself."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.catalog import EQUAL_WEIGHT
from fcapm_dask.curves.cleaning import Curves
from fcapm_dask.settings.fit import PEERS, SECTOR

NO_SECTOR = -1
SUMMING_TASKS = 16  # fixed, so that the order of additions is the same on every scheduler


def named_symbols(*predictors: str) -> list[str]:
    """Of the market and the factors, those that are symbols of the cube."""
    return [name for name in predictors if name not in (EQUAL_WEIGHT, SECTOR, PEERS)]


def common_days(named: Iterable[Curves], days: int) -> Mask:
    """The days that a fit can use: those on which the market and each named factor is usable."""
    return np.all([np.ones(days, bool), *(curves.usable[0] for curves in named)], axis=0)


def summing_tasks(blocks: Sequence[slice]) -> list[Sequence[slice]]:
    """The blocks of stocks that each task adds up."""
    return [blocks[first::SUMMING_TASKS] for first in range(min(SUMMING_TASKS, len(blocks)))]


def added(sums: Iterable[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """By name, over blocks of stocks."""
    total: dict[str, np.ndarray] = {}
    for more in sums:
        total = {name: total.get(name, 0) + values for name, values in more.items()}
    return total


def sector_codes(stocks: Sequence[str], sectors: Mapping[str, str | None], market: str) -> Integers:
    """Each stock's sector as a number, in the order of their names. The market is in none."""
    names = [(stock != market and sectors.get(stock)) or "" for stock in stocks]
    codes = {name: code for code, name in enumerate(sorted(filter(None, set(names))))}
    return np.array([codes.get(name, NO_SECTOR) for name in names], int)


def sector_sums(
    codes: Integers, sectors: int, curves: Floats, usable: Mask
) -> tuple[Floats, Integers]:
    """Each sector's sum of `curves` (stocks, ..., points), and its count of `usable` (stocks, ...).

    The curves are zero where they are not usable. The sums of several blocks of stocks add up.
    """
    member = codes == np.arange(sectors)[:, None]
    return np.tensordot(member, curves, axes=1), member.astype(int) @ usable


def mean_of_the_others(total: Floats, count: Integers, curves: Floats, usable: Mask) -> Floats:
    """For each stock, the mean of a group's other curves, from the whole group's sum and count."""
    return (total - curves) / (count - usable).clip(1)[..., None]


def rest_of_sector(
    sums: tuple[Floats, Integers], codes: Integers, curves: Floats, usable: Mask
) -> Floats:
    """The factor `sector`, from `sector_sums`. It is zero where no other stock is usable."""
    total, count = sums[0][codes], sums[1][codes]
    has_others = count > usable
    has_others[codes == NO_SECTOR] = False
    return np.where(has_others[..., None], mean_of_the_others(total, count, curves, usable), 0)
