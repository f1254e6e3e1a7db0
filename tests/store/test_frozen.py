"""A store of every released format opens whole, and can be used further."""

import json
import shutil

import numpy as np
import pytest

import fcapm_dask
from fcapm_dask.store.manifest import FORMAT
from tests.conftest import ROOT


@pytest.fixture(params=range(1, FORMAT + 1))
def frozen(request, tmp_path):
    """A copy of the store, and its values as xarray alone read them when it was written."""
    name = f"format-{request.param}"
    expected = json.loads((ROOT / "storage" / f"{name}.json").read_text())
    return shutil.copytree(ROOT / "storage" / name, tmp_path / name), expected


def assert_holds(dataset, expected):
    for name, variable in expected.items():
        values = dataset[name].transpose(*variable["dims"]).values
        if values.dtype.kind in "OMm":
            assert [str(label) for label in values] == variable["data"], name
        else:
            np.testing.assert_array_equal(values, np.array(variable["data"], dtype=float), name)


def test_it_opens_whole(frozen, fcapm):
    store, expected = frozen
    assert_holds(fcapm_dask.open_cube(store), expected["cube"])
    assert_holds(fcapm_dask.open_results(store), expected["results"])
    assert not fcapm_dask.open_results(store).attrs["stale"]
    assert "history.csv: 1,638 rows" in fcapm("info", store).stdout


def test_it_can_be_exported_compacted_fitted_and_added_to(frozen, tmp_path):
    store, expected = frozen
    assert "AAA" in fcapm_dask.export(store, "metrics", tmp_path / "metrics.csv").read_text()
    assert fcapm_dask.compact(store).segments_after == 1
    assert_holds(fcapm_dask.open_cube(store), expected["cube"])

    old = fcapm_dask.open_results(store)
    new = fcapm_dask.fit(store, **old.attrs["settings"] | {"name": "again"})
    np.testing.assert_allclose(new.rmspe, old.rmspe)

    (tmp_path / "later.csv").write_text("time,symbol,price\n2024-06-03 10:01:05,CCC,10\n")
    fcapm_dask.ingest(tmp_path / "later.csv", store)
    assert fcapm_dask.open_cube(store).price.sel(stock="CCC").max() == 10
    assert fcapm_dask.open_results(store).attrs["stale"]
