"""Puts a simulated market in a folder, and keeps it apart from real data."""

import shutil
from pathlib import Path, PurePosixPath

from fcapm_dask.errors import DataError
from fcapm_dask.locations import PathLike, is_url, redact
from fcapm_dask.simulation import files
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Folder
from fcapm_dask.store.manifest import is_store, latest
from fcapm_dask.study.simulation import SimulationSettings


def simulate(folder: PathLike, settings: SimulationSettings, store: PathLike) -> None:
    """Write the files unless they are there. A store of an earlier simulation starts afresh."""
    if is_url(folder):
        raise DataError(f"{redact(folder)}: a simulation is written to disk; name a local folder")
    path, root = Path(folder).expanduser(), Folder.at(store)
    names = [r["name"] for r in Cube(root, latest(root)).inputs()] if is_store(root) else []
    if files.holds(path, settings) and (not names or any(map(is_simulated, names))):
        return
    if not all(map(is_simulated, names)) or (names and not root.is_local):
        raise DataError(f"{root}: it holds other data than this simulation's; name a new folder")
    files.require_free(path)
    if names:
        shutil.rmtree(root.url)
    files.write_market(path, settings)


def is_simulated(input_name: str) -> bool:
    return PurePosixPath(input_name.replace("\\", "/")).name.startswith(files.FILE_PREFIX)
