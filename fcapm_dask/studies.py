"""Whole studies: a study file's steps, or the demo's, as calls of the verbs."""

from __future__ import annotations

import os
import warnings
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from fcapm_dask.api import (
    compact,
    export,
    fit_periods,
    forecast,
    hedge,
    ingest,
    panel,
    read_study,
    report,
    verify,
)
from fcapm_dask.errors import DataError, DataWarning
from fcapm_dask.locations import PathLike
from fcapm_dask.settings.fields import from_keywords
from fcapm_dask.settings.operations import (
    SIMULATED_ACTIONS,
    SIMULATED_FIRMS,
    SIMULATED_MARKET,
    SIMULATED_NAMES,
    SIMULATED_TICKS,
    SimulationSettings,
)
from fcapm_dask.settings.signatures import with_keywords
from fcapm_dask.settings.study_file import REPEATABLE, Step, Study, build_study

if TYPE_CHECKING:
    from fcapm_dask.settings.keywords import DemoKeywords, RunKeywords


DEMO_FOLDER = "demo"


@with_keywords
def run(study: PathLike, **settings: Unpack[RunKeywords]) -> Path | None:
    """Carry out a study file's steps. Returns its first report's path, if it has one.

    Parameters
    ----------
    study : the TOML file
        Each keyword below overrides the file's key of that name, in the table in brackets.
    """
    return _report_of(read_study(study, **settings))


@with_keywords
def demo(folder: PathLike = DEMO_FOLDER, **settings: Unpack[DemoKeywords]) -> Path | None:
    """Simulate a market, ingest, fit and forecast it in FOLDER/store, and return the report's path.

    Parameters
    ----------
    folder : where to put everything
    """
    return _report_of(demo_study(folder, **settings))


def demo_study(folder: PathLike, **settings: Any) -> Study:
    (checked,) = from_keywords(settings, SimulationSettings)

    def inside(name: str) -> str:
        return os.path.join(folder, name)

    reading = {"inputs": inside(SIMULATED_TICKS)}
    fit: dict[str, Any] = {"market": SIMULATED_MARKET, "firms": inside(SIMULATED_FIRMS)}
    if checked.years:
        reading |= {"names": inside(SIMULATED_NAMES), "actions": inside(SIMULATED_ACTIONS)}
        fit |= {"by": "year", "from_open": True}
    else:
        fit |= {"tests": "linearity,stationarity", "train_days": checked.train_days}
    return build_study(
        {
            "store": inside("store"),
            "simulate": vars(checked) | {"folder": folder},
            "ingest": reading,
            "fit": fit,
            "forecast": {"market": SIMULATED_MARKET},
            "report": {"out": inside("report")},
        }
    )


def steps(study: Study) -> Iterator[tuple[str, Any]]:
    """Carry out a study, yielding each step's name and outcome."""
    if step := study.first("simulate"):
        from fcapm_dask.simulation.vendor_files import simulate

        simulate(step.arguments["folder"], step.settings, study.store)
        yield "simulate", (step.arguments["folder"], step.settings)
    reading = study.first("ingest")
    if reading and reading.settings.check:  # nothing is stored, so nothing follows
        study = replace(study, steps=[reading], file=None)
    damage = yield from _upkeep(study)
    if reading:
        yield "ingest", _take(study, reading)
    if damage:
        raise damage
    for step in study.steps:
        if step.table in REPEATABLE:
            yield step.table, _take(study, step)
    if study.file and any("out" in step.arguments for step in study.steps):
        from fcapm_dask.reporting.provenance import write_provenance

        yield "provenance", write_provenance(study, study.file)


def _take(study: Study, step: Step) -> Any:
    if step.table == "fit":
        return fit_periods(study.store, step.settings, study.compute)
    if step.table == "portfolio":
        return hedge(study.store, **step.arguments, **vars(step.settings))
    verbs: list[Any] = [compact, verify, ingest, forecast, panel, export, report]
    verb = next(verb for verb in verbs if verb.__name__ == step.table)
    compute = {} if verb in (export, report) else vars(study.compute)
    return verb(store=study.store, **step.arguments, **vars(step.settings), **compute)


def _upkeep(study: Study) -> Generator[tuple[str, Any], None, DataError | None]:
    """Compact first, so that this run's repair and ingest can still be undone.

    Damage must not keep tonight's prices out, so what verifying finds is returned, not raised.
    """
    compacting, verifying, reading = map(study.first, ("compact", "verify", "ingest"))
    if not (compacting or verifying):
        return None
    from fcapm_dask.store.commits import is_store
    from fcapm_dask.store.folder import Damaged, Folder

    with suppress(Damaged):
        if reading and not is_store(Folder.at(study.store)):
            return None
    try:
        if compacting:
            yield "compact", _take(study, compacting)
    except Damaged as error:
        if not (reading or verifying):
            raise
        warnings.warn(f"the compaction was stopped: {error}", DataWarning, stacklevel=2)
    try:
        if verifying:
            yield "verify", _take(study, verifying)
    except Damaged as error:
        return error
    return None


def _report_of(study: Study) -> Path | None:
    reports = [outcome for step, outcome in steps(study) if step == "report"]
    return reports[0] if reports else None
