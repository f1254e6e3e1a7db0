"""Two functions of `dialect.py`, as the side tables import them."""

from fcapm_dask.files.dialect import keys_of, read_package_table

__all__ = ["keys_of", "read_package_table"]
