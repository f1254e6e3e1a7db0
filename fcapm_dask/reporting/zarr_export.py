"""The cube or a fit's results as one zarr group that xarray opens without this package."""

import hashlib
import json
import os
import shutil
import uuid
import warnings
from contextlib import suppress
from pathlib import Path

import xarray as xr
import zarr

from fcapm_dask.errors import DataError, DataWarning, SettingError
from fcapm_dask.locations import PathLike, absolute
from fcapm_dask.reporting.files import local_path
from fcapm_dask.results.datasets import StoreOrResults, open_results
from fcapm_dask.results.fit_results import STALE
from fcapm_dask.results.opening import store_behind
from fcapm_dask.store.datasets import open_cube
from fcapm_dask.store.folder import METADATA

GROUPS = {"cube": "prices", "results": "metrics"}  # each with its nearest long table
MARK = "fcapm_dask_export"  # an attribute: the digest of the names and sizes of the files
THREADS = 4  # each holds a chunk
_UNASKED = (".DS_Store", "._", "Thumbs.db", "desktop.ini")


def export_group(store: StoreOrResults, what: str, out: PathLike, name: str) -> Path:
    """It is written beside its place, which it takes only once it is whole."""
    path = local_path(out)
    if path.suffix.lower() != ".zarr":
        raise SettingError(
            f"--out {path}: the name must end in .zarr; for a table, export {GROUPS[what]}"
        )
    target = path.resolve()
    if not isinstance(store, xr.Dataset) and Path(absolute(store)).resolve() in target.parents:
        raise SettingError(f"--out {path} lies inside the store; choose another place")
    data = _opened(store, what, name)
    unfinished, earlier = (
        target.with_name(f".fcapm-{uuid.uuid4().hex}.{end}") for end in ("part", "old")
    )
    try:
        _require_free(target)
        if data.attrs.get("stale"):
            warnings.warn(STALE, DataWarning, stacklevel=4)
        _write(data, unfinished)
        _require_free(target)
        with suppress(FileNotFoundError):
            target.rename(earlier)
        unfinished.rename(target)
    except OSError as error:
        raise DataError(
            f"{path}: cannot be written ({error.strerror or error}); make room, or choose "
            "another --out"
        ) from None
    finally:
        shutil.rmtree(unfinished, ignore_errors=True)
        if os.path.exists(earlier) and not os.path.exists(target):
            earlier.rename(target)
        shutil.rmtree(earlier, ignore_errors=True)
    return path


def _opened(store: StoreOrResults, what: str, name: str) -> xr.Dataset:
    if not isinstance(store, xr.Dataset):
        return open_cube(store) if what == "cube" else open_results(store, name)
    if what == "cube" and "price" not in store:
        return open_cube(store_behind(store))
    # A selection leaves chunks of uneven sizes, which zarr cannot write.
    even = {
        label: variable.chunk({dim: max(*sizes, 1) for dim, sizes in variable.chunksizes.items()})
        for label, variable in store.variables.items()
        if variable.chunks
    }
    return store.assign(even).drop_encoding()


def _write(data: xr.Dataset, folder: Path) -> None:
    delayed = data.to_zarr(folder, mode="w-", zarr_format=3, consolidated=False, compute=False)
    # Here, since the workers of a cluster that is open may not see this disk.
    delayed.compute(scheduler="threads", num_workers=min(THREADS, os.cpu_count() or 1))
    zarr.open_group(folder, mode="r+").attrs[MARK] = _digest(folder)
    # xarray warns its reader of a group without consolidated metadata, and zarr its writer of one
    # with them.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(folder)


def _require_free(target: Path) -> None:
    """An export that the user has added to, or saved again with changes, is theirs."""
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    with suppress(OSError, ValueError, KeyError, TypeError):
        if json.loads((target / METADATA).read_bytes())["attributes"][MARK] == _digest(target):
            return
    raise SettingError(
        f"--out {target} exists, and is no earlier export or has changed since; choose another name"
    )


def _digest(folder: Path) -> str:
    files = sorted(
        (path.relative_to(folder).as_posix(), path.stat().st_size)
        for path in folder.rglob("*")
        if path.is_file() and path != folder / METADATA and not path.name.startswith(_UNASKED)
    )
    return hashlib.sha256(json.dumps(files).encode()).hexdigest()[:16]
