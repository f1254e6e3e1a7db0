"""Whether some files still hold the same bytes."""

from collections.abc import Iterable

import xxhash

from fcapm_dask.errors import DataError
from fcapm_dask.files.faults import blaming
from fcapm_dask.files.packing import open_raw
from fcapm_dask.locations import PathLike, absolute
from fcapm_dask.settings.models import FirmFrame


def fingerprint(paths: Iterable[PathLike]) -> str | None:
    """None if one of them cannot be opened. A frame cannot change once a fit has kept it."""
    digest = xxhash.xxh3_128()
    try:
        for path in (path for path in paths if not isinstance(path, FirmFrame)):
            with blaming(""), open_raw(absolute(path)) as stream:
                while data := stream.read(1 << 20):
                    digest.update(data)
    except DataError:
        return None
    return digest.hexdigest()
