"""`make keywords` runs this, to write fcapm_dask/settings/keywords.py."""

import subprocess
import sys
from pathlib import Path

from fcapm_dask.settings import signatures

FILE = Path(signatures.__file__).with_name("keywords.py")


def current_text():
    text = signatures.typed_dicts()
    for command in (["check", "--fix-only"], ["format"]):
        ruff = [sys.executable, "-m", "ruff", *command, "--no-cache", "--stdin-filename", FILE]
        text = subprocess.run(
            ruff, input=text, capture_output=True, encoding="utf-8", check=True
        ).stdout
    return text


if __name__ == "__main__":
    FILE.write_text(current_text(), encoding="utf-8")
