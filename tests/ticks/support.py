"""Ingesting a few lines of text, and reading the cube back as a dict."""

import datetime
import io
import tempfile
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fcapm_dask.engine.ingest.run import IngestSummary, ingest
from fcapm_dask.schedule import clock
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.store.cube import Cube


def cells(store, variable="price"):
    """{"AAA 2024-01-02 09:35": value} for all that is not NaN."""
    cube = Cube.open(store)
    values = cube.read(variable)
    return {
        f"{cube.stocks[s]} {cube.days[d]} {clock(cube.times[t])}": values[s, d, t].item()
        for s, d, t in np.argwhere(~np.isnan(values))
    }


class Ingested(NamedTuple):
    store: Path
    summary: IngestSummary
    warnings: str

    @property
    def prices(self):
        return cells(self.store)

    @property
    def volumes(self):
        return cells(self.store, "volume")

    @property
    def dropped(self):
        return self.summary.files[0]["dropped"]


def ingest_into(store, inputs, **settings):
    compute = ComputeSettings.taken_from(settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        summary = ingest(inputs, store, IngestSettings.taken_from(settings), compute)
    return Ingested(store, summary, "\n".join(str(warning.message) for warning in caught))


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def zipped(data, *names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names or ["inner.csv"]:
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def load(tmp_path, files, **settings):
    """Ingest {name: content}, or one content as ticks.csv, into a new store."""
    folder = Path(tempfile.mkdtemp(dir=tmp_path))
    write_files(folder / "some input", files if isinstance(files, dict) else {"ticks.csv": files})
    return ingest_into(folder / "store", folder / "some input", **settings)


def times(first, last, minutes=5, day="2024-01-02"):
    moment, end = (datetime.datetime.fromisoformat(f"{day} {time}") for time in (first, last))
    while moment <= end:
        yield moment
        moment += datetime.timedelta(minutes=minutes)


def bars(moments, volume=lambda moment: 10):
    """Bars whose close is the stamp's own clock time: 935 for 09:35."""
    rows = []
    for moment in moments:
        close = moment.hour * 100 + moment.minute or 1
        rows.append(f"{moment},{close},{close + 1},{close - 0.5},{close},{volume(moment)}")
    return "\n".join(["time,open,high,low,close,volume", *rows, ""])
