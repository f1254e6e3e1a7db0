"""Noticing volume that is money, signed or a running total, and trades that downloads share."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from fcapm_dask.array_types import Floats
from fcapm_dask.files.values import parse_numbers
from fcapm_dask.ticks.placing import Placed
from fcapm_dask.ticks.rows import ParseSpec

_MONEY_IN_NAME = re.compile(r"[$€£¥₺₽₩]|[ _(\[](USD|EUR|GBP|TL|TRY|RUB|CNY|JPY|元|円|원)\b")

_TRADE = ("stock", "stamp", "price", "volume")


@dataclass(frozen=True)
class VolumeTrend:
    """How often a stock's volume rose and fell from one stamp of a day to the next."""

    ups: int = 0
    downs: int = 0

    @classmethod
    def of(cls, placed: Placed) -> "VolumeTrend":
        keys, stamps = placed.keys(), placed.rows.stamps
        order = np.lexsort((stamps, keys))
        order = order[~np.isnan(placed.rows.values["volume"][order])]
        keys, stamps, volume = keys[order], stamps[order], placed.rows.values["volume"][order]
        changes = (volume[1:] - volume[:-1])[(keys[1:] == keys[:-1]) & (stamps[1:] > stamps[:-1])]
        return cls(int(np.count_nonzero(changes > 0)), int(np.count_nonzero(changes < 0)))

    def __add__(self, other: "VolumeTrend") -> "VolumeTrend":
        return VolumeTrend(self.ups + other.ups, self.downs + other.downs)

    def is_running_total(self, kind: "VolumeTrend") -> bool:
        """`kind` sums all files with the same columns. A feed's totals slip back now and then."""
        if 50 * self.downs > self.ups:
            return False
        return self.ups >= 20 or (kind.ups >= 7 and 50 * kind.downs <= kind.ups)


def volume_warning(cells: pl.DataFrame, spec: ParseSpec) -> str:
    names, columns, decimal = spec.table.names, spec.columns, spec.decimal
    shared = columns.shared | ({"volume": columns.volumes[0]} if columns.volumes else {})
    if not {"price", "volume"} <= shared.keys():
        return ""

    def numbers(index: int) -> Floats:
        column = cells[:200, index]
        readable = column.dtype.is_numeric() or column.dtype == pl.String
        return parse_numbers(column, decimal)[0].to_numpy() if readable else np.zeros(len(column))

    name = names[shared["volume"]]
    price, volume = numbers(shared["price"]), numbers(shared["volume"])
    if len(set(volume[volume < 0])) > 2:
        return (
            f"negative values in column {name!r} were taken as unknown; remove signs that only "
            "show a trade's side"
        )
    rows = (price > 0) & (volume > 0) & (np.abs(price - 1) > 0.2) & np.isfinite(price + volume)
    shares, cause = volume[rows] / price[rows], f"column {name!r} seems to hold money, not shares"
    for index in range(len(names)) if len(shares) >= 3 else ():
        if index not in shared.values():
            gaps = np.abs(numbers(index)[rows] / shares - 1)
            if np.mean(gaps < 0.02) > 0.9:
                return f"{cause}; give --columns volume={index + 1} for {names[index]!r}"
    # Divided by the price, a trade's value gives whole shares; shares do so only by chance.
    whole = np.abs(shares - np.rint(shares)) * price[rows] < 0.006
    varied = len(set(price[rows])) >= 3 and (shares > 0.9).all()
    if _MONEY_IN_NAME.search(name) or (varied and whole.all()):
        return f"{cause}, and was stored as it is; divide it by the price if volume matters"
    return ""


def overlapping_runs(days: pl.DataFrame) -> pl.DataFrame:
    """The runs of stocks and days for which two sources cover the same time."""
    same = ["symbol", "day"]
    days = days.filter(pl.len().over(same) > 1).sort(*same, "first")
    late = pl.col("first") <= pl.col("last").cum_max().shift()
    return days.filter(late.any().over(same))


def shared_trades(trades: pl.DataFrame) -> pl.DataFrame:
    """Of one day's trades, those that an earlier `download` has too.

    Two exchanges' files share a trade now and then by chance, so a download must repeat most of
    what it has in the others' time, and at more than one stamp.
    """
    stamp = pl.col("stamp")
    downloads = trades.group_by("stock", "download")
    spans = downloads.agg(first=stamp.min(), last=stamp.max(), n=pl.len())
    spans = spans.sort("stock", "first", "n", "download", descending=[False, False, True, False])
    spans = spans.with_columns(covered=pl.col("last").cum_max().shift().over("stock"))
    spans = spans.with_row_index("order").select("stock", "download", "order", "covered")
    trades = trades.join(spans, ["stock", "download"]).sort("order")
    trades = trades.with_columns(trade=pl.struct(_TRADE).hash())
    # Equal trades within one download are several, so each is matched with one of its own.
    twins = pl.col("trade").is_duplicated()
    alike = trades.filter(twins).with_columns(nth=pl.int_range(pl.len()).over("download", "trade"))
    alike = alike.with_columns(again=~pl.struct("trade", "nth").hash().is_first_distinct())
    trades = pl.concat([alike.drop("nth"), trades.filter(~twins).with_columns(again=False)])
    again, inside = pl.col("again"), stamp < pl.col("covered")
    mostly = again.sum() >= 0.8 * (inside | again).sum()
    return trades.filter(again & (mostly & (stamp.filter(again).n_unique() > 1)).over("download"))
