"""A day's open: which row gives it, and which of two stands when a day comes in parts.

Only rows of the day's first bar can. Each has a rank, and the lowest counts:

    below 0     a marked auction; the largest, as every exchange marks its own, and then the first
    from 0      a trade, by its stamp; a vendor's bar, by its start
    from MID    a mid, likewise

A store adds a half to the rank once the day has a later stamp. Among equal stamps, a part that has
nothing else must be the day's beginning.

So a stock that first trades after the first bar has no open, and nor have bars without a column of
opens. An open that is empty, zero or ten times off its bar's close is dropped, and its row kept. A
later ingest's open replaces the stored one unless it is later. The stored one is also dropped if
trades replace mids, mids replace trades, or the day's prices come on another scale.
"""

from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.ticks.layouts.conditions import OPENING
from fcapm_dask.ticks.placing import Placed, Records
from fcapm_dask.ticks.rows import OPEN
from fcapm_dask.ticks.stamps.clock import DAY, MINUTE, Stamping, Stamps

MID = 2.0**50
NO_RANK = np.inf
OPEN_RECORD = np.dtype([("value", "f8"), ("rank", "f8")])  # of one stock's day
_LARGEST_AUCTION = 2**23  # shares; so that a float holds every rank exactly
_OTHER_UNIT = 10  # times its bar's close

# How far, in logs, new prices must lie from those that they replace to be on another scale.
_RESCALED, _RESCALED_IF_FEW, _FEW_BARS = 0.002, 0.14, 3


class Openings(NamedTuple):
    """Rows that may give their day's open. NaN says that the day has none if that row is first."""

    rows: Integers
    opens: Records

    def firsts(self, days: Integers, last_wins: bool) -> Integers:
        """The position of the lowest rank for each number in `days`."""
        order = np.lexsort((-self.rows if last_wins else self.rows, self.opens["rank"], days))
        return order[np.diff(days[order], prepend=-1) > 0]


def open_records(values: Floats, ranks: Floats) -> Records:
    opens = np.empty(len(values), OPEN_RECORD)
    opens["value"], opens["rank"] = values, ranks
    return opens


def no_opens(count: int) -> Records:
    return open_records(np.full(count, np.nan), np.full(count, NO_RANK))


def rank_of(stamps: Stamps, days: Integers | int) -> Floats:
    return (stamps - (np.asarray(days, np.int64) - 1) * DAY).astype(float)


def find_openings(
    placed: Placed, roles: tuple[str, ...], stamping: Stamping, scale: float, sampled: bool
) -> Openings:
    """The price is the mean of the `roles`: a trade's price, or a bid and an ask."""
    values, step = placed.rows.values, stamping.step
    lacking = stamping.early_trades or (step and any(OPEN + role not in values for role in roles))
    rows = np.zeros(0, np.int64) if lacking else np.flatnonzero(placed.bar == 0)
    stamps = placed.rows.stamps[rows]
    ranks = rank_of(stamps - step, placed.day[rows])
    prices = np.array([values[role][rows] for role in roles])
    if step and len(rows):  # a bar's close is never its open
        closes, prices = prices, np.array([values[OPEN + role][rows] for role in roles]) / scale
        fits = (prices < closes * _OTHER_UNIT) & (prices > closes / _OTHER_UNIT)
        prices[~fits] = np.nan
    elif sampled:  # the last price by some minute is a close too
        prices[:, (placed.since_open[rows] > 0) & (stamps % MINUTE == 0)] = np.nan
    if len(roles) > 1:
        prices[:, prices[0] > prices[1]] = np.nan
        ranks += MID
    elif OPENING in values:
        sizes = np.nan_to_num(values["volume"][rows]) if "volume" in values else np.zeros(len(rows))
        of_auctions = ranks // 10**6 - (1 + sizes.clip(0, _LARGEST_AUCTION) // 1) * 2**28
        ranks = np.where(values[OPENING][rows] > 0, of_auctions, ranks)
    return Openings(rows, open_records(prices.mean(axis=0), ranks))


class DayPrices(NamedTuple):
    """Some stock-days, as a store or an ingest has them. Each array is (stocks, days, ...)."""

    prices: Floats
    first_prices: Floats  # of each day's first bar
    opens: Floats
    ranks: Floats  # NaN where no row could have given an open

    @classmethod
    def of(cls, prices: Floats, first_bars: Integers, opens: Floats, ranks: Floats) -> "DayPrices":
        return cls(prices, prices[:, np.arange(len(first_bars)), first_bars, None], opens, ranks)


def standing_opens(
    old: DayPrices, new: DayPrices, are_mids: Mask, corrects: Mask | bool = False
) -> tuple[Floats, Floats]:
    """The opens and their ranks once the new prices lie over the old.

    An open goes with its first bar, so it falls if that is replaced by prices of another kind or
    scale. It also falls where the ingest `corrects` the only files that gave the old prices.
    """
    old_ranks = np.where(np.isnan(old.ranks) & ~np.isnan(old.opens), 0, old.ranks)
    renewed = ~np.isnan(new.first_prices)
    has_old, has_new = ~np.isnan(old_ranks), renewed & ~np.isnan(new.ranks)
    falls = renewed & has_old & ((old_ranks >= MID) != are_mids)
    doubtful = renewed & has_old & (old.first_prices != new.first_prices)
    doubtful |= corrects & has_old & has_new & (new.ranks > old_ranks)
    if doubtful.any():
        at = np.nonzero(doubtful[..., 0])
        shifts = np.ma.masked_invalid(np.log(new.prices[at] / np.abs(old.prices[at])))
        least = np.where(shifts.count(axis=1) < _FEW_BARS, _RESCALED_IF_FEW, _RESCALED)
        rescaled = np.abs(np.ma.median(shifts, axis=1).filled(0)) > least
        # A part that only continues the first bar repeats no later one.
        again = (corrects & has_new)[at][:, 0] & (shifts.count(axis=1) > 1)
        falls[at] |= (rescaled | again)[:, None]
    stays = has_old & ~falls & ~(has_new & (new.ranks <= old_ranks))
    opens = np.where(stays, old.opens, np.where(has_new, new.opens, np.nan))
    ranks = np.where(stays, old_ranks, np.where(has_new, new.ranks, np.nan))
    in_parts = has_old & has_new & ~falls & (old_ranks != new.ranks)
    return opens, np.where(in_parts, np.floor(ranks) + 0.5, ranks)
