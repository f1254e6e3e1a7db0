"""The code of earlier releases, from git."""

import shutil
import subprocess

import pytest

from tests.conftest import ROOT

RELEASES = {"0.1.0": "24a8569", "0.2.0": "ade51f7"}  # of formats 1 and 2


def unpack(commit, folder):
    """Skips the test if the commit is not to be had."""
    command = ["git", "archive", commit]
    archive = shutil.which("git") and subprocess.run(command, cwd=ROOT, capture_output=True)
    if not archive or archive.returncode:
        pytest.skip(f"needs commit {commit}, which this checkout lacks; try git fetch --unshallow")
    folder.mkdir(exist_ok=True)
    subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
    return folder
