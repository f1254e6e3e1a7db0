import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.multivariate import test_mvmean as hotelling

from fcapm_dask.kernels.inference.betas import intraday_betas, night_beta, p_values, windows_of
from fcapm_dask.schedule import bar_ends

NEW_YORK = windows_of(34_200, bar_ends(((34_200, 57_600),), 300))


def table_of(x, y, usable=None, window=NEW_YORK, bar=300):
    usable = np.ones(y.shape[:2], bool) if usable is None else usable
    measures = intraday_betas(x, y * usable[..., None], usable, window, bar)
    return pd.DataFrame(measures | p_values(measures))


def returns(stocks, days=100, beta=1.0, seed=0):
    """With fat tails, a busy open, and volatility that changes from day to day."""
    random = np.random.default_rng(seed)
    scale = (1 + np.exp(-np.arange(77) / 8)) * np.exp(0.3 * random.standard_normal((days, 1)))
    x = scale * random.standard_t(5, (days, 77))
    return x, beta * x + 2 * scale * random.standard_t(4, (stocks, days, 77))


def clustered(y, x):
    groups = np.repeat(np.arange(len(y)), y[0].size)
    model = sm.OLS(y.ravel(), x.reshape(y.size, -1))
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})


def test_windows():
    assert np.bincount(NEW_YORK).tolist() == [11, 18, 18, 18, 12]
    half_hours = windows_of(34_200, bar_ends(((34_200, 57_600),), 1800))
    assert np.bincount(half_hours).tolist() == [1, 3, 3, 3, 2]


def test_against_statsmodels_with_missing_days():
    market, stocks = returns(3)
    stocks[1, :, 1:] += 0.4 * market[:, :-1]
    usable = np.random.default_rng(1).random((3, 100)) > 0.25
    for row, series, days in zip(
        table_of(market, stocks, usable).itertuples(), stocks, usable, strict=True
    ):
        x, y = market[days], series[days]
        plain, first, last = (clustered(y[:, s], x[:, s]) for s in np.s_[:, :11, -12:])
        assert (row.beta, row.beta_se) == pytest.approx((*plain.params, *plain.bse))
        assert (row.beta_first_hour, row.beta_first_hour_se) == pytest.approx(
            (*first.params, *first.bse)
        )
        assert row.beta_last_hour == pytest.approx(last.params[0])

        lags = np.stack([pd.DataFrame(x).shift(n, axis=1).fillna(0) for n in range(7)], axis=-1)
        dimson = clustered(y, lags)
        total = dimson.params.sum(), np.sqrt(dimson.cov_params().sum())
        assert (row.beta_with_lags, row.beta_with_lags_se) == pytest.approx(total)
        assert row.delay == pytest.approx(1 - plain.rsquared / dimson.rsquared)
        assert row.stale_prices == (row.Index == 1)

        daily = (x * y).sum(axis=1) / (x * x).sum(axis=1)
        left = x * (y - daily[:, None] * x) / np.linalg.norm(x, axis=1)[:, None]
        z = np.stack([left[:, window == NEW_YORK].sum(axis=1) for window in range(1, 5)], axis=1)
        assert row.varies_p == pytest.approx(hotelling(z).pvalue)

        options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 4, "use_correction": False}}
        mean = sm.OLS(daily, np.ones(len(daily))).fit(**options)
        sums = np.abs(mean.resid.cumsum())
        assert row.change_p == pytest.approx(
            stats.kstwobign.sf(sums.max() / (len(x) * mean.bse[0]))
        )
        assert row.change_day == np.flatnonzero(days)[sums.argmax()]
        assert row.beta_after == pytest.approx(
            clustered(y[sums.argmax() + 1 :], x[sums.argmax() + 1 :]).params[0]
        )


def test_the_night_against_statsmodels():
    x, y = (series[..., 0].copy() for series in returns(2))
    x[5], y[0, 9], y[1, 15:] = np.nan, np.nan, np.nan
    measures, seen = night_beta(x, y), np.isfinite(x + y[0])
    fit = sm.OLS(y[0, seen], x[seen]).fit(cov_type="HC0")
    assert (measures["beta_night"][0], measures["beta_night_se"][0]) == pytest.approx(
        (*fit.params, *fit.bse)
    )
    assert np.isnan(measures["beta_night"][1])


@pytest.mark.parametrize("days", [40, 250])
def test_a_constant_beta_is_rejected_about_once_in_twenty_at_most(days):
    table = pd.concat(table_of(*returns(100, days, seed=seed)) for seed in range(10))
    assert 0.02 < (table.varies_p < 0.05).mean() < 0.065
    assert 0 < (table.change_p < 0.05).mean() < 0.065
    assert table.stale_prices.mean() < 0.005
    for name in ("beta", "beta_with_lags"):  # the errors have no small-sample factor
        assert (
            0.95 - 1 / days - 0.015
            < (abs(table[name] - 1) < 1.96 * table[f"{name}_se"]).mean()
            < 0.97
        )


def test_each_test_finds_its_own_departure_and_not_the_others():
    falling = table_of(*returns(200, beta=np.linspace(1.3, 0.7, 77)))
    assert (falling.varies_p < 0.05).mean() > 0.95 and (falling.change_p < 0.05).mean() < 0.08
    assert (falling.beta_first_hour > falling.beta_last_hour).all()
    step = table_of(*returns(200, beta=np.where(np.arange(100) < 60, 1, 1.4)[:, None]))
    assert (step.change_p < 0.05).mean() > 0.95 and (step.varies_p < 0.05).mean() < 0.08
    assert step[["change_day", "beta_before", "beta_after"]].median().tolist() == pytest.approx(
        [59, 1, 1.4], rel=0.03
    )


@pytest.mark.filterwarnings("error")
def test_a_copy_of_the_market_and_a_short_day_show_nothing():
    x, _ = returns(1)
    exact = table_of(x, np.stack([2 * x, 0 * x]))
    assert exact[["varies_p", "change_p"]].eq(1).all(axis=None)
    assert exact.beta.tolist() == pytest.approx([2, 0])
    short = table_of(x[:, :4], x[None, :, 4:8], window=np.zeros(4, int))
    assert short[["varies_p", "beta_last_hour"]].isna().all(axis=None)
