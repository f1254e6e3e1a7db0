import os
import subprocess
import sys
import sysconfig
import venv

import pytest

from tests.conftest import ROOT


@pytest.mark.long
def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    def run(*command):
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    home = tmp_path / "elsewhere"
    venv.create(home)
    paths = sysconfig.get_paths("venv", vars={"base": home, "platbase": home})
    python, fcapm = (os.path.join(paths["scripts"], name) for name in ("python", "fcapm"))
    (wheel,) = tmp_path.glob("*.whl")
    run(
        sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel
    )
    # The dependencies are borrowed, which needs no network; the checkout's own link is not.
    with open(os.path.join(paths["purelib"], "borrowed.pth"), "w") as file:
        file.write(sysconfig.get_path("purelib"))

    assert str(home) in run(python, "-c", "import fcapm_dask; print(fcapm_dask.__file__)")
    said = run(fcapm, "demo", "--stocks", "4", "--days", "55")
    assert "simulated" in said and str(tmp_path / "demo" / "report" / "index.html") in said
    assert "SIM004" in (tmp_path / "demo" / "report" / "index.html").read_text(encoding="utf-8")
