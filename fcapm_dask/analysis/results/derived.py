"""Variables of the results that no store holds, as they follow from others when read."""

from functools import cached_property, partial

import numpy as np

from fcapm_dask.analysis.results.unhedged import unhedged_scores
from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.catalog import MODELS
from fcapm_dask.kernels.response import bands_from_surfaces, response
from fcapm_dask.settings.fit import ModelSettings
from fcapm_dask.store.lazy import Derived, by_positions
from fcapm_dask.store.results import ResultSet
from fcapm_dask.store.variables import BAND_KINDS, RESULTS


def derived_variables(results: ResultSet) -> dict[str, Derived]:
    shape = results.shape("beta")
    chunks = [1, *results.chunks["beta"][1:]]
    found = {"response": by_positions(shape, chunks, partial(_response, results), 2)}
    for kind in BAND_KINDS if "beta_lower" in results and "response_lower" not in results else ():
        for side, name in enumerate((f"response_lower{kind}", f"response_upper{kind}")):
            band = partial(_band, results, kind=kind, side=side)
            found[name] = by_positions(shape, chunks, band, 2)
    if "peer_exposure" in results:
        stocks, block = results.sizes["stock"], results.chunks["peer_exposure"][0]
        read = partial(_peer_weight, results)
        found["peer_weight"] = by_positions((stocks, stocks), [block, stocks], read, 2)
    if "r2_out" not in results:
        scores = _Unhedged(results)
        for name in ("r2_out", "rmspe_unhedged", "rmspe_unhedged_curve"):
            own = results.shape(name)
            found[name] = by_positions(own, own, partial(scores.read, name), 0)
    return found


class _Unhedged:
    """One pass over the test days gives all three."""

    def __init__(self, results: ResultSet) -> None:
        self._results = results

    @cached_property
    def _scores(self) -> dict[str, np.ndarray]:
        return unhedged_scores(self._results)

    def read(self, name: str) -> Floats:
        return self._scores[name].copy()


class _Stored(dict[str, np.ndarray]):
    """One model's variables for some stocks, each read when a kernel first asks for it."""

    def __init__(self, results: ResultSet, model: int, stocks: Integers) -> None:
        self._results, self._model, self._stocks = results, model, stocks

    def __missing__(self, name: str) -> np.ndarray:
        key = (self._model, self._stocks) if "model" in RESULTS[name].dims else (self._stocks,)
        return self.setdefault(name, self._results.read(name, key))


def _response(results: ResultSet, models: Integers, stocks: Integers) -> Floats:
    points, settings = results.sizes["v"], ModelSettings.taken_from(results.settings)
    found = np.full((len(models), len(stocks), points, points), np.nan)
    for slot, model in enumerate(models.tolist()):
        name, stored = results.labels["model"][model], _Stored(results, model, stocks)
        if MODELS[name].linear and (fitted := np.isfinite(stored["rmse"])).any():
            found[slot, fitted] = response(name, stored, settings)[fitted]
    return found


def _band(results: ResultSet, models: Integers, stocks: Integers, kind: str, side: int) -> Floats:
    """Fits of format 1 resampled only the surface."""
    points, settings = results.sizes["v"], ModelSettings.taken_from(results.settings)
    found = np.full((len(models), len(stocks), points, points), np.nan)
    for slot, model in enumerate(models.tolist()):
        name, stored = results.labels["model"][model], _Stored(results, model, stocks)
        if MODELS[name].linear and MODELS[name].surface:
            bounds = stored[f"beta_lower{kind}"], stored[f"beta_upper{kind}"]
            found[slot] = bands_from_surfaces(name, *bounds, settings)[side]
    return found


def _peer_weight(results: ResultSet, stocks: Integers, peers: Integers) -> Floats:
    weights = results.read("peer_exposure", stocks) @ results["peer_loading"].T
    rows = np.arange(len(stocks))
    close = results.read("peer_rows", stocks)
    np.add.at(weights, (rows[:, None], close), results.read("peer_extra", stocks))
    weights[rows, stocks] = 0
    return weights[:, peers]
