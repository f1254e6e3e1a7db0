"""A stored fit's fitted curves, made again for the few stocks that are asked for.

The coefficients cannot give them: adaptive's and lagged's change from day to day, and the factors'
curves are not stored. A stock's fit does not depend on its neighbours, so it is quick to repeat.
"""

import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.catalog import MODELS
from fcapm_dask.engine.fit.plan import FitPlan
from fcapm_dask.engine.fit.predictors import Predictors, stocks_of
from fcapm_dask.engine.fit.reading import read_block
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.kernels.models import kernel_of
from fcapm_dask.settings.fit import PEERS
from fcapm_dask.store.folder import Folder, unique_name
from fcapm_dask.store.variables import Status

_preparing = threading.Lock()
_scratches: dict[str, "_Scratch"] = {}


class InSample:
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
