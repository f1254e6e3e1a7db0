import numpy as np
import pandas as pd
import pytest

import fcapm_dask
from fcapm_dask.analysis import findings as sentences
from fcapm_dask.analysis import uses
from fcapm_dask.analysis.analysis import Analysis
from fcapm_dask.analysis.prediction import prediction_bands
from tests.reporting import awkward


@pytest.fixture(scope="module")
def store(made_once):
    return awkward.store(made_once)


@pytest.fixture
def analysis(store):
    return Analysis.open(store)


def test_price_illiquidity_spread_and_turnover_come_from_the_cube(analysis, store):
    stock = analysis.fit.fitted_stocks[-1]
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
    found = analysis.characteristics.values.loc[stock, list(expected)]
    np.testing.assert_allclose(found, list(expected.values()), rtol=1e-9)


def test_a_stocks_curves_are_those_that_the_fit_saw(analysis, store):
    observed = fcapm_dask.open_results(store).observed.sel(stock=awkward.MARKUP)
    curves = analysis.fit.excess_cidr(awkward.MARKUP)
    assert curves.sizes["day"] == awkward.DAYS
    np.testing.assert_allclose(curves.sel(day=observed.day), observed, atol=1e-12)


def test_group_means_do_not_depend_on_the_blocks(analysis, store):
    analysis.fit.results.chunks["status"][1] = 5
    groups = analysis.sector_groups("pflm") | analysis.decile_groups("lnP", "pflm")
    means = analysis.fit.group_means("beta", groups, ["pflm"])
    beta = fcapm_dask.open_results(store).beta.sel(model="pflm").compute()
    for name, stocks in groups.items():
        np.testing.assert_allclose(means.sel(group=name)[0], beta.sel(stock=stocks).mean("stock"))
    prices = analysis.characteristics.values["lnP"]
    assert set(groups["High"]) == set(prices.nlargest(3).index)


def test_summary_and_factor_tables_match_pandas(analysis, store):
    described = analysis.characteristics.values["lnP"].describe()
    row = analysis.summary_statistics.set_index("variable").loc["lnP"]
    np.testing.assert_allclose(row, described[["count", "min", "25%", "50%", "mean", "75%", "max"]])
    betas = fcapm_dask.open_results(store).factor_beta_curve.sel(model="adaptive", factor="sector")
    row = analysis.factors.set_index(["model", "factor"]).loc["adaptive", "sector"]
    assert row["mean"] == pytest.approx(float(betas.mean()))


def test_a_fit_too_large_to_hold_is_sampled_and_says_so(analysis, store, monkeypatch):
    whole = prediction_bands(fcapm_dask.open_results(store))
    np.testing.assert_allclose(analysis.uses.coverage["coverage"], whole["coverage"])
    assert analysis.uses.notes == []
    monkeypatch.setattr(uses, "MOST_CELLS", 8 * 77 * 77)
    sampled = uses.Uses(analysis.fit)
    assert sampled.notes == ["From an even sample of 7 of the 21 stocks."]
    assert sorted(stock for pool in sampled.pools for stock in pool) == analysis.fit.fitted_stocks


@pytest.mark.parametrize(
    ("ratios", "p", "said"),
    [
        ((1.04, 1.01), 0.5, ["No other model beats", "at least as well as every beta surface"]),
        ((1.04, 0.9), 0.3, ["10.0% below", "could be chance", "may do as well"]),
        ((1.04, 0.99), 0.01, ["is significant", "but small", "adaptive had the factors"]),
        ((0.9, 0.95), 0.01, ["fpcr has the lowest", "fpcr does significantly better"]),
        ((0.9, 0.95), np.nan, ["too few test days", "No beta surface does significantly better"]),
    ],
)
def test_the_findings_follow_the_numbers(analysis, ratios, p, said):
    ratio = np.array([*ratios, np.nan])
    analysis.models = pd.DataFrame(
        {
            "model": ["fpcr", "adaptive", "realized"],
            "r2": 0.3,
            "rmspe": [*ratios, 1],
            "rmspe_ratio": ratio,
            "share_won": 0.5,
            "dm": np.sign(ratio - 1),
            "dm_p": p,
        }
    )
    text = " ".join(sentences.findings(analysis))
    assert [phrase for phrase in said if phrase not in text] == []
