"""From a day's prices to its curve of cumulative intraday returns (CIDR), and back.

The last axis runs over the bars of one day, and NaN marks a gap.
"""

import numpy as np

from fcapm_dask.array_types import Floats, Mask

BAD_PRINT_JUMP = 0.2
LONGEST_RUN = 5  # bars, and at most a quarter of a day's
# Share counts change by these ratios or by more; the price may also move a little overnight.
SPLIT_RATIOS = (1.5, 2.0, 2.5, 3.0)
SPLIT_TOLERANCE = 0.05
SHIFT_ERRORS = 4  # standard errors, so that chance hardly ever flags one of thousands of stocks


def cidr(prices: Floats) -> Floats:
    """100 (ln P(u_i) − ln P(u_1)) from the second bar on."""
    return 100 * np.log(prices[..., 1:] / prices[..., :1])


def prices_from_cidr(curves: Floats, first_price: Floats | float) -> Floats:
    """The inverse of `cidr`: every bar's price, the first included."""
    from_first = np.concatenate([np.zeros_like(curves[..., :1]), curves], axis=-1)
    return np.asarray(first_price)[..., None] * np.exp(from_first / 100)


def price_range(prices: Floats) -> Floats:
    """Each day's highest price over its lowest: 1 if it never moved, NaN without a price."""
    return np.fmax.reduce(prices, axis=-1) / np.fmin.reduce(prices, axis=-1)


def has_jump(days: Floats) -> Mask:
    """Which of these (days, bars) move 20% from one price to the next, as bad prints make them."""
    return np.asarray(_jumps(fill_gaps(days)).any(axis=-1))


def bad_prints(before: Floats, days: Floats, after: Floats) -> Mask:
    """Short runs of bars more than 20% above the prices on both sides, or below both.

    All three are (days, bars); `before` and `after` hold each day's neighbouring sessions.
    """
    bars = days.shape[-1]
    joined = np.concatenate([before, days, after], axis=-1)
    bad = np.zeros(joined.shape, dtype=bool)
    for prices, flags in zip(joined, bad, strict=True):
        (places,) = np.nonzero(~np.isnan(prices))
        flags[places[_bad_among(prices[places], places.tolist(), bars)]] = True
    return bad[:, bars : 2 * bars]


def wild_closes(days: Floats) -> Mask:
    """Of (days, bars), the short run after a jump that ends a day. Only the next day can tell
    whether it is a bad print."""
    bars, seen = np.arange(days.shape[-1]), ~np.isnan(days)
    start = (_jumps(fill_gaps(days)) * bars[1:]).max(axis=-1, keepdims=True)
    is_short = (seen * bars).max(axis=-1, keepdims=True) - start < _longest_run(len(bars))
    return seen & (bars >= start) & (start > 0) & is_short


def fill_gaps(prices: Floats, how: str = "previous") -> Floats:
    """Fill within each day. Before its first price and after its last, that price stands."""
    gaps = np.isnan(prices)
    incomplete = gaps.any(axis=-1) & ~gaps.all(axis=-1)
    days = prices[incomplete]
    before, after = _neighbours(days)
    left, right = _take(days, before), _take(days, after)
    if how == "linear":
        share = (np.arange(days.shape[-1]) - before) / np.maximum(after - before, 1)
        between = left + share * (right - left)
    elif how == "spline":
        between = _spline(days)
    else:
        between = left
    filled = prices.copy()
    filled[incomplete] = np.where(np.isnan(left), right, np.where(np.isnan(right), left, between))
    return filled


def first_and_last(prices: Floats) -> tuple[Floats, Floats]:
    """Each day's first and last price; NaN on a day without any."""
    seen = ~np.isnan(prices)
    first, last = seen.argmax(axis=-1), -1 - seen[..., ::-1].argmax(axis=-1)
    return _take(prices, first[..., None])[..., 0], _take(prices, last[..., None])[..., 0]


def looks_like_split(last_close: Floats, first_price: Floats) -> Mask:
    """Whether an overnight move is that of a split, or a reverse split, left unadjusted."""
    move = np.abs(np.log(first_price / last_close))
    near = np.abs(move[..., None] - np.log(SPLIT_RATIOS)) < SPLIT_TOLERANCE
    return near.any(axis=-1) | (move > np.log(SPLIT_RATIOS[-1]))


def bar_shift(returns: Floats, market: Floats) -> Floats:
    """+1 where a stock's returns match the market's previous bar best, -1 its next, else 0.

    `returns` is (stocks, days, bars) and `market` broadcasts to it; both are zero where unknown.
    Signs are compared, so that a single jump cannot decide.
    """
    stock, index = np.sign(returns), np.broadcast_to(np.sign(market), returns.shape)
    pairs = (stock, index), (stock[..., 1:], index[..., :-1]), (stock[..., :-1], index[..., 1:])
    same, late, early = (np.abs(np.einsum("sdb,sdb->s", *pair)) for pair in pairs)
    margin = SHIFT_ERRORS * np.sqrt(np.einsum("sdb,sdb->s", stock, stock))
    return np.where(np.maximum(late, early) > same + margin, np.sign(late - early), 0)


def _jumps(prices: Floats) -> Mask:
    ratios = prices[..., 1:] / prices[..., :-1]
    return np.maximum(ratios, 1 / ratios) > 1 + BAD_PRINT_JUMP


def _longest_run(bars: int) -> int:
    return min(LONGEST_RUN, max(bars // 4, 1))


def _bad_among(seen: Floats, places: list[int], bars: int) -> list[int]:
    """In order of time, so that the sound prices between two bad prints are not taken for one."""
    prices, longest = seen.tolist(), _longest_run(bars)
    bad: list[int] = []
    starts = (np.flatnonzero(_jumps(seen)) + 1).tolist()[::-1]
    left = done = 0
    while starts:
        if (start := starts.pop()) < done:
            continue
        if not bad or bad[-1] != start - 1:
            left = start - 1
        for right in range(start + 1, len(prices)):
            if places[right - 1] - places[start] >= longest:
                break
            nights = (
                places[left] // bars != places[start] // bars,
                places[right - 1] // bars != places[right] // bars,
            )
            single_bar = right == start + 1 and not any(nights)
            if not all(nights) and _stands_out(
                prices[start:right], prices[left], prices[right], single_bar
            ):
                bad += range(start, right)
                starts.append(done := right)
                break
    return bad


def _stands_out(run: list[float], left: float, right: float, single_bar: bool) -> bool:
    """Unless the run is one bar inside a day, the price must also come most of the way back.

    Otherwise a real jump beside a split, or just before a bad print, would be taken for one.
    """
    low, high = sorted((left, right))
    apart = 1 if single_bar else high / low
    above, below = high * max(1 + BAD_PRINT_JUMP, apart), low * min(1 - BAD_PRINT_JUMP, 1 / apart)
    return all(price > above or price < below for price in run)


def _neighbours(days: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The nearest bar with a price at or before each bar, and at or after; else the day's edge."""
    seen, bars = ~np.isnan(days), np.arange(days.shape[-1])
    before = np.maximum.accumulate(np.where(seen, bars, 0), axis=-1)
    after = np.minimum.accumulate(np.where(seen, bars, len(bars) - 1)[:, ::-1], axis=-1)
    return before, after[:, ::-1]


def _take(days: Floats, bars: np.ndarray) -> Floats:
    return np.take_along_axis(days, bars, axis=-1)


def _spline(days: Floats) -> Floats:
    """A natural cubic spline through each day's log prices, which keeps prices positive."""
    from scipy.interpolate import CubicSpline

    filled = days.copy()
    for day in filled:
        (seen,) = np.nonzero(~np.isnan(day))
        inner = np.setdiff1d(np.arange(seen[0], seen[-1]), seen)
        if len(inner):
            day[inner] = np.exp(CubicSpline(seen, np.log(day[seen]), bc_type="natural")(inner))
    return filled
