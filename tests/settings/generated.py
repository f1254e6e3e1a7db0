"""`make keywords` runs this, to write fcapm_dask/settings/keywords.py."""

import subprocess
import sys
from pathlib import Path

from fcapm_dask.settings import signatures
from fcapm_dask.settings.operations import ComputeSettings

FILE = Path(signatures.__file__).with_name("keywords.py")
HEAD = '''"""The keywords for editors and type checkers. `make keywords` writes this file."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import TypedDict

from fcapm_dask.locations import PathLike
from fcapm_dask.settings.models import Estimator, Frame, Pairs
from fcapm_dask.settings.operations import Client
'''
BASES = {
    "_ComputeKeywords": signatures.keywords_of(ComputeSettings),
    "CurveKeywords": signatures.KEYWORDS["CurveKeywords"],
}


def typed_dicts():
    """Each inherits the keywords that it shares with a base."""
    lines = [HEAD]
    for name, keywords in (BASES | signatures.KEYWORDS).items():
        bases = [base for base, its in BASES.items() if base != name and {*its} <= {*keywords}]
        lines.append(f"class {name}({', '.join(bases) or 'TypedDict'}, total=False):")
        for keyword in keywords:
            if not any(keyword in BASES[base] for base in bases):
                text = "\n    ".join(signatures.wrapped(keyword.help))
                lines += [f"    {keyword.name}: {keyword.annotation}", f'    """{text}"""']
    return "\n".join(lines)


def current_text():
    text = typed_dicts()
    for command in (["check", "--fix-only"], ["format"]):
        ruff = [sys.executable, "-m", "ruff", *command, "--no-cache", "--stdin-filename", FILE]
        text = subprocess.run(
            ruff, input=text, capture_output=True, encoding="utf-8", check=True
        ).stdout
    return text


if __name__ == "__main__":
    FILE.write_text(current_text(), encoding="utf-8")
