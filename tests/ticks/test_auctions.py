import pytest

from fcapm_dask.errors import SettingError
from fcapm_dask.store.cube import Cube
from tests.ticks.support import ingest_into, load, write_files

DAY = "2024-01-16"


def trades(*rows, more=""):
    return "".join([f"symbol,time,price,size{more}\n", *(f"A,{DAY} {row}\n" for row in rows)])


def by_time(cells):
    return {cell[-5:]: value for cell, value in cells.items()}


@pytest.mark.parametrize(
    ("calendar", "last", "auction", "bar"),
    [
        ("XLON", "16:29:58", "16:35:12", "16:30"),
        ("XETR", "17:29:58", "17:35:20", "17:30"),
        ("XPAR", "17:29:58", "17:35:08", "17:30"),
        ("XHKG", "15:59:58", "16:08:41", "16:00"),
        ("XASX", "15:59:58", "16:10:33", "16:00"),
        ("XSHE", "14:56:58", "15:00:03", "15:00"),
        ("XTKS", "14:59:58", "15:00:00.2", "15:00"),
        ("XTKS", "11:29:58", "11:30:00.2", "11:30"),
    ],
)
def test_the_auction_gives_the_last_bar(calendar, last, auction, bar, tmp_path):
    text = trades(f"{last},10,5", f"{auction},10.1,900", "19:30:01,10.2,7")
    result = load(tmp_path, text, calendar=calendar)
    assert (by_time(result.prices), by_time(result.volumes)) == ({bar: 10.1}, {bar: 905})
    continuous = load(tmp_path, text, calendar=calendar, close="continuous")
    assert by_time(continuous.prices) == {bar: 10}
    assert continuous.dropped == {"outside the session's hours": 2}


@pytest.mark.parametrize(
    ("calendar", "hour"), [("XNYS", ("15:59", "16:00")), ("XBOM", ("15:29", "15:30"))]
)
def test_unmarked_later_rows_stay_outside_in_new_york_and_india(calendar, hour, tmp_path):
    text = trades(f"{hour[0]}:58,10,5", f"{hour[1]}:02,10.1,900")
    assert by_time(load(tmp_path, text, calendar=calendar).prices) == {hour[1]: 10}


def test_a_marked_auction_beats_what_follows_it(tmp_path):
    rows = (
        "15:59:58,10,5,@",
        "16:00:01,10.3,1,@ T",
        "16:02:07,10.1,900,@6 X",
        "16:02:07,10.1,900,@  M",
    )
    result = load(tmp_path, trades(*rows, "16:02:09,10.2,5000,@ T", more=",cond"))
    assert (by_time(result.prices), by_time(result.volumes)) == ({"16:00": 10.1}, {"16:00": 905})


def test_a_late_report_in_the_window_does_not_beat_the_auction(tmp_path):
    text = trades("16:29:58,10,5", "16:35:12,10.1,90000", "16:36:40,9.7,300")
    assert by_time(load(tmp_path, text, calendar="XLON").prices) == {"16:30": 10.1}


def test_a_store_keeps_its_rule(tmp_path):
    store = load(tmp_path, trades("10:01:05,9,1"), calendar="XLON", close="continuous").store
    later = write_files(tmp_path / "later", {"a.csv": trades("16:29:58,10,5", "16:35:12,10.1,9")})
    with pytest.raises(SettingError, match=r"--close auction.*has continuous"):
        ingest_into(store, later, close="auction")
    assert by_time(ingest_into(store, later).prices) == {"10:05": 9, "16:30": 10}
    assert Cube.open(store).grid.close == "continuous"
