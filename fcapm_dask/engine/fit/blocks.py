"""One task of a fit: reading, fitting and writing a block of stocks, in a worker's memory."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from dask.utils import format_bytes

from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.catalog import MODELS
from fcapm_dask.curves.selection import Bars
from fcapm_dask.engine.fit.custom_models import Failures, fit_custom
from fcapm_dask.engine.fit.plan import FitPlan
from fcapm_dask.engine.fit.predictors import Predictors, stocks_of
from fcapm_dask.engine.fit.reading import BlockData, read_block, seed_of
from fcapm_dask.engine.scheduling.runner import WorkerMemory
from fcapm_dask.kernels import scores
from fcapm_dask.kernels.inference import betas, stationarity
from fcapm_dask.kernels.inference.comparisons import BITS, DRAWS, shared_signs
from fcapm_dask.kernels.inference.linearity import linearity
from fcapm_dask.kernels.models import kernel_of
from fcapm_dask.kernels.panel import Fit, Panel
from fcapm_dask.kernels.solvers import market_cache
from fcapm_dask.kernels.solvers.bases import basis_for
from fcapm_dask.kernels.solvers.daily_sums import bar_returns
from fcapm_dask.kernels.solvers.market_cache import MAX_BULKY_BYTES, MAX_BYTES
from fcapm_dask.progress import log
from fcapm_dask.settings.fit import TRAINING_SHARE, FitSettings, ModelSettings
from fcapm_dask.settings.models import CustomModel
from fcapm_dask.store.pending import Arrays, ByModel, PendingResults
from fcapm_dask.store.variables import COEFFICIENTS, RESULTS, TEST_CURVES, Status

# dask pauses a worker at 80% of its limit, and can free neither blocks nor the market's cache.
# These sizes are rounded up from measured peaks: a block of the default models on 2,500 days of 78
# bars took 78 MB for 2 stocks and 309 MB for 16, and 8 with bands on 250 days of 390 took 381.
USABLE_SHARE = 0.7  # of a worker's limit
BLOCKS_SHARE = 2 / 3  # at most, of the room for blocks and cache
PROCESS_BYTES = 300e6  # Python and the libraries
BATCH_BYTES = 130e6  # the kernels' working arrays, whatever the block's size
BANDS_BYTES = 250e6  # the bootstrap's draws
CURVE_COPIES = 12  # of a stock's curves, while they are read and cleaned
ANGLE_COPIES = 6  # of the linearity test's matrix of days by days


@dataclass(frozen=True)
class Scorer:
    """Every curve model is scored against the same `y`, however its own gaps were filled."""

    settings: ModelSettings
    y: Floats
    y_variance: Floats
    # The messages of the user's estimators, by model and the panel's row.
    failures: dict[str, dict[int, str]] = field(default_factory=dict)

    def fit(self, model: str, panels: Sequence[Panel]) -> Arrays:
        """The model's variables for every stock, from one panel of all or from one for each."""
        if len(panels) == 1:
            return self._fit(model, panels[0])
        variables: Arrays = {}
        for row, panel in enumerate(panels):
            one = slice(row, row + 1)
            scorer = Scorer(self.settings, self.y[one], self.y_variance[one])
            for name, array in scorer._fit(model, panel).items():
                if name not in variables:
                    variables[name] = np.full((len(panels), *array.shape[1:]), np.nan)
                variables[name][one] = array
        return variables

    def _fit(self, model: str, panel: Panel) -> Arrays:
        if isinstance(model, CustomModel):
            fit, self.failures[model] = fit_custom(model.payload, panel)
            return self._score(fit, panel, daily=False)
        try:
            fit = kernel_of(model).fit(panel, self.settings)
        except np.linalg.LinAlgError:
            if len(panel.y) == 1:
                return {"status": np.array([Status.FAILED])}
            # A stock at a time, so that only the culprit fails.
            return self.fit(model, [stocks_of(panel, [row]) for row in range(len(panel.y))])
        stored = fit.stored
        if MODELS[model].bends:  # it has no response to have bands for
            stored = {k: v * np.nan if k.startswith("response_") else v for k, v in stored.items()}
        return stored | self._score(fit, panel, MODELS[model].daily)

    def _score(self, fit: Fit, panel: Panel, daily: bool) -> Arrays:
        y, y_variance, usable = self.y, self.y_variance, panel.usable
        tested = panel.predictable & ~np.isnan(fit.prediction[..., 0])
        if daily:
            assert panel.y_daily is not None
            y = panel.y_daily[..., None]
            usable = np.isfinite(y + fit.fitted)[..., 0]
            y_variance, tested = scores.variance(y, usable), tested & usable[:, panel.first_test :]
        variables = scores.score(y, y_variance, fit.fitted, usable, fit.prediction, tested)
        if daily:
            variables = {name: variables[name] for name in ("r2", "rmse", "rmspe", "r2_out")}
        else:
            variables["prediction"] = np.where(tested[..., None], fit.prediction, np.nan)
        variables["status"] = np.select(
            [~usable.any(axis=1), ~np.isfinite(variables["rmse"]), ~tested.any(axis=1)],
            [Status.TOO_FEW_DAYS, Status.FAILED, Status.NO_TEST_DAYS],
            np.where(np.isfinite(variables["rmspe"]), Status.FITTED, Status.FAILED),
        )
        return variables


def run_tests(panel: Panel, causal: Panel, bars: Bars, settings: FitSettings) -> Arrays:
    """The variables of --tests, and `chance_rejections` for those and the table of betas."""
    signs, variables = shared_signs(settings.seed, len(panel.x)), Arrays()
    returns = bar_returns(causal.x), bar_returns(causal.y)
    windows = betas.windows_of(bars.opening, bars.ends)
    by_chance = betas.by_chance(*returns, panel.usable, windows, signs)
    if "linearity" in settings.tests:
        statistic, p, by_chance["linearity"] = linearity(panel, settings)
        variables |= {"linearity_statistic": statistic, "linearity_p": p}
    if "stationarity" in settings.tests:
        assert panel.seeds is not None
        statistic, p = stationarity.stationarity(panel.y, panel.usable, panel.seeds, settings)
        variables |= {"stationarity_statistic": statistic, "stationarity_p": p}
        by_chance["stationarity"] = stationarity.by_chance(panel.y, panel.usable, signs)
    bits = [np.int8(BITS[test]) * rejected for test, rejected in by_chance.items()]
    return variables | {"chance_rejections": np.bitwise_or.reduce(bits)}


Values = dict[str, np.ndarray | ByModel]


@dataclass(frozen=True)
class BlockFit:
    predictors: Predictors
    settings: FitSettings
    first_test: int  # among the market's usable days
    pending: PendingResults

    def run(self, block: int) -> None:
        rows = self.pending.rows(block)
        reading = read_block(self.predictors, self.settings, self.first_test, rows)
        values, seconds, failures = self._results(reading, rows)
        values |= {} if block else self._market()
        if self.settings.no_predictions:
            values = {name: values[name] for name in values if name not in TEST_CURVES}
        self.pending.write_block(block, values, seconds, reading.thin, failures)

    def _results(
        self, reading: BlockData, rows: slice
    ) -> tuple[Values, dict[str, float], Failures]:
        _, status, panel, causal_panel, _ = reading
        fittable, models = status == Status.FITTED, self.settings.models
        by_model = _blank_results(len(models), len(status), panel)
        statuses = np.tile(status, (len(models), 1))
        by_chance = np.zeros((len(status), DRAWS), np.int8)
        values: Values = {**reading.values, "status": statuses, "chance_rejections": by_chance}
        values["rmspe_unhedged"] = np.full(len(status), np.nan)
        values["rmspe_unhedged_curve"] = np.full((len(status), panel.x.shape[1]), np.nan)
        seconds: dict[str, float] = {}
        if not fittable.any():
            return values | by_model, seconds, {}

        frame = basis_for(panel.x.shape[1], self.settings).frame

        def keep(name: str, array: np.ndarray, slot: int = 0) -> None:
            if name in COEFFICIENTS and not MODELS[models[slot]].causal:
                name, array = COEFFICIENTS[name], frame.T @ array @ frame
            if name == "status":
                statuses[slot, fittable] = array
            elif "model" in RESULTS[name].dims:
                shape = len(models), len(status), *array.shape[1:]
                by_model.setdefault(name, ByModel(shape)).slots[slot] = _spread(array, fittable)
            else:
                values[name] = _spread(array, fittable)

        scorer = Scorer(self.settings, panel.y, scores.variance(panel.y, panel.usable))
        for slot, model in enumerate(models):
            started = time.thread_time()
            inputs = causal_panel if MODELS[model].causal else panel
            for name, array in scorer.fit(model, self.predictors.panels_for(model, inputs)).items():
                keep(name, array, slot)
            seconds[model] = time.thread_time() - started
        unhedged = scores.unhedged(panel.y[:, panel.first_test :], panel.predictable)
        keep("rmspe_unhedged_curve", unhedged)
        keep("rmspe_unhedged", unhedged.mean(axis=1))
        tested = run_tests(panel, causal_panel, self.predictors.source.bars, self.settings)
        by_chance[fittable] = tested.pop("chance_rejections")
        for name, array in tested.items():
            keep(name, array)
        stocks = self.predictors.source.symbols(rows.start + np.flatnonzero(fittable))
        failures = {
            model: {stocks[row]: message for row, message in messages.items()}
            for model, messages in scorer.failures.items()
            if messages
        }
        return values | by_model, seconds, failures

    def _market(self) -> Arrays:
        common, source = self.predictors.common(), self.predictors.source
        x = common["x"][common["usable"]]
        values = {"market_curve": x, "risk_free": source.yields[common["usable"]]}
        values["surface_basis"] = basis_for(x.shape[1], self.settings).frame
        if "stationarity" in self.settings.tests:
            seeds, every_day = np.array([seed_of(self.settings.market)]), np.ones((1, len(x)), bool)
            statistic, p = stationarity.stationarity(x[None], every_day, seeds, self.settings)
            values["market_stationarity_statistic"] = np.asarray(statistic[0])
            values["market_stationarity_p"] = np.asarray(p[0])
        return values


def _spread(array: np.ndarray, fittable: Mask) -> np.ndarray:
    """From the fittable stocks' rows to the whole block's."""
    if fittable.all():
        return array
    whole = np.empty((len(fittable), *array.shape[1:]))
    whole[fittable], whole[~fittable] = array, np.nan
    return whole


def _blank_results(models: int, stocks: int, panel: Panel) -> dict[str, ByModel]:
    """The variables that every set of results has, whichever models it holds."""
    sizes = {"model": models, "stock": stocks, "day": len(panel.test_days), "v": panel.x.shape[1]}
    totals = ["r2", "rmse", "rmspe"]
    names = [*totals, *(f"{name}_curve" for name in totals), "prediction", "daily_loss", "r2_out"]
    return {name: ByModel(tuple(sizes[dim] for dim in RESULTS[name].dims)) for name in names}


@dataclass(frozen=True)
class Budget:
    block_size: int
    cache_bytes: int = MAX_BYTES + MAX_BULKY_BYTES

    def run(self, fit: BlockFit, block: int) -> None:
        """One task. The cache belongs to the process, so it is sized where the task runs."""
        market_cache.MAX_BYTES = min(MAX_BYTES, self.cache_bytes // 2)
        market_cache.MAX_BULKY_BYTES = self.cache_bytes - market_cache.MAX_BYTES
        fit.run(block)


def budget_for(plan: FitPlan, workers: Sequence[WorkerMemory]) -> Budget:
    """The largest blocks, and then the largest cache, for which every worker has room."""
    if not workers:
        return Budget(plan.block_size)
    rooms = [(USABLE_SHARE * limit - PROCESS_BYTES, threads) for limit, threads in workers]
    for_a_block = min(room / threads for room, threads in rooms)
    fitting = (n for n in plan.block_sizes if block_bytes(plan, n) <= BLOCKS_SHARE * for_a_block)
    size = next(fitting, 1)
    block = block_bytes(plan, size)
    spare = [room - threads * block for room, threads in rooms]
    if min(spare) < 0:
        limit, threads = workers[spare.index(min(spare))]
        wanted = (PROCESS_BYTES + threads * block) / USABLE_SHARE
        log.warning(
            f"A worker has {format_bytes(limit)}, and this fit may need "
            f"{format_bytes(int(wanted))}; if it pauses or dies, raise its --memory-limit."
        )
    return Budget(size, int(np.clip(min(spare), 0, MAX_BYTES + MAX_BULKY_BYTES)))


def block_bytes(plan: FitPlan, stocks: int) -> float:
    """The peak of a task with so many stocks, without the cache."""
    settings, source = plan.settings, plan.source
    days, factors = len(source.days), len(settings.factors)
    curves, surface = 8 * days * len(source.bars), 8 * len(source.bars) ** 2
    stored = 8 * days * len(source.cube.times)  # prices are read on the cube's own bars
    tested = 1 - (settings.train_days or TRAINING_SHARE * days) / days
    surfaces = sum(MODELS[m].surface + MODELS[m].factors * factors for m in settings.models)

    a_stock = 2 * stored + curves * (CURVE_COPIES - 2 + 2 * factors + tested * len(settings.models))
    a_stock += surface * (2 + surfaces) * (3 if settings.bands else 1)
    shared = BATCH_BYTES + CURVE_COPIES * curves * (1 + factors)
    shared += BANDS_BYTES * bool(settings.bands)
    shared += ANGLE_COPIES * 8 * days**2 * ("linearity" in settings.tests)
    return shared + min(stocks, len(source.stocks)) * a_stock
