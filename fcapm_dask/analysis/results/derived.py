"""Variables of the results that no store holds, as they follow from others when read."""

from functools import partial
from typing import Any

import numpy as np

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.catalog import MODELS
from fcapm_dask.kernels.response import bands_from_surfaces, response
from fcapm_dask.store.datasets import Derived
from fcapm_dask.store.results import ResultSet
from fcapm_dask.store.variables import BAND_KINDS, RESULTS
from fcapm_dask.study.fit import ModelSettings


def derived_variables(results: ResultSet) -> dict[str, Derived]:
    shape = results.shape("beta")
    chunks = [1, *results.chunks["beta"][1:]]
    found = {"response": Derived(shape, chunks, partial(_select, shape, _response, results))}
    for kind in BAND_KINDS if "beta_lower" in results and "response_lower" not in results else ():
        for side, name in enumerate((f"response_lower{kind}", f"response_upper{kind}")):
            band = partial(_band, kind=kind, side=side)
            found[name] = Derived(shape, chunks, partial(_select, shape, band, results))
    if "peer_exposure" in results:
        stocks, block = results.sizes["stock"], results.chunks["peer_exposure"][0]
        read = partial(_select, (stocks, stocks), _peer_weight, results)
        found["peer_weight"] = Derived((stocks, stocks), [block, stocks], read)
    return found


def _select(shape: tuple[int, ...], compute: Any, results: ResultSet, key: tuple[Any, ...]) -> Any:
    """`compute` takes the positions on the first two dimensions."""
    places = [np.atleast_1d(np.arange(size)[own]) for size, own in zip(shape, key, strict=True)]
    values = np.empty([len(own) for own in places[:2]] + [*shape[2:]])
    if values.size:
        values = compute(results, *places[:2])
    for axis in range(2, len(shape)):
        if not np.array_equal(places[axis], np.arange(shape[axis])):
            values = values.take(places[axis], axis)
    return values[tuple(0 if isinstance(own, int | np.integer) else slice(None) for own in key)]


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
