"""Printing to a terminal or a pipe. Nothing in a symbol or a file's name acts as markup."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

from fcapm_dask.reporting.text import one_line, table_lines


def say(text: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(one_line(text).encode(encoding, "backslashreplace").decode(encoding))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> None:
    for line in table_lines(header, rows, left):
        say(line)
