import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fcapm_dask
from fcapm_dask import DataError, DataWarning, SettingError
from fcapm_dask.analysis.backtest import backtest_table, minimum_variance
from fcapm_dask.analysis.portfolio import exposure_table, portfolio_exposure
from fcapm_dask.kernels.solvers.bases import basis_for
from tests.kernels.bar_markets import SETTINGS, walks
from tests.stores import add_prices

BETAS = {"A": 0.2, "BF-B": 0.6, "C": 1.0, "D": 1.4, "E": 1.8, "F": 2.2}
WEIGHTS = {"BF-B": 0.75, "E": 0.5, "A": -0.25}
BETA = sum(BETAS[stock] * weight for stock, weight in WEIGHTS.items())


@pytest.fixture(scope="module")
def store(made_once):
    """Constant betas, with noise half as large as the market; FLAT cannot be fitted."""

    def make(folder):
        rng = np.random.default_rng(0)
        x = walks(rng, 160, 77)
        y = np.multiply.outer(list(BETAS.values()), x) + 0.5 * walks(rng, 6, 160, 77)
        prices = fcapm_dask.prices_from_cidr(np.concatenate([[x, 0 * x], y]), 100.0)
        prices[4, 130] = np.nan
        add_prices(folder, ["MKT", "FLAT", *BETAS], prices)
        fcapm_dask.fit(folder, "MKT", models="capm,pflm,realized,adaptive", train_days=50)

    return made_once("portfolio", make)


@pytest.fixture(scope="module")
def results(store):
    return fcapm_dask.open_results(store).load()


def test_exposure_recovers_the_simulated_hedge_and_risk(results):
    exposure = portfolio_exposure(results, WEIGHTS)
    assert list(exposure["model"].values) == ["pflm", "realized", "adaptive"]
    assert_allclose(exposure["hedge_ratio"].sel(model=["realized", "adaptive"]), BETA, atol=0.03)
    outcome = sum(w * results["observed"].sel(stock=s).values for s, w in WEIGHTS.items())
    truly_explained = BETA * results["market_curve"].values[50:]
    systematic, own = (truly_explained**2).sum(0), ((outcome - truly_explained) ** 2).sum(0)
    share = exposure["market_share"].sel(model="adaptive")
    assert_allclose(share, systematic / (systematic + own), atol=0.01)
    surface = sum(w * results["beta"].sel(model="pflm", stock=s) for s, w in WEIGHTS.items())
    assert_allclose(exposure["beta"].sel(model="pflm"), surface, atol=1e-12)
    x = results["market_curve"].values
    response = basis_for(77, SETTINGS).quadrature(x) @ surface.values
    implied = [np.polyfit(x[:, v], response[:, v], 1)[0] for v in range(77)]
    assert_allclose(exposure["hedge_ratio"].sel(model="pflm"), implied)
    assert exposure["beta"].sel(model="adaptive").isnull().all()
    realized = exposure.sel(model="realized")
    assert_allclose(realized["hedge_ratio"], realized["beta_curve"])
    assert len(exposure_table(exposure)) == 3 * 77


def test_the_hedge_counts_the_market_that_comes_through_factors(tmp_path):
    x, own, noise = walks(np.random.default_rng(0), 3, 100, 77)
    oil = 2 * x + 0.5 * own
    prices = fcapm_dask.prices_from_cidr(np.array([x, oil, 0.5 * oil + 0.1 * noise]), 100.0)
    store = add_prices(tmp_path / "store", ["MKT", "OIL", "A"], prices)
    fitted = fcapm_dask.fit(store, "MKT", models="adaptive", factors="OIL", train_days=40)
    exposure = portfolio_exposure(fitted, {"A": 1})
    assert exposure["beta_curve"].mean() == pytest.approx(0, abs=0.05)
    assert exposure["hedge_ratio"].mean() == pytest.approx(1, abs=0.05)
    assert exposure["market_share"].mean() == pytest.approx(1 / (1 + 0.25**2 + 0.1**2), abs=0.03)


def test_weights_from_a_series_and_from_files(results, tmp_path):
    expected = portfolio_exposure(results, WEIGHTS, models="adaptive")
    saved, bare, typed = (tmp_path / f"{name}.csv" for name in ("saved", "bare", "typed"))
    pd.Series(WEIGHTS).to_csv(saved)
    pd.Series(WEIGHTS).to_csv(bare, header=False)
    typed.write_text("My fund\n\nTicker;Price;Weight\nbf.b;1;75,0%\nE.N;2;50%\nA;3;-25%\nC;4;0\n")
    summed = tmp_path / "summed.csv"
    summed.write_text("symbol,Weight (%)\nBF-B,75\nE,50\nA,-25\n,100\n")
    for weights in pd.Series(WEIGHTS), saved, bare, typed, summed:
        assert portfolio_exposure(results, weights, models="adaptive").equals(expected)


def test_a_funds_stocks_without_a_result_are_left_out_aloud(results, file):
    fund = file("Ticker,Weight,Shares Held\nA,60,1\nFLAT,30,1\nZZZ,10,1\n")
    with pytest.warns(DataWarning) as caught:
        exposure = portfolio_exposure(results, fund, models="realized")
    assert exposure["weight"].to_series().to_dict() == {"A": 0.6}
    said = " ".join(str(warning.message) for warning in caught)
    assert "0.1 in all: ZZZ" in said and "0.3 in all: FLAT" in said


def test_a_weight_without_its_symbol_is_not_dropped(results, tmp_path):
    (tmp_path / "weights.csv").write_text("symbol,weight\nA,0.5\n,0.2\nC,0.3\n")
    with pytest.raises(DataError, match=r"0\.2 has no symbol"):
        portfolio_exposure(results, tmp_path / "weights.csv")


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"BF-C": 1}, "no BF-C; did you mean BF-B"),
        ({"MKT": 1}, "is the market"),
        ({"FLAT": 1}, "FLAT could not be fitted"),
        ({"A": "much"}, "A has no number"),
        ({"A": 0}, "every weight is zero"),
        ({}, "no symbol"),
        ([0.5, 0.5], "give a dict"),
        (pd.Series([1, 1], ["A", "A"]), "more than once"),
    ],
)
def test_bad_weights_are_refused(results, weights, message):
    with pytest.raises(DataError, match=message):
        portfolio_exposure(results, weights)


def test_percentages_get_a_warning(results):
    with pytest.warns(DataWarning, match="the sum is 100"):
        portfolio_exposure(results, {"A": 60, "C": 40}, models="realized")


def test_the_backtest_earns_what_its_weights_say_and_beats_equal_weights(results):
    backtest = minimum_variance(results, at="2:30 pm")
    assert backtest.attrs["at"] == "14:30"
    assert list(backtest["stock"].values) == list(BETAS)
    outcome = results["observed"].sel(v=pd.Timedelta("14:30:00"))
    assert_allclose(backtest["excess_return"], (backtest["past_weight"] * outcome).sum("stock"))
    assert_allclose(backtest["weight"].sum("stock"), 1)
    table = backtest_table(backtest).set_index("strategy")
    assert list(table.index) == [
        "pflm",
        "realized",
        "adaptive",
        "equal-weight",
        "realized-full",
        "ledoit-wolf",
    ]
    assert (table["days"] == 105).all()
    assert (table["ratio_to_equal_weight"].drop("equal-weight") < 0.45).all()
    weights = backtest["past_weight"].sel(strategy="ledoit-wolf").values
    expected = [abs(own).sum(axis=0).mean() for own in (weights, np.diff(weights))]
    assert_allclose(table.loc["ledoit-wolf", ["gross", "turnover"]], expected)


def test_the_backtest_does_not_look_ahead(results):
    earlier = results.isel(day=slice(40)).assign(beta=results["beta"] * 0)
    whole = minimum_variance(results)["past_weight"].isel(day=35)
    assert whole["day"] == results["day"][40]
    assert_allclose(minimum_variance(earlier)["weight"], whole)


def test_scalar_betas_are_compared_even_if_they_were_not_fitted(results):
    found = minimum_variance(results.sel(model=["pflm"]))["weight"].sel(strategy="realized")
    assert_allclose(found, minimum_variance(results)["weight"].sel(strategy="realized"), atol=0.02)


def test_impossible_backtests(results):
    with pytest.raises(SettingError, match="09:40, 09:45 … 16:00"):
        minimum_variance(results, at="14:31")
    with pytest.raises(SettingError, match="time of day"):
        minimum_variance(results, at="noon")
    with pytest.raises(DataError, match="7 predicted test days"):
        minimum_variance(results.isel(day=slice(6)))
