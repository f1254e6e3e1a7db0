"""What makes a folder a store, and of which format."""

import json
import os
from contextlib import suppress

from fcapm_dask.errors import DataError
from fcapm_dask.store.backend import arrays
from fcapm_dask.store.backend.disk import PARTIAL
from fcapm_dask.store.backend.folder import Folder
from fcapm_dask.store.backend.groups import METADATA, encode_group
from fcapm_dask.store.states.manifest import COMMITS, GROUP_FOLDERS, WORK
from fcapm_dask.store.variables import Variable

FORMAT = 2
FORMAT_KEY = "fcapm_dask_format"
# `xarray.open_zarr(store)` shows these attributes and none of the data.
ROOT_ATTRIBUTES = {
    FORMAT_KEY: FORMAT,
    "open_with": 'xarray.open_dataset(STORE, engine="fcapm")',
    "or_export": "fcapm export STORE cube --out cube.zarr",
    "both_need": "the package fcapm-dask",
}
# What macOS, Windows and a new disk put in a folder that their user takes for empty.
_UNASKED = (PARTIAL, "._", ".DS_Store", ".localized", "Thumbs.db", "desktop.ini", "lost+found")


def is_store(root: Folder) -> bool:
    """False where a store could be made. Anything else that is not our store is an error."""
    marker = root.read(METADATA)
    is_file = root.is_local and os.path.isfile(root.url)
    if marker is None and not is_file and all(name.startswith(_UNASKED) for name in root.names()):
        return False
    try:
        version = int(json.loads(marker or root.read(METADATA) or "")["attributes"][FORMAT_KEY])
    except (ValueError, KeyError, TypeError):
        raise DataError(
            f"{root}: this is not a store of fcapm-dask, or its {METADATA} is damaged; "
            "name a store, or a new or empty folder"
        ) from None
    if version > FORMAT:
        raise DataError(
            f"{root}: the store has format {version} and this version of fcapm-dask reads "
            f"format 1 to {FORMAT}; upgrade fcapm-dask"
        )
    return True


def require_store(root: Folder) -> None:
    if not is_store(root):
        raise DataError(f"{root}: there is no store here; check the path, or run fcapm ingest")


def mark_as_store(root: Folder) -> None:
    root.create(METADATA, encode_group(ROOT_ATTRIBUTES))


def bring_up_to_date(root: Folder) -> None:
    """For a store of this format that does not yet say how to open it."""
    if root.read(METADATA) != (marker := encode_group(ROOT_ATTRIBUTES)):
        root.write(METADATA, marker)


def write_skeleton(root: Folder) -> None:
    """Before the first commit in this format, so that older releases refuse the store by name."""
    root.write(METADATA, encode_group(ROOT_ATTRIBUTES))
    for group in (COMMITS, *GROUP_FOLDERS):
        (root / group).write(METADATA, encode_group({}))
    # As an empty array, work/ is a valid zarr node that no zarr reader looks into.
    empty = Variable(("nothing",), "", "holds the locks and the files of unfinished runs", "int8")
    arrays.write_metadata(root / WORK, arrays.describe(WORK, empty, [0], [1], arrays.COMPACT))


def unmark_if_bare(root: Folder) -> bool:
    """Undo the marker and the skeleton, unless the folder holds anything else but locks."""
    folders = (COMMITS, *GROUP_FOLDERS)
    skeleton = {METADATA, *(f"{folder}/{METADATA}" for folder in (*folders, WORK))}
    with suppress(DataError):
        if all(path.startswith((*_UNASKED, f"{WORK}/lock")) for path in root.files() - skeleton):
            for name in (*folders, METADATA):
                root.remove(name)
            return True
    return False
