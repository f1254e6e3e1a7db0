import gc
import io
import shutil
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pytest
from dask.system import CPU_COUNT
from filelock import FileLock

from fcapm_dask.cli import COLLECT_AFTER, main
from fcapm_dask.reporting import second_process
from fcapm_dask.reporting.figures import style
from fcapm_dask.reporting.figures.style import render

ROOT = Path(__file__).parent.parent


def pytest_itemcollected(item):
    if "s3" in item.fixturenames:
        item.add_marker("s3")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since some tests mostly wait for a server."""
    return CPU_COUNT + 1


def pytest_collection_finish():
    """As the command does: the libraries' objects are many, and searching them finds no garbage."""
    gc.freeze()
    gc.set_threshold(COLLECT_AFTER)


class Outcome(NamedTuple):
    exit_code: int
    stdout: str
    stderr: str


def run_command(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        status = main([str(argument) for argument in arguments])
    return Outcome(status, out.getvalue(), err.getvalue())


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    """A flush shows only after a power cut, and the test of those watches the flushes itself."""
    with mock.patch("os.fsync", lambda descriptor: None):
        yield


@pytest.fixture(scope="session", autouse=True)
def reports_in_one_process():
    """The tests fill the cores already, and what they patch would not reach a second process."""
    with mock.patch.object(second_process, "CPU_COUNT", 1):
        yield


@pytest.fixture(scope="session")
def fcapm():
    """Runs the command in this process."""
    return run_command


@pytest.fixture(scope="session")
def shared():
    """Real files and outside packages' results, which may not be redistributed."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the real data in ../shared, which is not part of the repository")
    return folder


@pytest.fixture(scope="session")
def made_once(tmp_path_factory, worker_id):
    """Gives a folder that `make(folder)` fills once for all test processes. Read it only."""
    base = tmp_path_factory.getbasetemp()
    base = base if worker_id == "master" else base.parent

    def get(name, make):
        with FileLock(base / f"{name}.lock"):
            if not (base / f"{name}.done").exists():
                make(base / name)
                (base / f"{name}.done").touch()
        return base / name

    return get


@pytest.fixture(scope="session")
def demo_dir(made_once):
    def make(folder):
        outcome = run_command("demo", folder)
        assert outcome.exit_code == 0, outcome.stderr

    return made_once("demo", make)


@pytest.fixture
def sp500_store(shared, made_once, tmp_path):
    """A copy of the cube of 500 real stocks and 12 ETFs."""

    def make(folder):
        files = shared / "data" / "sp500-stooq", shared / "data" / "etf-tradingview"
        outcome = run_command("ingest", *files, "--store", folder)
        assert outcome.exit_code == 0, outcome.stderr

    return shutil.copytree(made_once("sp500", make), tmp_path / "sp500")


@pytest.fixture
def file(tmp_path):
    """Writes text or bytes to a file, and returns its path."""

    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def sketch(figure, kind):
    """In place of the report's `render`: small PNGs and no PDFs. The demo has the real ones."""
    return render(figure, kind, dpi=20) if kind == "png" else b""


@pytest.fixture
def unrendered(monkeypatch):
    """Figures are built, which is where odd results would break them, but not rendered."""
    monkeypatch.setattr(style, "render", lambda figure, kind: b"")


@pytest.fixture
def undrawn(monkeypatch):
    """For a report whose figures another test draws from the same kind of results."""
    monkeypatch.setattr("fcapm_dask.reporting.report.drawings", lambda *_: {})
