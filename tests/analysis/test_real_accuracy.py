"""The accuracy of adaptive, lagged and the prediction bands on real prices."""

import pytest

import fcapm_dask
from benchmarks.accuracy import SP500_DAYS, SPY
from benchmarks.response import real_noise, response_error
from fcapm_dask.analysis.prediction import prediction_bands
from fcapm_dask.catalog import MODELS

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")]


def mean_rmspe(results):
    return results["rmspe"].mean("stock").to_pandas()


def assert_bands_cover(results):
    bands = prediction_bands(results)
    assert ((bands["coverage"] > 0.86) & (bands["coverage"] < 0.94)).all(), bands["coverage"]
    assert (bands["points"] > 0.85 * results["prediction"].count(["stock", "day", "v"])).all()


def test_sp500(shared, sp500_store):
    data, store = shared / "data", sp500_store
    models = "fpcr,fplsr,pflm,realized,concurrent,adaptive,lagged"
    results = fcapm_dask.fit(store, "SPY", models=models, **SP500_DAYS)
    rmspe = mean_rmspe(results)
    assert rmspe["adaptive"] < min(0.95 * rmspe["fpcr"], rmspe["realized"])
    assert rmspe["lagged"] < rmspe["realized"]
    assert_bands_cover(results)

    settings = {"models": "adaptive", "firms": data / "tables/sp500_constituents.csv", **SP500_DAYS}
    for factor, share in ("sector", 0.84), ("peers", 0.68):
        results = fcapm_dask.fit(store, "SPY", factors=factor, name=factor, **settings)
        assert mean_rmspe(results)["adaptive"] < share * rmspe["fpcr"]
        assert_bands_cover(results)


def test_etfs(shared, tmp_path):
    fcapm_dask.ingest(shared / "data/etf-tradingview", tmp_path / "store")
    models = [name for name, model in MODELS.items() if not model.daily]
    results = fcapm_dask.fit(tmp_path / "store", "SPY", models=models)
    rmspe = mean_rmspe(results)
    assert rmspe["adaptive"] < min(0.96 * rmspe["fpcr"], rmspe["realized"])
    assert_bands_cover(results)


@pytest.mark.parametrize(
    ("folder", "settings", "rival"),
    [
        ("small-caps-stooq", {"min_coverage": 0.1, "train_days": 60, **SP500_DAYS}, "adaptive"),
        ("years-30min", {}, "realized"),
    ],
)
def test_lagged_predicts_better(folder, settings, rival, shared, tmp_path):
    spy = [shared / "data" / SPY] * bool(settings)
    fcapm_dask.ingest([shared / "data" / folder, *spy], tmp_path)
    rmspe = mean_rmspe(
        fcapm_dask.fit(tmp_path, "SPY", models="realized,adaptive,lagged", **settings)
    )
    assert rmspe["lagged"] < min(rmspe["realized"], rmspe[rival])


def test_laggeds_response_with_real_noise(sp500_store):
    x, noise = real_noise(sp500_store)
    assert response_error("lagged", x, noise, late=0) < 0.05
    assert response_error("lagged", x, noise, late=0.6) < 0.09
