"""Attributes that stay dicts and lists for the user, and that netCDF takes as JSON text.

xarray writes only attributes that are text, numbers or sequences, and each of its engines turns
the last two into arrays. NumPy's protocols let a value say what array it makes.
"""

import json
import numbers
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr


class _Text:
    """What SciPy writes as text: it wants the type of a character, and the array of a string."""

    dtype, ndim = np.dtype("S1"), 1

    def __init__(self, value: Any) -> None:
        self._json = json.dumps(value).encode()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._json)


class _Characters:
    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Only the engine for netCDF 3 asks for one dimension."""
        if function is np.atleast_1d:
            return _Text(self)
        return np.empty(0).__array_function__(function, (np.ndarray,), args, kwargs)


class AttributeList(_Characters, list[Any]):
    """The other engines write a list of texts as it is."""


class AttributeDict(_Characters, dict[str, Any]):
    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if dtype is None or np.dtype(dtype).kind != "O":
            return np.asarray(_Text(self), dtype)
        held = np.empty((), object)
        held[()] = dict(self)
        return held


numbers.Number.register(AttributeDict)  # the only kind that xarray accepts and a dict can also be


class Dataset(xr.Dataset):
    """For netCDF4 and h5netcdf, which refuse a bool. Programs may test ours with `is`."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        flags = {name: int(own) for name, own in self.attrs.items() if isinstance(own, bool)}
        return xr.Dataset.to_netcdf(self.assign_attrs(flags), *args, **kwargs)


def with_writable_bools(data: xr.Dataset) -> xr.Dataset:
    """SciPy's engine writes a bool, so where it is the only one, xarray's own class will do."""
    if not any(map(find_spec, ("netCDF4", "h5netcdf"))):
        return data
    own = Dataset(data.data_vars.variables, data.coords, data.attrs)
    own.encoding = data.encoding
    return own


def writable(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Equal attributes, which `to_netcdf` and `to_zarr` can write."""
    return {name: _writable(value) for name, value in attrs.items()}


def as_written(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """A fit's attributes as they were before a netCDF file held them."""
    found = {name: _decoded(value) for name, value in attrs.items()}
    if "notes" in found:  # a list of one comes back as its item, and an empty one as an array
        found["notes"] = [found["notes"]] if isinstance(found["notes"], str) else [*found["notes"]]
    return found


def _writable(value: Any) -> Any:
    if isinstance(value, dict):
        return AttributeDict(value)
    return AttributeList(value) if isinstance(value, list) else value


def _decoded(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(("{", "[")):
        with suppress(ValueError):
            return json.loads(value)
    return value
