"""The scores against no hedge, for results of format 1, which do not hold them."""

import numpy as np

from fcapm_dask.kernels import scores
from fcapm_dask.store.results import ResultSet


def unhedged_scores(results: ResultSet) -> dict[str, np.ndarray]:
    """By their names. capm's daily returns were not kept, so it has no `r2_out`."""
    parts, size = [], results.chunks["observed"][0]
    for start in range(0, results.sizes["stock"], size):
        rows = slice(start, start + size)
        observed, loss = _read(results, "observed", rows), _read(results, "daily_loss", rows)
        curve = scores.unhedged(observed, np.isfinite(loss).any(axis=0))
        parts.append((scores.r2_out(loss, scores.daily_square(observed)).T, curve))
    r2_out, curve = map(np.concatenate, zip(*parts, strict=True))
    return {"r2_out": r2_out.T, "rmspe_unhedged": curve.mean(axis=1), "rmspe_unhedged_curve": curve}


def _read(results: ResultSet, name: str, rows: slice) -> np.ndarray:
    key = (rows,) if name == "observed" else (slice(None), rows)
    shape = results.shape(name)
    return results.read(name, key) if all(shape) else np.empty(shape)[key]
