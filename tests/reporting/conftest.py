from unittest import mock

import pytest

import fcapm_dask
from fcapm_dask.reporting import gallery
from fcapm_dask.reporting.plots.canvas import render
from tests.reporting import awkward


@pytest.fixture(scope="session")
def store(made_once):
    return awkward.store(made_once)


@pytest.fixture(scope="session")
def report(made_once, store):
    """With small PNGs and no PDFs, to save time; the demo's report has the real ones."""

    def sketch(figure, kind):
        return render(figure, kind, dpi=20) if kind == "png" else b""

    def make(folder):
        with mock.patch.object(gallery, "render", sketch), pytest.warns(UserWarning) as caught:
            fcapm_dask.report(store, folder)
        assert ["fonts lack some letters" in str(warning.message) for warning in caught] == [True]

    return made_once("awkward-report", make)
