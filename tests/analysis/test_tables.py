import numpy as np
import pandas as pd
import pytest

import fcapm_dask
from fcapm_dask.analysis.deciles import extremes
from fcapm_dask.analysis.models import factor_betas, group_means
from fcapm_dask.analysis.prediction import (
    band_coverage,
    even_samples,
    prediction_bands,
    report_sample,
    sample_notes,
)
from fcapm_dask.analysis.quality import quality_notes
from fcapm_dask.analysis.sectors import sector_groups, summary_statistics
from fcapm_dask.reporting.figures.curves import excess_cidr
from fcapm_dask.results.firms import characteristics
from fcapm_dask.results.opening import open_fit
from tests.reporting import awkward


@pytest.fixture(scope="module")
def store(made_once):
    return awkward.store(made_once)


@pytest.fixture
def fit(store):
    return open_fit(store)


def test_price_illiquidity_spread_and_turnover_come_from_the_cube(fit, store):
    stock = fit.fitted_stocks[-1]
    cube = fcapm_dask.open_cube(store).sel(stock=stock).compute()
    assert cube.price.isnull().all("time").sum() == 1
    close, value = cube.price[:, -1].to_series(), (cube.price * cube.volume).sum("time").to_series()
    shares = pd.read_csv(store.parent / "firms.csv", index_col=0).loc[stock, "shares"]
    expected = {
        "lnMC": np.log(close.mean() * shares / 1e6),
        "lnP": np.log(close.mean()),
        "VOL": cube.volume.sum("time", min_count=1).mean() * cube.sessions_a_year / 12 / shares,
        "ILLIQ": ((close / close.shift() - 1).abs() / value).mean(),
        "BidAskSpread": np.log(cube.spread.mean("time").mean()),
    }
    found = characteristics(fit).values.loc[stock, list(expected)]
    np.testing.assert_allclose(found, list(expected.values()), rtol=1e-9)


def test_a_stocks_curves_are_those_that_the_fit_saw(fit, store):
    observed = fcapm_dask.open_results(store).observed.sel(stock=awkward.MARKUP)
    curves = excess_cidr(fit, awkward.MARKUP)
    assert curves.sizes["day"] == awkward.DAYS
    np.testing.assert_allclose(curves.sel(day=observed.day), observed, atol=1e-12)


def test_group_means_do_not_depend_on_the_blocks(fit, store):
    fit.block_stocks = 5
    groups = sector_groups(fit, "pflm") | extremes(fit, "lnP", "pflm")
    means = group_means(fit, "beta", groups, ["pflm"])
    beta = fcapm_dask.open_results(store).beta.sel(model="pflm").compute()
    for name, stocks in groups.items():
        np.testing.assert_allclose(means.sel(group=name)[0], beta.sel(stock=stocks).mean("stock"))
    prices = characteristics(fit).values["lnP"]
    assert set(groups["High"]) == set(prices.nlargest(3).index)


def test_summary_and_factor_tables_match_pandas(fit, store):
    described = characteristics(fit).values["lnP"].describe()
    row = summary_statistics(fit).set_index("variable").loc["lnP"]
    np.testing.assert_allclose(row, described[["count", "min", "25%", "50%", "mean", "75%", "max"]])
    betas = fcapm_dask.open_results(store).factor_beta_curve.sel(model="adaptive", factor="sector")
    row = factor_betas(fit).set_index(["model", "factor"]).loc["adaptive", "sector"]
    assert row["mean"] == pytest.approx(float(betas.mean()))


def test_a_fit_too_large_to_hold_is_sampled_and_says_so(fit, store, monkeypatch):
    whole = prediction_bands(fcapm_dask.open_results(store))
    np.testing.assert_allclose(band_coverage(fit)["coverage"], whole["coverage"])
    assert sample_notes(fit, report_sample(fit)) == []
    monkeypatch.setattr("fcapm_dask.analysis.prediction.MOST_CELLS", 8 * 77 * 77)
    assert sample_notes(fit, report_sample(fit)) == ["From an even sample of 7 of the 21 stocks."]
    assert (
        sorted(stock for pool in even_samples(fit, fit.fitted_stocks) for stock in pool)
        == fit.fitted_stocks
    )


def test_a_doubtful_unit_is_warned_of_and_noted(store, tmp_path):
    (tmp_path / "firms.csv").write_text("symbol,InstoHold\nSIM010,65\n")
    fit = open_fit(store, firms=tmp_path / "firms.csv")
    with pytest.warns(fcapm_dask.DataWarning, match="InstoHold") as caught:
        notes = quality_notes(fit)
    assert str(caught[0].message) in notes
