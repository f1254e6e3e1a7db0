"""Noticing two levels of price in one stock's day: two units, two securities, or a split's."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.files.values import is_mostly_numbers, trimmed
from fcapm_dask.ticks.checks.lookalikes import JUMP
from fcapm_dask.ticks.placing import Placed, Records, StockDayBars, day_keys

FAR = 50  # times; no stock moves so far in a day
_STEP = 0.005  # of the log prices that are counted together
_DECADE = np.log(10)
_SMALL_SPLITS, _LARGE_SPLITS = np.log([5 / 4, 4 / 3]), np.log([1.5, 2, 2.5, 3])  # or any larger
_LEAST_JUMP, _MOST_SWING = 0.2, 0.4  # as logarithms
_LEAST_BARS = 4

PriceRanges = dict[int, tuple[float, float]]  # the prices to keep, by the key of a stock and day


@dataclass(frozen=True)
class TwoLevels:
    stock: int
    day: int
    low: float
    high: float
    fewer: int  # rows of the level that has fewer
    at_once: bool  # the levels overlap in time


def suspect_days(runs: StockDayBars, day_stats: Records, ticks: bool) -> Integers:
    """The keys of the runs that deserve a look at their rows, which costs a second read."""
    with np.errstate(all="ignore"):
        spans = np.nan_to_num(np.log(day_stats["high"] / day_stats["low"]))
    wide = spans > JUMP
    suspect = (spans > np.log(FAR)) | (wide & (day_stats["clashes"] > 0))
    # Under a dollar, a stock's bid and ask may lie that far apart.
    wide &= ticks & (day_stats["rows"] >= 4) & ((day_stats["low"] >= 1) | (spans > 1.4))
    if wide.any():
        wide_runs, means = runs.where(wide), np.log(day_stats["mean"][wide])
        closes, firsts = np.log(wide_runs.records["value"]), wide_runs.firsts
        jumps = np.abs(np.diff(closes, prepend=0)) > np.repeat(spans[wide] / 2, wide_runs.counts)
        jumps[firsts] = False
        # The later of two securities may hide the other in every bar, but not in the mean.
        hidden = means > np.maximum.reduceat(closes, firsts) + 0.03
        hidden |= means < np.minimum.reduceat(closes, firsts) - 0.03
        alternations = np.add.reduceat(jumps.astype(int), firsts)
        suspect[wide] |= hidden | (alternations >= np.minimum(3, wide_runs.counts // 3))
    return day_keys(runs.stocks[suspect], runs.days[suspect])


def count_levels(placed: Placed) -> pl.DataFrame:
    """Rows, and the first and last stamp, at each level of each stock and day."""
    levels = np.rint(np.log(placed.rows.values["price"]) / _STEP).astype(np.int64)
    rows = pl.DataFrame({"key": placed.keys(), "level": levels, "stamp": placed.rows.stamps})
    stamp = pl.col("stamp")
    return rows.group_by("key", "level").agg(rows=pl.len(), first=stamp.min(), last=stamp.max())


def judge_levels(counts: pl.DataFrame, suspects: Integers) -> tuple[PriceRanges, list[TwoLevels]]:
    """For days with trades in another unit, the range to keep; and the days with two levels."""
    counts = counts.sort("key", "level").with_columns(stock=pl.col("key") // (1 << 16))
    medians = {
        stock: _median(np.sort(levels["level"]) * _STEP, levels.sort("level")["rows"].to_numpy())
        for (stock,), levels in counts.group_by("stock")
    }
    ranges, pairs = {}, list[TwoLevels]()
    for (key,), day in counts.filter(pl.col("key").is_in(suspects.tolist())).group_by("key"):
        logs, rows = day["level"].to_numpy() * _STEP, day["rows"].to_numpy().astype(np.int64)
        if (level := _usual_level(logs, rows, medians[key >> 16])) is not None:
            ranges[key] = np.exp(level) / 10, np.exp(level) * 10
        else:
            pairs += _two_levels(key, logs, rows, day)
    return ranges, sorted(pairs, key=lambda pair: (-pair.fewer, pair.day))


def in_another_unit(placed: Placed, ranges: PriceRanges) -> Mask:
    keys, row_keys = np.array(sorted(ranges)), placed.keys()
    at = np.searchsorted(keys, row_keys).clip(max=len(keys) - 1)
    low, high = np.array([ranges[key] for key in keys.tolist()])[at].T
    prices = placed.rows.values["price"]
    return (keys[at] == row_keys) & ((prices < low) | (prices > high))


def is_power_of_ten(logs: Floats) -> Mask:
    """Whether ratios, as logs, lie near 100, 1,000 and so on, or near their inverses."""
    powers = np.rint(logs / _DECADE)
    return (np.abs(powers) >= 2) & (np.abs(logs - powers * _DECADE) < 0.2)


def _median(logs: Floats, rows: Integers) -> float:
    """Of two levels with as many rows, the higher: pence rather than pounds."""
    return float(logs[np.searchsorted(rows.cumsum(), rows.sum() // 2, side="right")])


def _usual_level(logs: Floats, rows: Integers, median: float) -> float | None:
    """The level of the stock's usual unit, if the day's other rows lie powers of ten from it."""
    usual = np.abs(logs - median) < _DECADE
    level = _median(logs[usual], rows[usual]) if usual.any() else _median(logs, rows)
    near, other = rows[np.abs(logs - level) < 0.3].sum(), rows[is_power_of_ten(logs - level)].sum()
    return level if other and near > 1 and near + other >= 0.95 * rows.sum() else None


def _two_levels(key: int, logs: Floats, rows: Integers, day: pl.DataFrame) -> Iterator[TwoLevels]:
    split = int(np.argmax(np.diff(logs))) + 1 if len(logs) > 1 else 0
    gap = logs[split] - logs[split - 1]
    if not split or gap < max(JUMP - _STEP, 2 * np.ptp(logs[:split]), 2 * np.ptp(logs[split:])):
        return
    sides = slice(split), slice(split, None)
    fewer = int(min(rows[side].sum() for side in sides))
    begins = max(day["first"].to_numpy()[side].min() for side in sides)
    at_once = bool(begins <= min(day["last"].to_numpy()[side].max() for side in sides))
    if fewer >= max(2, rows.sum() / 20) and (at_once or gap > np.log(FAR)):
        low, high = (float(np.exp(_median(logs[side], rows[side]))) for side in sides)
        yield TwoLevels(key >> 16, key & 0xFFFF, low, high, fewer, at_once)


def separating_column(cells: pl.DataFrame, is_high: Mask, unused: Sequence[int]) -> int | None:
    """A column that has one value at each of two levels; words are likelier than numbers."""
    is_numeric = {}
    for index in unused:
        labels = trimmed(cells[str(index)]).fill_null("")
        high, low = labels.filter(is_high), labels.filter(~is_high)
        if labels.n_unique() == 2 and high.n_unique() == low.n_unique() == 1:
            is_numeric[index] = is_mostly_numbers(labels)
    return min(is_numeric, key=is_numeric.__getitem__, default=None)


def unadjusted_firsts(runs: StockDayBars) -> Floats:
    """Each run's open or first bar, where that lies a split's ratio from the rest; 0 elsewhere.

    After news of that size a price goes on swinging, and under a dollar it bounces that far.
    """
    unadjusted, values, firsts = np.zeros(len(runs.counts)), runs.records["value"], runs.firsts
    opens = values[firsts] if runs.opens is None else runs.opens["value"]
    opens = np.where(np.isfinite(opens), opens, np.nan)  # where a day has none
    for prices, starts in ((opens, firsts), (values[firsts], firsts + 1)):
        nexts = values.take(starts, mode="clip")
        jumps = np.abs(np.log(prices / nexts))
        wide = (jumps > _LEAST_JUMP) & (np.fmax(prices, nexts) >= 1) & (runs.counts >= _LEAST_BARS)
        for run in np.flatnonzero(wide):
            swing = np.ptp(np.log(values[starts[run] : firsts[run] + runs.counts[run]]))
            if _is_split(jumps[run], swing):
                unadjusted[run] = prices[run]
    return unadjusted


def _is_split(jump: float, swing: float) -> bool:
    """News often moves a price as far as a small split does, so that must fit more closely."""
    if jump > _LARGE_SPLITS[-1] or np.abs(jump - _LARGE_SPLITS).min() < 0.05:
        return swing < min(jump / 3, _MOST_SWING)
    return np.abs(jump - _SMALL_SPLITS).min() < 0.015 and swing < jump / 6
