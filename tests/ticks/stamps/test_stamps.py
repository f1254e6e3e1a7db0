import numpy as np
import polars as pl
import pytest

from fcapm_dask.errors import DataError
from fcapm_dask.ticks.stamps.clock import CLOCK_CHANGE, NO_TIME, UNREADABLE, Clock
from fcapm_dask.ticks.stamps.parsing import read_stamps
from fcapm_dask.ticks.stamps.recognition import time_of_day_unit
from tests.ticks.support import load

NEW_YORK = "America/New_York"
MOMENT = int(np.datetime64("2024-01-16T19:01:05", "ns").astype(int))  # 14:01:05 in New York
SPELLINGS = [
    "2024-01-16 14:01:05",
    " 2024-01-16T14:01:05.000000000 ",
    "2024-01-16T14:01:05.0",
    "2024-01-16 14:01:05,000",
    "2024-01-16T19:01:05Z",
    "2024-01-17T00:31:05+05:30",
    "2024-01-16 14:01:05-05",
    "2024-01-16 14:01:05 -0500",
    "2024-01-16 14:01:05 EST",
    "2024-01-16 14:01:05 ET",
    "2024-01-16 20:01:05 CET",
    "2024-01-16 19:01:05 UTC",
    "2024-01-16T14:01:05-05:00[America/New_York]",
    "20240116 14:01:05 US/Eastern",
    "20240116  14:01:05",
    "20240116-14:01:05.000",
    "20240116T190105Z",
    "20240116 140105",
    "2024.01.16D14:01:05.000000000",
    "2024/1/16 14:01:05",
    "16.01.2024 21:01:05.000 GMT+0200",
    "16.1.2024 14.01.05",
    "16/01/2024 14:01:05",
    "16/1/24 2:01:05 PM",
    "16/1/2024, 2:01:05\u202fp.m.",
    "16-JAN-2024 14:01:05",
    "16JAN2024:14:01:05",
    "Jan 16, 2024 2:01:05 pm",
    "Tue, 16 Jan 2024 19:01:05 GMT",
    "Tue Jan 16 14:01:05 EST 2024",
]
NUMBERS = [
    "1705431665",
    "1705431665.000",
    "1705431665000",
    "1705431665000000",
    "1705431665000000000",
    "1.705431665E+12",
    "20240116140105",
    "45307.5840856481",
    "45307,584086",
]


def read(*cells, date=None, zone=NEW_YORK):
    time = pl.Series(cells)
    unit = time_of_day_unit(time) if date else None
    dates = pl.Series([date] * len(cells)) if date else None
    return read_stamps(time, dates, Clock(zone, "dmy", unit)).tolist()


@pytest.mark.parametrize("cell", [*SPELLINGS, *NUMBERS, 1705431665000, 1705431665.0])
def test_each_spelling_is_the_same_moment(cell):
    assert read(cell) == [MOMENT]


@pytest.mark.parametrize("cells", [SPELLINGS, NUMBERS, [*SPELLINGS[:3], *NUMBERS[:2]]])
def test_spellings_may_be_mixed_in_one_column(cells):
    assert read(*cells) == [MOMENT] * len(cells)


@pytest.mark.parametrize(
    "time", ["14:01:05", "2:01:05 PM", "140105", 140105, "140105000", "50465000", "0.5840856481"]
)
@pytest.mark.parametrize("date", ["2024-01-16", 20240116, "16/01/2024", "45307"])
def test_date_and_time_apart(date, time):
    assert read(time, date=date) == [MOMENT]


def test_twelve_o_clock():
    midnight, noon = read("2024-01-16 12:00 AM", "2024-01-16 12:00 PM", zone="UTC")
    assert (midnight % 86_400e9, noon - midnight) == (0, 43_200e9)


def test_nanoseconds_are_kept():
    assert read("1705431665.000000001", "1705431665000000001") == [MOMENT + 1] * 2


def test_letters_mean_the_exchanges_own_zone_first():
    assert read("2024-01-17 03:01:05 CST", zone="Asia/Shanghai") == [MOMENT]
    assert read("2024-01-16 13:01:05 CST") == [MOMENT]
    assert read("2024-01-17 00:31:05 IST") == [UNREADABLE]


def test_what_is_no_moment_is_told_apart():
    cells = ["2024-11-03 01:30:00", None, "n/a", "2024-02-30 10:00:00", "2024-01-16 10:61:00"]
    assert read(*cells) == [CLOCK_CHANGE, NO_TIME, NO_TIME, UNREADABLE, UNREADABLE]
    assert read("1.70543E+12") == [UNREADABLE]


@pytest.mark.parametrize("year", ["0001", "2608", "9999"])
def test_a_far_year_never_wraps_into_a_session(year, tmp_path):
    rows = f"2024-01-16 10:01:05.000000000,A,1\n{year}-08-06 10:01:05.000000000,A,2\n"
    assert load(tmp_path, "time,symbol,price\n" + rows).prices == {"A 2024-01-16 10:05": 1}


def test_one_late_row_settles_day_or_month_for_the_whole_file(tmp_path):
    text = "time,symbol,price\n" + "03/04/2024 10:01:05,A,1\n" * 9000 + "15/04/2024 10:01:05,A,2\n"
    assert load(tmp_path, text).prices == {"A 2024-04-03 10:05": 1, "A 2024-04-15 10:05": 2}


def test_the_calendar_a_neighbour_or_the_flag_settles_day_or_month(tmp_path):
    def file(date):
        return f"time,symbol,price\n{date} 10:01:05,A,1\n"

    assert "A 2024-02-06 10:05" in load(tmp_path, file("06/02/2024")).prices  # 2 June is a Sunday
    pair = {"a.csv": file("03/04/2024"), "b.csv": file("03/14/2024")}
    assert "A 2024-03-04 10:05" in load(tmp_path, pair).prices
    assert "A 2024-04-03 10:05" in load(tmp_path, file("03/04/2024"), date_order="dmy").prices


def test_a_zone_in_the_header_or_the_flag(tmp_path):
    rows = ",symbol,price\n2024-07-01 14:01:05,A,1\n"
    assert list(load(tmp_path, "Time (UTC)" + rows).prices) == ["A 2024-07-01 10:05"]
    assert list(load(tmp_path, "time" + rows, tz="+00:00").prices) == ["A 2024-07-01 10:05"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("date,symbol,close\n2024-01-02,A,1\n2024-01-03,A,2\n", "no times of day"),
        ("time,symbol,price\n10:01:05,A,1\n", "no dates"),
        ("time,symbol,price\n13/01/2023 10:01,A,1\n01/13/2023 10:01,A,1\n", "line 3"),
    ],
)
def test_refusals(text, words, tmp_path):
    with pytest.raises(DataError, match=words):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("header", "early", "late"),
    [
        ("year,month,day,hour,minute,second", "2024,1,16,10,4,59", "2024,1,16,10,5,1"),
        ("Jahr,Monat,Tag,Uhrzeit", "2024,1,16,10:04:59", "2024,1,16,10:05:01"),
        ("年,月,日,时,分,秒", "2024,1,16,10,4,59.5", "2024,1,16,10,5,0.5"),
        ("date,hour,minute,second,ms", "20240116,10,5,0,0", "20240116,10,5,0,1"),
        ("date,time,microseconds", "20240116,10:05:00,0", "20240116,10:05:00,250"),
        ("year,month,day,time", "24,1,16,10:04:59", "24,1,16,10:05:01"),
        ("date,time_m,time_m_nano", "20240116,10:04:59.999999,999", "20240116,10:05:00.000000,1"),
        ("date,time,nanos", "20240116,10:04:59.999,999999999", "20240116,10:05:00.000,1"),
        ("date,time,nanos", "20240116,10:05:00,36300000000000", "20240116,10:05:00,36300000000001"),
        ("ts_sec,ts_nsec", "1705417500,0", "1705417500,1"),
        ("date,time", "20240116,36300000000000", "20240116,36300000000001"),
        ("date,time", "20240116,36300000000", "20240116,36300000001"),
        ("date,time", "20240116,100500000000000", "20240116,100500000000001"),
        ("timestamp,nanos", "1705417500,0", "1705417500,1"),
        ("date,time", "2024-01-16,0 days 10:04:59.5", "2024-01-16,0 days 10:05:01"),
        ("date,time", "2024.01.16,0D10:04:59.000000001", "2024.01.16,0D10:05:00.000000001"),
        ("date,minute", "2024-01-16,10:04", "2024-01-16,10:07"),
        ("time", "2024-1-16 10:4:7", "2024-1-16 10:5:7"),
    ],
)
def test_a_stamp_in_parts(header, early, late, tmp_path):
    result = load(tmp_path, {"A.csv": f"{header},price\n{late},11\n{early},10\nEOF\n"})
    assert result.prices == {"A 2024-01-16 10:05": 10, "A 2024-01-16 10:10": 11}


def dated(dates, apart=True):
    header, gap = ("date,time", ",") if apart else ("time", " ")
    return f"{header},symbol,price\n" + "".join(f"{date}{gap}10:01:05,A,1\n" for date in dates)


def days_of(result):
    return sorted(cell.split()[1] for cell in result.prices)


@pytest.mark.parametrize("apart", [True, False])
@pytest.mark.parametrize(
    ("date", "order"),
    [
        *((date, "ymd") for date in ("24 03 05", "24-Mar-05", "240305", "24/3/5")),
        *((date, "dmy") for date in ("05 03 24", "5 3 2024", "050324", "50324", "05032024")),
        *((date, "mdy") for date in ("03 05 24", "030524", "05-Mar-24", "24年3月5日")),
    ],
)
def test_the_order_that_is_given_holds_for_every_spelling(date, order, apart, tmp_path):
    assert days_of(load(tmp_path, dated([date], apart), date_order=order)) == ["2024-03-05"]


@pytest.mark.parametrize("apart", [True, False])
@pytest.mark.parametrize(
    "form",
    ["%d %m %y", "%m %d %Y", "%y %m %d", "%y/%m/%d", "%y.%m.%d", "%y%m%d", "%y-%b-%d", "%d%m%Y"],
)
def test_several_days_show_their_order(form, apart, tmp_path):
    days = ["2024-03-05", "2024-03-06", "2024-03-14"]
    result = load(tmp_path, dated([f"{np.datetime64(day).item():{form}}" for day in days], apart))
    assert (days_of(result), result.warnings) == (days, "")


@pytest.mark.parametrize("form", ["25/03/{}", "{}/03/25"])
def test_files_of_one_day_each_show_together_where_the_year_is(form, tmp_path):
    result = load(tmp_path, {f"{d}.csv": dated([form.format(d)]) for d in (14, 20, 26)})
    assert (days_of(result), result.warnings) == ([f"2025-03-{d}" for d in (14, 20, 26)], "")


def test_a_lone_date_whose_year_may_be_first_is_not_read_in_silence(tmp_path):
    assert "--date-order ymd" in load(tmp_path, dated(["24/03/14"])).warnings
    assert not load(tmp_path, dated(["14/03/24"])).warnings
    with pytest.raises(DataError, match="is not a time"):
        load(tmp_path, dated(["05/03/2024"], apart=False), date_order="ymd")


def test_nanoseconds_of_another_stamp_are_left_alone(tmp_path):
    text = "date,time_m,qtime_nano,price\n20240116,10:05:00.000000,7,10\n"
    assert load(tmp_path, {"A.csv": text}).prices == {"A 2024-01-16 10:05": 10}
