import os
import subprocess
import sys
import time
import warnings
import zipfile

import matplotlib as mpl
import psutil
import pytest

import fcapm_dask
from fcapm_dask.reporting import second_process as module
from fcapm_dask.reporting.second_process import Job, second_process


@pytest.fixture
def two_cores(monkeypatch):
    """Each job waits for the second process, so that it is tried there however slow that is."""
    monkeypatch.setattr(module, "CPU_COUNT", 2)
    failures, result = [], Job.result

    def patient(job):
        failures.append(job._outcome.exception(timeout=120))
        return result(job)

    monkeypatch.setattr(Job, "result", patient)
    return failures


def test_jobs_run_in_another_process_that_ends_with_the_block(two_cores):
    with second_process() as second:
        assert second.submit(print, "no answer").result() is None
        other = second.submit(os.getpid).result()
    assert other != os.getpid()
    assert not psutil.pid_exists(other)
    assert two_cores == [None, None]


def test_errors_warnings_and_what_cannot_travel_happen_here(two_cores):
    with second_process() as second:
        with pytest.raises(ValueError, match="ten"):
            second.submit(int, "ten").result()
        with pytest.warns(UserWarning, match="heard"):
            second.submit(warnings.warn, "heard").result()
        assert second.submit(lambda: os.getpid()).result() == os.getpid()
        other = second.submit(os.getpid).result()
        assert other != os.getpid()
        psutil.Process(other).kill()
        assert second.submit(os.getpid).result() == os.getpid()


def test_without_a_python_to_start_all_is_done_here(monkeypatch, tmp_path):
    monkeypatch.setattr(module, "CPU_COUNT", 2)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    with second_process() as second:
        assert second.submit(os.getpid).result() == os.getpid()


SCRIPT = """
import os
from fcapm_dask.reporting import second_process as module
module.CPU_COUNT = 2
print("started", flush=True)
with module.second_process() as second:
    print(second.submit(os.getpid)._outcome.result(), flush=True)
    os._exit(0)
"""


def test_a_script_needs_no_guard_and_leaves_no_process_when_killed(file):
    script = file(SCRIPT, "script.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    started, other = done.stdout.split()
    assert (started, done.stderr) == ("started", "")
    with pytest.raises(psutil.NoSuchProcess):
        for _ in range(600):
            if psutil.Process(int(other)).status() == psutil.STATUS_ZOMBIE:
                raise psutil.NoSuchProcess(int(other))
            time.sleep(0.1)


def contents(path):
    if path.suffix != ".xlsx":
        return path.read_bytes()
    with zipfile.ZipFile(path) as book:  # all but the time at which it was made
        return {name: book.read(name) for name in book.namelist() if name != "docProps/core.xml"}


@pytest.mark.long
def test_a_report_is_the_same_from_one_process_and_from_two(demo_dir, tmp_path, request):
    with mpl.rc_context({"savefig.facecolor": "ivory"}):
        fcapm_dask.report(demo_dir / "store", tmp_path / "one")
        failures = request.getfixturevalue("two_cores")
        fcapm_dask.report(demo_dir / "store", tmp_path / "two")
    one, two = (
        {path.relative_to(folder): contents(path) for path in folder.rglob("*.*")}
        for folder in (tmp_path / "one", tmp_path / "two")
    )
    assert len(failures) > 40 and not any(failures)
    assert [name for name in one | two if one[name] != two[name]] == []
