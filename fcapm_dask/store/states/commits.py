"""The numbered commits. Each holds a manifest, and the one with the highest number counts."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from fcapm_dask.errors import DataError, DataWarning, listing
from fcapm_dask.store.backend.folder import Folder, concurrently, unique_name
from fcapm_dask.store.backend.groups import METADATA, decode_document, encode_document
from fcapm_dask.store.states.manifest import COMMITS, CUBE, Manifest
from fcapm_dask.store.states.marker import require_store
from fcapm_dask.store.writing.leftovers import find_unlisted

Result = TypeVar("Result")


class DamagedCommit(DataError):
    pass


def numbers(root: Folder) -> list[int]:
    return sorted(int(name) for name in (root / COMMITS).names() if name.isdecimal())


def read_commit(root: Folder, number: int) -> Manifest | None:
    """None if a writer was killed between making the folder and its file."""
    folder = root / COMMITS / _name(number)
    if (data := folder.read(METADATA)) is None:
        return None
    if (document := decode_document(data)) is None:
        raise DamagedCommit(
            f"{folder / METADATA}: this commit is damaged; put back a copy of it, or run "
            "fcapm restore to go back to the last good state"
        )
    return Manifest.from_document(document["manifest"])


def read_all(root: Folder) -> dict[int, Manifest | None]:
    """Every state that is still kept, oldest first; None where its commit is damaged."""

    def read(number: int) -> dict[int, Manifest | None]:
        try:
            return {number: found} if (found := read_commit(root, number)) else {}
        except DamagedCommit:
            return {number: None}

    return {n: state for found in concurrently(read, numbers(root)) for n, state in found.items()}


def latest(root: Folder, known: Manifest | None = None) -> Manifest:
    """The current state. If that is still `known`, it is not read again."""
    while True:
        listed = numbers(root)
        for number in reversed(listed):
            if known and known.number == number:
                return known
            if found := read_commit(root, number):
                if number == listed[-1] or numbers(root) == listed:
                    return _with_format_1_history(root, found)
                break
        else:
            lost = find_unlisted(root, Manifest()).unexplained
            if numbers(root) == listed and not any(read_commit(root, n) for n in listed):
                if lost:
                    raise DataError(
                        f"{root / COMMITS}: the commits are missing, though the store holds "
                        f"{listing(lost, 2)}; copy that folder again, or ingest into a new store"
                    )
                return Manifest()


def read_latest(root: Folder, read: Callable[[Manifest], Result]) -> Result:
    """Read from the last commit, and start again if a compaction clears it away meanwhile."""
    require_store(root)
    manifest = latest(root)
    warn_of_lost_commits(root, manifest)
    while True:
        try:
            return read(manifest)
        except DataError:
            tried, manifest = manifest, latest(root, manifest)
            if manifest.number == tried.number:
                raise


def lost_commits(root: Folder, manifest: Manifest, unexplained: list[str]) -> str:
    return (
        f"{root}: no commit lists {listing(unexplained, 3)}, so commits after {manifest.number} "
        f"may be missing; copy them again, or give those data up with fcapm restore --to "
        f"{manifest.number}"
    )


def warn_of_lost_commits(root: Folder, manifest: Manifest) -> None:
    unexplained = find_unlisted(root, manifest, [CUBE]).unexplained
    if unexplained and latest(root, manifest).number == manifest.number:
        warnings.warn(lost_commits(root, manifest, unexplained), DataWarning, stacklevel=2)


def create(root: Folder, manifest: Manifest) -> bool:
    """Publish a commit, unless its number is taken."""
    document = encode_document({"manifest": vars(manifest), "writer": unique_name()})
    created = (root / COMMITS).create(f"{_name(manifest.number)}/{METADATA}", document)
    (root / COMMITS).flush()
    return created


def remove_before(root: Folder, first_kept: int) -> None:
    earlier = [_name(number) for number in numbers(root) if number < first_kept]
    concurrently((root / COMMITS).remove, earlier)


def _name(number: int) -> str:
    return f"{number:010d}"


def _with_format_1_history(root: Folder, manifest: Manifest) -> Manifest:
    """Format 1 kept four commits, and did not note in the last what only the others use."""
    if not manifest.in_format_1:
        return manifest
    states = [
        state for state in read_all(root).values() if state and state.number < manifest.number
    ]
    former = set(manifest.former).union(*(state.accounted_for() for state in states))
    return replace(manifest, former=sorted(former - manifest.groups()))
