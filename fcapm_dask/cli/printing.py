"""Prints the outcomes of commands. Nothing in a symbol or a file's name acts as markup.

Imports are late, to keep --help quick.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from fcapm_dask.errors import DataError, listing, plural
from fcapm_dask.progress import log, one_line, table_lines

if TYPE_CHECKING:
    from fcapm_dask.engine.maintenance.verify import Verification
    from fcapm_dask.store.input_log import Loss


def say(text: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(one_line(text).encode(encoding, "backslashreplace").decode(encoding))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> None:
    for line in table_lines(header, rows, left):
        say(line)


def print_steps(steps: Iterable[tuple[str, Any]]) -> None:
    for step, outcome in steps:
        print_step(step, outcome)
        if step not in ("panel", "export", "report", "provenance"):
            say()


def print_step(step: str, outcome: Any) -> None:
    if step == "simulate":
        folder, market = outcome
        span = f"at a time for {plural(market.years, 'year')}" if market.years else ""
        say(
            f"These data are simulated, not real: {plural(market.stocks, 'stock')} "
            f"{span or f'on {market.days} days'}, seed {market.seed}, in {folder}."
        )
    elif step == "compact":
        say(
            f"The prices were stored in {plural(outcome.segments_before, 'segment')} and are now "
            f"in {outcome.segments_after}. Deleted {plural(outcome.leftovers_removed, 'item')} "
            "that only earlier states or interrupted runs had used."
        )
    elif step == "verify":
        _print_verification(outcome)
    elif step == "ingest":
        from fcapm_dask.cli.ingest import print_ingest

        print_ingest(outcome)
    elif step == "forecast":
        from fcapm_dask.cli.forecast import print_forecast

        print_forecast(outcome)
    elif step == "portfolio":
        from fcapm_dask.cli.forecast import print_hedge

        print_hedge(outcome)
    elif step == "fit":
        from fcapm_dask.reporting.summary import Summary

        for line in str(Summary(outcome.values())).split("\n"):
            say(line)
    elif step in ("panel", "export"):
        say(f"Wrote {outcome}")
    elif step == "provenance":  # scripts take the report's path from the last line of stdout
        log.info("The inputs, settings and versions of this run are in %s", outcome[0])
    else:
        say(f"Report: {outcome}")


@contextmanager
def printing_damage() -> Iterator[None]:
    """The error's one line names only the worst of what verifying found."""
    try:
        yield
    except DataError as error:
        if verification := getattr(error, "verification", None):
            _print_damage(verification)
        raise


def _print_verification(outcome: "Verification") -> None:
    _print_damage(outcome)
    for note in outcome.notes:
        say(note)
    if outcome.damage:
        say(f"Repaired. The new state, {outcome.state}, is sound.")
    else:
        say(f"Read {plural(outcome.files_read, 'file')}. State {outcome.state} is sound.")
    for loss in outcome.missing:
        _print_loss("Still missing", loss)
    if outcome.missing:
        say("Ingest those files again, with the same flags as before, to bring it all back.")


def _print_damage(outcome: "Verification") -> None:
    for loss in outcome.damage:
        _print_loss("Damaged", loss)


def _print_loss(verdict: str, loss: "Loss") -> None:
    say(f"{verdict}: {loss.describe(len(loss.stocks))}")
    if loss.inputs:
        say(f"  input files: {', '.join(loss.inputs)}")
    if files := [f"{path} is {problem}" for path, problem in loss.files.items()]:
        say(f"  in the store: {listing(files, 3)}")
