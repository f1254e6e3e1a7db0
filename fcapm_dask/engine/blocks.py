"""One task of a fit: read a block of stocks, run every model and test, write the results."""

import importlib
import time
import zlib
from dataclasses import dataclass, replace

import numpy as np

from fcapm_dask.catalog import MODELS
from fcapm_dask.engine.predictors import PEERS, Arrays, Predictors
from fcapm_dask.kernels import scores
from fcapm_dask.kernels.panel import Counts, Floats, Panel
from fcapm_dask.kernels.quality import bar_shift
from fcapm_dask.store.draft import Draft
from fcapm_dask.store.variables import RESULTS, DayStatus, Status
from fcapm_dask.study.fit import MIN_DAYS, FitSettings


@dataclass(frozen=True)
class BlockFit:
    predictors: Predictors
    settings: FitSettings
    first_test: int  # among the market's usable days
    draft: Draft

    def run(self, blocks: Counts) -> Counts:
        for block in blocks.tolist():
            values, seconds = self._results(self.draft.rows(block))
            self.draft.write_block(block, values | ({} if block else self._market()), seconds)
        return blocks

    def _results(self, rows: slice) -> tuple[Arrays, dict[str, float]]:
        values, status, panel, causal_panel = self._read(rows)
        fittable, models = status == Status.FITTED, self.settings.models
        values["status"] = np.tile(status, (len(models), 1))
        values |= _blank_results(len(models), len(status), panel)
        seconds: dict[str, float] = {}
        if not fittable.any():
            return values, seconds

        def keep(name: str, found: np.ndarray, *slot: int) -> None:
            slot = slot if "model" in RESULTS[name].dims else ()
            if name not in values:
                shape = (len(models),) * len(slot) + (len(status), *found.shape[1:])
                values[name] = np.full(shape, np.nan)
            values[name][(*slot, fittable)] = found

        y_variance = scores.variance(panel.y, panel.usable)
        for slot, model in enumerate(models):
            started = time.thread_time()
            inputs = causal_panel if MODELS[model].causal else panel
            if not MODELS[model].factors and inputs.factors is not None:
                inputs = replace(inputs, factors=None)
            for name, found in _fit_model(
                model, inputs, self.settings, panel.y, y_variance
            ).items():
                keep(name, found, slot)
            seconds[model] = time.thread_time() - started
        for name, found in _test(panel, self.settings).items():
            keep(name, found)
        return values, seconds

    def _read(self, rows: slice) -> tuple[Arrays, np.ndarray, Panel, Panel]:
        """What the data say of each stock, its status, and two panels of the fittable ones."""
        predictors, source, settings = self.predictors, self.predictors.source, self.settings
        block, common = source.read(rows), predictors.common()
        days = common["usable"]
        own = block.excess()
        factors = predictors.factor_curves(rows, own, block.usable)
        y_causal, usable = own[:, days], block.usable[:, days]
        y = y_causal if settings.fill == "previous" else block.excess(settings.fill)[:, days]
        daily, splits = block.daily(source.follows)
        returns = np.diff(y_causal, axis=-1)

        moves = np.fmax.reduce(block.prices, axis=-1) > np.fmin.reduce(block.prices, axis=-1)
        status = np.select(
            [
                np.arange(rows.start, rows.stop) == predictors.market,
                usable.sum(axis=1) < MIN_DAYS,
                ~(moves[:, days] & usable).any(axis=1),
            ],
            [Status.IS_THE_MARKET, Status.TOO_FEW_DAYS, Status.CONSTANT_PRICE],
            Status.FITTED,
        )
        tested = slice(self.first_test, None)
        values = {
            "observed": np.where(usable[:, tested, None], y[:, tested], np.nan),
            "day_status": np.where(block.usable & ~days, DayStatus.MARKET_UNUSABLE, block.status),
            "bad_prints": block.bad_prints.sum(axis=1),
            "splits": splits.sum(axis=1),
            "bar_shift": bar_shift(returns, np.diff(common["x_causal"][days], axis=-1)),
        }
        if PEERS in predictors.factors:
            values["peer_weight"] = predictors.peer_weights(rows)

        fittable = status == Status.FITTED
        symbols = np.array(source.cube.stocks[rows], dtype=object)[fittable]
        panel = Panel(
            x=common["x"][days],
            y=y[fittable],
            usable=usable[fittable],
            first_test=self.first_test,
            window=settings.window,
            factors=None if factors is None else factors[fittable][:, :, days],
            x_daily=common["x_daily"][days],
            y_daily=daily[fittable][:, days],
            seeds=np.array([_seed(symbol) for symbol in symbols]),
        )
        if settings.fill == "previous":
            return values, status, panel, panel
        return (
            values,
            status,
            panel,
            replace(panel, x=common["x_causal"][days], y=y_causal[fittable]),
        )

    def _market(self) -> Arrays:
        common, source = self.predictors.common(), self.predictors.source
        x = common["x"][common["usable"]]
        values = {"market_curve": x, "risk_free": source.yields[common["usable"]]}
        if "stationarity" in self.settings.tests:
            from fcapm_dask.kernels.stationarity import stationarity

            seeds, every_day = np.array([_seed(self.settings.market)]), np.ones((1, len(x)), bool)
            statistic, p = stationarity(x[None], every_day, seeds, self.settings)
            values["market_stationarity_statistic"] = np.asarray(statistic[0])
            values["market_stationarity_p"] = np.asarray(p[0])
        return values


def _seed(symbol: str) -> int:
    return zlib.crc32(symbol.encode())


def _blank_results(models: int, stocks: int, panel: Panel) -> Arrays:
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
    return {name: np.full([sizes[dim] for dim in RESULTS[name].dims], np.nan) for name in names}


def _fit_model(
    model: str, panel: Panel, settings: FitSettings, y: Floats, y_variance: Floats
) -> Arrays:
    """One model's variables for every stock of the panel, scored against `y`."""
    try:
        fit = importlib.import_module(f"fcapm_dask.kernels.{MODELS[model].kernel}").fit(
            panel, settings
        )
    except np.linalg.LinAlgError:
        return _fit_one_by_one(model, panel, settings, y, y_variance)
    usable, tested = panel.usable, panel.predictable & ~np.isnan(fit.prediction[..., 0])
    if MODELS[model].daily:
        assert panel.y_daily is not None
        y = panel.y_daily[..., None]
        usable = np.isfinite(y + fit.fitted)[..., 0]
        tested &= usable[:, panel.first_test :]
        found = scores.score(
            y, scores.variance(y, usable), fit.fitted, usable, fit.prediction, tested
        )
        found = {name: found[name] for name in ("r2", "rmse", "rmspe")}
    else:
        found = scores.score(y, y_variance, fit.fitted, usable, fit.prediction, tested)
        found["prediction"] = np.where(tested[..., None], fit.prediction, np.nan)
    status = np.select(
        [~usable.any(axis=1), ~np.isfinite(found["rmse"]), ~tested.any(axis=1)],
        [Status.TOO_FEW_DAYS, Status.FAILED, Status.NO_TEST_DAYS],
        np.where(np.isfinite(found["rmspe"]), Status.FITTED, Status.FAILED),
    )
    return {**fit.stored, **found, "status": status}


def _fit_one_by_one(
    model: str, panel: Panel, settings: FitSettings, y: Floats, y_variance: Floats
) -> Arrays:
    """Find the stock that broke a batch, so that the others still get their results."""
    if len(y) == 1:
        return {"status": np.array([Status.FAILED])}
    found: Arrays = {}
    for stock in range(len(y)):
        one = slice(stock, stock + 1)
        own = {
            name: getattr(panel, name) for name in ("y", "usable", "factors", "y_daily", "seeds")
        }
        alone = replace(panel, **{k: v[one] for k, v in own.items() if v is not None})
        for name, array in _fit_model(model, alone, settings, y[one], y_variance[one]).items():
            found.setdefault(name, np.full((len(y), *array.shape[1:]), np.nan))[one] = array
    return found


def _test(panel: Panel, settings: FitSettings) -> Arrays:
    found: Arrays = {}
    if "linearity" in settings.tests:
        from fcapm_dask.kernels.linearity import linearity

        found["linearity_statistic"], found["linearity_p"] = linearity(panel, settings)
    if "stationarity" in settings.tests:
        from fcapm_dask.kernels.stationarity import stationarity

        assert panel.seeds is not None
        outcome = stationarity(panel.y, panel.usable, panel.seeds, settings)
        found["stationarity_statistic"], found["stationarity_p"] = outcome
    return found
