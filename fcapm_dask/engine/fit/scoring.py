"""Runs one model on a panel, scores it, and gives each stock its status."""

from dataclasses import dataclass, field, replace

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.catalog import MODELS
from fcapm_dask.engine.fit.own.windows import fit_own
from fcapm_dask.kernels import scores
from fcapm_dask.kernels.models import kernel_of
from fcapm_dask.kernels.panel import Fit, Panel
from fcapm_dask.settings.fit import ModelSettings
from fcapm_dask.settings.models import CustomModel
from fcapm_dask.store.draft import Arrays
from fcapm_dask.store.variables import Status

_BY_STOCK = ("y", "usable", "factors", "y_daily", "seeds")


@dataclass(frozen=True)
class Scorer:
    """Every curve model is scored against the same `y`, however its own gaps were filled."""

    settings: ModelSettings
    y: Floats
    y_variance: Floats
    # The messages of the user's estimators, by model and the panel's row.
    failures: dict[str, dict[int, str]] = field(default_factory=dict)

    def fit(self, model: str, panel: Panel) -> Arrays:
        """The model's variables for every stock of the panel."""
        if isinstance(model, CustomModel):
            fit, self.failures[model] = fit_own(model.held, panel)
            return self._score(fit, panel, daily=False)
        try:
            fit = kernel_of(model).fit(panel, self.settings)
        except np.linalg.LinAlgError:
            if len(panel.y) == 1:
                return {"status": np.array([Status.FAILED])}
            return self.fit_each(model, panel)  # so that only the culprit fails
        stored = fit.stored
        if MODELS[model].bends:  # it has no response to have bands for
            stored = {k: v * np.nan if k.startswith("response_") else v for k, v in stored.items()}
        return stored | self._score(fit, panel, MODELS[model].daily)

    def fit_each(self, model: str, panel: Panel, markets: Floats | None = None) -> Arrays:
        """The same, a stock at a time, and each against its own market if those are given."""
        found: Arrays = {}
        for stock in range(len(panel.y)):
            one = slice(stock, stock + 1)
            own = {k: v[one] for k in _BY_STOCK if (v := getattr(panel, k)) is not None}
            alone = replace(panel, x=panel.x if markets is None else markets[stock], **own)
            scorer = Scorer(self.settings, self.y[one], self.y_variance[one])
            for name, array in scorer.fit(model, alone).items():
                if name not in found:
                    found[name] = np.full((len(panel.y), *array.shape[1:]), np.nan)
                found[name][one] = array
        return found

    def _score(self, fit: Fit, panel: Panel, daily: bool) -> Arrays:
        y, y_variance, usable = self.y, self.y_variance, panel.usable
        tested = panel.predictable & ~np.isnan(fit.prediction[..., 0])
        if daily:
            assert panel.y_daily is not None
            y = panel.y_daily[..., None]
            usable = np.isfinite(y + fit.fitted)[..., 0]
            y_variance, tested = scores.variance(y, usable), tested & usable[:, panel.first_test :]
        found = scores.score(y, y_variance, fit.fitted, usable, fit.prediction, tested)
        if daily:
            found = {name: found[name] for name in ("r2", "rmse", "rmspe", "r2_out")}
        else:
            found["prediction"] = np.where(tested[..., None], fit.prediction, np.nan)
        found["status"] = np.select(
            [~usable.any(axis=1), ~np.isfinite(found["rmse"]), ~tested.any(axis=1)],
            [Status.TOO_FEW_DAYS, Status.FAILED, Status.NO_TEST_DAYS],
            np.where(np.isfinite(found["rmspe"]), Status.FITTED, Status.FAILED),
        )
        return found
