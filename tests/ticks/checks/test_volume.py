"""Rows that are no trades, volume that is no count of shares, and rows that come twice."""

import numpy as np
import pandas as pd
import pytest

from fcapm_dask.engine.ingest import overlaps
from fcapm_dask.errors import DataError
from tests.ticks.markets import WEEK, as_ticks, candles, csv, in_order, plainly, ticks
from tests.ticks.support import load

SHARED = "in an overlapping download"


@pytest.mark.parametrize(
    ("column", "trade", "others"),
    [
        ("Art", "Handel", ["Auftrag", "Storno"]),
        ("what", "TRADE", ["QUOTE", "ADD"]),
        ("x7", "成交", ["委托", "撤单"]),
    ],
)
def test_known_words_under_any_name_tell_the_trades(column, trade, others, tmp_path):
    rows = ticks().assign(**{column: np.random.default_rng(0).choice([trade, *others], 200)})
    result = load(tmp_path, csv(rows))
    assert (result.prices, result.volumes) == plainly(rows[rows[column] == trade])
    assert sum(result.dropped.values()) == (rows[column] != trade).sum()


@pytest.mark.parametrize(
    ("column", "words"),
    [("event_type", "TQ"), ("cancel_flag", "01"), ("msg_code", "EAX"), ("Flag", "TQC")],
)
def test_unknown_codes_in_such_a_column_draw_a_warning(column, words, tmp_path):
    rows = ticks().assign(**{column: np.random.default_rng(0).choice(list(words), 200)})
    assert f"column {column!r} may tell trades from" in load(tmp_path, csv(rows)).warnings


def test_sides_and_kinds_of_security_draw_none(tmp_path):
    rows = in_order(ticks("AAA").assign(type="ETF"), ticks("BBB").assign(type="Common"))
    result = load(tmp_path, csv(rows.assign(action=["Buy", "Sell"] * 200)))
    assert (result.prices, result.warnings) == (plainly(rows)[0], "")


@pytest.mark.parametrize("order", [1, -1])
def test_a_running_total_gives_each_bar_its_rise(order, tmp_path):
    trades, bars = in_order(ticks("AAA", WEEK), ticks("BBB", WEEK)), candles(days=WEEK, minutes=1)
    for rows, name, expected in (
        (trades, "size", trades),
        (bars, "volume", as_ticks(bars, "1min")),
    ):
        totals = rows.groupby([rows.symbol, rows.time.dt.date])[name].cumsum()
        result = load(tmp_path, csv(rows.assign(**{name: totals})[::order]))
        assert (result.prices, result.volumes) == plainly(expected)
        assert "running total" in result.warnings


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_infinite_price_is_only_dropped(tmp_path):
    trades = ticks()
    result = load(tmp_path, csv(trades.assign(price=trades.price.mask(trades.index == 0, np.inf))))
    assert (result.prices, result.volumes) == plainly(trades[1:])


def test_volume_that_is_money(tmp_path):
    trades = ticks()
    money = trades.assign(volume=(trades["size"] * trades.price).round(2))
    alone = load(tmp_path, csv(money.drop(columns="size")))
    assert "'volume' seems to hold money" in alone.warnings
    beside = csv(money.rename(columns={"size": "kpl"}))
    assert "give --columns volume=4 for 'kpl'" in load(tmp_path, beside).warnings


@pytest.mark.parametrize("rows_at_once", [10, 10**6])
@pytest.mark.parametrize("joined", [False, True])
def test_downloads_that_overlap_count_once(joined, rows_at_once, tmp_path, monkeypatch):
    monkeypatch.setattr(overlaps, "ROWS_AT_ONCE", rows_at_once)
    trades = in_order(*(ticks(name, WEEK[:3]) for name in "ABCDEFG"))
    trades = in_order(trades, trades[::50])  # equal trades within a download are two
    noon = pd.Timestamp(f"{WEEK[1]} 12:00")
    first, second = trades[trades.time < noon + pd.Timedelta("2h")], trades[trades.time > noon]
    files = {"1.csv": csv(first), "2.csv": csv(second)}
    result = load(tmp_path, csv(pd.concat([first, second])) if joined else files)
    assert (result.prices, result.volumes) == plainly(trades)
    assert result.summary.files[-1]["dropped"] == {SHARED: len(first) + len(second) - len(trades)}
    assert f"on {WEEK[1]} stand in an overlapping download" in result.warnings


def test_two_exchanges_trades_add_up(tmp_path):
    one, two = ticks(), ticks(seed=1)
    two = in_order(two.assign(price=one.price), one[40:42])
    result = load(tmp_path, {"1.csv": csv(one), "2.csv": csv(two)})
    assert (result.volumes, result.warnings) == (plainly(pd.concat([one, two]))[1], "")


def test_a_suspended_day_has_no_prices(tmp_path):
    bars = candles(days=WEEK)
    halted = bars.time.between(WEEK[2], WEEK[3])
    bars.loc[halted, ["open", "high", "low", "close", "volume"]] = [50, 50, 50, 50, 0]
    result = load(tmp_path, csv(bars))
    assert result.prices == plainly(as_ticks(bars[~halted], "5min"))[0]
    assert result.dropped == {"suspended day": 78} and WEEK[2] in result.warnings


def test_an_index_without_volume_is_not_suspended(tmp_path):
    bars = in_order(candles("AAA", WEEK), candles("INDEX", WEEK).assign(volume=0))
    result = load(tmp_path, csv(bars))
    assert (len(result.prices), result.warnings) == (len(bars), "")


@pytest.mark.parametrize("cut", [1, 2, 3, 4, 5])
def test_a_last_line_cut_inside_its_price(cut, tmp_path):
    text = csv(ticks(price=350)[["time", "symbol", "price"]], float_format="%.2f").rstrip()
    with pytest.raises(DataError, match="its last number was cut"):
        load(tmp_path, text[:-cut])


def test_a_last_line_without_a_line_end_may_be_whole(tmp_path):
    trades = ticks(price=350)[["time", "symbol", "size", "price"]]
    trades.loc[199, "price"] = 350.5
    result = load(tmp_path, csv(trades).rstrip())
    assert (result.prices, result.warnings) == (plainly(trades)[0], "")


def test_a_last_line_cut_inside_its_volume(tmp_path):
    assert "may be cut" in load(tmp_path, csv(candles()).rstrip()[:-2]).warnings
