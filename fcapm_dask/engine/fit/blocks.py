"""One task of a fit: read a block of stocks, run every model and test, write the results."""

import time
from dataclasses import dataclass, replace

import numpy as np

from fcapm_dask.array_types import Integers, Mask
from fcapm_dask.catalog import MODELS
from fcapm_dask.engine.fit.own.failures import Failures
from fcapm_dask.engine.fit.predictors import Predictors
from fcapm_dask.engine.fit.reading import Reading, read_block, seed_of
from fcapm_dask.engine.fit.scoring import Scorer
from fcapm_dask.engine.fit.stock_tests import run_tests
from fcapm_dask.kernels import scores
from fcapm_dask.kernels.inference.chance import DRAWS
from fcapm_dask.kernels.panel import Panel
from fcapm_dask.settings.fit import FitSettings
from fcapm_dask.store.draft import Arrays, ByModel, Draft
from fcapm_dask.store.variables import RESULTS, Status

Values = dict[str, np.ndarray | ByModel]


@dataclass(frozen=True)
class BlockFit:
    predictors: Predictors
    settings: FitSettings
    first_test: int  # among the market's usable days
    draft: Draft

    def run(self, blocks: Integers) -> Integers:
        for block in blocks.tolist():
            reading = read_block(
                self.predictors, self.settings, self.first_test, self.draft.rows(block)
            )
            values, seconds, failures = self._results(reading, self.draft.rows(block))
            values |= {} if block else self._market()
            self.draft.write_block(block, values, seconds, reading.thin, failures)
        return blocks

    def _results(self, reading: Reading, rows: slice) -> tuple[Values, dict[str, float], Failures]:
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

        def keep(name: str, found: np.ndarray, slot: int = 0) -> None:
            if name == "status":
                statuses[slot, fittable] = found
            elif "model" in RESULTS[name].dims:
                shape = len(models), len(status), *found.shape[1:]
                by_model.setdefault(name, ByModel(shape)).slots[slot] = _spread(found, fittable)
            else:
                values[name] = _spread(found, fittable)

        scorer = Scorer(self.settings, panel.y, scores.variance(panel.y, panel.usable))
        for slot, model in enumerate(models):
            started = time.thread_time()
            inputs = causal_panel if MODELS[model].causal else panel
            for name, found in self._fit(scorer, model, inputs).items():
                keep(name, found, slot)
            seconds[model] = time.thread_time() - started
        unhedged = scores.unhedged(panel.y[:, panel.first_test :], panel.predictable)
        keep("rmspe_unhedged_curve", unhedged)
        keep("rmspe_unhedged", unhedged.mean(axis=1))
        tested = run_tests(panel, causal_panel, self.predictors.source.bars, self.settings)
        by_chance[fittable] = tested.pop("chance_rejections")
        for name, found in tested.items():
            keep(name, found)
        stocks = self.predictors.source.symbols(rows.start + np.flatnonzero(fittable))
        failures = {
            model: {stocks[row]: message for row, message in messages.items()}
            for model, messages in scorer.failures.items()
            if messages
        }
        return values | by_model, seconds, failures

    def _fit(self, scorer: Scorer, model: str, panel: Panel) -> Arrays:
        if panel.factors is None or not MODELS[model].factors:
            return scorer.fit(model, replace(panel, factors=None))
        if self.predictors.market is not None:
            return scorer.fit(model, panel)
        # The equal-weight market holds the stock, and less a factor it would give the stock away.
        common = self.predictors.common()
        count = common["count"][common["usable"], None]
        others = (count * panel.x - panel.y) / (count - panel.usable[..., None]).clip(1)
        return scorer.fit_each(model, panel, markets=others)

    def _market(self) -> Arrays:
        common, source = self.predictors.common(), self.predictors.source
        x = common["x"][common["usable"]]
        values = {"market_curve": x, "risk_free": source.yields[common["usable"]]}
        if "stationarity" in self.settings.tests:
            from fcapm_dask.kernels.inference.stationarity import stationarity

            seeds, every_day = np.array([seed_of(self.settings.market)]), np.ones((1, len(x)), bool)
            statistic, p = stationarity(x[None], every_day, seeds, self.settings)
            values["market_stationarity_statistic"] = np.asarray(statistic[0])
            values["market_stationarity_p"] = np.asarray(p[0])
        return values


def _spread(found: np.ndarray, fittable: Mask) -> np.ndarray:
    """From the fittable stocks' rows to the whole block's."""
    if fittable.all():
        return found
    whole = np.empty((len(fittable), *found.shape[1:]))
    whole[fittable], whole[~fittable] = found, np.nan
    return whole


def _blank_results(models: int, stocks: int, panel: Panel) -> dict[str, ByModel]:
    """The variables that every set of results has, whichever models it holds."""
    points = panel.x.shape[1]
    sizes = {
        "model": models,
        "stock": stocks,
        "day": len(panel.test_days),
        "u": points,
        "v": points,
    }
    totals = ["r2", "rmse", "rmspe"]
    names = [*totals, *(f"{name}_curve" for name in totals), "beta", "prediction", "daily_loss"]
    names.append("r2_out")
    return {name: ByModel(tuple(sizes[dim] for dim in RESULTS[name].dims)) for name in names}
