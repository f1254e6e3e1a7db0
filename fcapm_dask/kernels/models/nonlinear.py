"""Y(v) = μ(v) + ∫ F(X(u), u, v) du, where F is pflm's β(u, v) x and a bend shrunk toward zero.

The bend is a natural cubic spline in x that is flat at zero, so β is the slope for small moves.

Its knots are at 0, ±0.3 and ±1 percent. Results of formats 1 and 2 lack `bend_basis`, which differs
between processors, so fit them again before `predict` on another kind of machine.
"""

from functools import partial

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.panel import Coefficients, Fit, NewDay, Panel
from fcapm_dask.kernels.solvers.bases import Basis, basis_for
from fcapm_dask.kernels.solvers.ridge import estimate_extended, term_size
from fcapm_dask.kernels.surface_fit import fit_surface, predict_smooth
from fcapm_dask.settings.fit import ModelSettings

# The market's return in percent. Fixed knots serve every window without looking ahead.
# Knots further out would rest on a few outlying days, and mislead on the next one.
KNOTS = (-1.0, -0.3, 0.0, 0.3, 1.0)


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    basis = basis_for(panel.x.shape[-1], settings)
    solver = partial(estimate_extended, basis=basis, rule=settings.penalty)
    result, slopes = fit_surface(panel, settings, basis, solver, _terms(panel.x, basis))
    result.stored["bend"] = slopes[..., : term_size(basis)].reshape(len(slopes), -1)
    # The signs of the basis, and the mix of its straight lines, depend on the processor.
    functions = basis.values[:, : term_size(basis)].T
    result.stored["bend_basis"] = np.broadcast_to(functions, (len(slopes), *functions.shape))
    return result


def predict(stored: Coefficients, day: NewDay, settings: ModelSettings) -> Floats:
    basis = basis_for(len(day.x), settings)
    slopes = stored["bend"].reshape(len(stored["bend"]), -1, term_size(basis))
    size = term_size(basis)
    to_ours = np.eye(size)  # results of earlier formats lack their basis
    if "bend_basis" in stored:
        to_ours = basis.project(stored["bend_basis"])[..., :size]
    terms = _terms(day.x, basis) @ to_ours.mT
    bend = basis.curves(np.vecmat(np.vecmat(terms.reshape(*terms.shape[:-2], -1), slopes), to_ours))
    return predict_smooth(stored, day, settings) + bend


def _terms(x: Floats, basis: Basis) -> Floats:
    """(..., points) -> (bends, ..., term_size): the coefficients of each bend of the curve."""
    return np.stack([basis.project(bend)[..., : term_size(basis)] for bend in bends(x)])


def bends(x: Floats) -> list[Floats]:
    """One spline for each inner knot, whose slope rises by one between the knots beside it."""
    # |x - knot|³ less its tangent at zero
    cubics = [abs(x - knot) ** 3 - abs(knot) ** 3 + 3 * knot * abs(knot) * x for knot in KNOTS]
    first = [(cubics[i + 1] - cubics[i]) / (KNOTS[i + 1] - KNOTS[i]) for i in range(len(KNOTS) - 1)]
    return [
        (first[i + 1] - first[i]) / (6 * (KNOTS[i + 2] - KNOTS[i])) for i in range(len(first) - 1)
    ]
