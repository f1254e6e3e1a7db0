"""`python -m fcapm_dask` is the command `fcapm`."""

from fcapm_dask.cli import process

if __name__ == "__main__":
    process()
