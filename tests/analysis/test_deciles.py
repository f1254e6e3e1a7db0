import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fcapm_dask.analysis.deciles import decile_table
from fcapm_dask.analysis.sectors import sector_table

METRICS = ["r2", "rmse", "rmspe"]


def market(count, seed=0):
    rng = np.random.default_rng(seed)
    stocks = pd.Index([f"S{number}" for number in range(count)], name="stock")
    firms = pd.DataFrame(
        {
            "smooth": rng.normal(size=count),
            "tied": rng.integers(0, 6, count).astype(float),
            "gappy": np.where(rng.random(count) < 0.3, np.nan, rng.normal(size=count)),
            "binary": (rng.random(count) < 0.95).astype(float),
        },
        index=stocks,
    )
    scores = pd.concat(
        pd.DataFrame(rng.gamma(2, size=(count, 3)), columns=METRICS).assign(
            stock=stocks, model=model
        )
        for model in ("fpcr", "capm")
    ).reset_index(drop=True)
    scores["rmse"] += scores["stock"].map(firms["smooth"]) * np.where(
        scores.model == "capm", 0.4, 2
    )
    scores.loc[::7, "rmspe"] = np.nan
    return scores.sample(frac=1, random_state=1), firms


def test_decile_tests_match_scipy_with_ties_gaps_and_a_binary_characteristic():
    scores, firms = market(200)
    table = decile_table(scores, firms)
    assert len(table) == 4 * 3 * 2
    for row in table.itertuples():
        pair = scores[scores.model == row.model].join(firms, on="stock")
        pair = pair.dropna(subset=[row.metric, row.characteristic])
        x, y = pair[row.characteristic], pair[row.metric]
        if row.characteristic == "binary":
            high, low = y[x == 1], y[x == 0]
        else:
            high, low = y[x >= x.quantile(0.9)], y[x <= x.quantile(0.1)]
        welch = stats.ttest_ind(high, low, equal_var=False)
        expected = (high.mean(), low.mean(), welch.statistic, welch.pvalue)
        np.testing.assert_allclose((row.high, row.low, row.t, row.p), expected, rtol=1e-10)
        assert (row.n_high, row.n_low, row.note) == (len(high), len(low), "")
        assert row.stars == "*" * sum(welch.pvalue < level for level in (0.05, 0.01, 0.001))
    assert {"", "***"} <= set(table.stars)


def test_adjusted_p_values_match_scipy_and_count_only_tests_that_were_made():
    scores, firms = market(200)
    table = decile_table(scores, firms.assign(flat=3.0))
    made = table[table.characteristic != "flat"]
    np.testing.assert_allclose(made.p_bh, stats.false_discovery_control(made.p), rtol=1e-12)
    assert table.p_bh.isna().sum() == 6


@pytest.mark.parametrize(
    ("values", "note"),
    [
        ([1.0, 2, 3, 4, 5, 6], "too few stocks"),
        ([np.nan] * 6, "too few stocks"),
        ([1.0] * 6, "too few stocks"),
        ([7.0] * 6, "percentiles are equal"),
    ],
)
def test_a_test_that_cannot_be_made_gives_a_message_and_never_a_zero(values, note):
    scores, firms = market(6)
    table = decile_table(scores, pd.DataFrame({"x": values}, index=firms.index))
    assert table[["t", "p", "p_bh"]].isna().all(axis=None)
    assert table.note.str.contains(note).all()


def test_constant_scores_give_a_message():
    scores, firms = market(50)
    table = decile_table(scores.assign(r2=0.1), firms[["smooth"]]).query("metric == 'r2'")
    assert table.t.isna().all()
    assert table.note.str.contains("does not vary").all()


def test_mean_and_median_are_over_the_sector_means():
    scores = pd.DataFrame({"stock": list("abcdef"), "model": "fpcr", "r2": [1, 2, 3, 10, 30, 99.0]})
    sectors = pd.Series(list("XXXYZ"), index=list("abcde"))
    table = sector_table(
        scores.assign(rmse=1.0, rmspe=np.nan, r2_out=0.0, rmspe_unhedged=2.0), sectors
    )
    assert list(table) == [
        "sector",
        "stocks",
        "model",
        "r2",
        "rmse",
        "rmspe",
        "r2_out",
        "rmspe_unhedged",
    ]
    assert table[["sector", "stocks", "r2"]].values.tolist() == [
        ["X", 3, 2],
        ["Y", 1, 10],
        ["Z", 1, 30],
        ["Mean", 5, 14],
        ["Median", 5, 10],
    ]
    assert table.rmspe.isna().all()
