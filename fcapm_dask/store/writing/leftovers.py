"""Groups that no commit accounts for, and whether anything shows that they are not needed.

A run stakes a claim, a folder under work/, before it writes groups, and names them after it. The
claim stays until they are committed. So a whole group with neither a commit nor a claim was
committed once, and its commit is lost.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from fcapm_dask.store.backend.folder import Folder, concurrently
from fcapm_dask.store.backend.groups import METADATA
from fcapm_dask.store.states.manifest import GROUP_FOLDERS, WORK, Manifest

CLAIM = "claim"
_OUR_NAME = re.compile(r"(?:\d{4}-\d\d-\d\d_)?([0-9a-f]{12})[0-9a-f]{4}")  # its claim's start


class Unlisted(NamedTuple):
    uncommitted: list[str]  # of runs that are dead, or still at work
    unexplained: list[str]


def stake_claim(root: Folder, claim: str, note: bytes) -> None:
    """Say that the groups named after `claim` are not committed."""
    (root / WORK / claim).write(CLAIM, note)
    for folder in (root / WORK, root):  # a lock or a scratch file may have made them, unflushed
        folder.flush()


def group_name(claim: str, count: int) -> str:
    return f"{claim[:12]}{count:04x}"


def claims(root: Folder) -> list[str]:
    return [name for name in (root / WORK).names() if _OUR_NAME.fullmatch(name)]


def find_unlisted(
    root: Folder, manifest: Manifest, folders: Sequence[str] = GROUP_FOLDERS
) -> Unlisted:
    """What is not named as we name our groups is the user's, and is never counted."""
    known = manifest.accounted_for()
    found = {
        f"{folder}/{name}": ours[1]
        for folder in folders
        for name in (root / folder).names()
        if (ours := _OUR_NAME.fullmatch(name)) and f"{folder}/{name}" not in known
    }
    claimed = {claim[:12] for claim in claims(root)} if found else set()
    unclaimed = [path for path, claim in found.items() if claim not in claimed]
    # A group's description is written last, so one without it was never committed.
    whole = concurrently(lambda path: (root / path).read(METADATA) is not None, unclaimed)
    unexplained = [path for path, is_whole in zip(unclaimed, whole, strict=True) if is_whole]
    return Unlisted([path for path in found if path not in unexplained], unexplained)
