import numpy as np
import polars as pl
import pytest

import fcapm_dask
from fcapm_dask.analysis.betas import sector_changes, stock_betas
from fcapm_dask.analysis.findings import findings
from fcapm_dask.analysis.truth import truth_of
from fcapm_dask.results.opening import open_fit
from fcapm_dask.settings.operations import SimulationSettings
from fcapm_dask.simulation.market import CHANGE_DAY, CHANGES
from fcapm_dask.simulation.vendor_files import simulate

UNRELATED = "LEV", "Independent", "Duality", "linearity", "stationarity"


@pytest.fixture(scope="module")
def demo(demo_dir):
    return open_fit(demo_dir / "store")


def test_the_findings_prove_what_is_planted_and_nothing_else(demo):
    said = findings(demo)
    claims = {claim for finding in said for claim in finding.claims}
    assert claims >= {"varies", "change", "delay by ILLIQ", "gain by ILLIQ", "gain of lagged"}
    assert not [claim for claim in claims if claim.endswith(UNRELATED)]
    text = " ".join(finding.text for finding in said)
    assert "ILLIQ bears that out" in text and "opposite" not in text
    changes = sector_changes(demo).query("proven")
    assert changes.sector.tolist() == sorted(CHANGES) and (changes.day == CHANGE_DAY).all()
    np.testing.assert_allclose(
        changes.beta_after / changes.beta_before, changes.sector.map(CHANGES), rtol=0.06
    )


def test_the_estimates_scatter_round_the_truth_as_their_errors_say(demo, demo_dir):
    table, truth = stock_betas(demo).set_index("stock"), truth_of(demo)
    for name in ("beta", "beta_first_hour", "beta_last_hour", "beta_with_lags"):
        z = (table[name] - truth[name].to_series()) / table[f"{name}_se"]
        assert abs(z.mean()) < 0.6 and 0.6 < z.std() < 1.3
    results = fcapm_dask.open_results(demo_dir / "store")
    assert abs(results.response.sel(model="lagged") - truth.response).mean() < 0.04
    assert abs((results.daily_beta - truth.beta_path).mean()) < 0.01


def test_the_truth_follows_the_fit_or_is_withheld(tmp_path):
    store = tmp_path / "store"
    simulate(tmp_path, SimulationSettings(stocks=16, days=110, seed=3), store)
    fcapm_dask.ingest(tmp_path / "ticks", store)

    def truth(market="MKT", **settings):
        settings = {"models": "realized", "stocks": "SIM001,SIM004"} | settings
        return truth_of(open_fit(fcapm_dask.fit(store, market, **settings)))

    before, after = truth(end="2021-09-30"), truth(start=CHANGE_DAY)
    assert after.stock.values.tolist() == ["SIM001", "SIM004"]
    np.testing.assert_allclose(after.beta / before.beta, [1, CHANGES["Energy"]], rtol=0.02)
    assert truth(bar="15m") is None and truth("SIM002") is None
    assert truth(models="adaptive", factors="SIM002") is None

    file = tmp_path / "true-values.npz"
    simulate(tmp_path / "other", SimulationSettings(stocks=16, days=110, seed=4), tmp_path / "none")
    sound = file.read_bytes()
    for spoilt in (b"[", sound[:-99], (tmp_path / "other" / file.name).read_bytes()):
        file.write_bytes(spoilt)
        assert truth() is None
    file.write_bytes(sound)
    assert truth() is not None
    last = max((tmp_path / "ticks").iterdir())
    pl.read_csv(last).with_columns(pl.col("price") * 1.01).write_csv(last)
    fcapm_dask.ingest(last, store)
    assert truth() is None


@pytest.mark.parametrize(("days", "train"), [(42, None), (101, None), (120, 58), (400, None)])
def test_the_demo_leaves_sixty_test_days_where_it_can(days, train):
    assert SimulationSettings(days=days).train_days == train
