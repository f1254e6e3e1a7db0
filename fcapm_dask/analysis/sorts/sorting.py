"""One characteristic's deciles, and the tests of its top decile against its bottom one."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from fcapm_dask.array_types import Floats, Integers, Mask

DECILES = 10


def is_binary(values: Floats) -> bool:
    return len(values) > 0 and bool(np.isin(values, (0, 1)).all())


def high_and_low(values: Floats) -> tuple[Mask, Mask]:
    """Masks of the two groups. Ties at a percentile are inside, and NaN is in neither."""
    known = values[np.isfinite(values)]
    bottom, top = (0, 1) if is_binary(known) or not len(known) else np.quantile(known, (0.1, 0.9))
    return values >= top, values <= bottom


class _Groups(NamedTuple):
    """Of the stocks that have both the characteristic and the score."""

    high: Mask
    low: Mask
    decile: Integers  # from 0
    sector: Integers  # of those that share a sector with another, and -1 for the rest
    high_within: Mask
    low_within: Mask


class Sort:
    """`sectors` has each stock's code, or -1. A stock without a score takes no part."""

    def __init__(self, values: Floats, sectors: Integers) -> None:
        self._values, self._sectors = values, sectors
        self._by_stocks: dict[bytes, _Groups] = {}  # most scores are known for the same stocks

    def test(self, scores: Floats) -> dict[str, Any]:
        """Welch's test over all stocks, and within sectors. `note` says why there is none."""
        groups, own = self._groups(scores)
        found = _welch(own, groups.high, groups.low)
        sectors = groups.sector + 1
        means = np.bincount(sectors, own) / np.bincount(sectors).clip(1) if len(own) else own
        within = _welch(own - means[sectors], groups.high_within, groups.low_within)
        within["difference"] = within["high"] - within["low"]
        return found | {f"{name}_within": within[name] for name in ("difference", "t", "p")}

    def means(self, scores: Floats) -> Floats:
        """In each decile, from Low to High. Ties and a binary characteristic leave some empty."""
        groups, own = self._groups(scores)
        if (groups.high & groups.low).any():
            return np.full(DECILES, np.nan)
        counts = np.bincount(groups.decile, minlength=DECILES)
        return np.bincount(groups.decile, own, DECILES) / np.where(counts, counts, np.nan)

    def intervals(self, scores: Floats) -> tuple[Floats, Floats]:
        """The ends of a 95% interval round each of the `means`, with the stocks as the sample.

        It is Student's, and on the side of a long tail Hall's for skewed data if that is wider.
        One decile has too few stocks to show its skewness, so that comes from all ten.
        """
        (groups, own), means = self._groups(scores), self.means(scores)
        counts, left = np.bincount(groups.decile, minlength=DECILES), own - means[groups.decile]
        size = np.where(counts > 1, counts, np.nan)
        error = np.sqrt(np.bincount(groups.decile, left**2, DECILES) / (size * (size - 1)))
        t = stdtrit(size - 1, 0.975)
        skewness = (left**3).mean() / ((left**2).mean() ** 1.5 or 1)
        # Past this much, Hall's cubic would turn back toward Student's end.
        bend = np.clip(abs(skewness) / (3 * np.sqrt(size)), 1e-9, 0.9 / t)
        wide = np.maximum(t, (1 - np.cbrt(1 - 3 * bend * (t + bend / 2))) / bend)
        below, above = (t, wide) if skewness > 0 else (wide, t)
        return means - below * error, means + above * error

    def _groups(self, scores: Floats) -> tuple[_Groups, Floats]:
        both = np.isfinite(self._values) & np.isfinite(scores)
        if (key := both.tobytes()) not in self._by_stocks:
            self._by_stocks[key] = _groups(self._values[both], self._sectors[both])
        return self._by_stocks[key], scores[both]


def sector_codes(sectors: pd.Series | None, stocks: pd.Index) -> Integers:
    return np.full(len(stocks), -1) if sectors is None else pd.factorize(sectors.reindex(stocks))[0]


def _groups(values: Floats, sectors: Integers) -> _Groups:
    high, low = high_and_low(values)
    inner = np.quantile(values, np.arange(2, DECILES - 1) / DECILES) if len(values) else values
    decile = np.select([high, low], [DECILES - 1, 0], 1 + np.searchsorted(inner, values))
    size = np.bincount(sectors + 1)[sectors + 1]
    sectors = np.where(size > 1, sectors, -1)
    # From the middle of each rank, so that High and Low are treated alike.
    ranks = (pd.Series(values).groupby(sectors).rank().to_numpy() - 0.5) / size
    within = np.where(sectors < 0, np.nan, values if is_binary(values) else ranks)
    return _Groups(high, low, decile, sectors, *high_and_low(within))


def _welch(scores: Floats, in_high: Mask, in_low: Mask) -> dict[str, Any]:
    high, low = scores[in_high], scores[in_low]
    result: dict[str, Any] = dict.fromkeys(("high", "low", "t", "p"), np.nan)
    result |= {"n_high": len(high), "n_low": len(low), "note": ""}
    if len(scores) > 1 and (in_high & in_low).any():
        return result | {"note": "its 10th and 90th percentiles are equal"}
    result |= {name: own.mean() for name, own in (("high", high), ("low", low)) if len(own)}
    if min(len(high), len(low)) < 2:
        return result | {"note": "too few stocks, as each group needs 2"}
    if max(np.ptp(high), np.ptp(low)) <= 1e-12 * np.abs(scores).max():
        return result | {"note": "the score does not vary within the groups"}
    variances = np.array([group.var(ddof=1) / len(group) for group in (high, low)])
    t = (high.mean() - low.mean()) / np.sqrt(variances.sum())
    freedom = variances.sum() ** 2 / (variances**2 / [len(high) - 1, len(low) - 1]).sum()
    return result | {"t": t, "p": 2 * stdtr(freedom, -abs(t))}


def benjamini_hochberg(p: Floats) -> Floats:
    """Adjusted p-values; NaN is no test. Here because scipy.stats is slow to import."""
    order = np.argsort(p)[: np.isfinite(p).sum()]
    scaled = p[order] * len(order) / np.arange(1, len(order) + 1)
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted
