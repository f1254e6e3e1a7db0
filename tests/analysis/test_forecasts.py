import time

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import fcapm_dask as api
from fcapm_dask import tables
from fcapm_dask.analysis import forecasts
from fcapm_dask.kernels.forecast_scores import Outcomes, moves, ratio_of_sums
from fcapm_dask.results.record import Record
from fcapm_dask.store.variables import ForecastStatus as Status
from tests import tapes

pytestmark = pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")
HORIZONS = 1, 5, 21, 63


class MadeUp:
    """A record with a listing, a delisting, a halt, gaps, a split and a day without a night."""

    def __init__(self, days, stocks=5):
        rng = np.random.default_rng(0)
        self.days = pd.bdate_range("2020-06-01", periods=days).strftime("%Y-%m-%d").tolist()
        self.stocks, x = [*range(stocks)], rng.standard_normal(days)
        y = np.linspace(0.1, 2, stocks) * (x[:, None] + rng.standard_t(4, (days, stocks)))
        xx = rng.gamma(3, 0.3, (days, 1)) + 0 * y
        outcome = np.stack([xx * rng.normal(1, 0.5, y.shape), xx, y], axis=-1)
        status = np.where(rng.random(y.shape) < 0.05, Status.NO_TRADE, Status.OK)
        status[:70, 0] = status[200:, 1] = status[60:135, 2] = Status.NONE
        x[[0, 90]], outcome[100, 3, 2], outcome[status != Status.OK] = np.nan, -40, np.nan
        beta, width = rng.normal(1, 0.2, (*y.shape, 4)), rng.random((*y.shape, 4))
        self.values = {"status": status, "outcome": outcome, "beta": beta, "half_width": width}
        opened = 86400.0 * np.arange(days)
        recorded = np.maximum(opened, opened[-100]) + 30000
        self.by_day = {"market_return": x, "opened": opened, "recorded": recorded}.get

    def labels(self, _):
        return HORIZONS

    def read(self, name, days, stocks=slice(None)):
        return self.values[name][days][:, stocks]


def literal_losses(record):
    x, values = record.by_day("market_return"), record.values
    xy, xx, y = np.moveaxis(values["outcome"], -1, 0)
    known = (abs(y) <= 35) & ~np.isnan(x)[:, None]

    def among(stock, first, last):
        return np.array([d for d in range(max(first, 0), last + 1) if known[d, stock]], int)

    rows, yesterday = [], {}
    for day in range(len(x)):
        fits, today = {}, {}
        for s in record.stocks:
            if len(year := among(s, day - 251, day)) >= 40:
                fits[s] = sm.OLS(y[year, s], sm.add_constant(x[year])).fit()
        peers = [fit.params[1] for s, fit in fits.items() if known[day, s]]
        for s, fit in fits.items():
            if values["status"][day, s] != Status.OK:
                continue
            ols, past, half = fit.params[1], among(s, 0, day), among(s, day - 125, day)
            pull = fit.bse[1] ** 2 / (fit.bse[1] ** 2 + np.var(peers, ddof=1)) if peers[1:] else 0
            clipped = np.median([y[past, s], -2 * x[past], 4 * x[past]], axis=0)
            today[s] = textbook = {
                "ols": ols,
                "blume": (2 * ols + 1) / 3,
                "vasicek": ols + pull * (np.mean(peers or 0) - ols),
                "welch": np.polyfit(x[past], clipped, 1, w=np.exp((past - day) / 252))[0],
                "realized": xy[half, s].sum() / xx[half, s].sum(),
            }
            variance = max(np.mean(y[known[:, s], s] ** 2), 0.25)
            for slot, h in enumerate(HORIZONS):
                if day + h >= len(x) or len(ahead := among(s, day + 1, day + h)) < h / 2:
                    continue
                realized = xy[ahead, s].sum() / xx[ahead, s].sum()
                ours, before = values["beta"][[day, day - 1], s, slot]
                old = {"forecast": before, **yesterday[s]} if s in yesterday else {}
                for method, beta in {"forecast": ours, **textbook}.items():
                    hedge = np.mean((y[ahead, s] - beta * x[ahead]) ** 2) / variance
                    inside = float(abs(beta - realized) <= values["half_width"][day, s, slot])
                    turnover = abs(beta - old.get(method, np.nan))
                    losses = (beta - realized) ** 2, hedge, turnover
                    rows.append((day, h, method, *losses, inside if beta is ours else np.nan))
        yesterday = today
    return pd.DataFrame(rows, columns=["day", "horizon", "method", *forecasts.MEASURES])


def test_the_scores_are_the_literal_ones(monkeypatch):
    monkeypatch.setattr(forecasts, "BLOCK_DAYS", 30)
    record = MadeUp(300)
    table, losses = forecasts.score_table(record), literal_losses(record)
    samples = {
        ("all", "all"): "day >= 0",
        ("all", "live"): "day >= 200",
        ("all", "later"): "day < 200",
        ("2020", "all"): f"day < {record.days.index('2021-01-01')}",
    }
    for sample, query in samples.items():
        ours = table.groupby(["year", "recorded"]).get_group(sample)
        ours = ours.set_index(["horizon", "method"]).sort_index()
        groups = losses.query(query).groupby(["horizon", "method"])
        assert ours["forecasts"].tolist() == groups.size().tolist()
        assert ours["days"].tolist() == groups["day"].nunique().tolist()
        for name in forecasts.MEASURES:
            np.testing.assert_allclose(ours[name], means := groups[name].mean(), rtol=1e-8)
            if name != "coverage":
                ratios = means / means.xs("ols", level="method")
                np.testing.assert_allclose(ours[f"{name}_ratio"], ratios, rtol=1e-8)


def test_a_long_record_is_scored_once_ols_has_a_year():
    table = forecasts.score_table(MadeUp(520))
    assert table["days"][0] == 520 - 252 - 1 and "2020" not in set(table["year"])


def test_the_standard_error_is_newey_and_wests_widened():
    rng = np.random.default_rng(1)
    below = rng.gamma(5, size=400)
    above = below + np.convolve(rng.standard_normal(404), np.ones(5), "valid")
    fit = sm.WLS(above / below, np.ones(400), below).fit(cov_type="HAC", cov_kwds={"maxlags": 261})
    value, error = ratio_of_sums(above, below, 5)
    np.testing.assert_allclose(
        [value, error], [fit.params[0], 2.007 * 400 / 396 * fit.bse[0]], rtol=1e-3
    )
    assert np.isnan(ratio_of_sums(above[:60], below[:60], 21)[1])


@pytest.mark.parametrize(("days", "horizon"), [(20, 1), (63, 21), (250, 21), (250, 63), (999, 63)])
def test_two_standard_errors_hold_the_truth_though_horizons_overlap(days, horizon):
    shocks = np.random.default_rng(2).standard_normal((days + horizon, 2000)).cumsum(axis=0)
    losses = shocks[horizon:] - shocks[:-horizon]
    value, error = ratio_of_sums(losses, np.ones_like(losses), horizon)
    assert 0.9 < np.mean(abs(value) < 2 * error) < 0.97


def evening(rng, stocks, jump=0.0):
    """With fat tails, and volatility that comes and goes."""
    size = np.exp(0.4 * rng.standard_normal((84, 1))) * np.ones(stocks)
    mood = np.exp(0.05 * rng.standard_normal((84, stocks)).cumsum(axis=0))
    own = 1 + 0.35 * mood * rng.standard_t(4, (84, stocks)) / np.sqrt(2) / size
    own[-10:, 0] += jump
    return moves(Outcomes(size > 0, own * size**2, size**2, size, size))


@pytest.mark.parametrize("stocks", [3, 300])
def test_movers_seldom_cry_wolf_and_find_a_jump(stocks):
    rng = np.random.default_rng(3)
    assert np.mean([(evening(rng, stocks).p < 0.05).any() for _ in range(100)]) <= 0.07
    found = [evening(rng, stocks, 1.5) for _ in range(30)]
    assert np.mean([one.p[0] < 0.05 for one in found]) > 0.8
    assert np.median([one.after[0] - one.before[0] for one in found]) == pytest.approx(1.5, abs=0.1)


def test_from_prices_to_exported_scores_and_movers(tmp_path, fcapm, monkeypatch):
    store, bars, out = tmp_path / "store", tapes.clean().copy(), tmp_path / "out.csv"
    market = bars[bars["symbol"] == "MKT"].set_index("time")
    jumped = (bars["id"] == "90001") & (bars["day"] >= tapes.DAYS[-10])
    start = market.loc[market["day"] == tapes.DAYS[-11], "close"].iloc[-1]
    bars.loc[jumped, ["open", "close"]] *= (
        market.loc[bars["time"][jumped], ["open", "close"]].values / start
    )
    api.ingest(store=store, names=tapes.FILES / "names-plain.csv")
    before = ""
    for day, clock in (
        (tapes.DAYS[9], "2024-03"),
        ("2024-06-21", "2024-06-24 13:29"),
        ("3", "2025"),
    ):
        api.ingest(tapes.tape(bars[bars["day"].between(before, day, "right")]), store)
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", pd.Timestamp(clock).timestamp)
            api.forecast(store, "MKT")
        for what in () if before else ("forecast-scores", "movers"):
            outcome = fcapm("export", store, what, "--out", out)
            assert outcome.exit_code == 1 and "the record has 10" in outcome.stderr
        before = day

    closes = bars.query("id == '90004'").groupby("day")["close"].last()
    record = Record.open(store)
    returns = record.read("outcome")[1:, record.stocks.index("QQC.A"), 2]
    np.testing.assert_allclose(returns, 100 * np.diff(np.log(closes)), atol=1e-4)
    scores, movers = tables.forecast_scores(store), tables.movers(store)
    assert set(scores.query("recorded == 'live'")["days"]) == {1}
    assert movers[["id", "stock"]].values.tolist() == [["90001", "QQX"]]
    assert movers["since"][0] == pd.Timestamp(tapes.DAYS[-10])
    np.testing.assert_allclose(movers[["from", "to"]], [[0.95, 1.95]], atol=0.2)
    for what, table in (("forecast-scores", scores), ("movers", movers)):
        assert fcapm("export", store, what, "--out", out).exit_code == 0
        numbers = table.select_dtypes("number")
        np.testing.assert_allclose(pd.read_csv(out)[[*numbers]], numbers)
        assert fcapm("export", store, what, "--out", out, "--end", "2024-05-01").exit_code == 2
