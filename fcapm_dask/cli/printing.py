"""Prints the outcomes of commands. Nothing in a symbol or a file's name acts as markup.

Imports are late, to keep --help quick.
"""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

from fcapm_dask.errors import plural
from fcapm_dask.reporting.text import one_line, table_lines


def say(text: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(one_line(text).encode(encoding, "backslashreplace").decode(encoding))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> None:
    for line in table_lines(header, rows, left):
        say(line)


def print_steps(steps: Iterable[tuple[str, Any]]) -> None:
    for step, outcome in steps:
        print_step(step, outcome)
        if step != "report":
            say()


def print_step(step: str, outcome: Any) -> None:
    if step == "simulate":
        folder, market = outcome
        say(
            f"These data are simulated, not real: {plural(market.stocks, 'stock')} on "
            f"{market.days} days, seed {market.seed}, in {folder}."
        )
    elif step == "compact":
        say(
            f"The prices were stored in {plural(outcome.segments_before, 'segment')} and are now "
            f"in {outcome.segments_after}. Deleted {plural(outcome.leftovers_removed, 'item')} "
            "that only earlier states or interrupted runs had used."
        )
    elif step == "ingest":
        from fcapm_dask.cli.ingest import print_ingest

        print_ingest(outcome)
    elif step == "fit":
        from fcapm_dask.reporting.summary import Summary

        for line in str(Summary(outcome.values())).split("\n"):
            say(line)
    else:
        say(f"Report: {outcome}")
