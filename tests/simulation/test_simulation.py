import numpy as np
import pytest

import fcapm_dask
from fcapm_dask import FPCR, FPLSR, PFLM, DataError
from fcapm_dask.settings.operations import SimulationSettings
from fcapm_dask.simulation.market import make_firms, responses, simulate_curves
from fcapm_dask.simulation.vendor_files import simulate
from tests.stores import files_in, simulated_store

SMALL = SimulationSettings(stocks=3, days=45)


# Three components cannot hold the surface, however many days there are.
@pytest.mark.parametrize("estimator", [FPCR(n_components=12), FPLSR(n_components=12), PFLM()])
def test_the_known_surface_is_recovered_better_as_the_days_grow(estimator):
    """The distance between two surfaces is that between the curves they make of the market's."""
    rng = np.random.default_rng(0)
    firms = make_firms(4, rng)
    x, y = simulate_curves(firms, 6400, rng)
    errors = np.zeros(3)
    for stock, response in enumerate(responses(firms)):
        truth = x @ response
        for slot, days in enumerate((100, 800, 6400)):
            found = estimator.fit(x[:days], y[stock, :days]).predict(x)
            errors[slot] += np.mean((found - truth) ** 2) / truth.var() / 4
    assert errors[0] > 1.5 * errors[1] and errors[1] > 1.5 * errors[2]
    assert errors[2] < 0.03


def test_the_demos_surfaces_are_those_that_it_simulated(demo_dir):
    truth = np.load(demo_dir / "true-beta.npz")
    results = fcapm_dask.open_results(demo_dir / "store").sel(stock=truth["stock"])
    # The response at the close to a market move that lasts all day.
    whole_day = truth["beta"][:, :, -1].sum(axis=1) / 76
    found = results.response.sel(model="lagged").values[:, 0, -1]  # it also counts what comes late
    assert np.corrcoef(whole_day, found)[0, 1] > 0.9


def test_the_demo_has_gaps_and_a_half_day(demo_dir):
    cube = fcapm_dask.open_cube(demo_dir / "store")
    assert cube.day[~cube.full_length].dt.strftime("%Y-%m-%d").values.tolist() == ["2021-11-26"]
    assert 0.001 < cube.price.isnull().where(cube.full_length).mean() < 0.05


def test_the_seed_decides_the_files(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        simulate(
            tmp_path / name, SimulationSettings(stocks=3, days=45, seed=seed), tmp_path / "store"
        )
    assert files_in(tmp_path / "a") == files_in(tmp_path / "b") != files_in(tmp_path / "c")


def test_another_simulation_replaces_the_last_but_never_a_users_data(tmp_path):
    simulate(tmp_path, SMALL, tmp_path / "store")
    fcapm_dask.ingest(tmp_path / "ticks", tmp_path / "store")
    simulate(tmp_path, SimulationSettings(stocks=2, days=43), tmp_path / "store")
    fcapm_dask.ingest(tmp_path / "ticks", tmp_path / "store")
    assert fcapm_dask.open_cube(tmp_path / "store").price.shape == (3, 43, 78)

    (own := tmp_path / "own.csv").write_text("time,symbol,price\n2021-06-01 10:01:05,IBM,10\n")
    fcapm_dask.ingest(own, tmp_path / "store")
    with pytest.raises(DataError, match="other data"):
        simulate(tmp_path, SMALL, tmp_path / "store")
    with pytest.raises(DataError, match="other data"):
        simulate(tmp_path / "new", SMALL, simulated_store(tmp_path / "real"))
    (tmp_path / "project").mkdir()
    (tmp_path / "project" / "firms.csv").write_text("mine")
    with pytest.raises(DataError, match=r"firms\.csv"):
        simulate(tmp_path / "project", SMALL, tmp_path / "project" / "store")
