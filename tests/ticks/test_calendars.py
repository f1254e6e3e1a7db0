from dataclasses import replace

import numpy as np
import pytest

from fcapm_dask.errors import SettingError
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.ticks.calendars import calendar_name, day_number, make_grid, sessions_between
from fcapm_dask.ticks.timetable import Exchange
from tests.ticks.support import load

HOUR = 3600


def test_new_york_in_2021_has_251_full_days_of_252():
    sessions = sessions_between("nyse", "2021-01-01", "2021-12-31")
    assert (len(sessions), sessions[0].previous) == (252, "2020-12-31")
    assert [session.day for session in sessions if not session.full_length] == ["2021-11-26"]


def test_tokyo_closes_later_from_november_2024():
    before, after = sessions_between("XTKS", "2024-11-01", "2024-11-05")
    assert (before.hours[1][1], after.hours[1][1]) == (15 * HOUR, 15.5 * HOUR)
    assert before.full_length
    assert after.full_length


def test_hours_by_hand_may_start_the_evening_before(tmp_path):
    text = "time,symbol,price\n2024-01-07 18:01:05,ES,1\n2024-01-08 17:30:05,ES,2\n"
    result = load(tmp_path, text, calendar="18:00-17:00", tz="America/New_York", bar="30m")
    assert (result.prices, result.summary.shape) == ({"ES 2024-01-08 18:30": 1}, (1, 1, 46))


def test_many_rows_on_closed_days_point_to_the_calendar(tmp_path):
    rows = "2024-01-05 10:01:05,A,1\n2024-01-06 10:01:05,A,1\n" * 20
    assert "check --calendar" in load(tmp_path, "time,symbol,price\n" + rows).warnings


def test_a_recorded_session_wins_over_the_librarys():
    (session,) = sessions_between("XNYS", "2024-01-02", "2024-01-02")
    opening = session.utc[0][0]
    short = replace(session, utc=((opening, opening + HOUR),), hours=((34200, 34200 + HOUR),))
    timetable = Exchange.of(make_grid("XNYS", 300), [short]).timetable(np.array([opening * 10**9]))
    assert timetable.session_on(day_number("2024-01-02")) == short


@pytest.mark.parametrize("name", ["XNYZ", "09:00-17:00", "09:00-25:00 UTC", "09:00-17:00 Mars"])
def test_bad_calendars(name):
    with pytest.raises(SettingError, match="--calendar"):
        calendar_name(name)


@pytest.mark.parametrize("given", [{"bar": "31m"}, {"tz": "New_York"}, {"columns": "prize=A"}])
def test_bad_settings(given):
    with pytest.raises(SettingError, match=f"--{next(iter(given))}"):
        IngestSettings(**given)
