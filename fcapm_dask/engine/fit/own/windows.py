"""Fits a user's estimator for each stock: on all its days, and on the days before each test day."""

from typing import Any

import numpy as np

from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.engine.fit.own.template import Template, one_line
from fcapm_dask.kernels.panel import Fit, Panel
from fcapm_dask.kernels.solvers.windows import training_windows


class _WrongAnswer(Exception):
    pass


def fit_own(template: Template, panel: Panel) -> tuple[Fit, dict[int, str]]:
    """The fit, and by its row what went wrong for each stock that has none."""
    fitted = np.full(panel.y.shape, np.nan)
    prediction = np.full(panel.y[:, panel.first_test :].shape, np.nan)
    windows, failures = training_windows(panel), {}
    template.fresh()  # if it cannot be loaded here, no stock is to blame
    for stock, (y, usable) in enumerate(zip(panel.y, panel.usable, strict=True)):
        try:
            fitted[stock, usable] = _predicted(template, panel.x, y, usable, usable)
            for test in np.flatnonzero(panel.predictable[stock]):
                day = [panel.first_test + test]
                prediction[stock, test] = _predicted(
                    template, panel.x, y, windows[test] & usable, day
                )
        except MemoryError:
            raise
        except Exception as error:
            fitted[stock], prediction[stock] = np.nan, np.nan
            failures[stock] = str(error) if isinstance(error, _WrongAnswer) else one_line(error)
    return Fit(fitted, prediction), failures


def _predicted(template: Template, x: Floats, y: Floats, training: Mask, days: Any) -> Floats:
    """Indexing copies, so the estimator may overwrite what it is given."""
    estimator = template.fresh()
    estimator.fit(x[training], y[training])
    answer, shape = estimator.predict(x[days]), x[days].shape
    if answer is None or np.iscomplexobj(answer):
        raise _WrongAnswer(f"predict gave {'None' if answer is None else 'complex numbers'}")
    curves: Floats = np.ma.filled(np.ma.asarray(answer, dtype=float), np.nan)
    if curves.shape != shape:
        sizes = ", ".join("days" if size == shape[0] else str(size) for size in curves.shape)
        raise _WrongAnswer(f"predict gave the shape ({sizes}) for X of (days, {shape[1]})")
    if not np.isfinite(curves).all():
        raise _WrongAnswer("predict gave NaN or infinity")
    return np.asarray(curves)
