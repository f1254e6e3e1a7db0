"""`python -m fcapm_dask` is the command `fcapm`."""

import sys

from fcapm_dask.cli import main

if __name__ == "__main__":
    sys.exit(main())
