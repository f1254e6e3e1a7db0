"""What the command line and the package's top level call."""

from fcapm_dask.api.studies import DEMO_FOLDER, demo, demo_study, read_study, run, steps
from fcapm_dask.api.verbs import (
    compact,
    export,
    fit,
    fit_sets,
    history,
    ingest,
    remove,
    report,
    restore,
)

__all__ = [
    "DEMO_FOLDER",
    "compact",
    "demo",
    "demo_study",
    "export",
    "fit",
    "fit_sets",
    "history",
    "ingest",
    "read_study",
    "remove",
    "report",
    "restore",
    "run",
    "steps",
]
