"""Days past the end of a calendar, and calendars that the user registers."""

import json
import pickle
import zlib

import exchange_calendars
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exchange_calendars.exchange_calendar_xlon import XLONExchangeCalendar

import fcapm_dask
from fcapm_dask import DataError, DataWarning
from fcapm_dask.ticks.calendars import make_grid, sessions_between
from fcapm_dask.ticks.placing import BEYOND_CALENDAR
from fcapm_dask.ticks.timetable import Exchange

pytestmark = pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")

# No version of the library will know these days for years. The second is a Tuesday.
LATER = ["2034-01-02", "2034-01-03", "2034-01-05"]


def ticks(days, times=("10:01:05", "14:01:05")):
    rows = [f"{day} {time},A,{10 + n / 100}\n" for n, day in enumerate(days) for time in times]
    return "time,symbol,price\n" + "".join(rows)


def stored_days(store):
    return np.datetime_as_string(fcapm_dask.open_cube(store).day.values, "D").tolist()


@pytest.mark.parametrize("name", ["XSHG", "XBOM", "XSES", "XDFM", "XSAU"])
def test_the_last_usual_hours_and_weekdays_go_on(name):
    if name not in exchange_calendars.get_calendar_names():
        pytest.skip(f"this version of exchange_calendars has no {name}")
    known = sessions_between(name, "2026-11-01", "2026-11-30")
    later = sessions_between(name, "2034-01-01", "2034-01-28")
    assert {session.hours for session in later} == {known[-1].regular_hours}
    weekdays = [{pd.Timestamp(s.day).weekday() for s in days} for days in (known, later)]
    assert len(later) == 20 and weekdays[0] >= weekdays[1]


def test_days_with_prices_are_kept_with_a_warning(file, tmp_path):
    path = file(ticks(["2026-12-30", *LATER, "2034-01-07"]))  # the last is a Saturday
    with pytest.warns(DataWarning, match="the calendar XSHG ends on"):
        summary = fcapm_dask.ingest(path, tmp_path / "store", calendar="XSHG")
    assert stored_days(tmp_path / "store") == ["2026-12-30", *LATER]
    assert summary.files[0]["dropped"] == {"on a day without a session": 2}
    by_hand = "09:30-11:30,13:00-15:00 Asia/Shanghai"
    fcapm_dask.ingest(path, tmp_path / "by-hand", calendar=by_hand)
    xr.testing.assert_equal(*(fcapm_dask.open_cube(tmp_path / s) for s in ("store", "by-hand")))


def test_a_dataset_past_the_end_is_fitted_with_a_warning():
    days = pd.bdate_range("2034-01-02", periods=45)
    times = pd.to_timedelta([10, 10.5, 11, 11.5, 13.5, 14, 14.5, 15], "h")
    steps = np.random.default_rng(0).normal(0, 0.002, (2, len(days), len(times)))
    prices = xr.DataArray(
        np.exp(steps.cumsum(-1)), {"stock": ["A", "M"], "day": days, "time": times}
    )
    with pytest.warns(DataWarning, match="the calendar XSHG ends on"):
        results = fcapm_dask.fit(prices, "M", models="realized", calendar="XSHG")
    assert results.sizes["fit_day"] == 45


@pytest.mark.parametrize(("calendar", "read_again"), [("XSHG", True), ("XNYS", False)])
def test_a_file_that_an_earlier_release_cut_short_is_read_again(
    calendar, read_again, file, tmp_path
):
    store, path = tmp_path / "store", file(ticks(["2026-12-30", *LATER[1:]]))
    fcapm_dask.ingest(path, store, calendar=calendar)
    fcapm_dask.remove(store, start=LATER[0])
    for log in store.glob("inputs/*/zarr.json"):
        metadata = json.loads(log.read_text())
        attrs = metadata["attributes"]
        for record in (r for ingest in attrs["fcapm_dask"]["ingests"] for r in ingest["files"]):
            record["dropped"] = {BEYOND_CALENDAR: 4}
        attrs["crc32"] = zlib.crc32(json.dumps(attrs["fcapm_dask"]).encode())
        log.write_text(json.dumps(metadata))

    fcapm_dask.ingest(path, store)
    assert stored_days(store)[1:] == (LATER[1:] if read_again else [])
    assert not fcapm_dask.ingest(path, store).files


def test_rows_before_the_calendars_start_do_not_make_a_file_new_for_ever(file, tmp_path):
    path = file(ticks(["2019-01-07", "2024-01-08"]))
    (record,) = fcapm_dask.ingest(path, tmp_path / "s", calendar="XSAU").files
    assert record["dropped"] == {BEYOND_CALENDAR: 2}
    assert not fcapm_dask.ingest(path, tmp_path / "s").files


class WithoutJanuary3(XLONExchangeCalendar):
    name = "Mine"

    @property
    def adhoc_holidays(self):
        return [pd.Timestamp("2025-01-03")]


@pytest.fixture(params=["instance", "type"])
def registered(request):
    if request.param == "type":
        exchange_calendars.register_calendar_type("Mine", WithoutJanuary3)
    else:
        exchange_calendars.register_calendar("Mine", WithoutJanuary3("2025-01-01", "2025-12-31"))
    yield
    exchange_calendars.deregister_calendar("Mine")


def test_a_registered_calendar_serves_like_any_other(registered, file, tmp_path):
    store = tmp_path / "store"
    fcapm_dask.ingest(file(ticks(["2025-01-02", "2025-01-03"])), store, calendar="mine")
    fcapm_dask.ingest(file(ticks(["2026-01-05"]), "more.csv"), store)
    cube = fcapm_dask.open_cube(store)
    assert stored_days(store) == ["2025-01-02", "2026-01-05"]
    assert cube.timezone == "Europe/London" and 250 <= cube.sessions_a_year <= 257

    sent = pickle.dumps(Exchange.of(make_grid("Mine", 300), []))
    exchange_calendars.deregister_calendar("Mine")  # as on a worker
    days = pickle.loads(sent).timetable(np.zeros(0, int)).sessions.days.astype("M8[D]").astype(str)
    assert "2025-01-02" in days and "2025-01-03" not in days
    with pytest.raises(DataError, match="calendar Mine is not registered"):
        fcapm_dask.ingest(file(ticks(["2026-01-06"]), "next.csv"), store)
