"""The table of betas: by time of day, by night, with lags and by period; and tests of constancy.

x (days, points) and y (stocks, days, points) are bar returns, y zero on a day that is not usable.
Days are the independent units of every standard error, with no small-sample factor.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.kernels.inference.comparisons import bridges, largest
from fcapm_dask.kernels.prices import looks_like_split
from fcapm_dask.kernels.scores import mean_where
from fcapm_dask.kernels.solvers.daily_sums import day_sums, in_parts, lagged, ratio
from fcapm_dask.kernels.solvers.market_cache import cached

WINDOWS = "first_hour", "morning", "midday", "afternoon", "last_hour"
SLOPES = "beta", *(f"beta_{name}" for name in (*WINDOWS, "night", "with_lags"))
MEASURES = (
    *(name for slope in SLOPES for name in (slope, f"{slope}_se")),
    *("delay", "stale_prices", "days", "varies_f", "varies_df"),
    *("change_statistic", "change_day", "beta_before", "beta_after"),
)
HOUR, LAGGED_SECONDS = 3600, 1800
BARTLETT_LAGS = 4
LEAST_NIGHTS = 20
ROUNDING = 1e-20  # a sum of squares below this share of the data's is no evidence
# Prices are called stale if the lags add so many standard errors, and so much, to the beta.
STALE_ERRORS, STALE_BETA, STALE_SHARE = 3.0, 0.1, 0.25

# Of the panel
BETAS = "beta", "beta_first_hour", "beta_last_hour", "beta_night", "beta_with_lags", "beta_daily"
COLUMNS = (*(name for beta in BETAS for name in (beta, f"{beta}_se")), "r2")
RETURNS = "ret", "ret_night", "ret_day"
MOST_CELLS = 100_000  # stocks × windows × their days at a time

_Measures = dict[str, np.ndarray]


def windows_of(opening: int, ends: list[int]) -> Integers:
    """Each return's place in WINDOWS, for bars that end so many seconds from midnight."""
    times = np.array(ends[1:])
    window = np.where(times <= opening + HOUR, 0, len(WINDOWS) - 1)
    (between,) = np.nonzero((times > opening + HOUR) & (times <= times[-1] - HOUR))
    for number, part in enumerate(np.array_split(between, len(WINDOWS) - 2), start=1):
        window[part] = number
    return window


def lags_of(bar: int, points: int) -> int:
    """How many of the market's earlier bars, of `bar` seconds, count toward the beta with lags."""
    return min(max(LAGGED_SECONDS // bar, 1), points - 1)


class BarSums(NamedTuple):
    """Each day's. Where several samples of days are taken at once, a first axis runs over them."""

    xy: Floats  # (stocks, days, terms): y times x in each of the WINDOWS, then x and its lags
    xx: Floats  # (days, WINDOWS)
    zz: Floats  # (days, lags + 1, lags + 1): the products of x and its lags


def bar_sums(x: Floats, y: Floats, window: Integers, bar: int) -> BarSums:
    """`bar` is in seconds."""
    weights, products = cached(_market_terms, x, window, bar, at_once=True)
    xy, xx = day_sums(x, y, weights)
    return BarSums(xy, xx[:, : len(WINDOWS)], products)


def bar_slopes(sums: BarSums, usable: Mask) -> _Measures:
    """The betas of the whole day, of each window and with lags, and their standard errors."""
    xy, xx = sums.xy[..., : len(WINDOWS)], usable[..., None] * sums.xx[..., None, :, :]
    measures = slope("beta", xy.sum(axis=-1), xx.sum(axis=-1))
    for number, name in enumerate(WINDOWS):
        measures |= slope(f"beta_{name}", xy[..., number], xx[..., number])
    return measures | _with_lags(sums.xy[..., len(WINDOWS) :], sums.zz, usable)


def intraday_betas(x: Floats, y: Floats, usable: Mask, window: Integers, bar: int) -> _Measures:
    """With the tests. `change_day` is a position among the days."""
    sums, present = bar_sums(x, y, window, bar), np.unique(window)
    xy, xx = sums.xy[..., : len(WINDOWS)], usable[..., None] * sums.xx
    measures = bar_slopes(sums, usable) | _varies(xy[..., present], xx[..., present])
    return measures | largest_change(xy.sum(axis=-1), xx.sum(axis=-1))


def night_beta(x: Floats, y: Floats) -> _Measures:
    """From overnight returns, x (days,) and y (stocks, days), NaN where there is none."""
    seen = np.isfinite(x + y)
    seen &= seen.sum(axis=1, keepdims=True) >= LEAST_NIGHTS
    return slope("beta_night", np.where(seen, x * y, 0), np.where(seen, x * x, 0))


def p_values(table: Mapping[str, Floats]) -> _Measures:
    """Apart from the statistics, so that a fit need not wait for SciPy to be imported."""
    from scipy.special import fdtrc, kolmogorov

    varies = fdtrc(table["varies_df"], table["days"] - table["varies_df"], table["varies_f"])
    return {"varies_p": varies, "change_p": kolmogorov(table["change_statistic"])}


def by_chance(x: Floats, y: Floats, usable: Mask, window: Integers, signs: Floats) -> _Measures:
    """(stocks, draws) for `varies` and `change`: the draws of chance that reject a stock."""
    xy, xx = day_sums(x, y, in_parts(x, window, len(WINDOWS))[..., np.unique(window)])
    z, day_beta, day_xx = _departures(xy, usable[..., None] * xx)
    # Signs leave z'z as it is, so Hotelling's statistic rises with the whitened sum's length.
    spread, axes = np.linalg.eigh(z.mT @ z)
    floor = 1e-12 * spread.max(axis=1, initial=0)[:, None]
    whitened = z @ axes * np.sqrt(ratio(np.ones_like(spread), spread, floor))[:, None]
    sums = whitened.mT.astype(np.float32) @ signs.T
    betas, moved = day_beta[..., 0], day_xx[..., 0] > 0
    centred = (betas - mean_where(betas, moved)[:, None]) * moved
    return {
        "varies": largest((sums**2).sum(axis=1)),
        "change": largest(np.abs(bridges(centred, moved, signs)).max(axis=0)),
    }


def largest_change(xy: Floats, xx: Floats) -> _Measures:
    """The largest cumulative sum of the days' betas less their mean. Missing days are skipped."""
    order = np.argsort(xx <= 0, axis=1, kind="stable")
    xy, xx = (np.take_along_axis(sums, order, 1) for sums in (xy, xx))
    betas, days = ratio(xy, xx), (xx > 0).sum(axis=1)
    centred = (betas - (betas.sum(axis=1) / days.clip(1))[:, None]) * (xx > 0)
    variance = np.vecdot(centred, centred)  # times the days
    for lag in range(1, BARTLETT_LAGS + 1):
        weight = 2 * (1 - lag / (BARTLETT_LAGS + 1))
        variance += weight * np.vecdot(centred[:, lag:], centred[:, :-lag])
    sizes = np.abs(centred.cumsum(axis=1))
    at = sizes.argmax(axis=1, keepdims=True)
    squared = ratio(sizes.max(axis=1) ** 2, variance, ROUNDING * np.vecdot(betas, betas))
    before = np.arange(xx.shape[1]) <= at
    return {
        "change_statistic": np.sqrt(squared),
        "change_day": np.take_along_axis(order, at, 1)[:, 0],
        "beta_before": slope("", xy * before, xx * before)[""],
        "beta_after": slope("", xy * ~before, xx * ~before)[""],
    }


def _market_terms(x: Floats, window: Integers, bar: int) -> tuple[Floats, Floats]:
    earlier = lagged(x, lags_of(bar, x.shape[1]))
    weights = np.concatenate([in_parts(x, window, len(WINDOWS)), earlier], axis=-1)
    return weights, earlier.mT @ earlier


def slope(name: str, xy: Floats, xx: Floats) -> _Measures:
    """From each day's sums, (..., days)."""
    total = xx.sum(axis=-1)
    total = np.where(total > 0, total, np.nan)
    beta = xy.sum(axis=-1) / total
    return {name: beta, f"{name}_se": np.linalg.norm(xy - beta[..., None] * xx, axis=-1) / total}


def _departures(xy: Floats, xx: Floats) -> tuple[Floats, Floats, Floats]:
    """How far each window is from its day's beta; that beta; and the day's Σx²."""
    day_xx = xx.sum(axis=-1, keepdims=True)
    day_beta = ratio(xy.sum(axis=-1, keepdims=True), day_xx)
    z = ratio(xy - day_beta * xx, np.sqrt(day_xx))
    return z[..., :-1], day_beta, day_xx  # the z sum to zero


def _varies(xy: Floats, xx: Floats) -> _Measures:
    """Hotelling's test that no window departs from its day's beta."""
    z, day_beta, day_xx = _departures(xy, xx)
    moved = day_xx > 0
    days = moved.sum(axis=1)
    mean = z.sum(axis=1) / days.clip(1)
    centred = (z - mean[:, None]) * moved
    spread, axes = np.linalg.eigh(centred.mT @ centred)
    floor = ROUNDING * (day_beta**2 * day_xx).sum(axis=1)
    floor = floor + 1e-12 * spread.max(axis=1, initial=0)[:, None]
    count, rank = days[:, 0], (spread > floor).sum(axis=1)
    distance = ratio(np.vecmat(mean, axes) ** 2, spread, floor).sum(axis=1)
    statistic = distance * count * (count - rank) / rank.clip(1) if z.size else count * np.nan
    return {"varies_f": statistic, "varies_df": 1.0 * rank.clip(1), "days": 1.0 * count}


def _with_lags(zy: Floats, zz: Floats, usable: Mask) -> _Measures:
    """Dimson's, from each day's Z'y (stocks, days, lags + 1) and Z'Z; the market comes first."""
    size, total = zy.shape[-1], zy.sum(axis=-2)
    flat = zz.reshape(*zz.shape[:-2], size**2)
    gram = (usable @ flat).reshape(*total.shape, size)
    inverse = np.linalg.pinv(gram, hermitian=True)
    slopes, plain = np.matvec(inverse, total), ratio(total[..., 0], gram[..., 0, 0])
    # What each day adds to the error of the slopes' sum, and to that of the beta without lags
    to_sum = inverse.sum(axis=-1)
    pairs = (to_sum[..., None] * slopes[..., None, :]).reshape(*plain.shape, size**2)
    of_sum = np.matvec(zy, to_sum) - usable * (pairs @ flat.mT)
    misses = zy[..., 0] - plain[..., None] * usable * flat[..., None, :, 0]
    of_plain = ratio(misses, gram[..., :1, 0])
    beta, explained = slopes.sum(axis=-1), np.vecdot(slopes, total)
    threshold = np.maximum(STALE_BETA, STALE_SHARE * np.abs(plain))
    threshold = np.maximum(threshold, STALE_ERRORS * np.linalg.norm(of_sum - of_plain, axis=-1))
    return {
        "beta_with_lags": beta,
        "beta_with_lags_se": np.linalg.norm(of_sum, axis=-1),
        "delay": (1 - plain * total[..., 0] / np.where(explained > 0, explained, np.nan)).clip(0),
        "stale_prices": (beta - plain > threshold).astype(float),
    }


class Days(NamedTuple):
    """Each stock's days. The market's returns are NaN where it has none, and so are the stocks'."""

    bars: BarSums
    yy: Floats  # (stocks, days) over the bars
    usable: Mask  # (stocks, days), for the market too
    nights: tuple[Floats, Floats]  # the market's (days,) and the stocks' (stocks, days)
    returns: tuple[Floats, Floats]  # the same from close to close


def window_betas(days: Days, windows: Integers, sessions: Integers) -> dict[str, Floats]:
    """`days` and the COLUMNS, each (stocks, windows).

    `windows` lists each one's days, filled up with -1. Half of its `sessions` must be usable.
    """
    step = max(MOST_CELLS // (len(days.usable) * windows.shape[1]), 1)
    parts = [_betas(days, windows[at : at + step]) for at in range(0, len(windows), step)]
    table = {name: np.concatenate([part[name] for part in parts]).T for name in parts[0]}
    enough = 2 * table["days"] >= sessions
    return table | {name: np.where(enough, table[name], np.nan) for name in COLUMNS}


def _betas(days: Days, windows: Integers) -> dict[str, Floats]:
    def of_stocks(values: np.ndarray) -> np.ndarray:
        return values[:, windows].swapaxes(0, 1)  # (windows, stocks, days, ...)

    usable = of_stocks(days.usable) & (windows >= 0)[:, None]
    sums = of_stocks(days.bars.xy) * usable[..., None]
    xx = days.bars.xx[windows]
    table = bar_slopes(BarSums(sums, xx, days.bars.zz[windows]), usable)
    squares = np.matvec(usable, xx.sum(axis=-1)), np.vecdot(of_stocks(days.yy), usable)
    table["r2"] = table["beta"] ** 2 * squares[0] / np.where(squares[1] > 0, squares[1], np.nan)
    counts = dict.fromkeys(BETAS, usable.sum(axis=-1))
    for name, (market, stocks) in {"beta_night": days.nights, "beta_daily": days.returns}.items():
        x, y = np.broadcast_arrays(market[windows][:, None], of_stocks(stocks))
        seen, intercept = usable & np.isfinite(x + y), name == "beta_daily"
        if intercept:
            x, y = (z - mean_where(z, seen, axis=-1)[..., None] for z in (x, y))
        table |= slope(name, np.where(seen, x * y, 0), np.where(seen, x * x, 0))
        counts[name] = seen.sum(axis=-1) - intercept
    for name, count in counts.items():  # a single day leaves no error to be seen
        table[name] = np.where(count > 0, table[name], np.nan)
        table[f"{name}_se"] = np.where(count > 1, table[f"{name}_se"], np.nan)
    return {"days": counts["beta"]} | {name: table[name] for name in COLUMNS}


def holding_returns(
    first: Floats, close: Floats, new_shares: Floats, cash: Floats, breaks: Mask
) -> tuple[Floats, Floats, Mask]:
    """Logarithms by night and by day, zero where there is none; and the nights that were dropped.

    All are (stocks, days). A night runs from the last close, however long ago, unless a day from
    there on `breaks` the holding. One that looks like a split, or whose action is NaN, is dropped.
    """
    traded, positions = ~np.isnan(close), np.arange(close.shape[1])
    last = np.maximum.accumulate(np.where(traded, positions, -1), axis=1)
    before = np.pad(last[:, :-1], ((0, 0), (1, 0)), constant_values=-1)

    def then(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, before, axis=1)

    def since(values: np.ndarray) -> np.ndarray:
        return (total := values.cumsum(axis=1)) - then(total)

    ratios = np.nan_to_num(new_shares, nan=1)
    shares = ratios.cumprod(axis=1)
    wealth = shares * close + since(shares / ratios * np.nan_to_num(cash))
    by_day = close / first
    has_night = traded & (before >= 0) & (since(breaks) == 0)
    by_night = np.where(has_night, wealth / then(shares * close) / by_day, 1)
    is_doubtful = looks_like_split(np.ones(1), by_night) | (since(np.isnan(new_shares + cash)) > 0)
    nights = np.log(np.where(is_doubtful, 1, by_night))
    return nights, np.log(np.where(traded, by_day, 1)), has_night & is_doubtful
