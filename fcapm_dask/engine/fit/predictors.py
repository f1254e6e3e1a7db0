"""The market and the factors: worked out once by the workers, and left where all can read them."""

from dataclasses import dataclass
from functools import cached_property, reduce

import dask
import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.curves.cleaning import Curves
from fcapm_dask.curves.source import CurveSource, RawPrices
from fcapm_dask.curves.trading import CoverageHints
from fcapm_dask.engine.fit.peers import PeerFactor
from fcapm_dask.engine.scheduling.runner import Runner, as_node
from fcapm_dask.errors import DataError
from fcapm_dask.settings.fit import MIN_DAYS, PEERS, SECTOR
from fcapm_dask.store.draft import Arrays, load_arrays_once, save_arrays
from fcapm_dask.store.folder import Folder
from fcapm_dask.store.variables import DayStatus

SUMMING_TASKS = 16  # fixed, so that the order of additions is the same on every scheduler


@dataclass(frozen=True)
class Predictors:
    source: CurveSource
    folder: Folder
    market: int | None  # its row among the source's stocks; None for the equal-weight market
    factors: tuple[str, ...]
    sectors: Integers  # (stocks,) a code for each stock's sector, -1 for none
    fill: str
    window: int | None
    block_size: int

    def prepare(self, runner: Runner) -> Mask:
        """Store the market, named factors and sector sums. Return the days that can be used."""
        shared, parts = as_node(self), []
        if self.market is None or SECTOR in self.factors:
            shares = range(min(SUMMING_TASKS, len(self.source.stock_blocks())))
            parts = [dask.delayed(Predictors._sums)(shared, share) for share in shares]
        return runner.compute([dask.delayed(Predictors._store_market)(shared, parts)], "Market")[0]

    @cached_property
    def remedies(self) -> CoverageHints:
        return CoverageHints(self.source)

    @property
    def peers(self) -> PeerFactor:
        return PeerFactor(self.source, self.folder, self.market, self.window, self.block_size)

    def common(self) -> Arrays:
        """On all the source's days: `usable`, `x` (filled as asked), `x_causal`, `x_daily`
        and `x_night`; and `usable_if`, the days that each remedy for thin stocks would give.
        """
        return load_arrays_once(self.folder, "market")

    def factor_curves(self, rows: slice, own: Floats, usable: Mask) -> Floats | None:
        """(stocks, factors, days, points) for a block whose curves are `own`."""
        if not self.factors:
            return None
        found = np.zeros((len(own), len(self.factors), *own.shape[1:]))
        for slot, name in enumerate(self.factors):
            if name == PEERS:
                found[:, slot] = self.peers.curves(rows)
            elif name == SECTOR:
                found[:, slot] = self._rest_of_sector(self.sectors[rows], own, usable)
            else:
                others = [symbol != name for symbol in self.source.symbols(rows)]
                found[others, slot] = self.common()[f"factor{slot}"]
        return found

    def _rest_of_sector(self, codes: Integers, own: Floats, usable: Mask) -> Floats:
        others = (self.common()["sector_count"][codes] - usable)[..., None]
        mean = (self.common()["sector_sum"][codes] - own) / others.clip(1)
        return np.where((others > 0) & (codes >= 0)[:, None, None], mean, 0)

    def _sums(self, share: int) -> Arrays:
        total: Arrays = {}
        for rows in self.source.stock_blocks()[share::SUMMING_TASKS]:
            block = self.source.read(rows)
            causal, daily = block.excess(), block.daily(self.source.follows)
            sums = {
                "count": block.usable.sum(axis=0),
                "x": (causal if self.fill == "previous" else block.excess(self.fill)).sum(axis=0),
                "x_causal": causal.sum(axis=0),
                "daily_count": np.isfinite(daily.returns).sum(axis=0),
                "x_daily": np.nansum(daily.returns, axis=0),
                "x_night": np.nansum(daily.nights, axis=0),
            }
            if SECTOR in self.factors:
                member = self.sectors[rows] == np.arange(self.sectors.max() + 1)[:, None]
                sums["sector_count"] = member.astype(int) @ block.usable
                sums["sector_sum"] = np.tensordot(member, causal, axes=1)
            total = _added(total, sums)
        return total

    def _store_market(self, parts: list[Arrays]) -> Mask:
        sums = reduce(_added, parts, Arrays())
        common = {name: value for name, value in sums.items() if name.startswith(SECTOR)}
        named = [name for name in self.factors if name not in (SECTOR, PEERS)]
        named += [] if self.market is None else self.source.symbols([self.market])
        stored = {name: self.source.stored_symbol(name) for name in named}
        usable_if = self.remedies.usable_days([*stored.values()])  # first, as cleaning overwrites
        if self.market is None:
            count, daily_count = sums["count"], sums["daily_count"]
            common |= {name: sums[name] / count.clip(1)[:, None] for name in ("x", "x_causal")}
            for name in ("x_daily", "x_night"):
                common[name] = sums[name] / np.where(daily_count > 0, daily_count, np.nan)
            common["count"], usable = count, count > 0
        else:
            market = self._moving("--market", named[-1], stored[named[-1]])
            common |= {"x": market.excess(self.fill)[0], "x_causal": market.excess()[0]}
            daily, usable = market.daily(self.source.follows), market.usable[0]
            common |= {"x_daily": daily.returns[0], "x_night": daily.nights[0]}
        for slot, name in enumerate(self.factors):
            if name not in (SECTOR, PEERS):
                factor = self._moving("--factors", name, stored[name])
                common[f"factor{slot}"], usable = factor.excess()[0], usable & factor.usable[0]
        save_arrays(self.folder, "market", usable=usable, usable_if=usable_if, **common)
        return usable

    def _moving(self, flag: str, symbol: str, stored: RawPrices) -> Curves:
        curves = self.source.cleaned(stored)
        if (curves.status == DayStatus.FLAT).sum() >= MIN_DAYS and not curves.usable.any():
            raise DataError(
                f"{self.source.cube.root}: the price of {symbol} never moves within a day; "
                f"choose another for {flag}"
            )
        return curves


def _added(total: Arrays, more: Arrays) -> Arrays:
    return {name: total.get(name, 0) + value for name, value in more.items()}
