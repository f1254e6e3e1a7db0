"""The path of each sector's beta over the days, and the days on which it changed."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import kolmogorov

from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.inference.betas import largest_change
from fcapm_dask.kernels.inference.chance import CLAIM_LEVEL

LEAST_DAYS = 15  # between two changes, and at either end
COLUMNS = [
    *("sector", "day", "beta_before", "beta_after", "days_before", "days_after"),
    *("p", "p_adjusted", "proven"),
]
_LEAST_HALF = 100  # days
_ROUNDS, _SETTLED = 2000, 1e-9


def sector_paths(fits: Sequence[Fitted], sector_of: pd.Series) -> pd.DataFrame:
    """A row for each day of these fits, with the mean of that day's betas in each sector."""
    tables = [fit.read("daily_beta").to_pandas().T for fit in fits if "daily_beta" in fit]
    if not tables:
        return pd.DataFrame()
    betas = pd.concat(tables).dropna(how="all", axis="columns")
    known = sector_of[sector_of.index.isin(betas.columns)]
    paths = {
        str(sector): _mean_of_the_same_stocks(betas[stocks].to_numpy())
        for sector, stocks in known.groupby(known).groups.items()
    }
    return pd.DataFrame(paths, betas.index.rename("day"))


def _mean_of_the_same_stocks(betas: Floats) -> Floats:
    """Least squares of (days, stocks) on a level for each day and one for each stock.

    A plain mean would jump when a stock is listed, leaves or lacks a day, though no beta changed.
    """
    seen, values = 1.0 * np.isfinite(betas), np.nan_to_num(betas)
    stocks, days = seen.sum(axis=1), seen.sum(axis=0)
    of_days, of_stocks, own = values.sum(axis=1), values.sum(axis=0), np.zeros(len(days))
    for _ in range(_ROUNDS):
        path = (of_days - seen @ own) / stocks.clip(1)
        before, own = own, (of_stocks - path @ seen) / days
        if np.abs(own - before).max() < _SETTLED:
            break
    return np.where(stocks > 0, path, np.nan)


def change_table(paths: pd.DataFrame) -> pd.DataFrame:
    """A row for each proven change, and for the likeliest one of a sector that has none.

    `day` is the first with the new beta. The betas are means up to the neighbouring changes.
    `p_adjusted` allows for the number of sectors, after Bonferroni.
    """
    tested = {name: own.dropna() for name, own in paths.items() if own.count() >= 2 * LEAST_DAYS}
    rows = []
    for sector, path in tested.items():
        betas, level = path.to_numpy(), CLAIM_LEVEL / len(tested)
        found = _changes(betas, level) or [(_best_cut(betas), _p(betas))]
        spells = np.split(betas, [at for at, _ in found])
        for (at, p), (before, after) in zip(found, pairwise(spells), strict=True):
            sides = before.mean(), after.mean(), len(before), len(after)
            rows.append((sector, path.index[at], *sides, p, min(p * len(tested), 1), p < level))
    kinds = {"day": "M8[s]", "p": float, "p_adjusted": float, "proven": bool}
    return pd.DataFrame(rows, columns=COLUMNS).astype(kinds)


def _changes(betas: Floats, level: float) -> list[tuple[int, float]]:
    """Binary segmentation. A cut made among several changes may miss them all, so each is then
    placed again between its neighbours, and dropped if no change is left there."""
    found = list(_cuts(betas, 0, level))
    while found:
        edges = [0, *found, len(betas)]
        for place in range(1, len(edges) - 1):
            edges[place] = edges[place - 1] + _best_cut(betas[edges[place - 1] : edges[place + 1]])
        found = edges[1:-1]
        p = [_p(betas[start:end]) for start, end in zip(edges, edges[2:], strict=False)]
        if max(p) < level:
            return list(zip(found, p, strict=True))
        del found[int(np.argmax(p))]
    return []


def _cuts(betas: Floats, start: int, level: float) -> Iterator[int]:
    # A rise and a fall cancel in the whole, so a long run of days is also searched by halves.
    half = len(betas) // 2
    pieces = [(0, len(betas))] * (half >= LEAST_DAYS)
    pieces += [(first, first + half) for first in (0, half // 2, half)] * (half >= _LEAST_HALF)
    for first, end in pieces:
        if _p(betas[first:end]) < level:
            at = first + _best_cut(betas[first:end])
            yield from _cuts(betas[:at], start, level)
            yield start + at
            yield from _cuts(betas[at:], start + at, level)
            return


def _p(betas: Floats) -> float:
    """The test behind `change_p` in the table of betas."""
    found = largest_change(betas[None], np.ones((1, len(betas))))
    return float(kolmogorov(found["change_statistic"][0]))


def _best_cut(betas: Floats) -> int:
    """Where two means leave the least squared error."""
    before = np.arange(LEAST_DAYS, len(betas) - LEAST_DAYS + 1)
    sums = np.cumsum(betas - betas.mean())[before - 1]
    return int(before[np.argmax(sums**2 / (before * (len(betas) - before)))])


def levels(path: pd.Series, changes: pd.DataFrame) -> pd.Series:
    """On each day of one sector's path, its mean between the proven changes."""
    days = changes.loc[changes["proven"] & (changes["sector"] == path.name), "day"]
    return path.groupby(np.searchsorted(days, path.index, side="right")).transform("mean")
