"""Puts a simulated market in a folder, and keeps it apart from real data."""

import shutil
from pathlib import Path

from fcapm_dask.errors import DataError
from fcapm_dask.locations import PathLike, is_url, redact
from fcapm_dask.settings.operations import SimulationSettings
from fcapm_dask.simulation import vendor_files
from fcapm_dask.store.commits import is_store, latest
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Folder


def simulate(folder: PathLike, settings: SimulationSettings, store: PathLike) -> None:
    """Write the files unless they are there. A store of an earlier simulation starts afresh."""
    if is_url(folder):
        raise DataError(f"{redact(folder)}: a simulation is written to disk; name a local folder")
    path, root = Path(folder).expanduser(), Folder.at(store)
    cube = Cube(root, latest(root)) if is_store(root) else None
    filled = cube is not None and bool(cube.stocks)
    simulated = (
        [vendor_files.is_simulated(record["name"]) for record in cube.inputs()] if cube else []
    )
    if vendor_files.holds(path, settings) and (any(simulated) or not filled):
        return
    vendor_files.require_free(path)
    if filled:
        if not (simulated and all(simulated) and root.is_local):
            raise DataError(
                f"{root}: it holds other data than this simulation's; name a new folder"
            )
        shutil.rmtree(root.url)
    vendor_files.write_market(path, settings)
