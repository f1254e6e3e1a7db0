"""Prints a store's history, and what a correction left."""

from fcapm_dask.analysis.quality.inventory import fits_by_freshness
from fcapm_dask.cli.text import print_table, say
from fcapm_dask.errors import listing
from fcapm_dask.locations import PathLike
from fcapm_dask.store.history import State


def print_history(states: list[State]) -> None:
    rows = ([s.state, (s.time or "-")[:19].replace("T", " "), s.change] for s in states)
    print_table(["state", "time (UTC)", "change"], rows, left=3)
    say("fcapm restore STORE --to N goes back to one of these, until the next fcapm compact.")


def print_correction(new: State, store: PathLike) -> None:
    say(f"State {new.state}: {new.change}.")
    for verdict, names in fits_by_freshness(store).items():
        if names:
            say(f"Results that are {verdict}: {listing(names)}.")
