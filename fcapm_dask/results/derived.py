"""A group's variables: those that are stored, and those that follow from them when read.

Among the second are smooth surfaces, the rows of stocks that were not listed, and what results of
format 1 lack, so that no reader need know a format.
"""

from functools import cached_property, partial

import numpy as np

from fcapm_dask.array_types import Floats, Integers, LazyArray, by_positions
from fcapm_dask.catalog import MODELS
from fcapm_dask.kernels import scores
from fcapm_dask.kernels.models import bands_from_surfaces, response
from fcapm_dask.results.groups import ResultsGroup
from fcapm_dask.settings.fit import ModelSettings
from fcapm_dask.store.arrays import as_slice
from fcapm_dask.store.segments import places_among
from fcapm_dask.store.variables import BAND_KINDS, COEFFICIENTS, RESULTS, DayStatus, Status

_UNHEDGED = "r2_out", "rmspe_unhedged", "rmspe_unhedged_curve"
# What a stock that was not listed has, where that is neither NaN nor a count of zero
_UNLISTED = {
    "status": Status.NOT_LISTED,
    "day_status": DayStatus.NOT_LISTED,
    "bar_shift": 0,
    "peer_weight": 0,
}


def variables_of(group: ResultsGroup) -> dict[str, LazyArray]:
    variables = {
        name: LazyArray(group.shape(name), chunks, partial(group.read, name))
        for name, chunks in group.chunks.items()
    }
    for name, coefficients in COEFFICIENTS.items():
        if coefficients in variables or (name not in variables and name == "beta"):
            dims, shape = RESULTS[name].dims, group.shape(name)
            together = {"model": 1, "stock": group.block_stocks}
            chunks = [together.get(dim, size) for dim, size in zip(dims, shape, strict=True)]
            surfaces = partial(_surfaces, group, name)
            variables[name] = by_positions(shape, chunks, surfaces, dims.index("stock") + 1)
    shape, chunks = group.shape("beta"), [1, *variables["beta"].chunks[1:]]
    variables["response"] = by_positions(shape, chunks, partial(_response, group), 2)
    if "beta_lower" in variables and "response_lower" not in variables:  # format 1
        for kind in BAND_KINDS:
            for side, name in enumerate((f"response_lower{kind}", f"response_upper{kind}")):
                band = partial(_response_band, group, kind=kind, side=side)
                variables[name] = by_positions(shape, chunks, band, 2)
    if "peer_exposure" in variables:
        stocks, block = group.sizes["stock"], group.chunks["peer_exposure"][0]
        weights = partial(_peer_weight, group)
        variables["peer_weight"] = by_positions((stocks, stocks), [block, stocks], weights, 2)
    if "r2_out" not in variables:  # format 1
        unhedged = _UnhedgedScores(group)
        for name in _UNHEDGED:
            shape = group.shape(name)
            variables[name] = by_positions(shape, shape, partial(unhedged.read, name), 0)
    if len(group.stocks) == group.sizes["stock"]:
        return variables
    places = places_among(np.array(group.stocks), np.array(group.labels["stock"]))
    return {name: _with_unlisted(name, array, places) for name, array in variables.items()}


def _with_unlisted(name: str, array: LazyArray, places: Integers) -> LazyArray:
    """`places` has each stock's row in the array, or -1."""
    dims, dtype = RESULTS[name].dims, RESULTS[name].dtype
    for axis in (axis for axis, dim in enumerate(dims) if dim in ("stock", "peer")):
        blank = np.array(_UNLISTED.get(name, np.nan if dtype == "float64" else 0), dtype)
        shape = (*array.shape[:axis], len(places), *array.shape[axis + 1 :])
        read = partial(_padded, array, axis, places, blank)
        array = by_positions(shape, array.chunks, read, len(dims))
    return array


def _padded(
    array: LazyArray, axis: int, places: Integers, blank: np.ndarray, *wanted: Integers
) -> np.ndarray:
    rows = places[wanted[axis]]
    key = tuple(map(as_slice, (*wanted[:axis], rows[rows >= 0], *wanted[axis + 1 :])))
    if (rows >= 0).all():
        return array.read(key)
    values = np.full([len(positions) for positions in wanted], blank)
    if (rows >= 0).any():
        values.swapaxes(0, axis)[rows >= 0] = array.read(key).swapaxes(0, axis)
    return values


def _surfaces(group: ResultsGroup, name: str, *positions: Integers) -> Floats:
    """By the models, if the variable has them, and the stocks. Causal ones are stored whole."""
    if COEFFICIENTS[name] not in group.chunks:
        if name in group.chunks:
            return group.read(name, positions)
        return np.full([*map(len, positions), *group.shape(name)[2:]], np.nan)
    smooth = group.basis @ group.read(COEFFICIENTS[name], positions) @ group.basis.T
    return np.fmin(smooth, group.read(name, positions)) if name in group.chunks else smooth


class _Coefficients(dict[str, np.ndarray]):
    """One model's variables for some stocks, each read when a kernel first asks for it."""

    def __init__(self, group: ResultsGroup, model: int, stocks: Integers) -> None:
        self._group, self._model, self._stocks = group, model, stocks

    def __missing__(self, name: str) -> np.ndarray:
        if name == "beta":
            models = np.array([self._model])
            return self.setdefault(name, _surfaces(self._group, name, models, self._stocks)[0])
        key = (self._model, self._stocks) if "model" in RESULTS[name].dims else (self._stocks,)
        return self.setdefault(name, self._group.read(name, key))


def _response(group: ResultsGroup, models: Integers, stocks: Integers) -> Floats:
    points, settings = group.sizes["v"], ModelSettings.taken_from(group.settings)
    responses = np.full((len(models), len(stocks), points, points), np.nan)
    for slot, model in enumerate(models.tolist()):
        name, stored = group.labels["model"][model], _Coefficients(group, model, stocks)
        if MODELS[name].linear and (fitted := np.isfinite(stored["rmse"])).any():
            responses[slot, fitted] = response(name, stored, settings)[fitted]
    return responses


def _response_band(
    group: ResultsGroup, models: Integers, stocks: Integers, kind: str, side: int
) -> Floats:
    """Fits of format 1 resampled only the surface."""
    points, settings = group.sizes["v"], ModelSettings.taken_from(group.settings)
    band = np.full((len(models), len(stocks), points, points), np.nan)
    for slot, model in enumerate(models.tolist()):
        name, stored = group.labels["model"][model], _Coefficients(group, model, stocks)
        if MODELS[name].linear and MODELS[name].surface:
            bounds = stored[f"beta_lower{kind}"], stored[f"beta_upper{kind}"]
            band[slot] = bands_from_surfaces(name, *bounds, settings)[side]
    return band


def _peer_weight(group: ResultsGroup, stocks: Integers, peers: Integers) -> Floats:
    weights = group.read("peer_exposure", stocks) @ group.read("peer_loading").T
    rows, closest = np.arange(len(stocks)), group.read("peer_rows", stocks)
    np.add.at(weights, (rows[:, None], closest), group.read("peer_extra", stocks))
    weights[rows, stocks] = 0
    return weights[:, peers]


class _UnhedgedScores:
    """The scores against no hedge. capm's daily returns were not kept, so it has no `r2_out`."""

    def __init__(self, group: ResultsGroup) -> None:
        self._group = group

    def read(self, name: str) -> Floats:
        return self._scores[_UNHEDGED.index(name)].copy()

    @cached_property
    def _scores(self) -> tuple[Floats, Floats, Floats]:
        """One pass over the test days gives all three."""
        group, parts = self._group, []
        size = group.chunks["observed"][0]
        for start in range(0, group.sizes["stock"], size):
            rows = slice(start, start + size)
            observed, loss = group.read("observed", rows), group.read("daily_loss", np.s_[:, rows])
            curve = scores.unhedged(observed, np.isfinite(loss).any(axis=0))
            parts.append((scores.r2_out(loss, scores.daily_square(observed)).T, curve))
        r2_out, curve = map(np.concatenate, zip(*parts, strict=True))
        return r2_out.T, curve.mean(axis=1), curve
