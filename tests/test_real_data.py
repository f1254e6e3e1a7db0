"""From vendors' files to the numbers of outside packages."""

import json

import numpy as np
import pytest

import fcapm_dask

FIXED = {"pls_components": 3, "penalty": 1e-4, "models": "fpcr,fplsr,pflm"}


@pytest.fixture(scope="module")
def etfs(shared, tmp_path_factory):
    store = tmp_path_factory.mktemp("reference")
    fcapm_dask.ingest(shared / "reference" / "prices.csv.gz", store)
    return fcapm_dask.fit(store, "SPY", tests="linearity,stationarity", **FIXED).load()


@pytest.mark.parametrize("stock", ["XLK", "XLF", "XLE"])
@pytest.mark.parametrize("model", ["fpcr", "fplsr", "pflm"])
def test_surfaces_and_scores_match_scikit_fda_and_r(shared, etfs, model, stock):
    def reference(name):
        return np.loadtxt(shared / "reference" / stock / f"{name}.csv", delimiter=",")

    own = etfs.sel(model=model, stock=stock)
    summary = json.loads((shared / "reference" / stock / "summary.json").read_text())
    # fda::linmod integrates numerically; with its Gram matrix made exact, it agrees like the rest.
    curves, scores = (1e-4, 1e-6) if model == "pflm" else (1e-8, 1e-8)
    exact = "pflm_exact_gram" if model == "pflm" else model
    np.testing.assert_allclose(own.beta, reference(f"{model}_beta"), rtol=0, atol=curves)
    np.testing.assert_allclose(own.beta, reference(f"{exact}_beta"), rtol=0, atol=1e-8)
    expected = summary[model]["mean_r2"], summary[model]["mean_rmse"]
    np.testing.assert_allclose([own.r2, own.rmse], expected, rtol=0, atol=scores)
    if stock == "XLK":
        np.testing.assert_allclose(
            own.prediction[-5:], reference(f"{model}_onestep"), rtol=0, atol=curves
        )
    for test, name in (("linearity", "pcvm"), ("stationarity", "stationarity")):
        assert abs(own[f"{test}_statistic"] - summary[name]["statistic"]) < 1e-8
        assert abs(own[f"{test}_p"] - summary[name]["p_value"]) < 0.07
    assert abs(own.market_stationarity_statistic - 0.0165271790292) < 1e-8


def test_blackrock_the_papers_example(sp500_store):
    results = fcapm_dask.fit(
        sp500_store, "SPY", start="2026-01-26", end="2026-06-22", name="blk", **FIXED
    )
    assert results.rmspe.count("stock").values.tolist() == [508] * 3
    expected = [
        [0.316162, 0.989593, 1.122441],
        [0.334376, 0.977522, 1.108753],
        [0.330519, 0.978613, 1.094369],
    ]
    found = results[["r2", "rmse", "rmspe"]].sel(stock="BLK").to_dataarray().T
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)
