"""Each evening's betas for the next 1, 5, 21 and 63 sessions, by docs/method.md.

Four betas come from fading sums of each stock's days, and the forecast blends them. All that is
remembered is a `State`, which is rounded to single precision each evening as it is when stored. So
night by night gives what one run gives. Returns are logarithms in percent, the night first.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.kernels.solvers.daily_sums import day_sums, in_parts, in_steps, ratio, smoothed

PARTS = "night", "first_hour", "rest"
# After the parts: smoothed returns, close to close, and the night with half hours
TERMS = (*PARTS, "smoothed", "daily", "whole_day")
SMOOTHING_SECONDS, HOUR, HALF_HOUR = 5400, 3600, 1800
HORIZONS = 1, 5, 21, 63
COVERAGE = 0.9
# By horizon: the weights of the fast, bars' and daily beta, and the push from the mean
FAST = np.array([1.10, 1.05, 0.85, 0.55])
BARS = np.array([0.80, 0.65, 0.60, 0.55])
DAILY = np.array([0.25, 0.25, 0.25, 0.05])
PUSH = np.array([0.10, 0.08, 0.00, 0.00])
# The interval: the noise of a day's beta averages out, but the drift of a liquid stock's does not
WIDTH = np.array([2.80, 1.20, 0.57, 0.35])
LIQUID_WIDTH = np.array([0.20, 0.40, 0.75, 0.40])
LEAST_WIDTH, YOUNG_WIDTH = 0.06, 0.15
PART_WEIGHTS = np.array([0.4, 0.3, 1])  # a stock's own news comes by night and in the first hour
PART_PUSH = np.array([0, 0, -0.15])

# Half-lives in days
LONG = 150
HALF_LIVES = np.array([LONG, LONG, LONG, 6])  # of the slow, daily, bars' and fast beta
RECENT = np.array([20, 20, 20, 10, 10])
PRIOR_DAYS = np.array([2, 1, 1, 4])
NOISY_DAYS = 4  # times a stock's noise: until that age, its priors weigh more than double
PART_PRIOR_DAYS, SETTLED_DAYS, INTERVAL_DAYS = 100, 10, 5
TRUSTED_MISS = 2  # times the usual
PLAUSIBLE = -2, 5  # the betas that count toward the mean
FORGOTTEN_AFTER = 252  # sessions without a price
ERROR_EDGES = np.geomspace(0.05, 20, 121)  # of an error over the half-width before learning
ERROR_MEMORY, ERROR_PRIOR_DAYS = 125, 60
_WHOLE_DAY = TERMS.index("whole_day")

# What is remembered of each stock, and how many numbers each is
STOCK_STATE = {
    "age": 1,  # days with a price
    "idle": 1,  # days since the last
    "days": 1,  # the long fading sum of their trust
    "xy": 4,  # by beta
    "xx": 4,
    "part_misses": len(PARTS),
    "part_xx": len(PARTS),
    "recent": 5,  # R[1], and R of the miss, the unchanged share, and the two sides of u
    # By horizon, one forecast that has yet to mature: its beta and half-width, and the sums so far
    "pending": 4 * len(HORIZONS),
}


class Days(NamedTuple):
    """Each is (stocks, days, ...), or (stocks, ...) for one day, and zero without a price."""

    xy: Floats  # (..., terms)
    xx: Floats  # (..., terms)
    yy: Floats  # over the night and the bars
    unchanged: Floats  # the share of the bars in which the market moved and the stock did not
    ret: Floats  # from close to close
    traded: Mask
    has_night: Mask  # otherwise the sums are of the bars alone

    @staticmethod
    def blank(*shape: int) -> "Days":
        sums, masks = np.zeros((2, *shape, len(TERMS))), np.zeros((2, *shape), bool)
        return Days(*sums, *np.zeros((3, *shape)), *masks)

    def on(self, day: int) -> "Days":
        return Days._make(values[:, day] for values in self)


def reduce_days(
    x: Floats, y: Floats, elapsed: Integers, traded: Mask, has_night: Mask, lacks_open: Mask
) -> Days:
    """From x (days, points) and y (stocks, days, points), which end so many seconds after the open.

    Where either side `lacks_open`, both nights run to the first bar's end.
    """
    days = Days.blank(*traded.shape)._replace(traded=traded, has_night=has_night & traded)
    for night, late in np.ndindex(2, 2):
        if (cells := traded & (has_night == night) & (lacks_open == late)).any():
            its_x, its_y = (_arranged(returns, bool(night), bool(late)) for returns in (x, y))
            xy, xx = day_sums(its_x, its_y, _weights(its_x, elapsed))
            moves = its_x[:, 1:] != 0
            still = np.count_nonzero((its_y[..., 1:] == 0) & moves, axis=-1)
            unchanged = still / moves.sum(axis=-1).clip(1)
            sums = xy, xx, np.vecdot(its_y, its_y), unchanged, its_y.sum(-1)
            for total, values in zip(days, sums, strict=False):
                total[cells] = np.broadcast_to(values, total.shape)[cells]
    return days


def _arranged(returns: Floats, has_night: bool, lacks_open: bool) -> Floats:
    if has_night and not lacks_open:
        return returns
    arranged = returns.copy()
    arranged[..., 0] = returns[..., : 1 + lacks_open].sum(axis=-1) if has_night else 0
    arranged[..., 1 : 1 + lacks_open] = 0
    return arranged


def _weights(x: Floats, elapsed: Integers) -> Floats:
    part = np.searchsorted([0, HOUR], elapsed)
    keep = np.exp(-np.median(np.diff(elapsed)) / SMOOTHING_SECONDS)
    others = smoothed(x, keep), in_steps(x, 0 * elapsed), in_steps(x, -(-elapsed // HALF_HOUR))
    return np.concatenate([in_parts(x, part, len(PARTS)), np.stack(others, axis=-1)], axis=-1)


class Forecast(NamedTuple):
    beta: Floats  # (stocks, horizons)
    half_width: Floats  # the same; NaN in a stock's first days
    beta_part: Floats  # (stocks, parts), for the next session
    liquidity: Floats  # (stocks,) 1 if it moves whenever the market does


@dataclass
class State:
    stocks: Floats  # (stocks, the numbers of STOCK_STATE); zeros for a new one
    mean: float = 1.0  # of the stocks' betas
    # (horizons, bins): a fading histogram of matured errors, each weighing its horizon's days
    errors: Floats = field(default_factory=lambda: np.zeros((len(HORIZONS), len(ERROR_EDGES) + 1)))

    def __getitem__(self, name: str) -> Floats:
        """A view, (stocks, numbers)."""
        start = sum(size for _, size in [*STOCK_STATE.items()][: [*STOCK_STATE].index(name)])
        return self.stocks[:, start : start + STOCK_STATE[name]]

    def step(self, day: Days) -> Forecast:
        """Take in a day, and forecast from its close."""
        slow, forecast, pooled = self._betas()
        self["age"][day.traded] += 1
        self["idle"][:] = np.where(day.traded[:, None], 0, self["idle"] + 1)
        self._add(day, *self._trust(day, slow), forecast.beta[:, 0], pooled)
        self._update_mean(day.traded)
        self._mature(day)
        self._round()
        forecast = self._betas()[1]
        self._remember(forecast, day.traded)
        self.stocks[(self["idle"][:, 0] >= FORGOTTEN_AFTER) | (self["age"][:, 0] == 0)] = 0
        self._round()
        learned = self._learned_width(max(int(day.traded.sum()), 1))
        return forecast._replace(half_width=forecast.half_width * learned)

    def _trust(self, day: Days, slow: Floats) -> tuple[Floats, Floats]:
        """A day far off its usual miss counts for little, which absorbs unknown splits too."""
        xy, xx = (sums[:, : len(PARTS)].sum(axis=1) for sums in (day.xy, day.xx))
        miss = np.sqrt((day.yy - 2 * slow * xy + slow**2 * xx).clip(0))
        count, misses = self["recent"].T[:2]
        usual = (misses + _median(miss, day.traded)) / (count + 1)
        # In a crash all stocks miss by more. After a wrong price of the market's they do too, but
        # then they have not moved.
        turmoil = max(_median(ratio(np.minimum(miss, np.sqrt(day.yy)), usual), day.traded), 1)
        limit = TRUSTED_MISS * turmoil * usual
        trust = np.where(miss > limit, ratio(limit, miss) ** 2, 1)
        return trust * day.traded, np.minimum(miss, 3 * usual)

    def _add(self, day: Days, trust: Floats, miss: Floats, beta: Floats, pooled: Floats) -> None:
        """`beta` and `pooled` are yesterday's forecasts for today."""
        parts = np.s_[:, : len(PARTS)]
        weight = ratio(trust, day.xx[parts].sum(axis=1) ** 0.25)[:, None]
        news = {
            "days": trust[:, None],
            "xy": weight * _by_beta(day.xy, day.has_night),
            "xx": weight * _by_beta(day.xx, day.has_night),
            "part_misses": weight * (day.xy[parts] - pooled * day.xx[parts]),
            "part_xx": weight * day.xx[parts],
        }
        for name, new in news.items():
            half_life = HALF_LIVES if name in ("xy", "xx") else LONG
            self[name][:] = 0.5 ** (1 / half_life) * self[name] + new
        size = np.sqrt(day.xx[:, _WHOLE_DAY])
        error = ratio(np.sqrt(trust) * np.abs(day.xy[:, _WHOLE_DAY] - beta * size**2), size)
        recent = np.stack([np.ones_like(size), miss, day.unchanged, error, size], axis=1)
        faded = 0.5 ** (1 / RECENT) * self["recent"] + recent
        self["recent"][day.traded] = faded[day.traded]

    def _update_mean(self, traded: Mask) -> None:
        age, known = self["age"][:, 0], traded & (self["xx"][:, 0] > 0)
        if known.any():
            settled = known & (age >= min(SETTLED_DAYS, age[known].max()))
            betas = self["xy"][settled, 0] / self["xx"][settled, 0]
            self.mean = float(betas.clip(*PLAUSIBLE).mean())

    def _betas(self) -> tuple[Floats, Forecast, Floats]:
        """The slow beta; the forecast, with its width before learning; and the pooled parts."""
        xy, xx, days = self["xy"], self["xx"], self["days"]
        count, _, unchanged, errors, sizes = np.hsplit(self["recent"], 5)
        liquidity, noise = (1 - ratio(unchanged, count)) ** 2, ratio(errors, sizes)
        # The daily beta's own xx is no usual day's: it is nil if the market closes unchanged.
        usual_day = ratio(xx[:, [0, 0, 2, 2]], days)
        priors = PRIOR_DAYS * usual_day * (1 + ratio(NOISY_DAYS * noise, days) ** 2)

        def shrunk(slot: int, prior: Floats | float) -> Floats:
            its = np.s_[:, slot, None]
            return prior + ratio(xy[its] - prior * xx[its], xx[its] + priors[its])

        slow = shrunk(0, self.mean)
        daily, bars = shrunk(1, slow), shrunk(2, slow)
        fast = shrunk(3, bars)
        if_liquid = FAST * (fast - bars) + BARS * (bars - slow) + PUSH * (slow - self.mean)
        beta = slow + DAILY * (daily - slow) + liquidity * if_liquid
        width = (WIDTH + LIQUID_WIDTH * liquidity) * noise + LEAST_WIDTH
        width *= np.sqrt(1 + ratio(YOUNG_WIDTH * np.array(HORIZONS), days))
        width[self["age"][:, 0] < INTERVAL_DAYS] = np.nan
        pooled = beta[:, :1] + PART_PUSH * liquidity * (beta[:, :1] - self.mean)
        part_priors = PART_PRIOR_DAYS * ratio(self["part_xx"], days) + priors[:, :1]
        own = ratio(self["part_misses"], self["part_xx"] + part_priors)
        return slow[:, 0], Forecast(beta, width, pooled + liquidity * own, liquidity[:, 0]), pooled

    def _is_due(self, traded: Mask) -> Mask:
        """(stocks, horizons): each stock's forecasts are checked end to end, never overlapping."""
        return traded[:, None] & ((self["age"] - INTERVAL_DAYS) % HORIZONS == 0)

    def _mature(self, day: Days) -> None:
        beta, width, xy, xx = np.hsplit(self["pending"], 4)
        xy += (day.xy[:, _WHOLE_DAY] * day.has_night)[:, None]
        xx += (day.xx[:, _WHOLE_DAY] * day.has_night)[:, None]
        errors = ratio(np.abs(ratio(xy, xx) - beta), width)
        matured = self._is_due(day.traded) & (width > 0) & (xx > 0)
        self.errors *= 0.5 ** (1 / ERROR_MEMORY)
        for slot, horizon in enumerate(HORIZONS):
            bins = ERROR_EDGES.searchsorted(errors[matured[:, slot], slot])
            counts = np.bincount(bins, minlength=self.errors.shape[1])
            self.errors[slot] += counts * horizon

    def _remember(self, forecast: Forecast, traded: Mask) -> None:
        no_sums = np.zeros((len(traded), 2 * len(HORIZONS)))
        new = np.c_[forecast.beta, np.nan_to_num(forecast.half_width), no_sums]
        np.copyto(self["pending"], new, where=np.tile(self._is_due(traded), 4))

    def _learned_width(self, stocks: int) -> Floats:
        """What the widths had to be multiplied by, moved toward one while errors are few."""
        totals = self.errors.cumsum(axis=1)
        days = totals[:, -1] / stocks  # so what a few stocks taught gives way when many more come
        needed = [np.interp(COVERAGE * total[-1], total[:-1], ERROR_EDGES) for total in totals]
        prior = ERROR_PRIOR_DAYS * 0.5 ** (days / ERROR_PRIOR_DAYS)
        return (days * needed + prior) / (days + prior)

    def _round(self) -> None:
        self.stocks[:] = self.stocks.astype(np.float32)


def _median(values: Floats, among: Mask) -> float:
    return float(np.median(values[among])) if among.any() else 0


def _by_beta(sums: Floats, has_night: Mask) -> Floats:
    """(stocks, 4) from (stocks, terms): for the slow, daily, bars' and fast beta."""
    *_, smoothed, daily, whole_day = sums.T
    bars = (sums[:, : len(PARTS)] * PART_WEIGHTS).sum(axis=1)
    return np.stack([(smoothed + whole_day) / 2, daily * has_night, bars, bars], axis=1)
