import numpy as np
import pandas as pd
import pytest

import fcapm_dask
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.uses import cross_section
from fcapm_dask.analysis.uses.prediction import prediction_bands
from tests.reporting import awkward


@pytest.fixture(scope="module")
def store(made_once):
    return awkward.store(made_once)


@pytest.fixture
def contents(store):
    return ReportContents.open(store)


def test_price_illiquidity_spread_and_turnover_come_from_the_cube(contents, store):
    stock = contents.fit.fitted_stocks[-1]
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
    found = contents.characteristics.values.loc[stock, list(expected)]
    np.testing.assert_allclose(found, list(expected.values()), rtol=1e-9)


def test_a_stocks_curves_are_those_that_the_fit_saw(contents, store):
    observed = fcapm_dask.open_results(store).observed.sel(stock=awkward.MARKUP)
    curves = contents.fit.excess_cidr(awkward.MARKUP)
    assert curves.sizes["day"] == awkward.DAYS
    np.testing.assert_allclose(curves.sel(day=observed.day), observed, atol=1e-12)


def test_group_means_do_not_depend_on_the_blocks(contents, store):
    contents.fit.block_stocks = 5
    groups = contents.sector_groups("pflm") | contents.sorts.extremes("lnP", "pflm")
    means = contents.fit.group_means("beta", groups, ["pflm"])
    beta = fcapm_dask.open_results(store).beta.sel(model="pflm").compute()
    for name, stocks in groups.items():
        np.testing.assert_allclose(means.sel(group=name)[0], beta.sel(stock=stocks).mean("stock"))
    prices = contents.characteristics.values["lnP"]
    assert set(groups["High"]) == set(prices.nlargest(3).index)


def test_summary_and_factor_tables_match_pandas(contents, store):
    described = contents.characteristics.values["lnP"].describe()
    row = contents.summary_statistics.set_index("variable").loc["lnP"]
    np.testing.assert_allclose(row, described[["count", "min", "25%", "50%", "mean", "75%", "max"]])
    betas = fcapm_dask.open_results(store).factor_beta_curve.sel(model="adaptive", factor="sector")
    row = contents.factors.set_index(["model", "factor"]).loc["adaptive", "sector"]
    assert row["mean"] == pytest.approx(float(betas.mean()))


def test_a_fit_too_large_to_hold_is_sampled_and_says_so(contents, store, monkeypatch):
    whole = prediction_bands(fcapm_dask.open_results(store))
    np.testing.assert_allclose(contents.cross_section.coverage["coverage"], whole["coverage"])
    assert contents.cross_section.notes == []
    monkeypatch.setattr(cross_section, "MOST_CELLS", 8 * 77 * 77)
    sampled = cross_section.CrossSection(contents.fit)
    assert sampled.notes == ["From an even sample of 7 of the 21 stocks."]
    assert sorted(stock for pool in sampled.pools for stock in pool) == contents.fit.fitted_stocks


def test_a_doubtful_unit_is_warned_of_and_noted(store, tmp_path):
    (tmp_path / "firms.csv").write_text("symbol,InstoHold\nSIM010,65\n")
    contents = ReportContents.open(store, firms=tmp_path / "firms.csv")
    with pytest.warns(fcapm_dask.DataWarning, match="InstoHold") as caught:
        notes = contents.notes
    assert str(caught[0].message) in notes
