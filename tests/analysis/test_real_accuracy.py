"""The accuracy of adaptive and of the prediction bands on real prices."""

import pytest

import fcapm_dask
from fcapm_dask.analysis.prediction import prediction_bands
from fcapm_dask.catalog import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")

SP500_DAYS = {"start": "2026-01-26", "end": "2026-06-22"}


def mean_rmspe(results):
    return results["rmspe"].mean("stock").to_pandas()


def assert_bands_cover(results):
    bands = prediction_bands(results)
    assert ((bands["coverage"] > 0.86) & (bands["coverage"] < 0.94)).all(), bands["coverage"]
    assert (bands["points"] > 0.85 * results["prediction"].count(["stock", "day", "v"])).all()


def test_sp500(shared, sp500_store):
    data, store = shared / "data", sp500_store
    models = "fpcr,fplsr,pflm,realized,concurrent,adaptive"
    results = fcapm_dask.fit(store, "SPY", models=models, **SP500_DAYS)
    rmspe = mean_rmspe(results)
    assert rmspe["adaptive"] < min(0.95 * rmspe["fpcr"], rmspe["realized"])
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
