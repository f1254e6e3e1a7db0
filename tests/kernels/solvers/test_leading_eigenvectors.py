import numpy as np
import pytest

from fcapm_dask.kernels.solvers import components
from tests.kernels.surface_cases import walks

pytestmark = pytest.mark.filterwarnings("error")


def three(_, total):
    return np.full(total.shape, 3)


def nine_tenths(values, total):
    return 1 + (values.cumsum(axis=-1) < 0.9 * total[..., None]).sum(axis=-1)


def growing_windows(curves):
    return np.stack([curves[:, :end].mT @ curves[:, :end] for end in range(100, 120)], axis=1)


def assert_leading(matrices, needed):
    values, vectors = components.leading_eigh(matrices, needed)
    count = values.shape[-1]
    exact = np.linalg.eigvalsh(matrices)[..., ::-1]
    assert count >= needed(exact, exact.sum(axis=-1)).max()
    np.testing.assert_allclose(values, exact[..., :count], atol=1e-12 * exact.max())
    np.testing.assert_allclose(
        matrices @ vectors, vectors * values[..., None, :], atol=1e-12 * exact.max()
    )
    np.testing.assert_allclose(vectors.mT @ vectors - np.eye(count), 0, atol=1e-11)


@pytest.mark.parametrize("needed", [three, nine_tenths])
def test_neighbouring_windows_share_one_decomposition(needed, monkeypatch):
    decomposed, full = [], components.falling_eigh
    monkeypatch.setattr(
        components, "falling_eigh", lambda each: decomposed.append(each) or full(each)
    )
    assert_leading(growing_windows(walks(np.random.default_rng(0), 5, 120, 20)), needed)
    assert sum(each.size for each in decomposed) < 10 * 20**2


@pytest.mark.parametrize("needed", [three, nine_tenths])
@pytest.mark.parametrize("case", ["white", "wild day", "rank one", "zero"])
def test_matrices_that_are_tied_or_unlike_each_other(case, needed):
    random = np.random.default_rng(0)
    curves = walks(random, 5, 120, 20)
    if case == "wild day":
        curves[:, 115] = 3 * random.normal(size=(5, 20))
    else:
        white = random.normal(size=curves.shape)
        curves = {"white": white, "rank one": white[..., :1] * np.ones(20), "zero": 0 * white}[case]
    assert_leading(growing_windows(curves), needed)


@pytest.mark.parametrize("spread", [False, True])
def test_a_large_value_that_the_mean_hides_is_found(spread):
    matrices = np.tile(np.diag(0.5 ** np.arange(12)), (40, 1, 1))
    hidden = np.arange(12) >= (5 if spread else 11)
    matrices[7] += 0.4 * np.outer(hidden, hidden) / hidden.sum()
    assert_leading(matrices, three)
