"""Signs that a symbol is not one firm throughout, or that its shares changed.

A pair is a row with two days on which a `symbol` has prices, and none between them: `day_before`
and `day`, each with its `close` and its `file`, which is -1 for a day that is stored already.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from fcapm_dask.errors import listing
from fcapm_dask.securities import Action, Name, match_symbols
from fcapm_dask.ticks.calendars import day_text
from fcapm_dask.ticks.checks.price_levels import is_power_of_ten
from fcapm_dask.ticks.checks.stock_days import Problem

ABSENCE = 20  # sessions without a price, after which a symbol may have gone to another firm
LONG_ABSENCE = 60  # calendar days, for a stock that often has no price
_MOST_AT_ONCE = 3  # more symbols that stop and return together show a gap in the downloads


class Explanations:
    """What names and actions explain. They are read only if something needs explaining."""

    def __init__(
        self, read: Callable[[], tuple[Sequence[Name], Sequence[Action]]], symbols: Collection[str]
    ) -> None:
        self._read, self._symbols = read, symbols

    def has_name(self, symbol: str, day_before: str, day: str) -> bool:
        return bool(self._ids(symbol, day_before) | self._ids(symbol, day))

    def has_other_shares(self, symbol: str, day_before: str, day: str) -> bool:
        """Whether the two days' prices are of two firms, or have a split between them."""
        ids = self._ids(symbol, day)
        splits = (when for key in (symbol, *ids) for when in self._tables[1][key])
        return ids != self._ids(symbol, day_before) or any(day_before < w <= day for w in splits)

    def _ids(self, symbol: str, day: str) -> set[str]:
        return {f"@{name.id}" for name in self._tables[0][symbol] if name.start <= day <= name.end}

    @cached_property
    def _tables(self) -> tuple[dict[str, list[Name]], dict[str, list[str]]]:
        """The names by the prices' symbols, and the days of splits by symbol or by @ID."""
        names, actions = self._read()
        splits = [action for action in actions if action.split not in (None, 1)]
        forms = [(n, form) for n in names for form in (f"{n.symbol}.{n.share_class}", n.symbol)]
        forms = [(name, form) for name, form in forms if name.share_class or form == name.symbol]
        spelt = match_symbols((form for _, form in forms), self._symbols)
        by_symbol, days = defaultdict(list), defaultdict(list)
        for name, form in forms:
            by_symbol[spelt.get(form, form)].append(name)
        spelt = match_symbols((split.symbol for split in splits if split.symbol), self._symbols)
        for split in splits:
            symbol = spelt.get(split.symbol, split.symbol)
            # An old split is often filed under today's symbol.
            for key in (symbol, f"@{split.id}", *(f"@{name.id}" for name in by_symbol[symbol])):
                days[key].append(split.day)
        return by_symbol, days


def jumps(pairs: pl.DataFrame) -> pl.DataFrame:
    return pairs.filter(pl.col("day") > pl.col("day_before"), _move().abs() > 4)


def changes_of_unit(pairs: pl.DataFrame, explanations: Explanations) -> Iterator[Problem]:
    """`pairs` are `jumps`."""
    pairs = pairs.unique(["symbol", "day"], keep="first", maintain_order=True)
    return _problems(
        pairs.filter(_in_another_unit(pairs)),
        explanations.has_other_shares,
        "{symbol} on {day}",
        "the price of {} changes a hundredfold or more overnight; if that is a split, give it "
        "with --actions, or else put the days in one unit",
    )


def reused_symbols(absences: pl.DataFrame, explanations: Explanations) -> Iterator[Problem]:
    """`absences` are pairs with the sessions `missed`, and whether the stock is `liquid`."""
    missed, long = pl.col("missed"), pl.col("day") - pl.col("day_before") >= LONG_ABSENCE
    alone = pl.len().over("day_before", "day") <= _MOST_AT_ONCE
    # Between two files of one stock, a gap is more likely one in the downloads.
    absent = (missed >= ABSENCE) | (pl.col("file") == pl.col("file_before"))
    changed = long & absent & ((_move().abs() > np.log(2)) | (missed > 125))
    reused = changed | ((missed >= ABSENCE) & pl.col("liquid") & alone)
    return _problems(
        absences.filter(reused & ~_in_another_unit(absences)),
        explanations.has_name,
        "{symbol} stops on {day_before} at {close_before:.4g} and is back on {day} at {close:.4g}",
        "{}; if the symbol went to another firm, say so with --names, or fits will take the two "
        "for one stock",
    )


def unadjusted_first_bars(days: pl.DataFrame, explanations: Explanations) -> Iterator[Problem]:
    """`days` has the DAY_STATS of every stock and day, with its `file` and `symbol`."""
    odd = days.filter(pl.col("unadjusted") > 0).sort("day", "symbol")
    return _problems(
        odd.with_columns(day_before=pl.col("day") - 1, file_before=pl.col("file")),
        explanations.has_other_shares,
        "{symbol} begins {day} at {unadjusted:.4g} and goes on near {close:.4g}",
        "{}, as if the first bar had missed a split; if there was one, give it with --actions",
    )


def _move() -> pl.Expr:
    return (pl.col("close") / pl.col("close_before")).log()


def _in_another_unit(pairs: pl.DataFrame) -> pl.Series:
    return pl.Series(is_power_of_ten(np.nan_to_num(pairs.select(_move()).to_series().to_numpy())))


def _problems(
    pairs: pl.DataFrame, explained: Callable[[str, str, str], bool], example: str, message: str
) -> Iterator[Problem]:
    """One for each file, of the pairs that are not explained."""
    examples = defaultdict(list)
    for row in pairs.to_dicts():
        row |= {name: day_text(row[name]) for name in ("day", "day_before")}
        if not explained(row["symbol"], row["day_before"], row["day"]):
            file = row["file"] if row["file"] >= 0 else row["file_before"]
            examples[file].append(example.format(**row))
    for file, texts in examples.items():
        yield Problem([file], message.format(listing(texts, 3)))
