import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fcapm_dask
from fcapm_dask.analysis.advice import serious_trouble
from fcapm_dask.analysis.betas import stock_betas
from fcapm_dask.analysis.comparisons import (
    Rejections,
    beta_rejections,
    compare_models,
    compared_days,
)
from fcapm_dask.analysis.findings import (
    assumption_findings,
    beta_findings,
    findings,
    model_findings,
    sort_findings,
)
from fcapm_dask.analysis.models import assumption_tests
from fcapm_dask.analysis.overview import Overview, answers, one_beta_beaten
from fcapm_dask.reporting.page import first_screen
from fcapm_dask.reporting.page.first_screen import cards
from fcapm_dask.reporting.summary import Summary
from fcapm_dask.reporting.tables.contents import report_tables
from fcapm_dask.results.opening import open_fit
from tests.reporting import awkward
from tests.stores import add_prices, sessions, simulated_prices


@pytest.fixture
def fit(made_once):
    return open_fit(awkward.store(made_once))


def text_of(findings):
    return " ".join(finding.text for finding in findings)


def test_the_findings_say_when_the_market_holds_the_stock(fit):
    assert "contains each stock" not in text_of(model_findings(fit))
    fit.settings = replace(fit.settings, market="equal-weight")
    text = text_of(model_findings(fit))
    assert "contains each stock" in text and "pflm and adaptive had the mean of the other" in text


@pytest.mark.parametrize(
    ("ratios", "p", "days", "said", "claims"),
    [
        ((1.04, 1.01), 0.5, 60, ["No other model", "at least as well as every beta surface"], []),
        ((1.04, 0.9), 0.3, 60, ["10.0% below", "could be chance", "may do as well"], []),
        ((1.04, 0.9), 0.007, 60, ["could be chance"], []),  # one of two tests
        ((1.04, 0.99), 0.001, 60, ["significant", "but small", "had the factors"], ["adaptive"]),
        ((1.04, 0.9), 0.001, 2000, ["cannot be relied on"], ["adaptive"]),
        ((0.9, 1.01), 0.001, 60, ["fpcr has the highest", "fpcr does significantly"], ["fpcr"]),
        ((0.9, 0.95), 1e-9, 59, ["too few test days", "No beta surface is proven"], []),
        ((0.9, 0.95), np.nan, 9, ["too few test days"], []),
        ((1.4, 1.4), 0.5, 60, ["with no hedge at all it is 1.200"], []),
    ],
)
def test_the_findings_follow_the_numbers_out_of_sample(fit, ratios, p, days, said, claims):
    rmspe, ratio = np.array([*ratios, 1]), np.array([*ratios, np.nan])
    fit.models = ["fpcr", "adaptive", "realized"]
    table = pd.DataFrame(
        {
            "model": fit.models,
            "r2": rmspe,  # in sample the worst looks best
            "r2_out": 1 - (rmspe / 1.2) ** 2,
            "rmspe": rmspe,
            "rmspe_unhedged": 1.2,
            "rmspe_ratio": ratio,
            "share_won": 0.5,
            "dm": np.sign(ratio - 1),
            "dm_p": p + 0 * ratio,
        }
    )
    fit.computed[compare_models.__wrapped__] = table.to_dict("records")
    fit.computed[compared_days.__wrapped__] = days
    found = list(model_findings(fit))
    assert [phrase for phrase in said if phrase not in text_of(found)] == []
    assert {c for finding in found for c in finding.claims} == {f"gain of {m}" for m in claims}
    answer = one_beta_beaten(fit)
    assert answer.claims == tuple(f"gain of {m}" for m in claims)
    verdict = "Yes" if claims else "Not proven" if min(ratios) < 1 else "Not here"
    assert answer.text.startswith(f"{verdict}.")


def test_a_near_miss_has_its_level_and_a_tiny_gain_is_not_zero(demo_dir):
    fit = open_fit(demo_dir / "store")
    rows = [Rejections(test, 32, 5, 5 / 32, np.nan, 0, 5, 0.039) for test in ("varies", "change")]
    fit.computed[beta_rejections.__wrapped__] = rows
    for row in compare_models(fit):
        row["rmspe_ratio"] = np.nan if np.isnan(row["rmspe_ratio"]) else 0.9998
    said = "p = 0.039, and a proof among so many tests takes p < 0.005"
    _, when, _, _, beaten = cards(Overview(fit))
    assert when.answer.startswith("There is no proof") and said in when.answer
    assert said in text_of(findings(fit))
    (table,) = (table for table in report_tables(fit) if table.name == "beta_tests")
    assert "only p < 0.005 as proof" in " ".join(table.notes)
    assert "with under 0.1% less error" in beaten.answer and ">0.0%<" in beaten.sketch.svg
    assert "with under 0.1% less error" in repr(Summary([fit]))


def test_decile_tests_without_sectors_or_with_tiny_ones_are_not_relied_on(demo_dir, tmp_path):
    firms = pd.read_csv(demo_dir / "firms.csv")
    assert "sector" in firms
    for table, why in [
        (firms.drop(columns="sector"), "no firms file divides"),
        (firms.assign(sector=[f"s{n // 3}" for n in firms.index]), "too few stocks"),
    ]:
        table.to_csv(tmp_path / "firms.csv", index=False)
        fit = open_fit(demo_dir / "store", firms=tmp_path / "firms.csv")
        (finding,) = sort_findings(fit)
        assert "cannot be relied on" in finding.text and why in finding.text and not finding.claims


def test_counts_come_with_chances_range_for_the_stocks_that_are_kept(demo_dir):
    fit = open_fit(demo_dir / "store")
    results = fcapm_dask.open_results(demo_dir / "store")
    text = text_of(assumption_findings(fit))
    assert text.count("chance alone gives") == 2 and "change_p in the table of betas" in text
    few = open_fit(results.isel(stock=slice(5)))
    assert (assumption_tests(few).chance_high <= 5).all() and (
        assumption_tests(fit).chance_high > 5
    ).all()
    bare = open_fit(results.drop_vars("chance_rejections"))
    found = [*beta_findings(bare), *assumption_findings(bare)]
    assert text_of(found).count("fit again") == 4 and not any(own.claims for own in found)


def test_the_answers_claim_what_the_findings_do_and_no_more(demo_dir, fit):
    demo = open_fit(demo_dir / "store")
    results = fcapm_dask.open_results(demo_dir / "store")
    unsure = open_fit(results.drop_vars("chance_rejections"))
    for own in (demo, unsure):
        said = answers(Overview(own))
        claims = {claim for answer in (*said, one_beta_beaten(own)) for claim in answer.claims}
        assert claims <= {claim for finding in findings(own) for claim in finding.claims}
        assert ({"varies", "change"} <= claims) == (own is demo) and not said.how_fast.claims
        assert said.when.text.startswith("Betas vary" if own is demo else "Fit again")
    assert text_of(findings(demo)).count("cannot be relied on exactly") == 1
    assert f"moves {np.median(stock_betas(fit).beta):.2f}%" in answers(Overview(fit))[0].text


def test_the_first_screens_numbers_are_near_the_demos_truth(demo_dir):
    overview = Overview(open_fit(demo_dir / "store"))
    path, speed = overview.over_the_days, overview.speed
    for group in ("all", "rose", "fell"):
        np.testing.assert_allclose(path[group], path[f"true_{group}"], atol=0.12)
    assert path["rose"].iloc[-1] > path["rose"].iloc[0] + 0.1
    np.testing.assert_allclose(speed.beta_with_lags, speed.true_beta_with_lags, atol=0.08)
    sketch, _ = first_screen._histogram(overview.betas)
    heights = [
        np.ptp(np.array(re.findall(",([^ ]+)", box.get("points")), float))
        for box in sketch.root.iter("polygon")
    ]
    one = sketch.at(0, 0)[1] - sketch.at(0, 1)[1]
    assert round(sum(heights) / one) == len(overview.betas)
    assert overview.minutes == (5, 30)


@pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")
def test_only_serious_trouble_stands_on_the_first_screen(fit, tmp_path):
    assert serious_trouble(fit) == []  # though one stock of its 22 was not fitted
    symbols, prices = simulated_prices(8, 45)
    prices[1:3, :, ::2] = np.nan
    prices[3] = np.repeat(prices[3, :, ::3], 3, axis=-1)
    prices[4, :, 1:] = prices[0, :, :-1]
    store = add_prices(tmp_path / "store", symbols, prices, sessions(45))
    fcapm_dask.fit(store, "MKT", models="realized", train_days=41)
    troubled = open_fit(store)
    troubled.side_files["description"]["inputs"] |= {"files": 2, "files_with_warnings": 1}
    thin, absurd, slow, still, clock, files = serious_trouble(troubled)
    assert absurd.startswith("The errors of SIM004 are")  # from its first bar to the market's level
    assert thin.startswith("2 of 8 stocks could not be fitted, mostly because they trade")
    assert thin.names == symbols[1:3] and still.names == [symbols[3]] and symbols[4] in clock.names
    flagged = fcapm_dask.tables.betas(store).query("stale_prices")["stock"].tolist()
    assert slow.names == flagged and f"{len(flagged)} of 6 stocks are slow" in slow
    assert files.startswith("1 of 2 input files")
