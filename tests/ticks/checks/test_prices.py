"""Two units or two securities under one symbol, and fields taken for stocks."""

import numpy as np
import pandas as pd
import pytest

from fcapm_dask.errors import DataError
from tests.ticks.markets import LONDON, WEEK, candles, csv, in_order, plainly, ticks
from tests.ticks.support import ingest_into, load

YEAR = [f"{day:%F}" for day in pd.bdate_range("2024-01-22", "2024-10-31", freq="C", weekmask="Tue")]


@pytest.mark.parametrize("share", [0.01, 0.3])
@pytest.mark.parametrize("factor", [0.01, 100, 1000])
def test_trades_in_another_unit_are_dropped_and_dated(factor, share, tmp_path):
    trades = in_order(*(ticks(name, WEEK, 2400, hours=LONDON) for name in ("AAA", "BBB")))
    chosen = np.random.default_rng(0).random(len(trades)) < share
    other = chosen & (trades.symbol == "AAA") & trades.time.between(WEEK[1], WEEK[3])
    mixed = trades.assign(price=trades.price.where(~other, trades.price * factor))
    result = load(tmp_path, csv(mixed), calendar="XLON")
    assert (result.prices, result.volumes) == plainly(trades[~other])
    assert result.dropped == {"in another unit": other.sum()}
    assert f"prices of AAA on {WEEK[1]}, {WEEK[2]} are a hundredfold" in result.warnings


def test_a_unit_that_changes_overnight_is_dated(tmp_path):
    trades = ticks(days=WEEK, price=2400)
    trades.loc[trades.time > WEEK[3], "price"] /= 100
    assert f"AAA on {WEEK[3]} changes a hundredfold" in load(tmp_path, csv(trades)).warnings
    store = load(tmp_path, csv(trades[trades.time < WEEK[2]])).store
    assert not ingest_into(store, trades[trades.time.between(WEEK[2], WEEK[3])]).warnings
    later = ingest_into(store, trades[trades.time > WEEK[3]])
    assert f"AAA on {WEEK[3]} changes a hundredfold" in later.warnings


def test_a_warning_names_the_same_stocks_in_every_run(tmp_path):
    trades = in_order(*(ticks(letter * 3, WEEK, 2400) for letter in "ABCDEFGH"))
    trades.loc[trades.time > WEEK[3], "price"] /= 100
    named = ", ".join(f"{symbol} on {WEEK[3]}" for symbol in trades.symbol.unique()[:3])
    assert f"{named} and 5 more changes a hundredfold" in load(tmp_path, csv(trades)).warnings


@pytest.mark.parametrize(("factor", "since"), [(0.05, WEEK[3]), (0.4, f"{WEEK[3]} 12:00")])
def test_a_split_or_a_crash_is_kept_without_a_word(factor, since, tmp_path):
    trades = ticks(days=WEEK, price=2400)
    trades.loc[trades.time > since, "price"] *= factor
    result = load(tmp_path, csv(trades))
    assert (result.prices, result.warnings) == (pytest.approx(plainly(trades)[0]), "")


def test_a_penny_stocks_bounce_is_one_security(tmp_path):
    trades = ticks().assign(price=np.random.default_rng(0).choice([0.02, 0.03], 200))
    assert not load(tmp_path, csv(trades)).warnings


@pytest.mark.parametrize("make", [ticks, candles])
def test_one_code_on_two_exchanges(make, tmp_path):
    one, two = make(price=10).assign(board="SZ"), make("BBB", price=31).assign(board="SH")
    both = in_order(one, two.assign(symbol="AAA"))
    with pytest.raises(DataError, match=rf"AAA trades near both .* {WEEK[0]}.*rename or remove"):
        load(tmp_path, csv(both.drop(columns="board")))
    with pytest.raises(DataError, match=f"'board' tells the two apart.*suffix={both.shape[1]}"):
        load(tmp_path, csv(both))
    result = load(tmp_path, csv(both), columns="suffix=board")
    alone = load(tmp_path, csv(one)).prices
    assert {c.replace(".SZ", ""): p for c, p in result.prices.items() if "SZ" in c} == alone
    assert not result.warnings


def test_one_code_in_two_files(tmp_path):
    files = {"sh/AAA.csv": csv(candles(price=3000)), "sz/AAA.csv": csv(candles(price=11))}
    with pytest.raises(DataError, match=rf"AAA near 1\d.* on {WEEK[0]}, and .*sh.AAA.csv has it"):
        load(tmp_path, files)


def test_a_ticker_that_comes_back_after_months(tmp_path):
    others, before = ticks("BBB", YEAR, count=20), ticks("AAA", YEAR[:3], 5, 20)
    after = ticks("AAA", YEAR[-3:], 90, 20)
    words = rf"AAA stops on {YEAR[2]} at \S+ and is back on {YEAR[-3]} at"
    together = load(tmp_path, csv(in_order(others, before, after)))
    store = load(tmp_path, {"a.csv": csv(before)}).store
    ingest_into(store, others)
    for result in (together, ingest_into(store, after)):
        assert pd.Series([result.warnings]).str.contains(words).all()


def test_a_gap_in_the_downloads_is_no_reuse(tmp_path):
    files = {"AAA_1.csv": ticks(days=YEAR[:3]), "AAA_2.csv": ticks(days=YEAR[-3:], price=120)}
    assert not load(tmp_path, {name: csv(frame) for name, frame in files.items()}).warnings


@pytest.mark.parametrize(
    "names",
    [
        "Aika,Avaus,Ylin,Alin,Päätös,Määrä",
        "เวลา,เปิด,สูงสุด,ต่ำสุด,ปิด,ปริมาณ",
        "time,x1,x2,x3,x4,x5",
    ],
)
def test_fields_in_an_unknown_language_are_no_stocks(names, tmp_path):
    bars = candles().drop(columns="symbol")
    files = {"AAA.csv": csv(bars.set_axis(names.split(","), axis=1))}
    with pytest.raises(DataError, match=r"open, high, low and close.*--columns price=5"):
        load(tmp_path, files)
    expected = load(tmp_path, {"AAA.csv": csv(bars)}).prices
    assert load(tmp_path, files, columns="price=5", stamp="start").prices == expected


def test_fields_in_a_column_are_no_stocks(tmp_path):
    long = candles().drop(columns="symbol").melt("time", var_name="symbol", value_name="price")
    with pytest.raises(DataError, match="are one stock's fields"):
        load(tmp_path, csv(long), stamp="start")


def test_four_stocks_of_like_price_stay_four(tmp_path):
    closes = {name: candles(name, stamp="end").close for name in ("AAA", "BBB", "CCC", "DDD")}
    table = pd.DataFrame({"time": candles(stamp="end").time, **closes})
    result = load(tmp_path, csv(table))
    assert (result.summary.shape, result.warnings) == ((4, 1, 78), "")
