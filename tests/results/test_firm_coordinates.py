import numpy as np
import pandas as pd

import fcapm_dask
from fcapm_dask import open_results, tables
from fcapm_dask.store.cube import Cube
from tests import two_years
from tests.reporting import awkward
from tests.stores import simulated_store


def test_grouping_by_sector_gives_the_table_of_sectors(demo_dir):
    results = open_results(demo_dir / "store")
    means = results.r2.groupby("sector").mean().to_series()
    firms = pd.read_csv(demo_dir / "firms.csv", index_col="symbol")
    expected = results.r2.to_pandas().T.groupby(firms["sector"]).mean().T.stack()
    pd.testing.assert_series_equal(means, expected, check_names=False, check_index_type=False)
    assert results.sector.dims == ("stock",) and results.sector.sel(stock="MKT").isnull()
    assert results.r2.groupby("Duality").mean()["Duality"].values.tolist() == [0, 1]
    np.testing.assert_allclose(results.LEV.sel(stock=firms.index.tolist()), firms["LEV"])


def test_what_comes_from_the_cube_is_there_without_reading_it(made_once, monkeypatch):
    store = awkward.store(made_once)
    expected = tables.characteristics(store)
    monkeypatch.setattr(Cube, "read", None)
    results = open_results(store).sel(stock=expected.index.tolist())
    for name in ("lnMC", "lnP", "VOL", "ILLIQ", "BidAskSpread"):
        np.testing.assert_allclose(results[name], expected[name], rtol=1e-12)
    assert results["firm_1_1"].attrs["long_name"] == awkward.FORMULA


def test_by_year_and_with_names_that_would_clash(made_once):
    results = open_results(two_years.store(made_once))
    by_sector = results.r2.groupby("sector").mean()
    assert by_sector.sector.values.tolist() == ["Energy", "Énergie"]
    energy = results.r2.sel(stock=["SIM001", "SIM003"]).mean("stock")
    np.testing.assert_allclose(by_sector.sel(sector="Energy"), energy)
    np.testing.assert_allclose(results.LEV.sel(stock="SIM002"), [0.2, 0.25])
    assert results.beta.dims == ("year", "model", "stock", "u", "v")
    late = results.sel(year=2021, stock="SIM003")
    assert (late.firm_beta, late.P_E) == (3, 30)
    assert "LEV" not in tables.stocks(results)
    assert set(fcapm_dask.prediction_bands(late).coords) <= {"model", "stock", "day", "v", "year"}


def test_sectors_outlast_their_file(tmp_path, file):
    firms = file("symbol,sector,LEV\nSIM001,Energy,0.5\nSIM002,Banks,0.6\n")
    store = simulated_store(tmp_path / "store", 2, 50)
    fcapm_dask.fit(store, "MKT", models="capm", firms=firms)
    firms.unlink()
    results = open_results(store)
    assert results.sector.values[1:].tolist() == ["Energy", "Banks"]
    assert "LEV" not in results.coords and "lnP" in results.coords
