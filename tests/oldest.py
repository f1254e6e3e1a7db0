"""Prints pip constraints that hold each run-time dependency at its lowest allowed version."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["s3"], *extras["hpc"]):
    print(requirement.replace(">=", "=="))
