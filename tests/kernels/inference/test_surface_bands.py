from dataclasses import replace

import numpy as np
import pytest

from fcapm_dask.kernels.solvers.bases import RawPoints, basis_for, step_weights
from fcapm_dask.settings.fit import ModelSettings
from tests.kernels.surface_cases import SURFACE_MODELS, fit, gappy_panel, panel_of, walks

POINTS, SIZE = 12, 8
BANDS = ["beta_lower_simultaneous", "beta_lower", "beta", "beta_upper", "beta_upper_simultaneous"]


@pytest.mark.long
@pytest.mark.parametrize("model", ["pflm", "fpcr", "fplsr", "pflm-causal"])
def test_bands_cover_a_surface_in_the_basis(model):
    random, u = np.random.default_rng(0), np.linspace(0, 1, POINTS)[:, None]
    space = basis = basis_for(POINTS, ModelSettings(basis_size=SIZE))
    shapes = [3 * np.sin(np.pi * u) * np.sin(np.pi * u.T / 2), 3 * np.exp(-12 * (u - u.T) ** 2)]
    truth = basis.surface(basis.projector.T @ np.array(shapes * 5) @ basis.projector)
    free = np.ones((POINTS, POINTS), bool)
    if model == "pflm-causal":
        space, truth, free = RawPoints(POINTS), np.triu(truth), np.triu(free)
    truths = {"beta": truth, "response": step_weights(space) @ truth}
    pointwise, simultaneous = ({name: [] for name in truths} for _ in range(2))
    for seed in range(50):
        x = walks(random, 200, POINTS)
        y = space.quadrature(x) @ truth + 0.7 * walks(random, 10, 200, POINTS)
        stored = fit(model, panel_of(x, y), basis_size=SIZE, bands=100, seed=seed).stored
        for kind, true in truths.items():
            lowest, lower, upper, highest = (
                stored[name.replace("beta", kind)] for name in BANDS if name != "beta"
            )
            pointwise[kind].append(((lower <= true) & (true <= upper))[:, free])
            simultaneous[kind].append(((lowest <= true) & (true <= highest)).all(axis=(1, 2)))
    for covered in (*pointwise.values(), *simultaneous.values()):
        assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", SURFACE_MODELS)
def test_bands_nest_and_depend_on_the_stock_alone(model):
    panel = gappy_panel(points=POINTS, tests=0)
    panel.y[0], panel.y[1] = 0, panel.x
    stored = fit(model, panel, basis_size=SIZE, bands=50).stored
    assert (np.diff([stored[name] for name in BANDS], axis=0) >= 0).all()
    alone = replace(panel, y=panel.y[[3]], usable=panel.usable[[3]])
    alone = fit(model, alone, basis_size=SIZE, bands=50).stored
    for name in BANDS:
        np.testing.assert_allclose(alone[name][0], stored[name][3], atol=1e-7)
        np.testing.assert_array_equal(stored[name][0], 0)


def test_bands_narrow_with_more_days():
    random, widths = np.random.default_rng(1), []
    for days in (100, 1600):
        x = walks(random, days, POINTS)
        y = x + walks(random, 4, days, POINTS)
        stored = fit("pflm", panel_of(x, y), basis_size=4, bands=100).stored
        widths.append(np.mean(stored["beta_upper"] - stored["beta_lower"]))
    assert widths[1] < widths[0] / 2
