import re
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import units

import fcapm_dask


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def ticks(axis):
    places = axis.get_majorticklocs()
    return dict(zip(axis.get_major_formatter().format_ticks(places), places, strict=True))


def assert_reads_as_a_clock(axis):
    found = ticks(axis)
    assert len(found) > 1 and all(re.fullmatch(r"\d\d:\d\d", label) for label in found)
    assert all(pd.Timedelta(f"{label}:00").value == place for label, place in found.items())


@pytest.mark.parametrize("kind", ["__call__", "imshow", "contourf"])
def test_a_surface(surface, kind):
    axes = getattr(surface.plot, kind)(add_colorbar=False).axes
    axes.figure.draw_without_rendering()
    assert_reads_as_a_clock(axes.xaxis)
    assert_reads_as_a_clock(axes.yaxis)


def test_days_against_times_and_facets(store):
    prices = fcapm_dask.open_cube(store).price[:2, :5]
    grid = prices.plot(col="stock", add_colorbar=False)
    for axes in grid.axs.flat:
        assert_reads_as_a_clock(axes.xaxis)


def test_our_times_are_known_in_matplotlibs_own_calls_and_after_resampling(store, surface):
    (line,) = plt.plot(surface.v, surface[0])
    assert_reads_as_a_clock(line.axes.xaxis)
    prices = fcapm_dask.open_cube(store).price[0, :5].compute()
    mesh = prices.resample(time="30min").last().plot(ax=plt.figure().add_subplot())
    assert_reads_as_a_clock(mesh.axes.xaxis)


def test_lines_keep_their_numbers_and_take_clock_times(surface):
    (line,) = surface[0].plot()
    assert_reads_as_a_clock(line.axes.xaxis)
    np.testing.assert_array_equal(line.get_xydata()[:, 0], surface.v.values.astype(float))
    line.axes.set_xlim("10:00", pd.Timedelta(hours=11))
    assert line.axes.get_xlim() == (36e12, 39.6e12)


@pytest.mark.parametrize(
    "values",
    [
        np.arange(1, 5).astype("m8[h]"),
        np.arange(1, 5).astype("m8[D]").astype("m8[ns]"),
        np.array([10**9, 7 * 10**9], "m8[ns]"),
        np.arange(6, 37, 6).astype("m8[h]").astype("m8[ns]"),
        np.arange(580, 961, 5).astype("m8[m]").astype("m8[ns]"),  # the very labels of `v`
    ],
)
@pytest.mark.parametrize(
    "plot",
    [
        lambda axes, values: axes.plot(values, range(len(values))),
        lambda axes, values: axes.plot(pd.TimedeltaIndex(values), range(len(values))),
        lambda axes, values: xr.DataArray(range(len(values)), {"time": values}).plot(ax=axes),
    ],
    ids=["numpy", "pandas", "xarray"],
)
def test_other_durations_are_plotted_as_without_us(surface, values, plot, monkeypatch):
    def drawn():
        (line,) = plot(plt.figure().add_subplot(), values)
        return ticks(line.axes.xaxis), line.get_xydata().tolist()

    with_us = drawn()
    monkeypatch.delitem(units.registry, np.timedelta64)
    assert with_us == drawn()


@pytest.mark.long
def test_opening_imports_no_pyplot(store):
    code = "import sys, fcapm_dask as f; f.open_results(sys.argv[1]); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, store], capture_output=True, text=True)
    assert "xarray" in done.stdout.split() and "matplotlib.pyplot" not in done.stdout.split()
