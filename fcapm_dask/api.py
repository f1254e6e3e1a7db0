"""The verbs. Each checks its settings and joins the packages below; the command line calls these.

Imports sit inside the functions so that a step pays only for the libraries that it uses.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fcapm_dask.errors import DataWarning
from fcapm_dask.locations import PathLike
from fcapm_dask.progress import log
from fcapm_dask.study.compute import ComputeSettings
from fcapm_dask.study.fields import from_keywords
from fcapm_dask.study.file import Study, build_study, parse_study
from fcapm_dask.study.fit import FitSettings
from fcapm_dask.study.ingest import IngestSettings
from fcapm_dask.study.report import ExportSettings, ReportSettings
from fcapm_dask.study.simulation import (
    SIMULATED_FIRMS,
    SIMULATED_MARKET,
    SIMULATED_TICKS,
    SimulationSettings,
)
from fcapm_dask.study.upkeep import CompactSettings, RemoveSettings, RestoreSettings

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from fcapm_dask.curves.universe import Spells
    from fcapm_dask.engine.ingest.run import IngestSummary
    from fcapm_dask.engine.upkeep.compact import CompactSummary
    from fcapm_dask.store.history import State
    from fcapm_dask.store.results import ResultSet

DEMO_FOLDER = "demo"


def ingest(inputs: Any, store: PathLike | None = None, **settings: Any) -> IngestSummary:
    """Add files, folders, globs, URLs, or pandas or polars frames to a store's cube.

    The keywords are the flags of `fcapm ingest`. Returns what was detected, kept and dropped.
    With `check=True` nothing is written, and no store need be named.
    """
    checked = from_keywords(settings, IngestSettings, ComputeSettings)
    from fcapm_dask.engine.ingest import run as engine

    return engine.ingest(inputs, store, *checked)


def fit(store: PathLike, market: str | None = None, **settings: Any) -> xr.Dataset:
    """Fit the models for every stock of the store, and return `open_results` of the outcome.

    The keywords are the flags of `fcapm fit`.
    """
    checked, compute = from_keywords(settings | {"market": market}, FitSettings, ComputeSettings)
    fit_sets(store, checked, compute)
    from fcapm_dask.analysis.results.periods import open_results

    return open_results(store, checked.name)


def fit_sets(store: PathLike, settings: FitSettings, compute: ComputeSettings) -> list[ResultSet]:
    """`fit` without xarray, which takes longer to import than a small fit takes to run."""
    from fcapm_dask.analysis.quality.advice import advice
    from fcapm_dask.analysis.quality.stock_quality import shift_warnings
    from fcapm_dask.engine.fit import run as engine
    from fcapm_dask.engine.fit.plan import SideTables
    from fcapm_dask.store.results import open_sets

    def read_sectors(paths: Sequence[str], stocks: Sequence[str]) -> dict[str, str]:
        from fcapm_dask.analysis.firms import joined

        return joined.read_sectors(paths, stocks)

    def read_members(paths: Sequence[str], stocks: Sequence[str]) -> tuple[Spells, list[str]]:
        from fcapm_dask.analysis.firms import members

        return members.read_members(paths, stocks)

    engine.fit(store, settings, compute, SideTables(read_sectors, read_members))
    sets = list(open_sets(store, settings.name).values())
    said = [note for results in sets for note in results.record["notes"]]
    said += [note for own in sets for note in shift_warnings(own.labels["stock"], own["bar_shift"])]
    for results in sets:
        period = f"{results.settings['name']}: " if settings.by else ""
        for text, serious in advice(results, results.record):
            (said.append if serious else log.info)(period + text)
    for note in dict.fromkeys(said):
        warnings.warn(note, DataWarning, stacklevel=3)
    return sets


def report(store: PathLike, out: PathLike, **settings: Any) -> Path:
    """Write index.html, tables/ and figures/ into a folder, and return the page's path.

    The keywords are `name`, `firms` and `weights`.
    """
    (checked,) = from_keywords(settings, ReportSettings)
    from fcapm_dask.analysis.report_contents import ReportContents
    from fcapm_dask.reporting.report import write_report

    return write_report(ReportContents.open(store, **vars(checked)), out)


def export(store: PathLike, what: str, out: PathLike, **settings: Any) -> Path:
    """Write metrics, prices, beta and more as a long table: .csv, .parquet or .xlsx.

    The keywords are `name` and `weights`.
    """
    (checked,) = from_keywords(settings, ExportSettings)
    from fcapm_dask.reporting import export as exporting

    return exporting.export(store, what, out, **vars(checked))


def history(store: PathLike) -> pd.DataFrame:
    """A row for each state since the last compaction: its `state` number, `time` and `change`."""
    import pandas as pd

    from fcapm_dask.store import history as states

    table = pd.DataFrame(map(vars, states.history(store)))
    return table.assign(time=pd.to_datetime(table["time"], utc=True))


def restore(store: PathLike, to: int | None = None) -> State:
    """Commit a new state equal to state `to`, or to the one before the last change of prices."""
    checked = RestoreSettings(to=to)
    from fcapm_dask.store import history as states

    return states.restore(store, checked.to)


def remove(store: PathLike, **settings: Any) -> State:
    """Commit a new state without some prices, or without a fit. `restore` brings them back.

    The keywords are `stocks`, `start` and `end`, or `results`; and `scheduler` and `workers`.
    """
    checked = from_keywords(settings, RemoveSettings, ComputeSettings)
    from fcapm_dask.engine.upkeep import remove as engine

    return engine.remove(store, *checked)


def compact(store: PathLike, **settings: Any) -> CompactSummary:
    """Delete earlier states and what dead runs left, and merge the segments of small ingests.

    The keywords are `over`, `scheduler` and `workers`.
    """
    checked = from_keywords(settings, CompactSettings, ComputeSettings)
    from fcapm_dask.engine.upkeep import compact as engine

    return engine.compact(store, *checked)


def run(study: PathLike, **settings: Any) -> Path | None:
    """Ingest, fit and report as a study file says. Returns the report's path, if it has one.

    Keywords replace the file's keys of the same names.
    """
    return _report_of(read_study(study, **settings))


def demo(folder: PathLike = DEMO_FOLDER, **settings: Any) -> Path | None:
    """Simulate a market, ingest it into FOLDER/store, fit it, and return the report's path.

    The keywords are `stocks`, `days` and `seed`.
    """
    return _report_of(demo_study(folder, **settings))


def read_study(study: PathLike, **overrides: Any) -> Study:
    from fcapm_dask.files.encodings import read_text

    return parse_study(read_text(study), study, overrides)


def demo_study(folder: PathLike, **settings: Any) -> Study:
    (checked,) = from_keywords(settings, SimulationSettings)

    def inside(name: str) -> str:
        return os.path.join(folder, name)

    fit = {
        "market": SIMULATED_MARKET,
        "firms": inside(SIMULATED_FIRMS),
        "tests": "linearity,stationarity",
    }
    return build_study(
        {
            "store": inside("store"),
            "simulate": vars(checked) | {"folder": folder},
            "ingest": {"inputs": inside(SIMULATED_TICKS)},
            "fit": fit,
            "report": {"out": inside("report")},
        }
    )


def steps(study: Study) -> Iterator[tuple[str, Any]]:
    """Carry out a study, yielding each step's name and outcome."""
    if study.simulate:
        from fcapm_dask.engine.demo import simulate

        simulate(*study.simulate, study.store)
        yield "simulate", study.simulate
    if study.ingest and study.ingest[1].check:  # nothing is stored, so nothing follows
        study = replace(study, compact=None, fit=None, report=None)
    # First, so that this run's ingest can still be undone.
    if study.compact and (not study.ingest or _is_store(study.store)):
        yield "compact", compact(study.store, **vars(study.compact), **vars(study.compute))
    if study.ingest:
        inputs, settings = study.ingest
        yield "ingest", ingest(list(inputs), study.store, **vars(settings), **vars(study.compute))
    if study.fit:
        yield "fit", fit_sets(study.store, study.fit, study.compute)
    if study.report:
        out, report_settings = study.report
        yield "report", report(study.store, out, **vars(report_settings))


def _is_store(store: PathLike) -> bool:
    from fcapm_dask.store.backend.folder import Folder
    from fcapm_dask.store.marker import is_store

    return is_store(Folder.at(store))


def _report_of(study: Study) -> Path | None:
    return dict(steps(study)).get("report")
