from unittest import mock

import pytest

import fcapm_dask
from fcapm_dask.reporting.figures import style
from tests.conftest import sketch
from tests.reporting import awkward


@pytest.fixture(scope="session")
def store(made_once):
    return awkward.store(made_once)


@pytest.fixture(scope="session")
def report(made_once, store):
    def make(folder):
        with mock.patch.object(style, "render", sketch), pytest.warns(UserWarning) as caught:
            fcapm_dask.report(store, folder)
        assert ["fonts lack some letters" in str(warning.message) for warning in caught] == [True]

    return made_once("awkward-report", make)
