"""One period's fitted curves and residuals, each held against the RMSE that the fit stored."""

import numpy as np
import pandas as pd

from fcapm_dask.analysis.firms.joined import read_sectors
from fcapm_dask.analysis.results.derived import derived_variables
from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.catalog import MODELS
from fcapm_dask.engine.fit.in_sample import InSample
from fcapm_dask.engine.fit.plan import FitPlan
from fcapm_dask.errors import DataError, listing
from fcapm_dask.kernels.scores import mean_of_known
from fcapm_dask.settings.fit import SECTOR
from fcapm_dask.store.datasets import as_dataset
from fcapm_dask.store.results import ResultSet, open_sets

TOLERANCE = 1e-6  # the peers are learnt in single precision


class StoredFit:
    """The whole fit behind results that a user holds, since factors need the other stocks too."""

    def __init__(self, held: Fitted) -> None:
        self._stored = stored = _reopened(held)
        whole = Fitted(as_dataset(stored, derived_variables))
        cube, labels = whole.cube, stored.labels
        has_all = {*labels["session"]} <= {*cube.days} and {*labels["stock"]} <= {*cube.stocks}
        if not has_all or whole.source.bars.ends[1:] != labels["v"]:
            raise DataError(
                f"{cube.root}: the cube no longer has the stocks, days and bars of these results; "
                "run the fit again"
            )
        self.models = whole.models
        self.plan = FitPlan(
            whole.settings, None, whole.source, _sector_codes(whole, stored), {}, []
        )
        self._in_sample = InSample(self.plan, len(whole.days) - len(whole.test_days))

    def fitted(self, models: Integers, rows: Integers) -> Floats:
        return self._read(models, rows, 0)

    def residual(self, models: Integers, rows: Integers) -> Floats:
        return self._read(models, rows, 1)

    def _read(self, models: Integers, rows: Integers, part: int) -> Floats:
        source = self.plan.source
        rows, order = np.unique(rows, return_inverse=True)
        found = np.full((len(models), len(rows), len(source.days), len(source.bars) - 1), np.nan)
        blocks = rows // self.plan.block_size
        for slot, model in enumerate(models.tolist()):
            name = self.models[model]
            if MODELS[name].own or MODELS[name].daily:
                continue
            rmse = self._stored.read("rmse_curve", (model, rows))
            has_result = np.isfinite(rmse).any(axis=1)
            for block in np.unique(blocks[has_result]):
                inside = has_result & (blocks == block)
                curves = self._in_sample.curves(name, rows[inside])
                self._require_the_same(name, rows[inside], curves[1], rmse[inside])
                found[slot, inside] = curves[part]
        return found[:, order]

    def _require_the_same(self, model: str, rows: Integers, residual: Floats, rmse: Floats) -> None:
        again = np.sqrt(mean_of_known(residual**2, axis=1))
        same = np.isclose(again, rmse, TOLERANCE, TOLERANCE * np.nanmax(rmse, 1, keepdims=True))
        if not same.all():
            stocks = listing(self.plan.source.symbols(rows[~same.all(axis=1)]))
            raise DataError(
                f"{self._stored.root}: the residuals of {model} for {stocks} no longer give the "
                "stored RMSE, as the prices or fcapm-dask have changed; fit again with force=True"
            )


def _reopened(held: Fitted) -> ResultSet:
    root = held.cube.root
    stored = open_sets(root.url, held.settings.name).get(None)
    # No two runs take the same time, so `seconds` tells a fit from a later one of its name.
    if stored is None or any(stored.record[k] != held.record[k] for k in ("settings", "seconds")):
        raise DataError(f"{root}: these results were replaced or removed; open them again")
    return stored


def _sector_codes(fit: Fitted, stored: ResultSet) -> Integers:
    settings = fit.settings
    if SECTOR not in settings.factors:
        return np.full(len(fit.stocks), -1)
    # Format 1 did not keep the sectors.
    sectors = stored.side_files.get("sectors") or read_sectors(settings.firms, fit.stocks)
    own = [None if stock == settings.market else sectors.get(stock) for stock in fit.stocks]
    return pd.factorize(np.array(own, object), sort=True)[0]
