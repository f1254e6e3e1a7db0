"""The market and the factors: worked out once by the workers, and left where all can read them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.catalog import MODELS
from fcapm_dask.curves.cleaning import Curves
from fcapm_dask.curves.factors import (
    added,
    common_days,
    mean_of_the_others,
    named_symbols,
    rest_of_sector,
    sector_sums,
    summing_tasks,
)
from fcapm_dask.curves.source import CurveSource, RawPrices
from fcapm_dask.curves.trading import CoverageHints
from fcapm_dask.engine.fit.peers import PeerFactor
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.errors import DataError
from fcapm_dask.kernels.panel import Panel
from fcapm_dask.results.prices import summary_of
from fcapm_dask.settings.fit import MIN_DAYS, PEERS, SECTOR
from fcapm_dask.store.folder import Folder
from fcapm_dask.store.pending import Arrays, load_arrays, load_arrays_once, save_arrays
from fcapm_dask.store.variables import DayStatus


class Market(NamedTuple):
    usable: Mask  # the days that a fit can use
    prices: list[float]  # their summary; empty for equal weights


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

    def prepare(self, runner: Runner) -> Market:
        """Store the market, the named factors and the sectors' sums."""
        needs_sums = self.market is None or SECTOR in self.factors
        tasks = summing_tasks(self.source.stock_blocks()) if needs_sums else []
        names = runner.map(self._store_sums, tasks, "Market: adding up") if tasks else []
        return runner.map(self._store_market, [names], "Market")[0]

    @cached_property
    def hints(self) -> CoverageHints:
        return CoverageHints(self.source)

    @property
    def peers(self) -> PeerFactor:
        return PeerFactor(self.source, self.folder, self.market, self.window, self.block_size)

    def common(self) -> Arrays:
        """On all the source's days: `usable`, `x` (filled as asked), `x_causal`, `x_daily`
        and `x_night`; and `usable_if`, the days that each hint for thin stocks would give.
        """
        return load_arrays_once(self.folder, "market")

    def factor_curves(self, rows: slice, curves: Floats, usable: Mask) -> Floats | None:
        """(stocks, factors, days, points) for a block with these curves."""
        if not self.factors:
            return None
        common = self.common()
        factors = np.zeros((len(curves), len(self.factors), *curves.shape[1:]))
        for slot, name in enumerate(self.factors):
            if name == PEERS:
                factors[:, slot] = self.peers.curves(rows)
            elif name == SECTOR:
                sums = common["sector_sum"], common["sector_count"]
                factors[:, slot] = rest_of_sector(sums, self.sectors[rows], curves, usable)
            else:
                others = [symbol != name for symbol in self.source.symbols(rows)]
                factors[others, slot] = common[f"factor{slot}"]
        return factors

    def panels_for(self, model: str, panel: Panel) -> list[Panel]:
        """The panel as this model is fitted on it: whole, or a stock at a time.

        The equal-weight market holds the stock, and less a factor it would give the stock away.
        So with factors, each stock is fitted against the mean of the others.
        """
        if panel.factors is None or not MODELS[model].factors:
            return [replace(panel, factors=None)]
        if self.market is not None:
            return [panel]
        common = self.common()
        count = common["count"][common["usable"]]
        markets = mean_of_the_others(count[:, None] * panel.x, count, panel.y, panel.usable)
        return [replace(stocks_of(panel, [row]), x=x) for row, x in enumerate(markets)]

    def _store_sums(self, blocks: Sequence[slice]) -> str:
        save_arrays(
            self.folder, name := f"sums-{blocks[0].start}", **added(map(self._sums, blocks))
        )
        return name

    def _sums(self, rows: slice) -> Arrays:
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
            sums["sector_sum"], sums["sector_count"] = sector_sums(
                self.sectors[rows], self.sectors.max() + 1, causal, block.usable
            )
        return sums

    def _store_market(self, stored_sums: list[str]) -> Market:
        sums = added(load_arrays(self.folder, name) for name in stored_sums)
        common = {name: value for name, value in sums.items() if name.startswith(SECTOR)}
        market = [] if self.market is None else self.source.symbols([self.market])
        flags = dict.fromkeys(market, "--market")
        flags |= dict.fromkeys(named_symbols(*self.factors), "--factors")
        stored = {symbol: self.source.stored_symbol(symbol) for symbol in flags}
        usable_if = self.hints.usable_days([*stored.values()])  # first, as cleaning overwrites
        named = {symbol: self._moving(flags[symbol], symbol, stored[symbol]) for symbol in flags}
        usable = common_days(named.values(), len(self.source.days))
        if market:
            curves = named[market[0]]
            daily = curves.daily(self.source.follows)
            common |= {"x": curves.excess(self.fill)[0], "x_causal": curves.excess()[0]}
            common |= {"x_daily": daily.returns[0], "x_night": daily.nights[0]}
        else:
            count, daily_count = sums["count"], sums["daily_count"]
            common |= {name: sums[name] / count.clip(1)[:, None] for name in ("x", "x_causal")}
            for name in ("x_daily", "x_night"):
                common[name] = sums[name] / np.where(daily_count > 0, daily_count, np.nan)
            common["count"], usable = count, usable & (count > 0)
        for slot, name in enumerate(self.factors):
            if name in named:
                common[f"factor{slot}"] = named[name].excess()[0]
        save_arrays(self.folder, "market", usable=usable, usable_if=usable_if, **common)
        return Market(usable, summary_of(named[market[0]].prices) if market else [])

    def _moving(self, flag: str, symbol: str, stored: RawPrices) -> Curves:
        curves = self.source.cleaned(stored)
        if (curves.status == DayStatus.FLAT).sum() >= MIN_DAYS and not curves.usable.any():
            raise DataError(
                f"{self.source.cube.root}: the price of {symbol} never moves within a day; "
                f"choose another for {flag}"
            )
        return curves


def stocks_of(panel: Panel, rows: Sequence[int] | Integers) -> Panel:
    arrays = {name: getattr(panel, name) for name in ("y", "usable", "factors", "y_daily", "seeds")}
    return replace(panel, **{name: a[rows] for name, a in arrays.items() if a is not None})
