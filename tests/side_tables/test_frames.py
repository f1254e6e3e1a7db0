"""`firms=` a DataFrame."""

import shutil

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fcapm_dask
from fcapm_dask import DataError, SettingError, tables
from fcapm_dask.securities import Securities
from fcapm_dask.settings.models import files_or_frames
from fcapm_dask.side_tables.firms import read_firm_file
from tests.stores import simulated_store

STOCKS = ["SIM001", "SIM002", "SIM003"]
FIRMS = pd.DataFrame(
    {
        "Ticker": STOCKS,
        "sector": pd.Categorical(["Energy", None, "Energy"]),
        "score": [1.234, np.nan, 1e-7],
        "listed": [True, False, True],
    }
)
DATED = pd.concat([FIRMS.assign(year=2020, score=5.0), FIRMS.assign(year=2021)])


def read(frame):
    return read_firm_file(*files_or_frames(frame), Securities(STOCKS))


@pytest.mark.parametrize(
    ("frame", "saved"),
    [
        (FIRMS, FIRMS),
        (FIRMS.set_index("Ticker"), FIRMS),
        (FIRMS.set_index("Ticker").rename_axis(None), FIRMS),
        (FIRMS.set_index("Ticker").rename_axis("firm's code"), FIRMS),
        (FIRMS.set_axis([7, 3, 9]), FIRMS),
        (pl.from_pandas(FIRMS), FIRMS),
        (pl.from_pandas(FIRMS).lazy(), FIRMS),
        (FIRMS.set_index("Ticker")["sector"], FIRMS[["Ticker", "sector"]]),
        (DATED.set_index(["year", "Ticker"]).rename_axis([None, None]), DATED),
        (
            DATED.set_axis(DATED.year.astype(str).astype("M8[s]").values).drop(columns="year"),
            DATED,
        ),
    ],
)
def test_a_frame_reads_as_its_file_does(frame, saved, tmp_path):
    saved.to_csv(tmp_path / "firms.csv", index=False)
    found, expected = read(frame), read_firm_file(tmp_path / "firms.csv", Securities(STOCKS))
    pd.testing.assert_frame_equal(found.numbers, expected.numbers)
    pd.testing.assert_series_equal(found.sectors, expected.sectors)
    assert set(found.sectors) == {"Energy"}


def test_what_is_no_table_of_firms_is_refused():
    with pytest.raises(DataError, match=r"<frame 1>: none of .* is a symbol column"):
        read(FIRMS.drop(columns="Ticker"))
    with pytest.raises(DataError, match="has no name"):
        read(pd.Series(["Energy"], ["SIM001"]))
    with pytest.raises(SettingError, match="a DataFrame"):
        fcapm_dask.fit("nowhere", "MKT", firms={"SIM001": "Energy"})


def test_results_keep_the_frame_and_a_changed_one_is_fitted_again(tmp_path):
    def scores(source, **more):
        return tables.characteristics(source, **more)["score"].tolist()

    store, firms = simulated_store(tmp_path / "store", 3, 45), FIRMS.fillna({"score": 2})
    (tmp_path / "more.csv").write_text("symbol,sector\nSIM002,Utilities\n")
    settings = {"market": "MKT", "models": "realized", "firms": [firms, tmp_path / "more.csv"]}
    fcapm_dask.fit(store, **settings)
    firms["score"] *= 2
    moved = shutil.copytree(store, tmp_path / "moved")
    assert scores(moved) == [1.234, 2, 1e-7] and scores(moved, firms=firms) == [2.468, 4, 2e-7]
    assert tables.stocks(moved)["sector"].tolist() == ["Energy", "Utilities", "Energy"]
    assert scores(fcapm_dask.fit(store, **settings)) == [2.468, 4, 2e-7]
    assert not fcapm_dask.open_results(store).attrs["stale"]
    (tmp_path / "more.csv").write_text("symbol,sector\nSIM002,Materials\n")
    assert fcapm_dask.open_results(store).attrs["stale"]
