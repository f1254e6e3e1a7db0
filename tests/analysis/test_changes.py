import numpy as np
import pandas as pd
import pytest

import fcapm_dask
from benchmarks.sizes import changes as sizes
from fcapm_dask import SettingError, figures
from fcapm_dask.analysis.betas import (
    change_table,
    levels_between_changes,
    sector_changes,
    sector_paths,
)
from fcapm_dask.analysis.truth import truth_of
from fcapm_dask.kernels.prices import prices_from_cidr
from fcapm_dask.results.opening import open_fit
from tests.stores import add_prices, sessions


def test_a_days_beta_is_the_slope_of_its_bar_returns(demo_dir):
    prices = fcapm_dask.open_cube(demo_dir / "store").price.sel(day="2021-12-30")
    x, y = (np.diff(np.log(prices.sel(stock=s).to_series().ffill())) for s in ("MKT", "SIM002"))
    betas = fcapm_dask.open_results(demo_dir / "store").daily_beta
    found = float(betas.sel(stock="SIM002", fit_day="2021-12-30"))
    assert found == pytest.approx(np.linalg.lstsq(x[:, None], y)[0][0])
    assert betas.sel(stock="MKT").isnull().all()


def test_several_changes_are_told_apart_and_a_constant_beta_has_none():
    days = pd.bdate_range("2020-01-01", periods=1200)
    true = np.repeat([1.0, 1.4, 0.9, 1.2], [200, 500, 150, 350])
    noise = np.random.default_rng(0).normal(0, 0.15, (2, len(days)))
    paths = pd.DataFrame({"moves": true + noise[0], "still": 1 + noise[1], "new": np.nan}, days)
    paths.iloc[-20:, 2] = 1.0  # too few days to be tested
    table = change_table(paths)
    moves = table[table.sector == "moves"]
    assert table.proven.tolist() == [True, True, True, False]
    np.testing.assert_allclose(days.get_indexer(moves.day), [200, 700, 850], atol=5)
    np.testing.assert_allclose(moves.beta_after, [1.4, 0.9, 1.2], atol=0.04)
    assert np.abs(levels_between_changes(paths.moves, table) - true).mean() < 0.02


def test_constant_betas_are_rarely_said_to_change():
    assert max(sizes.of_constant_betas(40, 120).values()) <= 0.08


def test_the_path_crosses_periods_and_a_new_stock_is_no_change(tmp_path):
    random, days = np.random.default_rng(0), sessions(124)
    x = random.normal(0, 0.2, (124, 12))
    beta = np.array([1, 1, 3.0])[:, None] + 0.5 * (np.arange(124) >= 90)
    y = beta[..., None] * x + random.normal(0, 0.05, (3, 124, 12))
    prices = prices_from_cidr(np.concatenate([y, x[None]]).cumsum(-1), 100.0)
    prices[2, :65] = np.nan
    add_prices(tmp_path, ["A", "B", "C", "MKT"], prices, days, bar_seconds=1800)
    results = fcapm_dask.fit(tmp_path, "MKT", models="realized", by="quarter")
    fit = open_fit(results)
    (row,) = sector_changes(fit).itertuples()
    assert len(sector_paths(fit)) == 124 and truth_of(fit) is None
    assert (f"{row.day:%Y-%m-%d}", row.proven) == (days[90].day, True)
    assert row.beta_after - row.beta_before == pytest.approx(0.5, abs=0.05)

    older = results.drop_vars("daily_beta")
    assert sector_changes(open_fit(older)).empty
    with pytest.raises(SettingError, match="fit again"):
        figures.beta_path(older)
