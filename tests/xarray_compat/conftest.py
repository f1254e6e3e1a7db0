import pytest

import fcapm_dask


@pytest.fixture(scope="session")
def store(demo_dir):
    return demo_dir / "store"


@pytest.fixture(scope="session")
def results(store):
    return fcapm_dask.open_results(store)


@pytest.fixture(scope="session")
def surface(results):
    return results.response.sel(model="pflm", stock="SIM001").compute()
