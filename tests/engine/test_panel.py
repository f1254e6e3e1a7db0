import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import fcapm_dask as api
from fcapm_dask.engine import panel as engine
from fcapm_dask.kernels.inference import betas
from tests import tapes
from tests.stores import add_prices, files_in, sessions, simulated_prices
from tests.tapes import DAYS, FILES

pytestmark = pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")
NAMES = FILES / "names-plain.csv"
BETAS = "beta", "beta_first_hour", "beta_last_hour", "beta_night", "beta_with_lags", "beta_daily"
WITH_ERRORS = [name for beta in BETAS for name in (beta, f"{beta}_se")]


def stored(store, bars, **tables):
    api.ingest(tapes.tape(bars), store, stamp="start", names=NAMES, **tables)
    return store


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return stored(tmp_path_factory.mktemp("panel") / "store", tapes.raw(), actions=tapes.actions())


def returns_of(label):
    """By day: the night, and then each bar's, as logarithms."""
    bars = tapes.clean().query("label == @label")
    opens, closes = (np.log(bars[name].to_numpy()).reshape(-1, 13) for name in ("open", "close"))
    nights = opens[:, 0] - np.r_[np.nan, closes[:-1, -1]]
    return pd.DataFrame(np.c_[nights, closes - opens], bars["day"].unique())


def clustered(y, *columns):
    """Of the sum of the slopes. Each argument is (days, points)."""
    days, design = np.indices(y.shape)[0].ravel(), np.stack([c.ravel() for c in columns], axis=1)
    options = {"groups": days, "use_correction": False}
    fit = sm.OLS(y.ravel(), design).fit(cov_type="cluster", cov_kwds=options)
    return fit.params.sum(), np.sqrt(fit.cov_params().sum())


def by_statsmodels(x, y):
    night = np.isfinite(x[:, 0] + y[:, 0])
    daily = sm.OLS(y[night].sum(axis=1), sm.add_constant(x[night].sum(axis=1))).fit(cov_type="HC0")
    return [
        *clustered(y[:, 1:], x[:, 1:]),
        *clustered(y[:, 1:3], x[:, 1:3]),
        *clustered(y[:, -2:], x[:, -2:]),
        *clustered(y[night, :1], x[night, :1]),
        *clustered(y[:, 1:], x[:, 1:], np.c_[np.zeros(len(x)), x[:, 1:-1]]),
        *(daily.params[1], daily.bse[1]),
        sm.OLS(y[:, 1:].ravel(), x[:, 1:].ravel()).fit().rsquared,
    ]


@pytest.mark.parametrize(
    ("every", "window", "stock", "first", "last"),
    [
        ("month", 1, "QQX", "2024-02-01", "2024-02-29"),  # a split
        ("month", 3, "QQX", "2024-03-01", "2024-05-31"),  # a renaming and a dividend
        ("quarter", 1, "QQB", "2024-04-01", "2024-06-28"),  # a listing under a used symbol
        ("year", 1, "QQC.A", "2024-01-02", "2024-06-28"),
        ("day", 10, "QQC.A", "2024-03-04", "2024-03-15"),
    ],
)
def test_a_row_is_statsmodels(store, every, window, stock, first, last):
    row = api.panel(store, "MKT", every, window).set_index(["stock", "date"]).loc[stock, last]
    y = returns_of(stock).loc[first:last]
    expected = by_statsmodels(returns_of("MKT").loc[y.index].to_numpy(), y.to_numpy())
    assert row[[*WITH_ERRORS, "r2"]].tolist() == pytest.approx(expected, rel=1e-8)
    assert row["days"] == len(y)


def test_rows_labels_and_returns(store):
    panel = api.panel(store, "MKT")
    labels = ["date", "id", "stock", "symbol", "days"]
    assert [*panel] == [*labels, *WITH_ERRORS, "r2", "ret", "ret_night", "ret_day"]
    bars = tapes.clean()
    months = bars.groupby(["label", bars["day"].str[:7]])[["id", "symbol"]].last().reset_index()
    ends = pd.Series(pd.to_datetime(DAYS)).groupby([day[:7] for day in DAYS]).last()
    assert panel["date"].tolist() == months["day"].map(ends).tolist()
    assert panel["id"].fillna("").tolist() == months["id"].tolist()
    assert (
        panel[["stock", "symbol"]].to_numpy().tolist()
        == months[["label", "symbol"]].to_numpy().tolist()
    )
    for stock, rows in panel.groupby("stock"):
        logs = returns_of(stock).groupby(lambda day: day[:7]).sum()
        parts = np.c_[logs.sum(axis=1), logs[0], logs.drop(columns=0).sum(axis=1)]
        np.testing.assert_allclose(
            rows[["ret", "ret_night", "ret_day"]], np.expm1(parts), atol=1e-12
        )


@pytest.mark.parametrize(("market", "bar"), [("MKT", None), ("equal-weight", None), ("MKT", "30m")])
def test_it_agrees_with_a_fits_table_of_betas(tmp_path, market, bar):
    symbols, prices = simulated_prices(20, 250)
    rng = np.random.default_rng(0)
    opens = prices[..., 0] * np.exp(0.001 * rng.standard_normal(prices.shape[:2]))
    prices[1:][rng.random(prices[1:].shape) < 0.15] = np.nan
    prices[0, 7, 30:], prices[3, 20, 40] = np.nan, 5
    prices[4, 100:] /= 2
    opens[4, 100:] /= 2
    opens[np.isnan(prices[..., 0])] = np.nan
    cube = api.open_cube(add_prices(tmp_path / "bare", symbols, prices))
    table = cube["price"].to_dataframe().dropna().reset_index()
    table["open"] = np.nan
    firsts = table["time"] == table["time"].min()
    by_label = pd.DataFrame(opens, symbols, cube["day"].values).stack()
    table.loc[firsts, "open"] = by_label[
        [*zip(table["stock"][firsts], table["day"][firsts], strict=True)]
    ].values
    bars = table.assign(time=table["day"] + table["time"]).drop(columns="day")
    bars = bars.rename(columns={"stock": "symbol", "price": "close"})
    api.ingest(bars, tmp_path / "store", stamp="end")

    results = api.fit(tmp_path / "store", market, models="capm", from_open=True, bar=bar)
    expected = api.tables.betas(results).set_index("stock")
    expected["beta_daily"] = results["scalar_beta"].sel(model="capm").to_series()
    panel = api.panel(tmp_path / "store", market, "year", bar=bar).set_index("stock")
    columns = [*WITH_ERRORS[:-1], "days"]
    assert len(expected) >= 20 and expected["days"].max() < 249
    np.testing.assert_allclose(panel.loc[expected.index, columns], expected[columns], rtol=1e-10)


def test_a_window_counts_the_calendars_periods(tmp_path):
    bars = tapes.clean().query("not (id == '90004' and '2024-02-10' < day < '2024-04-20')")
    panel = api.panel(
        stored(tmp_path / "store", bars.query("day < '2024-05' or day > '2024-06'")),
        "MKT",
        window=2,
    )
    rows = panel.query("stock == 'QQC.A'").set_index("date").rename(lambda date: date.month)
    assert rows["days"].to_dict() == {1: 21, 2: 28, 4: 7, 6: 19}
    assert rows["beta"].notna().to_dict() == {1: True, 2: True, 4: False, 6: True}
    y = returns_of("QQC.A")
    # April's return runs from the last price before the halt; June's has nothing of the lost May.
    april, june = y.loc["2024-02-10":"2024-04-30"].to_numpy(), y.loc["2024-06":].to_numpy()
    expected = [april.sum(), june.sum() - june[0, 0]]
    np.testing.assert_allclose(rows["ret"].loc[[4, 6]], np.expm1(expected))


def test_actions_on_days_without_a_price_count(tmp_path):
    events = (
        [("90005", "2024-03-05", 3)],
        [("90005", "2024-03-04", 0.6), ("90005", "2024-03-06", 0.3)],
    )
    bars = tapes.raw(*events).query("not (id == '90005' and '2024-03-04' <= day < '2024-03-07')")
    store = stored(tmp_path / "store", bars, actions=tapes.actions(*events))
    ret = api.panel(store, "MKT", "day").set_index(["stock", "date"]).loc["QQC.B", "ret"]
    close = bars.query("id == '90005'").groupby("day")["close"].last()
    assert ret["2024-03-07"] == pytest.approx(
        (3 * close["2024-03-07"] + 0.6 + 0.9) / close["2024-03-01"] - 1
    )


def test_a_suspected_split_is_left_out_of_the_returns_and_named(tmp_path, store):
    with pytest.warns(api.DataWarning, match="1 night of QQC.A as suspected splits"):
        panel = api.panel(stored(tmp_path / "store", tapes.raw(tapes.SPLITS[1:], [])), "MKT")
    ratios = (1 + panel["ret"]) / (1 + api.panel(store, "MKT")["ret"])
    assert np.log(ratios[abs(ratios - 1) > 1e-9]).tolist() == pytest.approx(
        [-returns_of("QQC.A").loc["2024-03-11", 0]]
    )


def test_a_contradicted_dividend_is_not_passed_off_as_a_split(tmp_path):
    wrong = tapes.actions([], [("90005", "2024-03-04", 40.0)])
    bars = tapes.raw([("90005", "2024-03-04", 1.25)], [])
    store = stored(tmp_path / "store", bars, actions=wrong)
    assert api.tables.actions(store)["status"].tolist() == ["contradicted"]
    with pytest.warns(api.DataWarning, match="1 night of QQC.B as .* contradicted actions"):
        api.panel(store, "MKT")


def test_short_sessions_count_in_returns_and_nights_cross_the_years(tmp_path):
    symbols, prices = simulated_prices(2, 60)
    days = sessions(60, "2021-11-01")
    prices[:, [not session.full_length for session in days], 42:] = np.nan
    panel = api.panel(add_prices(tmp_path / "store", symbols, prices, days), "MKT")
    closes = pd.DataFrame(prices[1], pd.to_datetime([s.day for s in days])).ffill(axis=1)[77]
    rows = panel[panel["stock"] == symbols[1]]
    np.testing.assert_allclose(rows["ret"][1:], closes.resample("ME").last().pct_change()[1:])
    assert rows["days"].tolist() == [20, 22, 17]
    assert rows["id"].isna().all() and (rows["symbol"] == symbols[1]).all()


@pytest.mark.parametrize("lacking", ["MKT", "QQC.A"])
def test_a_day_without_an_open_starts_at_the_first_bars_end(tmp_path, lacking):
    bars = tapes.clean()
    late = DAYS[25:35]
    blank = (bars["symbol"] == lacking) & bars["day"].isin(late)
    store = stored(tmp_path / "store", bars.assign(open=bars["open"].mask(blank)))
    row = api.panel(store, "MKT").set_index(["stock", "date"]).loc["QQC.A", "2024-02-29"]
    x, y = (returns_of(label).loc["2024-02":"2024-03"].copy() for label in ("MKT", "QQC.A"))
    for returns in (x, y):
        returns.loc[late, 0] += returns.loc[late, 1]
        returns.loc[late, 1] = 0
    expected = by_statsmodels(x.to_numpy(), y.to_numpy())
    assert row[[*WITH_ERRORS, "r2"]].tolist() == pytest.approx(expected, rel=1e-8)


def test_members_have_rows_only_while_they_are(store, file):
    members = file("permno,start,end\n90001,2024-02-01,2024-04-10\n90003,,\n")
    panel = api.panel(store, "MKT", stocks=members, exclude="QQB").query("stock != 'MKT'")
    assert panel[["stock", "days"]].to_numpy().tolist() == [["QQX", 20], ["QQX", 20], ["QQX", 8]]
    assert panel["beta"].notna().tolist() == [True, True, False]


def test_a_single_day_has_no_standard_error(store):
    panel = api.panel(store, "MKT", "day")
    assert panel["beta"].notna().all()
    assert panel.filter(regex="_se$|daily").isna().all(axis=None)


@pytest.mark.parametrize(("suffix", "scheduler"), [("csv", "threads"), ("parquet", "processes")])
def test_the_command_streams_the_same_rows(tmp_path, fcapm, monkeypatch, suffix, scheduler):
    store = add_prices(tmp_path / "store", *simulated_prices(40, 70))
    expected, before = api.panel(store, "equal-weight", window=2), files_in(store)
    monkeypatch.setattr(engine, "YEAR_CELLS", 1)
    monkeypatch.setattr(engine, "ROWS_AT_ONCE", 1)
    monkeypatch.setattr(betas, "MOST_CELLS", 1)
    out = tmp_path / f"panel.{suffix}"
    flags = ["--window", 2, "--out", out, "--scheduler", scheduler, "--workers", 1]
    assert fcapm("panel", store, "--market", "equal-weight", *flags).exit_code == 0
    table = pl.read_csv(out, try_parse_dates=True) if suffix == "csv" else pl.read_parquet(out)
    assert table["stock"].to_list() == expected["stock"].tolist()
    assert table["date"].to_list() == expected["date"].dt.date.tolist()
    np.testing.assert_allclose(table[:, 4:].to_numpy(), expected.iloc[:, 4:], rtol=1e-9)
    assert files_in(store) == before


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ([], 2, "--market is missing"),
        (["--market", "MKT", "--every", "week"], 2, "--every"),
        (["--market", "MKT", "--window", "0"], 2, "--window"),
        (["--market", "MKT", "--stocks", "MKT"], 2, "no stock is left"),
        (["--market", "MTK"], 2, "did you mean MKT"),
    ],
)
def test_a_wrong_call(store, tmp_path, fcapm, flags, status, words):
    outcome = fcapm("panel", store, "--out", tmp_path / "panel.csv", *flags)
    assert outcome.exit_code == status and words in outcome.stderr
    assert not list(tmp_path.iterdir())
