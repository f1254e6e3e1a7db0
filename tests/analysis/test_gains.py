import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fcapm_dask
from fcapm_dask import tables
from fcapm_dask.analysis.deciles import EACH_DECILE, Sort


def test_within_sectors_is_welch_on_ranks_and_scores_taken_inside_the_sector():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.integers(0, 50, 300), "sector": random.integers(-1, 7, 300)})
    frame = frame.assign(y=random.gamma(2, size=300) + frame.sector).astype({"x": float})
    frame.loc[::9, "y"], frame.loc[::11, "x"], frame.loc[1, "sector"] = np.nan, np.nan, 7
    found = Sort(frame.x.to_numpy(), frame.sector.to_numpy()).test(frame.y.to_numpy())
    kept = frame.dropna().query("0 <= sector < 7")  # a sector of one stock has nothing to sort
    groups = kept.groupby("sector")
    rank = groups.x.transform(lambda x: (stats.rankdata(x) - 0.5) / len(x))
    y = kept.y - groups.y.transform("mean")
    high, low = y[rank >= rank.quantile(0.9)], y[rank <= rank.quantile(0.1)]
    welch = stats.ttest_ind(high, low, equal_var=False)
    np.testing.assert_allclose([found["t_within"], found["p_within"]], welch, rtol=1e-10)


def test_a_characteristic_of_the_sector_or_stocks_without_sectors_give_no_test_within():
    sectors, scores = np.arange(100) % 10, np.random.default_rng(1).normal(size=100)
    for sort in (Sort(1.0 * sectors, sectors), Sort(np.arange(100.0), np.full(100, -1))):
        found = sort.test(scores)
        assert np.isfinite(found["p"]) and np.isnan(found["p_within"])


@pytest.mark.parametrize(("draw", "mean"), [("normal", 0), ("exponential", 1)])
def test_the_deciles_intervals_hold_their_mean_even_of_skewed_scores(draw, mean):
    random, sort = np.random.default_rng(2), Sort(np.arange(80.0), np.zeros(80, int))
    ends = np.array([sort.intervals(getattr(random, draw)(size=80)) for _ in range(300)])
    assert 0.94 < np.mean((ends[:, 0] <= mean) & (mean <= ends[:, 1])) < 0.99


def test_a_binary_characteristic_fills_the_two_ends_only():
    means = Sort(np.array([0, 0, 1, 1.0]), np.zeros(4, int)).means(np.array([1, 3, 5, 9.0]))
    np.testing.assert_array_equal(means, [2, *[np.nan] * 8, 7])


@pytest.mark.parametrize(
    ("measure", "model"), [("gain", "pflm"), ("r2_out", "realized"), ("beta", ""), ("delay", "")]
)
def test_the_deciles_are_pandas_means(demo_dir, measure, model):
    results = fcapm_dask.open_results(demo_dir / "store")
    if model:
        gain = 1 - results.rmspe / results.rmspe.sel(model="realized")
        values = results.assign(gain=gain)[measure].sel(model=model).to_series()
    else:
        values = results.betas.sel(measure=measure).to_series()
    size = pd.read_csv(demo_dir / "firms.csv", index_col=0)["lnMC"]
    expected = values.groupby(pd.qcut(size, 10, labels=False)).mean()
    table = tables.gains(demo_dir / "store", characteristics="lnmc")
    assert set(table.characteristic) == {"lnMC"} and "capm" not in set(table.model)
    row = table.set_index(["measure", "model"]).loc[measure, model]
    np.testing.assert_allclose(row[EACH_DECILE].astype(float), expected)
    assert row.high_minus_low == pytest.approx(expected[9] - expected[0])
