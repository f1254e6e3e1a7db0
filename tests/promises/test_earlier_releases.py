"""A store that an earlier release's own code wrote goes on working.

Each release is taken from git. A checkout without history still has the frozen stores of storage/.
"""

import pickle
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import fcapm_dask
from fcapm_dask import tables
from tests.releases import RELEASES, unpack

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("error:.*no commit lists")]

SYMBOLS = ["MKT", *(f"S{number:02d}" for number in range(12))]
SETTINGS = {
    "market": "MKT",
    "models": "capm,fpcr,pflm,realized,adaptive",
    "factors": "sector",
    "tests": "linearity,stationarity",
    "firms": "firms.csv",
    "risk_free": "yields.csv",
}
TABLES = "models", "stocks", "sectors", "characteristics", "summary"
USED_BY_THE_RELEASE = f"""
import pathlib, pickle, numpy as np, fcapm_dask

assert fcapm_dask.__file__.startswith(release) and fcapm_dask.__version__ == version
for month in ("2020-10", "2020-11", "2020-12", "2021-01", "2021-02", "2021-03"):
    fcapm_dask.ingest(f"prices/{{month}}.csv", "store", bar="30m")
opened = dict(
    default=fcapm_dask.fit("store", **{SETTINGS}),
    years=fcapm_dask.fit("store", "MKT", models="realized", by="year", name="years"),
    cube=fcapm_dask.open_cube("store"),
)
for name, dataset in opened.items():
    np.savez(name, **{{key: variable.values for key, variable in dataset.data_vars.items()}})
for name in {TABLES}:
    table = getattr(fcapm_dask.tables, name)("store")
    if version == "0.1.0":  # the next release corrected its Diebold-Mariano test
        table = table.drop(columns=["dm", "dm_p", "share_better", "share_worse"], errors="ignore")
    table.to_csv(f"{{name}}.csv", index=False)
if version != "0.1.0":
    cube = opened["cube"].load()
    kept = fcapm_dask.fit(cube, "MKT", models="realized"), opened["years"].load(), cube
    pathlib.Path("kept.pickle").write_bytes(pickle.dumps(kept))
"""


def write_inputs(folder):
    """A file of trades for each month, of which April's is kept apart."""
    random, days = np.random.default_rng(0), pd.bdate_range("2020-10-01", "2021-04-30")
    clock = pd.timedelta_range("09:59:07", "15:59:07", freq="30min")
    times = pd.DatetimeIndex(np.add.outer(days.values, clock.values).ravel(), name="time")
    returns = 0.002 * random.standard_normal((len(times), len(SYMBOLS)))
    returns[:, 1:] += returns[:, :1] * np.linspace(0.5, 1.5, len(SYMBOLS) - 1)
    prices = pd.DataFrame(50 * np.exp(returns.cumsum(axis=0)), times, SYMBOLS).round(4)
    trades = prices.rename_axis(columns="symbol").stack().rename("price").reset_index()
    trades["size"] = random.integers(100, 1000, len(trades))
    (folder / "prices").mkdir()
    for month, rows in trades.groupby(trades.time.dt.strftime("%Y-%m")):
        rows.to_csv(
            folder / ("." if month == "2021-04" else "prices") / f"{month}.csv", index=False
        )
    firms = {"symbol": SYMBOLS[1:], "sector": ["Banks", "Mines"] * 6, "LEV": random.random(12)}
    pd.DataFrame(firms).to_csv(folder / "firms.csv", index=False)
    yields = {"date": days, "yield": np.linspace(1.5, 2.5, len(days)).round(2)}
    pd.DataFrame(yields).to_csv(folder / "yields.csv", index=False)


def assert_opens_as_saved(dataset, name):
    with np.load(f"{name}.npz") as saved:
        assert len(saved) > 1
        for variable, values in saved.items():
            # Some variables are worked out on reading.
            np.testing.assert_allclose(dataset[variable], values, 1e-10, 1e-12, err_msg=variable)


def assert_same_numbers(table, path):
    written = pd.read_csv(path).select_dtypes("number")
    assert written.notna().any(axis=None)
    np.testing.assert_allclose(table[list(written)].astype(float), written, 1e-9, err_msg=str(path))


def assert_reports(folder):
    page = fcapm_dask.report("store", folder)
    assert "S11" in page.read_text(encoding="utf-8")
    for name in ("models", "sectors"):
        assert_same_numbers(getattr(tables, name)("store"), page.parent / "tables" / f"{name}.csv")


@pytest.mark.usefixtures("unrendered")
@pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")
@pytest.mark.parametrize("version", RELEASES)
def test_its_store_is_opened_reported_added_to_and_fitted_again(version, tmp_path, monkeypatch):
    release = unpack(RELEASES[version], tmp_path / "release")
    write_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)
    start = "import sys; release, version = sys.argv[1:]; sys.path.insert(0, release)\n"
    command = [sys.executable, "-c", start + USED_BY_THE_RELEASE, release, version]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    assert_opens_as_saved(fcapm_dask.open_cube("store"), "cube")
    for name in ("default", "years"):
        assert_opens_as_saved(results := fcapm_dask.open_results("store", name), name)
        assert results.attrs["version"] == version and not results.attrs["stale"]
    for name in TABLES:
        assert_same_numbers(getattr(tables, name)("store"), f"{name}.csv")
    assert_reports("first report")
    if version != "0.1.0":  # which had no fits in memory
        in_memory, years, cube = pickle.loads((tmp_path / "kept.pickle").read_bytes())
        assert_opens_as_saved(cube, "cube")
        for results in (in_memory, years):
            assert "S11" in fcapm_dask.report(results, "pickled").read_text(encoding="utf-8")

    # By its path and settings, and under another path by how it is read.
    for folder in ("prices", shutil.copytree("prices", "copies")):
        known = fcapm_dask.ingest(folder, "store")
        assert len(known.already_ingested) == 6 and not known.files
    assert not fcapm_dask.open_results("store").attrs["stale"]

    assert fcapm_dask.ingest("2021-04.csv", "store").prices_written == 21 * 13 * len(SYMBOLS)
    assert fcapm_dask.open_results("store").attrs["stale"]
    assert_same_numbers(tables.models("store"), "models.csv")
    fcapm_dask.compact("store")
    assert_opens_as_saved(fcapm_dask.open_results("store"), "default")

    refitted = fcapm_dask.fit("store", **SETTINGS)
    close = fcapm_dask.open_cube("store").attrs["close_rule"]
    fcapm_dask.ingest(["prices", "2021-04.csv"], "new store", bar="30m", close=close)
    new = fcapm_dask.open_cube("new store").compute()
    in_april = new["day"] >= np.datetime64("2021-04-01")  # those releases kept no opens
    assert fcapm_dask.open_cube("store").equals(new.assign(open=new["open"].where(in_april)))
    assert refitted.equals(fcapm_dask.fit("new store", **SETTINGS)) and not refitted.attrs["stale"]
    assert_reports("second report")
    assert len(fcapm_dask.ingest("prices", "store").already_ingested) == 6
    fcapm_dask.ingest("prices", "store", force=True)
    assert fcapm_dask.open_cube("store").equals(new)
