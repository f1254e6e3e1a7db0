"""Whole studies: a study file or the demo, carried out by the verbs."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from fcapm_dask.api.verbs import compact, fit_sets, ingest, report
from fcapm_dask.locations import PathLike
from fcapm_dask.settings.fields import from_keywords
from fcapm_dask.settings.operations import (
    SIMULATED_FIRMS,
    SIMULATED_MARKET,
    SIMULATED_TICKS,
    SimulationSettings,
)
from fcapm_dask.settings.signatures import with_keywords
from fcapm_dask.settings.study_file import Study, build_study, parse_study

if TYPE_CHECKING:
    from fcapm_dask.settings.keywords import DemoKeywords, RunKeywords

DEMO_FOLDER = "demo"


@with_keywords
def run(study: PathLike, **settings: Unpack[RunKeywords]) -> Path | None:
    """Ingest, fit and report as a study file says. Returns the report's path, if it has one.

    Parameters
    ----------
    study : the TOML file
        Each keyword below overrides the file's key of that name, in the table in brackets.
    """
    return _report_of(read_study(study, **settings))


@with_keywords
def demo(folder: PathLike = DEMO_FOLDER, **settings: Unpack[DemoKeywords]) -> Path | None:
    """Simulate a market, ingest it into FOLDER/store, fit it, and return the report's path.

    Parameters
    ----------
    folder : where to put everything
    """
    return _report_of(demo_study(folder, **settings))


def read_study(study: PathLike, **overrides: Any) -> Study:
    from fcapm_dask.files.encodings import read_text

    return parse_study(read_text(study), study, overrides)


def demo_study(folder: PathLike, **settings: Any) -> Study:
    (checked,) = from_keywords(settings, SimulationSettings)

    def inside(name: str) -> str:
        return os.path.join(folder, name)

    fit: dict[str, Any] = {
        "market": SIMULATED_MARKET,
        "firms": inside(SIMULATED_FIRMS),
        "tests": "linearity,stationarity",
    }
    if checked.train_days:
        fit["train_days"] = checked.train_days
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
        from fcapm_dask.simulation.vendor_files import simulate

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
    from fcapm_dask.store.commits import is_store
    from fcapm_dask.store.folder import Folder

    return is_store(Folder.at(store))


def _report_of(study: Study) -> Path | None:
    return dict(steps(study)).get("report")
