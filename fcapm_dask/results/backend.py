"""`xarray.open_dataset(store, engine="fcapm")`.

xarray imports this whenever it opens anything, so the rest of the package is imported on use.
"""

import os
from collections.abc import Iterable
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint

from fcapm_dask.errors import DataError, SettingError
from fcapm_dask.locations import is_url


class FcapmBackend(BackendEntrypoint):
    description = "Open the cube of a store of fcapm-dask, or with group=NAME a fit's results"

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        group: str | None = None,
    ) -> xr.Dataset:
        if not isinstance(filename_or_obj, str | os.PathLike):
            raise SettingError(f"a {type(filename_or_obj).__name__} is no store; give its path")
        if name := (group or "").removeprefix("/"):
            from fcapm_dask.results.datasets import results_dataset
            from fcapm_dask.results.opening import read_fits

            dataset = results_dataset(read_fits(filename_or_obj, name), name)
        else:
            from fcapm_dask.store.datasets import cube_dataset

            dataset = cube_dataset(filename_or_obj)
        dropped = [drop_variables] if isinstance(drop_variables, str) else drop_variables or ()
        return dataset.drop_vars(list(dropped), errors="ignore")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Local stores only: a guess must send no request."""
        if not isinstance(filename_or_obj, str | os.PathLike) or is_url(filename_or_obj):
            return False
        if not os.path.isfile(os.path.join(filename_or_obj, "zarr.json")):
            return False
        from fcapm_dask.store.commits import is_store
        from fcapm_dask.store.folder import Folder

        try:
            return is_store(Folder.at(filename_or_obj))
        except DataError:
            return False
