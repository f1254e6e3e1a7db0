"""What makes a folder a store, its numbered commits, and the groups that none accounts for.

Each commit holds a manifest, or how that differs from a base. The highest number counts.

A run begins a transaction, a folder under work/, before it writes groups, and names them after it.
The folder stays until they are committed. So a whole group with neither a commit nor a transaction
was committed once, and its commit is lost.
"""

import json
import os
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from fcapm_dask.errors import DataError, DataWarning, listing
from fcapm_dask.store import arrays
from fcapm_dask.store.backends import PARTIAL
from fcapm_dask.store.folder import (
    METADATA,
    REPAIR,
    Damaged,
    Document,
    Folder,
    Result,
    concurrently,
    damage,
    decode_document,
    encode_document,
    encode_group,
    unique_name,
)
from fcapm_dask.store.manifest import (
    BASES,
    COMMITS,
    CUBE,
    GROUP_FOLDERS,
    WORK,
    Manifest,
    changed,
    difference,
    read_base,
)
from fcapm_dask.store.variables import Variable

FORMAT = 3
FORMAT_KEY = "fcapm_dask_format"
# `xarray.open_zarr(store)` shows these attributes and none of the data.
ROOT_ATTRIBUTES = {
    FORMAT_KEY: FORMAT,
    "open_with": 'xarray.open_dataset(STORE, engine="fcapm")',
    "or_export": "fcapm export STORE cube --out cube.zarr",
    "both_need": "the package fcapm-dask",
}
# What macOS, Windows and a new disk put in a folder that their user takes for empty.
_IGNORED = (PARTIAL, "._", ".DS_Store", ".localized", "Thumbs.db", "desktop.ini", "lost+found")

# As an empty array, work/ is a valid zarr node that no zarr reader looks into.
_NOTHING = Variable(("nothing",), "", "holds the locks and the files of unfinished runs", "int8")
_WORK_METADATA = arrays.describe(_NOTHING, [0], [1], arrays.COMPACT)

TRANSACTION_FILE = "claim"
# A day, for a segment; the start of its transaction's name; and a count
_GROUP_NAME = re.compile(r"(?:\d{4}-\d\d-\d\d_)?([0-9a-f]{12})[0-9a-f]{4}")


def is_store(root: Folder) -> bool:
    """False where a store could be made. Anything else that is not our store is an error."""
    marker = root.read(METADATA)
    is_file = root.is_local and os.path.isfile(root.url)
    if marker is None and not is_file and all(name.startswith(_IGNORED) for name in root.names()):
        return False
    try:
        version = int(json.loads(marker or root.read(METADATA) or "")["attributes"][FORMAT_KEY])
    except (ValueError, KeyError, TypeError):
        if not is_file and _has_our_files(root):
            raise damage(root, METADATA, "missing" if marker is None else "damaged") from None
        raise DataError(
            f"{root}: this is not a store of fcapm-dask; name a store, or a new or empty folder"
        ) from None
    if version > FORMAT:
        raise DataError(
            f"{root}: the store has format {version} and this version of fcapm-dask reads "
            f"format 1 to {FORMAT}; upgrade fcapm-dask"
        )
    return True


def _has_our_files(root: Folder) -> bool:
    return any(read_all(root).values()) or bool(find_unlisted(root, Manifest()).unexplained)


def require_store(root: Folder) -> None:
    if not is_store(root):
        raise DataError(f"{root}: there is no store here; check the path, or run fcapm ingest")


def mark_as_store(root: Folder) -> None:
    root.create(METADATA, encode_group(ROOT_ATTRIBUTES))


def bring_up_to_date(root: Folder) -> None:
    """Before a commit to a store of format 2, so that older releases refuse it by name."""
    if root.read(METADATA) != encode_group(ROOT_ATTRIBUTES):
        write_skeleton(root)


def write_skeleton(root: Folder) -> None:
    """Before the first commit in this format, so that older releases refuse the store by name."""
    for group in (COMMITS, *GROUP_FOLDERS):
        (root / group).write(METADATA, encode_group({}))
    arrays.write_metadata(root / WORK, _WORK_METADATA)
    root.write(METADATA, encode_group(ROOT_ATTRIBUTES))  # last, since it vouches for the others


def damaged_skeleton(root: Folder, manifest: Manifest) -> dict[str, str]:
    """By path, whether a file of `write_skeleton`'s that this state needs is missing or damaged."""
    markers: list[Document] = [
        hints | {FORMAT_KEY: number}
        for number in range(1, FORMAT + 1)
        for hints in ({}, ROOT_ATTRIBUTES)
    ]
    is_sound: dict[str, Callable[[bytes], bool]] = {
        METADATA: lambda data: data in map(encode_group, markers),
        f"{WORK}/{METADATA}": lambda data: arrays.says_the_same(data, _WORK_METADATA),
    }
    for folder in sorted({COMMITS, *(path.partition("/")[0] for path in manifest.groups())}):
        is_sound[f"{folder}/{METADATA}"] = lambda data: data == encode_group({})
    paths = list(is_sound) if manifest.number else [METADATA]
    return {
        path: "missing" if data is None else "damaged"
        for path, data in zip(paths, concurrently(root.read, paths), strict=True)
        if data is None or not is_sound[path](data)
    }


def unmark_if_empty(root: Folder) -> bool:
    """Undo the marker and the skeleton, unless the folder holds anything else but locks."""
    folders = (COMMITS, *GROUP_FOLDERS)
    skeleton = {METADATA, *(f"{folder}/{METADATA}" for folder in (*folders, WORK))}
    with suppress(DataError):
        if all(path.startswith((*_IGNORED, f"{WORK}/lock")) for path in root.files() - skeleton):
            for name in (*folders, METADATA):
                root.remove(name)
            return True
    return False


def latest(root: Folder, known: Manifest | None = None) -> Manifest:
    """The current state. If that is still `known`, it is not read again."""
    while True:
        listed = _numbers(root)
        for number in reversed(listed):
            if known and known.number == number:
                return known
            if manifest := _read_commit(root, number):
                if number == listed[-1] or _numbers(root) == listed:
                    return with_format_1_history(root, manifest)
                break
        else:
            empty = known if known and not known.number else Manifest()
            lost = find_unlisted(root, empty).unexplained
            if _numbers(root) == listed and not any(_read_commit(root, n) for n in listed):
                if lost:
                    raise Damaged(
                        f"{root / COMMITS}: the commits are missing, though the store holds "
                        f"{listing(lost, 2)}",
                        REPAIR,
                    )
                return empty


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


def read_all(root: Folder) -> dict[int, Manifest | None]:
    """Every state that is still kept, oldest first; None where its commit is damaged."""
    base_in = cache(partial(read_base, root))

    def read(number: int) -> dict[int, Manifest | None]:
        try:
            return {number: state} if (state := _read_commit(root, number, base_in)) else {}
        except Damaged:
            return {number: None}

    return {n: state for entry in concurrently(read, _numbers(root)) for n, state in entry.items()}


def encode(manifest: Manifest, base: Document | None) -> bytes:
    """`base` is what the manifest's `bases` hold."""
    document: Document = {"manifest": vars(manifest)}
    if base:
        document = {"bases": manifest.bases, "difference": difference(base, vars(manifest))}
    return encode_document(document | {"writer": unique_name()})


def create(root: Folder, number: int, commit: bytes) -> bool:
    """Publish a commit, unless its number is taken."""
    created = (root / COMMITS).create(f"{_name(number)}/{METADATA}", commit)
    (root / COMMITS).flush()
    return created


def remove_before(root: Folder, first_kept: int) -> None:
    earlier = [_name(number) for number in _numbers(root) if number < first_kept]
    concurrently((root / COMMITS).remove, earlier)


def _numbers(root: Folder) -> list[int]:
    return sorted(int(name) for name in (root / COMMITS).names() if name.isdecimal())


def _read_commit(
    root: Folder, number: int, base_in: Callable[[tuple[str, ...]], Document | None] | None = None
) -> Manifest | None:
    """None if a writer was killed between making the folder and its file."""
    folder = root / COMMITS / _name(number)
    if (data := folder.read(METADATA)) is None:
        return None
    if (document := decode_document(data)) is None:
        raise Damaged(
            f"{folder / METADATA}: this commit is damaged",
            f"{REPAIR}, which keeps more of its change than fcapm restore",
        )
    if not (copies := tuple(document.get("bases", ()))):
        return Manifest.from_document(document["manifest"])
    if base := base_in(copies) if base_in else read_base(root, copies):
        return Manifest.from_document(changed(base, document["difference"]))
    if folder.read(METADATA) is None:  # a compaction has just taken both
        return None
    raise damage(root / BASES / copies[0], METADATA, "missing or damaged, and so is its copy")


def path_of(number: int) -> str:
    return f"{COMMITS}/{_name(number)}"


def transaction_of(path: str) -> str:
    """The same for the groups that one run wrote."""
    match = _GROUP_NAME.fullmatch(path.rpartition("/")[2])
    return match[1] if match else ""


def _name(number: int) -> str:
    return f"{number:010d}"


def with_format_1_history(root: Folder, manifest: Manifest) -> Manifest:
    """Format 1 kept four commits, and did not note in the last what only the others use."""
    if not manifest.in_format_1:
        return manifest
    states = [
        state for state in read_all(root).values() if state and state.number < manifest.number
    ]
    superseded = set(manifest.former).union(*(state.accounted_for() for state in states))
    return replace(manifest, former=sorted(superseded - manifest.groups()))


def begin_transaction(root: Folder, transaction: str, note: bytes) -> None:
    """Say that the groups named after `transaction` are not committed."""
    (root / WORK / transaction).write(TRANSACTION_FILE, note)
    for folder in (root / WORK, root):  # a lock or a scratch file may have made them, unflushed
        folder.flush()


def group_name(transaction: str, count: int) -> str:
    return f"{transaction[:12]}{count:04x}"


def open_transactions(root: Folder) -> list[str]:
    return [name for name in (root / WORK).names() if _GROUP_NAME.fullmatch(name)]


class _Unlisted(NamedTuple):
    uncommitted: list[str]  # of runs that are dead or still at work, or left by a failed delete
    unexplained: list[str]  # whose commit is lost


def find_unlisted(
    root: Folder, manifest: Manifest, folders: Sequence[str] = GROUP_FOLDERS
) -> _Unlisted:
    """What is not named as we name our groups is the user's, and is never counted."""
    known = manifest.accounted_for()
    unlisted = {
        f"{folder}/{name}": match[1]
        for folder in folders
        for name in (root / folder).names()
        if (match := _GROUP_NAME.fullmatch(name)) and f"{folder}/{name}" not in known
    }
    in_progress = {name[:12] for name in open_transactions(root)} if unlisted else set()
    orphans = [path for path, transaction in unlisted.items() if transaction not in in_progress]
    # A group's description is written last, so one without it was never committed.
    whole = concurrently(lambda path: (root / path).read(METADATA) is not None, orphans)
    unexplained = [path for path, is_whole in zip(orphans, whole, strict=True) if is_whole]
    if unexplained:
        # An earlier release did not notice a failed delete, but kept the commit that ordered it.
        earlier = [state for n, state in read_all(root).items() if state and n < manifest.number]
        given_up = {path for state in earlier for path in state.former}
        unexplained = [path for path in unexplained if path not in given_up]
    return _Unlisted([path for path in unlisted if path not in unexplained], unexplained)


def lost_commits(root: Folder, manifest: Manifest, unexplained: list[str]) -> Damaged:
    return Damaged(
        f"{root}: no commit lists {listing(unexplained, 3)}, so commits after {manifest.number} "
        "may be missing",
        REPAIR,
    )


def warn_of_lost_commits(root: Folder, manifest: Manifest) -> None:
    unexplained = find_unlisted(root, manifest, [CUBE]).unexplained
    if unexplained and latest(root, manifest).number == manifest.number:
        warnings.warn(str(lost_commits(root, manifest, unexplained)), DataWarning, stacklevel=2)
