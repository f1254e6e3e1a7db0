import numpy as np
import pandas as pd
import polars as pl
import pytest

import fcapm_dask
from fcapm_dask.analysis.prediction import prediction_bands
from fcapm_dask.results.fit_results import FitResults
from tests.reporting.awkward import FORMULA, STOCKS
from tests.stores import add_prices, sessions, simulated_prices


def rows(store, what, tmp_path):
    return pd.read_parquet(fcapm_dask.export(store, what, tmp_path / "out.parquet"))


def assert_holds(table, array):
    """The table has each of the array's values under the right labels, and no others."""
    if "fit_day" in array.dims:
        array = array.rename(fit_day="day")
    at = []
    for dim in array.dims:
        labels = table[dim]
        if dim in ("time", "u", "v"):
            labels = labels.map({text: pd.Timedelta(f"{text}:00") for text in labels.unique()})
        at.append(
            array.get_index(dim).get_indexer(pd.to_datetime(labels) if dim == "day" else labels)
        )
    values = array.values
    np.testing.assert_array_equal(table[array.name], values[tuple(at)])
    assert table[array.name].count() == np.isfinite(values).sum() > 0


@pytest.mark.parametrize(
    ("what", "variables"),
    [
        ("metrics", ["r2", "rmse", "rmspe", "scalar_beta"]),
        ("beta", ["beta", "beta_upper_simultaneous"]),
        ("curves", ["rmspe_curve", "beta_curve"]),
        ("beta-path", ["beta_path"]),
        ("factor-curves", ["factor_beta_curve"]),
        ("factor-surfaces", ["factor_beta"]),
    ],
)
def test_results_come_out_whole(store, what, variables, tmp_path, monkeypatch):
    monkeypatch.setattr("fcapm_dask.reporting.export.BLOCK_ROWS", 50_000)
    table, results = rows(store, what, tmp_path), fcapm_dask.open_results(store)
    for name in variables:
        assert_holds(table, results[name])


def test_prices_come_out_with_their_volume_and_without_gaps(store, tmp_path):
    table, cube = rows(store, "prices", tmp_path), fcapm_dask.open_cube(store)
    assert list(table) == ["stock", "day", "time", "price", "volume", "spread"]
    assert table.price.notna().all()
    assert_holds(table, cube.price)
    assert_holds(table, cube.volume)


def test_predictions_have_their_bands(store, tmp_path):
    table, results = rows(store, "predictions", tmp_path), fcapm_dask.open_results(store)
    assert_holds(table, results.prediction)
    assert_holds(table, prediction_bands(results).upper)


def test_the_backtest_and_the_portfolio_are_the_reports(store, report, tmp_path):
    volatility = rows(store, "backtest", tmp_path).groupby("strategy").excess_return.std()
    printed = pd.read_csv(report / "tables/backtest.csv", index_col="strategy").volatility
    np.testing.assert_allclose(volatility[printed.index], printed)
    hedges = pd.read_csv(report / "tables/portfolio.csv").hedge_ratio
    np.testing.assert_allclose(rows(store, "portfolio", tmp_path).hedge_ratio, hedges)


def test_a_portfolios_surface_and_the_next_days_weights_come_out(store, tmp_path):
    results, weights = fcapm_dask.open_results(store), {"SIM010": 0.7, FORMULA: 0.3}
    path = fcapm_dask.export(store, "portfolio-beta", tmp_path / "a.parquet", weights=weights)
    assert_holds(pd.read_parquet(path), fcapm_dask.portfolio_exposure(results, weights).beta)
    table = rows(store, "minimum-variance", tmp_path)
    assert_holds(table, fcapm_dask.minimum_variance(results).weight)


def test_metrics_have_every_stock_with_its_status_in_each_format(store, fcapm, tmp_path):
    for suffix in ("csv", "xlsx"):
        assert fcapm("export", store, "metrics", "--out", tmp_path / f"m.{suffix}").exit_code == 0
    text, book = pl.read_csv(tmp_path / "m.csv"), pl.read_excel(tmp_path / "m.xlsx")
    assert len(text) == len(book) == 5 * (STOCKS + 1)
    assert set(text["status"]) == {"fitted", "is_the_market", "too_few_days"}
    assert f"'{FORMULA}" in text["stock"] and FORMULA in book["stock"]
    assert "not comparable" in text.filter(model="capm")["given"][0]
    np.testing.assert_allclose(text["rmspe"], book["rmspe"])
    own = text.filter(stock="SIM010").rows_by_key("model", named=True, unique=True)
    assert own["fpcr"]["rmspe_ratio"] == own["fpcr"]["rmspe"] / own["realized"]["rmspe"]


def test_too_many_rows_for_excel_are_refused_before_any_is_read(
    store, fcapm, tmp_path, monkeypatch
):
    monkeypatch.setattr("fcapm_dask.reporting.files.EXCEL_ROWS", 1000)
    read = FitResults.values
    monkeypatch.setattr(
        FitResults, "values", lambda fit, name, **at: name != "beta" and read(fit, name, **at)
    )
    outcome = fcapm("export", store, "beta", "--out", tmp_path / "beta.xlsx")
    assert outcome.exit_code == 2 and "write .parquet or .csv" in outcome.stderr
    assert not list(tmp_path.iterdir())


def test_rows_have_their_year_and_what_is_absent_is_named(fcapm, tmp_path):
    store = add_prices(tmp_path / "store", *simulated_prices(2, 100), sessions(100, "2020-10-21"))
    fcapm_dask.fit(store, "MKT", by="year", models="realized")
    table = pd.read_csv(fcapm_dask.export(store, "curves", tmp_path / "curves.csv"))
    assert table.groupby("year").size().to_dict() == {2020: 2 * 77, 2021: 2 * 77}
    for what, message in [
        ("beta", "needs a model such as pflm"),
        ("metric", "did you mean metrics"),
    ]:
        outcome = fcapm("export", store, what, "--out", tmp_path / "a.csv")
        assert outcome.exit_code == 2 and message in outcome.stderr


@pytest.mark.filterwarnings("ignore:No day is left")
def test_a_year_without_test_days_keeps_the_columns_in_place(tmp_path):
    store = add_prices(tmp_path / "store", *simulated_prices(2, 100), sessions(100, "2020-10-21"))
    fcapm_dask.fit(store, "MKT", by="year", models="realized,concurrent", train_days=48)
    table = pd.read_csv(fcapm_dask.export(store, "metrics", tmp_path / "metrics.csv"))
    assert table.groupby("year").rmspe_ratio.count().to_dict() == {2020: 0, 2021: 2}
    assert table.given.str.startswith("that day's").all()


@pytest.mark.parametrize("what", ["minimum-variance", "backtest", "portfolio", "portfolio-beta"])
def test_no_export_takes_the_reports_sample(what, demo_dir, tmp_path, monkeypatch):
    whole = pd.read_csv(fcapm_dask.export(demo_dir / "store", what, tmp_path / "whole.csv"))
    monkeypatch.setattr("fcapm_dask.analysis.prediction.MOST_CELLS", 8 * 77 * 77)
    in_parts = pd.read_csv(fcapm_dask.export(demo_dir / "store", what, tmp_path / "parts.csv"))
    pd.testing.assert_frame_equal(in_parts, whole, rtol=1e-12, atol=1e-12)


def test_strategies_that_hold_a_sample_are_warned_of(demo_dir, fcapm, tmp_path, monkeypatch):
    monkeypatch.setattr("fcapm_dask.analysis.backtest.MOST_STOCKS", 20)
    outcome = fcapm("export", demo_dir / "store", "minimum-variance", "--out", tmp_path / "w.csv")
    assert "hold an even sample of 20 of the 60 stocks" in outcome.stderr
    weights = pd.read_csv(tmp_path / "w.csv")
    assert (weights.groupby("strategy").size() == 60).all()
    np.testing.assert_allclose(weights.groupby("strategy").weight.sum(), 1)
