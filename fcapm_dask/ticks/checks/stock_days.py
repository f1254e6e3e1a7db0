"""What shows only beside a stock's other days, beside other files, or beside the calendar.

These work on a frame of the DAY_STATS of every stock and day, with its `file` and `symbol`, or on
the totals of that.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fcapm_dask.errors import listing
from fcapm_dask.ticks.calendars import day_text, past_the_end
from fcapm_dask.ticks.checks.price_levels import FAR
from fcapm_dask.ticks.timetable import Timetable

_STRAY = 180  # days from any other


@dataclass(frozen=True)
class Problem:
    files: Sequence[int]
    message: str
    stops: bool = False  # the files are refused, and not only warned of
    code: str = ""


@dataclass(frozen=True)
class DayTotals:
    by_day: pl.DataFrame  # sorted; the day's `stocks`, and the DAY_STATS of all of them together
    of_files: pl.DataFrame  # each `file` and `day` that has a price, perhaps repeatedly
    sizes: pl.DataFrame  # how many `stocks` and days of each `file` have so many `rows`

    @staticmethod
    def of(days: pl.DataFrame) -> "DayTotals":
        days = days.with_columns(pl.col("rows").cast(pl.Int64), stocks=pl.lit(1, pl.Int64))
        # Only whether a file's usual day has under 20 rows matters.
        sizes = days.group_by("file", pl.col("rows").clip(0, 100)).agg(pl.col("stocks").sum())
        return DayTotals(_by_day(days), days.select("file", "day").unique(), sizes)

    @staticmethod
    def joined(parts: Sequence["DayTotals"]) -> "DayTotals":
        by_day, of_files, sizes = (
            pl.concat(frames, rechunk=False)
            for frames in zip(*(vars(part).values() for part in parts), strict=True)
        )
        return DayTotals(_by_day(by_day), of_files, sizes)

    @property
    def days(self) -> np.ndarray:
        return self.by_day["day"].to_numpy()

    def on(self, days: Sequence[int]) -> pl.DataFrame:
        """The rows of `of_files`, each once and sorted."""
        return self.of_files.filter(pl.col("day").is_in(days)).unique().sort("file", "day")

    def files_on(self, days: Sequence[int]) -> list[int]:
        return self.of_files.filter(pl.col("day").is_in(days))["file"].unique().sort().to_list()

    def usual_rows(self, file: int) -> float:
        sizes = self.sizes.filter(file=file)
        return float(np.median(np.repeat(sizes["rows"], sizes["stocks"]))) if sizes.height else 0


def _by_day(days: pl.DataFrame) -> pl.DataFrame:
    sums, most = pl.col("rows", "stocks").sum(), pl.col("bars", "last").max()
    together = sums, most, pl.col("first").min(), pl.col("half_hours").bitwise_or()
    return days.group_by("day").agg(together).sort("day")


def dates(days: Sequence[int]) -> str:
    return listing([day_text(day) for day in sorted(set(days))], 4)


def with_previous(days: pl.DataFrame) -> pl.DataFrame:
    """Each run beside its stock's run before, whose columns end in _before."""
    before = pl.all().shift().name.suffix("_before")
    days = days.sort("symbol", "day", "first").with_columns(before)
    return days.filter(pl.col("symbol") == pl.col("symbol_before"))


def files_that_disagree(pairs: pl.DataFrame, names: Sequence[str]) -> Iterator[Problem]:
    """Two files whose prices for one stock and day lie apart, while they cover the same time."""
    column = pl.col
    rows = pl.min_horizontal("rows", "rows_before")
    apart = pl.max_horizontal(
        column("low") / column("high_before"), column("low_before") / column("high")
    )
    at_once = (column("first") < column("last_before")) & (column("file") != column("file_before"))
    least = pl.when(rows >= 10).then(1.002).otherwise(1.1)
    differ = (at_once & (rows > 1) & (apart > least)) | (apart > FAR)
    clashes = pairs.filter(column("day") == column("day_before")).with_columns(apart=apart)
    # One stock of many that differs is more likely adjusted in one file than another security.
    usual = differ.mean().over("file", "file_before") > 0.5
    clashes = clashes.with_columns(sure=usual & (apart > 1.1) & (rows > 1)).filter(differ)
    for (file, other), group in clashes.group_by("file", "file_before", maintain_order=True):
        worst = group.sort("sure", "apart").row(-1, named=True)
        yield Problem(
            [file],
            f"it has {worst['symbol']} near {worst['close']:.4g} on {day_text(worst['day'])}, and "
            f"{names[other]} has it near {worst['close_before']:.4g}; rename one if they are two "
            "securities, or else bring them to one unit, or ingest the right one last by itself",
            stops=worst["sure"],
            code=f"{worst['symbol']} differs from {names[other]}",
        )


def stray_dates(totals: DayTotals, stored: Sequence[int]) -> Iterator[Problem]:
    """A few rows on a day or two that lie far from all others, also from the store's."""
    sums = totals.by_day
    all_days = np.union1d(sums["day"], np.array(stored, np.int64))
    stretches = np.cumsum(np.diff(all_days, prepend=all_days[0]) > _STRAY)
    stretch = stretches[np.searchsorted(all_days, sums["day"])]
    rows, counts = np.bincount(stretch, sums["rows"]), np.bincount(stretches)
    usual = np.median(sums["rows"].filter(stretch == rows.argmax()))
    few = (rows[stretch] <= max(usual / 4, 1)) & (rows[stretch] * 5 <= rows.max())
    alone = (counts[stretch] <= 2) & ~np.isin(stretch, stretches[np.isin(all_days, stored)])
    strays = totals.on(sums["day"].filter(few & alone).to_list())
    for (file,), group in strays.group_by("file", maintain_order=True):
        first = day_text(group["day"][0])
        yield Problem(
            [file],
            f"a few rows are dated {dates(group['day'].to_list())}, far from the rest; mend them, "
            f"or take the day out with fcapm remove --start {first} --end {first}",
        )


def missing_sessions(
    closed: Sequence[Mapping[int, int]], totals: DayTotals, calendar: str
) -> Iterator[Problem]:
    """`closed` has each file's rows on days without a session. Strays there are no session."""
    files = defaultdict(list)
    for file, counts in enumerate(closed):
        least = min(10, max(3, totals.usual_rows(file) / 2)) if counts else 0
        if lost := [day for day, rows in counts.items() if rows >= least]:
            files[dates(lost)].append(file)
    for when, indexes in files.items():
        yield Problem(
            indexes,
            f"its rows on {when} were dropped, since {calendar} has no session then; check "
            "--calendar, where hours given by hand keep such days",
        )


def days_past_the_calendar(totals: DayTotals, timetable: Timetable) -> Iterator[Problem]:
    if (last_known := timetable.sessions.last_known) is None:
        return
    if later := totals.days[totals.days > last_known].tolist():
        warning = past_the_end(timetable.grid.calendar, last_known, dates(later))
        yield Problem(totals.files_on(later), warning)
