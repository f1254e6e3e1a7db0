"""A block of stocks as a fit sees it: what the data say of each, its panels and fitted curves."""

import shutil
import tempfile
import threading
import weakref
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.catalog import MODELS
from fcapm_dask.curves.trading import trading_measures
from fcapm_dask.engine.fit.plan import FitPlan
from fcapm_dask.engine.fit.predictors import Predictors, stocks_of
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.kernels.inference.betas import MEASURES, intraday_betas, night_beta, windows_of
from fcapm_dask.kernels.models import kernel_of
from fcapm_dask.kernels.panel import Panel
from fcapm_dask.kernels.prices import bar_shift
from fcapm_dask.kernels.scores import daily_square
from fcapm_dask.kernels.solvers.daily_sums import bar_returns
from fcapm_dask.settings.fit import MIN_DAYS, PEERS, FitSettings
from fcapm_dask.store.folder import Folder, unique_name
from fcapm_dask.store.pending import Arrays
from fcapm_dask.store.variables import DayStatus, Status

_preparing = threading.Lock()
_scratches: dict[str, "_Scratch"] = {}


class BlockData(NamedTuple):
    values: Arrays  # by the results' names
    status: np.ndarray
    panel: Panel
    causal_panel: Panel  # its gaps are filled without looking ahead
    thin: dict[str, int]


def seed_of(symbol: str) -> int:
    return zlib.crc32(symbol.encode())


def read_block(
    predictors: Predictors, settings: FitSettings, first_test: int, rows: slice
) -> BlockData:
    source, common = predictors.source, predictors.common()
    stored, days = source.prices(rows), common["usable"]
    block = source.cleaned(stored.copy(), source.absent(rows))
    excess = block.excess()
    factors = predictors.factor_curves(rows, excess, block.usable)
    on_days = slice(None) if days.all() else days  # a view saves a copy
    y_causal, usable = excess[:, on_days], block.usable[:, days]
    y = y_causal if settings.fill == "previous" else block.excess(settings.fill)[:, on_days]
    daily = block.daily(source.follows)
    x_returns, returns = bar_returns(common["x_causal"][days]), bar_returns(y_causal)
    flat_days = (block.status[:, days] == DayStatus.FLAT).sum(axis=1)

    unlisted = block.usable.sum(axis=1) == 0
    unlisted[unlisted] = np.isnan(stored.prices[unlisted]).all(axis=(1, 2))
    day_status = np.where(block.usable & ~days, DayStatus.MARKET_UNUSABLE, block.status)
    day_status[unlisted] = DayStatus.NOT_LISTED

    status = np.select(
        [
            np.arange(rows.start, rows.stop) == predictors.market,
            unlisted,
            (flat_days >= MIN_DAYS) & ~usable.any(axis=1),
            usable.sum(axis=1) < MIN_DAYS,
        ],
        [Status.IS_THE_MARKET, Status.NOT_LISTED, Status.CONSTANT_PRICE, Status.TOO_FEW_DAYS],
        Status.FITTED,
    )
    fittable, tested = status == Status.FITTED, slice(first_test, None)
    observed = np.where(usable[:, tested, None], y[:, tested], np.nan)
    values = {
        "observed": observed,
        "daily_loss_unhedged": daily_square(observed),
        "day_status": day_status,
        "bad_prints": block.bad_prints.sum(axis=1),
        "unchanged_share": block.unchanged_share(),
        "splits": daily.splits.sum(axis=1),
        "bar_shift": bar_shift(returns[..., 1:], x_returns[..., 1:]),
        "betas": np.full((len(status), len(MEASURES)), np.nan),
        "daily_beta": _daily_betas(x_returns, returns, usable & fittable[:, None]),
    }
    values |= trading_measures(source, rows, block, daily)
    if PEERS in predictors.factors:
        values |= predictors.peers.stored(rows)

    kept = slice(None) if fittable.all() else fittable
    panel = Panel(
        x=common["x"][days],
        y=y[kept],
        usable=usable[kept],
        first_test=first_test,
        window=settings.window,
        factors=None if factors is None else factors[kept][:, :, on_days],
        x_daily=common["x_daily"][days],
        y_daily=daily.returns[kept][:, days],
        seeds=np.array([seed_of(symbol) for symbol in source.symbols(rows)])[kept],
    )
    causal = panel
    if settings.fill != "previous":
        causal = replace(panel, x=common["x_causal"][days], y=y_causal[kept])
    if fittable.any():
        values["betas"][kept] = _betas(
            predictors, x_returns, returns[kept], panel, daily.nights[kept]
        )
    seen = (block.usable | (block.status == DayStatus.TOO_FEW_BARS))[:, days].sum(axis=1)
    thin = (status == Status.TOO_FEW_DAYS) & (seen >= MIN_DAYS)
    counts = {}
    if thin.any():
        counts = predictors.hints.count(stored, block, thin, common["usable_if"])
    return BlockData(values, status, panel, causal, counts)


def _daily_betas(x: Floats, y: Floats, usable: Mask) -> Floats:
    squares = np.vecdot(x, x)
    return np.vecdot(y, x) / np.where(usable & (squares > 0), squares, np.nan)


def _betas(predictors: Predictors, x: Floats, y: Floats, panel: Panel, nights: Floats) -> Floats:
    source, common, bars = predictors.source, predictors.common(), predictors.source.bars
    measures = intraday_betas(x, y, panel.usable, windows_of(bars.opening, bars.ends), bars.seconds)
    measures |= night_beta(common["x_night"][common["usable"]], nights[:, common["usable"]])
    dates = [source.cube.days[day] for day in source.days[common["usable"]][measures["change_day"]]]
    measures["change_day"] = np.array(dates, "M8[D]").astype(float)
    return np.stack([measures[name] for name in MEASURES], axis=1)


class InSample:
    """A stored fit's fitted curves, made again for the few stocks that are asked for.

    The coefficients cannot give them: adaptive's and lagged's change from day to day, and the
    factors' curves are not stored. A stock's fit does not depend on its neighbours, so it is quick.
    """

    def __init__(self, plan: FitPlan, first_test: int) -> None:
        """`first_test` matters in sample too: fplsr chooses its components on the days before."""
        self.plan, self.first_test = plan, first_test
        self._token = unique_name()  # the same in the copy that each task on a worker gets
        weakref.finalize(self, _scratches.pop, self._token, None)

    def curves(self, model: str, rows: Integers) -> tuple[Floats, Floats]:
        """Fitted curves and residuals, (stocks, the source's days, points), NaN on unused days.

        `rows` ascend within one of the plan's blocks.
        """
        source, settings = self.plan.source, replace(self.plan.settings, bands=0)
        uses_factors = bool(settings.factors) and MODELS[model].factors
        with _preparing:
            if self._token not in _scratches:
                _scratches[self._token] = _Scratch(self.plan)
            predictors = _scratches[self._token].predictors(self.plan, with_peers=uses_factors)
        if not uses_factors:
            predictors = replace(predictors, factors=())
        (days,) = np.nonzero(predictors.common()["usable"])
        reading = read_block(predictors, settings, self.first_test, slice(rows[0], rows[-1] + 1))
        fittable = rows[0] + np.flatnonzero(reading.status == Status.FITTED)
        (wanted,) = np.nonzero(np.isin(fittable, rows))
        fitted, residual = np.full((2, len(rows), len(source.days), len(source.bars) - 1), np.nan)
        if len(wanted):
            panel = stocks_of(
                reading.causal_panel if MODELS[model].causal else reading.panel, wanted
            )
            parts = predictors.panels_for(model, panel)
            curves = np.concatenate([kernel_of(model).fit(part, settings).fitted for part in parts])
            curves = np.where(panel.usable[..., None], curves, np.nan)
            place = np.ix_(np.isin(rows, fittable), days)
            fitted[place], residual[place] = curves, reading.panel.y[wanted] - curves
        return fitted, residual


class _InThisThread(Runner):
    def map(self, function: Callable[[Any], Any], items: Sequence[Any], label: str) -> list[Any]:
        return [function(item) for item in items]


class _Scratch:
    """The market and the factors, in a temporary folder, so that reading never writes the store."""

    def __init__(self, plan: FitPlan) -> None:
        path = tempfile.mkdtemp(prefix="fcapm-")
        weakref.finalize(self, shutil.rmtree, path, ignore_errors=True)
        self._folder = Folder(path, durable=False)
        self._lacks_peers = PEERS in plan.settings.factors
        plan.predictors(self._folder).prepare(_InThisThread())

    def predictors(self, plan: FitPlan, with_peers: bool) -> Predictors:
        predictors = plan.predictors(self._folder)
        if with_peers and self._lacks_peers:
            predictors.peers.prepare(_InThisThread())
            self._lacks_peers = False
        return predictors
