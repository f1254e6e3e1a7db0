"""A fit from start to commit: plan, skip what is done, map the blocks, publish."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np

from fcapm_dask.array_types import Mask
from fcapm_dask.engine.fit.blocks import BlockFit
from fcapm_dask.engine.fit.custom_models import failure_notes
from fcapm_dask.engine.fit.plan import FitPlan, digest, make_plans
from fcapm_dask.engine.scheduling.runner import Runner, as_node, open_runner
from fcapm_dask.errors import DataError, DataWarning
from fcapm_dask.kernels.inference.betas import MEASURES
from fcapm_dask.locations import PathLike
from fcapm_dask.progress import log
from fcapm_dask.results.fit_results import main_year
from fcapm_dask.results.groups import require_free_names
from fcapm_dask.results.prices import describe, summarize_inputs
from fcapm_dask.schedule import kind_of_period
from fcapm_dask.settings.fit import MIN_DAYS, PEERS, FitSettings
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.store.folder import Document
from fcapm_dask.store.locks import fit_lock
from fcapm_dask.store.manifest import RESULTS, WORK
from fcapm_dask.store.pending import PendingResults, begin_results, discard_results, unfinished_fits
from fcapm_dask.store.variables import RESULTS as RESULTS_VARIABLES
from fcapm_dask.store.writer import Writer, writing

TRAINING_SHARE = 0.8


class _TooFewDays(DataError):
    pass


def fit(store: PathLike, settings: FitSettings, compute: ComputeSettings) -> None:
    with writing(store, fit_lock(settings.name)) as writer:
        writer.cube.require_prices()
        plans = make_plans(writer.cube, settings)
        require_free_names(writer.manifest, settings.name, [plan.settings.name for plan in plans])
        entry: Document = {
            "start": settings.start,
            "end": settings.end,
            "cube_state": writer.manifest.cube_state(settings.start, settings.end),
            "key": digest([plan.key for plan in plans]),
        }
        stored = {} if settings.force else writer.manifest.results.get(settings.name, {})
        if stored.get("key") == entry["key"]:
            log.info("Nothing has changed since these results were fitted.")
            return
        # `force` may say that an estimator has changed in a way that its digest cannot show.
        resumable = [] if settings.force and plans[0].estimators else plans
        begun = _drafts_to_resume(writer, settings.name, resumable)
        with open_runner(compute, writer) as runner:
            for spec in plans[0].estimators if runner.remote else ():
                spec.pack()  # dask would bury the reason why it cannot travel
            sets, inputs = {}, summarize_inputs(writer.cube)
            for plan in plans:
                part = stored.get("sets", {}).get(plan.settings.name, {})
                try:
                    if part.get("key") != plan.key:
                        note = _note(plan, settings.name)
                        part = _fit_set(writer, runner, plan, note, begun, inputs)
                    sets[plan.settings.name] = part
                except _TooFewDays as error:
                    if len(plans) == 1:
                        raise
                    warnings.warn(f"{plan.period} is left out: {error}", DataWarning, stacklevel=1)
        if not sets:
            raise DataError(f"{writer.root}: no {settings.by} has enough days; fit without --by")
        _publish(writer, settings, entry | {"sets": sets})


def notes_of(records: Sequence[Mapping[str, Any]]) -> list[str]:
    """Of a fit's periods, with each estimator's failures said once and not for each period."""
    failures, notes = [record.get("failures", {}) for record in records], []
    for record, failed in zip(records, failures, strict=True):
        notes += record["notes"][: len(record["notes"]) - len(failure_notes([failed]))]
    return notes + failure_notes(failures)


def _fit_set(
    writer: Writer,
    runner: Runner,
    plan: FitPlan,
    note: Document,
    begun: dict[str, Document],
    inputs: Document,
) -> Document:
    settings, cube, stocks = plan.settings, writer.cube, plan.source.stocks
    predictors = plan.predictors(runner.scratch / str(plan.period))
    usable, market_prices = predictors.prepare(runner)
    first_test, notes = _split_days(plan, usable)

    group = next((group for group, its_note in begun.items() if its_note == note), None)
    pending = PendingResults(
        writer.root, group or begin_results(writer.root, note), len(stocks), plan.block_size
    )
    missing = pending.missing_blocks()
    if len(missing) < pending.blocks:
        log.info(f"Resuming: {pending.blocks - len(missing)} of {pending.blocks} blocks are done.")
    pending.remove_partial_files()
    if missing:
        if PEERS in settings.factors:
            predictors.peers.prepare(runner)
        task = as_node(BlockFit(predictors, settings, first_test, pending))
        blocks = da.from_array(np.array(missing), chunks=1)
        done = da.map_blocks(BlockFit.run, task, blocks, meta=np.empty(0, dtype=int))
        label = f"Fitting {len(stocks):,} stocks" + (f", {plan.period}" if plan.period else "")
        runner.compute(list(done.to_delayed(optimize_graph=False)), label)

    sessions = [cube.days[day] for day in plan.source.days]
    fit_days = [day for day, used in zip(sessions, usable, strict=True) if used]
    points = plan.source.bars.ends[1:]
    labels: Document = {"model": settings.models, "factor": settings.factors}
    labels |= {"stock": stocks, "u": points, "v": points, "measure": MEASURES}
    labels |= {"session": sessions, "fit_day": fit_days, "day": fit_days[first_test:]}
    failures = pending.failures() if plan.estimators else {}
    record = plan.record | {"notes": [*plan.notes, *notes, *failure_notes([failures])]}
    side_files = _side_files(plan, fit_days)
    side_files["description"] = describe(plan.source, market_prices, inputs)
    pending.seal(labels, record | ({"failures": failures} if plan.estimators else {}), side_files)
    period = {kind_of_period(plan.period): plan.period} if plan.period else {}
    return {"group": pending.group, "key": plan.key, "year": None} | period


def _side_files(plan: FitPlan, days: list[str]) -> Document:
    """What the results keep of the side tables."""
    tables = plan.side_tables
    side_files = {**tables.fingerprints, **plan.extracts}
    if files := tables.content("firms"):
        from fcapm_dask.side_tables.firms import latest_sectors

        then, latest = latest_sectors(files, main_year(days)), plan.extracts["sectors"]
        side_files["earlier_sectors"] = {s: then[s] for s in latest if then.get(s) != latest[s]}
    return side_files


def _split_days(plan: FitPlan, usable: Mask) -> tuple[int, list[str]]:
    """Where the test days begin among the usable ones."""
    settings, days = plan.settings, int(usable.sum())
    if days < MIN_DAYS:
        needed = " and ".join([settings.market, *settings.factors])
        raise _TooFewDays(
            f"{plan.source.cube.root}: {needed} can be used on {days} of {len(usable)} days and a "
            f"fit needs {MIN_DAYS} (full sessions with {settings.min_coverage:.0%} of their bars "
            "and a price that moves); ingest more days, or widen --start and --end"
        )
    if settings.train_days and settings.train_days > days:
        raise _TooFewDays(
            f"{plan.source.cube.root}: --train-days {settings.train_days} is more than the {days} "
            f"days on which {settings.market} can be used; lower it"
        )
    first_test = settings.train_days or int(TRAINING_SHARE * days)
    if max(first_test, MIN_DAYS) < days:
        return first_test, []
    return first_test, ["No day is left to predict, so there is no RMSPE."]


def _note(plan: FitPlan, name: str) -> Document:
    """What a draft must match, for this plan to go on with it."""
    layout = digest(plan.source.stocks, plan.block_size, [*RESULTS_VARIABLES])
    return {"name": name, "key": plan.key, "layout": layout}


def _drafts_to_resume(writer: Writer, name: str, plans: list[FitPlan]) -> dict[str, Document]:
    """What stopped fits of this name left that still serves. The rest of theirs is deleted."""
    wanted, begun = [_note(plan, name) for plan in plans], {}
    for group, note in unfinished_fits(writer.root, writer.manifest).items():
        if note in wanted:
            begun[group] = note
        elif note["name"] == name:
            discard_results(writer.root, group)
    return begun


def _publish(writer: Writer, settings: FitSettings, entry: Document) -> None:
    change = f"fit {settings.name!r}: {', '.join(settings.models)} against {settings.market}"
    known = writer.manifest.groups()
    writer.commit(change, results=writer.manifest.results | {settings.name: entry})
    with suppress(DataError):  # what stays is harmless, and compaction removes it
        for part in entry["sets"].values():
            if f"{RESULTS}/{part['group']}" not in known:
                (writer.root / WORK).remove(part["group"])
