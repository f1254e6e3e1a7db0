import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.special import comb

from fcapm_dask.kernels.solvers.bases import basis_for
from fcapm_dask.settings.fit import BASES, ModelSettings
from tests.kernels.literal_surfaces import Splines


def haar(t, k):
    if k == 0:
        return np.ones_like(t)
    level = 2 ** int(np.log2(k))
    place = np.minimum(t, 1 - 1e-12) * level - (k - level)
    return ((place >= 0) & (place < 1)) * np.where(place < 0.5, 1.0, -1.0)


TEXTBOOK = {
    "polynomial": lambda t, k: t**k,
    "bernstein": lambda t, k: comb(6, k) * t**k * (1 - t) ** (6 - k),
    "fourier": lambda t, k: (np.sin if k % 2 else np.cos)(2 * np.pi * ((k + 1) // 2) * t),
    "radial": lambda t, k: t**k if k < 2 else np.exp(-((5 * t - (k - 1.5)) ** 2) / 2),
    "wavelet": haar,
}


def basis(name, size, points):
    return basis_for(points, ModelSettings(basis=name, basis_size=size))


@pytest.mark.parametrize("size", [4, 5, 20, 64])
def test_bsplines_match_scipy(size):
    ours, theirs = basis("bspline", size, 200), Splines(200, size)
    turn = theirs.coefficients(ours.values.T)
    np.testing.assert_allclose(theirs.values @ turn.T, ours.values, atol=1e-10)
    np.testing.assert_allclose(turn @ theirs.gram @ turn.T, np.eye(size), atol=1e-10)
    expected = eigh(theirs.penalty, theirs.gram, eigvals_only=True)
    np.testing.assert_allclose(ours.roughness, expected, rtol=1e-8, atol=1e-13 * expected[-1])


@pytest.mark.parametrize("name", TEXTBOOK)
def test_each_basis_spans_its_textbook_functions(name):
    ours = basis(name, 7, 77)
    functions = np.array([TEXTBOOK[name](np.linspace(0, 1, 77), k) for k in range(7)])
    assert np.linalg.matrix_rank(functions) == ours.size
    np.testing.assert_allclose(ours.curves(ours.project(functions)), functions, atol=1e-10)


@pytest.mark.parametrize("name", BASES)
def test_functions_are_orthonormal_and_their_roughness_is_their_curvature(name):
    ours, step = basis(name, 9, 20_001), 1 / 20_000
    gram = np.trapezoid(ours.values[:, None] * ours.values[..., None], dx=step, axis=0)
    np.testing.assert_allclose(gram, np.eye(9), atol=2e-3)
    if name != "wavelet":
        curvature = np.diff(ours.values, 2, axis=0) / step**2
        penalty = curvature.T @ curvature * step
        np.testing.assert_allclose(penalty, np.diag(ours.roughness), atol=5e-3 * penalty.max())


def test_the_roughness_of_wavelets_approaches_the_curvature_of_a_smooth_curve():
    ours, times = basis("wavelet", 64, 6401), np.linspace(0, 1, 6401)
    line, parabola = ours.project(np.stack([times, times**2])) ** 2 @ ours.roughness
    assert line < 1e-2
    assert parabola == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("points", [1, 2, 12, 20, 25, 77])
def test_few_points_get_a_basis_that_they_pin_down(name, points):
    ours = basis(name, 64, points)
    assert 1 <= ours.size <= points
    np.testing.assert_allclose(ours.project(ours.values.T), np.eye(ours.size), atol=1e-9)
    assert np.linalg.norm(ours.projector, 2) * np.sqrt(points) <= 12.5
