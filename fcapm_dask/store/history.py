"""A store's numbered states, and going back to one of them."""

from dataclasses import dataclass, replace

from fcapm_dask.errors import DataError, SettingError
from fcapm_dask.locations import PathLike
from fcapm_dask.store import commits
from fcapm_dask.store.commits import find_unlisted, require_store
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import REPAIR, FileError, Folder
from fcapm_dask.store.locks import WHOLE_STORE, holding
from fcapm_dask.store.manifest import RESULTS, Manifest
from fcapm_dask.store.tables import Tables, rows_parts
from fcapm_dask.store.writer import Writer

_CUBE_FIELDS = ("grid", "segments", "indexes", "logs", "day_sums", "ingests", "tables")


@dataclass(frozen=True)
class State:
    state: int  # its number
    time: str | None  # in UTC; None where the commit does not say
    change: str

    @staticmethod
    def of(manifest: Manifest) -> "State":
        return State(manifest.number, manifest.time, manifest.change)


def history(store: PathLike) -> list[State]:
    """The states since the last compaction, oldest first."""
    root = Folder.at(store)
    states, listed, before = _states(root), [], None
    for number, manifest in states.items():
        if manifest is None:
            listed.append(State(number, None, "DAMAGED: this commit cannot be read"))
        elif manifest.in_format_1:
            listed.append(State(number, None, _change_in_format_1(before, manifest)))
        else:
            listed.append(State.of(manifest))
        before = manifest
    if before is not None:
        commits.warn_of_lost_commits(root, commits.latest(root))
    return listed


def restore(store: PathLike, to: int | None) -> State:
    """Commit the cube and the results of an earlier state. Fits of newer names stay."""
    root = Folder.at(store)
    require_store(root)
    with holding(root, WHOLE_STORE):
        states = _states(root)
        good = {number: state for number, state in states.items() if state}
        if not good:
            raise DataError(f"{root}: no commit can be read; {REPAIR}")
        newest, last_good = max(states), good[max(good)]
        if to is None:
            to = last_good.number if newest not in good else _before_last_change(root, good)
        if to not in good:
            why = "is damaged" if to in states else "is not kept"
            raise SettingError(
                f"--to {to}: that state of {root} {why}; fcapm history lists the states, "
                f"{min(good)} to {max(good)}"
            )
        target = good[to]
        _require_whole(root, target)
        # Format 1 deleted results that older commits still name.
        present = set((root / RESULTS).names())
        results = {
            name: fit
            for name, fit in target.results.items()
            if all(part["group"] in present for part in fit["sets"].values())
        }
        now = replace(last_good, number=newest)
        # What only lost or damaged commits list is given up with them.
        given_up = find_unlisted(root, now).unexplained
        writer = Writer(root, now)
        writer.commit(
            f"restore of state {to}",
            **{field: getattr(target, field) for field in _CUBE_FIELDS},
            results=now.results | results,
            forecasts=now.forecasts | target.forecasts,
            former=[*now.former, *given_up],
        )
        writer.close()
        return State.of(writer.manifest)


def _states(root: Folder) -> dict[int, Manifest | None]:
    require_store(root)
    if not (states := commits.read_all(root)):
        Cube(root, commits.latest(root)).require_prices()
    return states


def _before_last_change(root: Folder, states: dict[int, Manifest]) -> int:
    contents = {n: (state.cube_state(opens=True), rows_parts(state)) for n, state in states.items()}
    if earlier := [number for number in states if contents[number] != contents[max(states)]]:
        return max(earlier)
    raise DataError(
        f"{root}: no earlier state has other prices, and none is kept from before a compaction; "
        "take prices out with fcapm remove, or name a state of fcapm history with --to"
    )


def _require_whole(root: Folder, state: Manifest) -> None:
    try:
        cube = Cube(root, state)
        cube.require_whole()
        cube.ingests()
        Tables.read(root, state.tables)
    except FileError as error:
        raise DataError(
            f"state {state.number} cannot be restored ({error.problem}); choose another with --to"
        ) from None


def _change_in_format_1(before: Manifest | None, after: Manifest) -> str:
    if before is None:
        what = "the oldest state that is kept"
    elif after.ingests != before.ingests:
        what = f"ingest: prices from {after.ingests[-1]['first']} to {after.ingests[-1]['last']}"
    elif fits := [name for name, fit in after.results.items() if before.results.get(name) != fit]:
        what = f"fit {fits[0]!r}"
    else:
        what = "no change of prices or results"
    return f"{what} (written in format 1)"
