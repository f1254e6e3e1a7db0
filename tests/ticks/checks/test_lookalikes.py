"""Files that resemble a simpler kind, and would give wrong prices if they were taken for it."""

import io

import pandas as pd
import pytest

from fcapm_dask.errors import DataError
from fcapm_dask.ticks.layouts.file_names import symbol_in
from tests.ticks.support import bars, ingest_into, load, times

AT, LATER = "2024-01-02 10:01:05", "2024-01-02 10:02:07"
BAR = "2024-01-02 10:05"
NS = 1704207660 * 10**9
FILES = {
    "quotes among trades": f"time,type,price\n{AT},TRADE,10\n{LATER},BID,9\n{LATER},BEST_ASK,11",
    "Refinitiv's quotes alone": "#RIC,Date-Time,Type,Bid Price,Ask Price\n"
    "AAA,2024-01-02T15:01:05Z,Quote,9,11",
    "the day before's close": f"time,last,open,high,low,close\n{AT},10,9,11,8,7",
    "round prices": f"ts_event,rtype,price\n{NS},0,10",
    "missing codes": f"symbol,time,price,corr,cond\nAAA,{AT},10,NA,NULL",
    "a column of zones": "time,timezone,price\n2024-01-02 15:01:05,UTC,10",
    "R's row numbers": f'"time","price"\n"1",{AT},9\n"2",{LATER},10',
    "milliseconds of the day": "ms_of_day,price,date\n36065000,10,20240102",
    "sides of trades": f"time,type,price\n{AT},bid,9.9\n{LATER},ask,10",
    "a flag for cancelled": f"time,price,cancelled\n{AT},10,False\n{LATER},11,True",
    "Refinitiv without types": "#RIC,Date-Time,GMT Offset,Price\nAAA,2024-01-02 15:01:05,-5,10",
    "dates with an offset": "date,time,price\n2024-01-02 00:00:00-05:00,10:01:05,10",
    "AM and PM apart": "date,time,half,price\n2024-01-02,10:01:05,AM,10\n2024-01-02,10:02:07,PM,9",
    "text beside one stock": f"time,broker,price\n{AT},X,10.1\n{LATER},Y,10",
}


@pytest.mark.parametrize("name", FILES)
def test_the_right_price_is_found(name, tmp_path):
    result = load(tmp_path, {"AAA.csv": FILES[name]})
    assert (result.prices, result.warnings) == ({f"AAA {BAR}": 10}, "")


@pytest.mark.parametrize("stamp", ["2024-07-02 10:01:05 EST", "7/16/2024 10:01 AM EST"])
def test_winter_letters_in_summer_need_a_zone(stamp, tmp_path):
    files = {"AAA.csv": f"time,price\n{stamp},10"}
    with pytest.raises(DataError, match=r"not on EST on 2024-07.*--tz America/New_York"):
        load(tmp_path, files)
    for zone, bar in {"America/New_York": "10:05", "-05:00": "11:05"}.items():
        assert [cell[-5:] for cell in load(tmp_path, files, tz=zone).prices] == [bar]


def test_a_column_of_several_zones_is_refused(tmp_path):
    with pytest.raises(DataError, match="'tz' names no single time zone"):
        load(tmp_path, {"AAA.csv": f"time,tz,price\n{AT},UTC,1\n{AT},Asia/Tokyo,1"})


def test_symbols_under_an_unusual_name_are_not_merged(tmp_path):
    files = {"export1.csv": f"time,Wertpapier,price\n{AT},A,10\n{LATER},B,90"}
    with pytest.raises(DataError, match=r"'Wertpapier'.*--columns symbol=2"):
        load(tmp_path, files)
    assert load(tmp_path, files, columns="symbol=2").prices == {f"A {BAR}": 10, f"B {BAR}": 90}


def test_files_whose_names_give_one_symbol_are_reported(tmp_path):
    first, second = (f"time,price\n{AT},{price}" for price in (1, 2))
    merged = load(tmp_path, {"us_1min_A.csv": first, "us_1min_B.csv": second})
    assert "the same stock, US, as" in merged.warnings
    assert not load(tmp_path, {"A_1.csv": first, "A_2_final.csv": second}).warnings


@pytest.mark.parametrize(
    "path", ["AAA20240116.csv", "NYSE_AAA.csv", "stock_AAA.csv", "AAA/2024/01/16.csv"]
)
def test_the_symbol_is_found_in_the_path(path):
    assert symbol_in(f"/in/{path}") == "AAA"


@pytest.mark.parametrize("tickers", ["PX,SPY", "LOW,LAST,SPY", "SIZE,MTUM,QUAL"])
def test_tickers_named_like_fields(tickers, tmp_path):
    prices = {f"{name} {BAR}": n for n, name in enumerate(tickers.split(","), 1)}
    text = f"timestamp,{tickers}\n{AT},{','.join(map(str, prices.values()))}"
    assert load(tmp_path, text).prices == prices


@pytest.mark.parametrize("levels", [[0, 1], [1, 0]])
def test_merged_header_cells_of_a_workbook(levels, tmp_path):
    names = pd.MultiIndex.from_product([["Close", "Volume"], ["A", "B"]])
    frame = pd.DataFrame([[1, 2, 30, 40]], pd.to_datetime([AT]), names)
    frame = frame.rename_axis(columns=["Price", "Ticker"], index="Datetime")
    frame.reorder_levels(levels, axis=1).sort_index(axis=1).to_excel(book := io.BytesIO())
    result = load(tmp_path, {"book.xlsx": book.getvalue()}, stamp="tick")
    assert result.prices == {f"A {BAR}": 1, f"B {BAR}": 2}
    assert list(result.volumes.values()) == [30, 40]


def test_a_fixed_offset_in_parquet_and_lists_in_a_frame(tmp_path):
    stamps = pd.to_datetime(["2024-01-02 20:31:05+05:30"])
    frame = pd.DataFrame({"time": stamps, "symbol": "A", "price": 10, "conditions": [["@"]]})
    assert load(tmp_path, {"a.parquet": frame.to_parquet()}).prices == {f"A {BAR}": 10}
    assert ingest_into(tmp_path / "store", frame).prices == {f"A {BAR}": 10}


def test_a_few_coarse_bars_are_not_taken_for_sparse_ones(tmp_path):
    with pytest.raises(DataError, match="15-minute bars are coarser"):
        load(tmp_path, {"AAA.csv": bars(times("09:30", "10:00", 15))}, bar="5m")
    two = load(tmp_path, {"AAA.csv": bars(times("09:30", "10:30", 60))})
    assert "may be 60-minute bars" in two.warnings


def test_one_missing_first_bar_proves_no_end_stamps(tmp_path):
    result = load(tmp_path, {"AAA.csv": bars(times("09:35", "11:00"))})
    assert "assumed to be stamped at their end" in result.warnings


def test_bars_that_straddle_the_grid_are_reported(tmp_path):
    files = {"AAA.csv": bars(times("09:00", "15:30", 30))}
    result = load(tmp_path, files, calendar="09:15-15:30 UTC", bar="30m", stamp="start")
    assert "do not run from the open" in result.warnings


def test_numbered_stocks_are_not_merged(tmp_path):
    rows = [f"{stamp},{number},{10 * number}" for stamp in (AT, LATER) for number in (1, 2)]
    with pytest.raises(DataError, match="'nr' seems to tell several stocks apart"):
        load(tmp_path, {"AAA.csv": "\n".join(["time,nr,price", *rows])})


def test_sparse_closes_from_the_open_are_bars(tmp_path):
    rows = [f"2024-01-02 09:{minute}:00,{minute}" for minute in (30, 34, 35, 42)]
    result = load(tmp_path, {"AAA.csv": "\n".join(["time,close", *rows])})
    assert list(result.prices.values()) == [34, 35, 42]
    assert "assumed to be stamped at their start" in result.warnings


def test_coarse_days_among_fine_ones_are_reported(tmp_path):
    moments = [*times("09:30", "15:55"), *times("09:30", "15:30", 30, "2024-01-03")]
    assert "1 of its stock-days" in load(tmp_path, {"AAA.csv": bars(moments)}).warnings


@pytest.mark.parametrize("dates", [("24-01-16", "24-01-17"), ("16-01-24", "17-01-24")])
def test_a_two_digit_year_may_stand_at_either_end(dates, tmp_path):
    rows = "".join(f"{date} 10:01:05,{price}\n" for price, date in enumerate(dates, 1))
    stored = load(tmp_path, {"AAA.csv": f"time,price\n{rows}"}).prices
    assert stored == {"AAA 2024-01-16 10:05": 1, "AAA 2024-01-17 10:05": 2}


def test_one_such_date_that_is_a_session_either_way_needs_the_flag(tmp_path):
    files = {"AAA.csv": "time,price\n24-01-17 10:01:05,1"}
    with pytest.raises(DataError, match="--date-order dmy or --date-order ymd"):
        load(tmp_path, files)
    assert load(tmp_path, files, date_order="ymd").prices == {"AAA 2024-01-17 10:05": 1}


def test_a_made_up_date_in_the_time_column_does_not_override_the_real_one(tmp_path):
    files = {"AAA.csv": "date,time,price\n2024-01-02,2024-06-03 10:01:05,1"}
    with pytest.raises(DataError, match="not on its row's date '2024-01-02'"):
        load(tmp_path, files)
    assert load(tmp_path, files, columns="time=time").prices == {"AAA 2024-06-03 10:05": 1}
