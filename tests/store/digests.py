"""A few numbers for each variable of the frozen store that is too large to list whole."""

import zlib

import numpy as np

import fcapm_dask


def digests(store):
    opened = {name: fcapm_dask.open_results(store, name) for name in ("default", "bands")}
    return {
        f"{group}/{name}{list(variable.dims)}": digest(variable.values)
        for group, dataset in (opened | {"cube": fcapm_dask.open_cube(store)}).items()
        for name, variable in dataset.variables.items()
    }


def digest(values):
    """The sums have a weight for each place, so that values which move are noticed too."""
    if values.dtype.kind not in "fiub":
        return [values.size, zlib.crc32(" ".join(map(str, values.ravel())).encode())]
    flat = values.ravel().astype(float)
    weights, known = 2 + np.sin(np.arange(flat.size)), np.isfinite(flat)
    return [flat.size, weights[known].sum(), weights[known] @ flat[known]]
