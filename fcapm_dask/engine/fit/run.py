"""A fit from start to commit: plan, skip what is done, map the blocks, publish."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from fcapm_dask.array_types import Mask
from fcapm_dask.curves.trading import known_splits
from fcapm_dask.engine.fit.blocks import BlockFit, Budget, budget_for
from fcapm_dask.engine.fit.custom_models import failure_notes
from fcapm_dask.engine.fit.plan import FitPlan, digest, make_plans, with_first_day
from fcapm_dask.engine.scheduling.runner import Runner, open_runner
from fcapm_dask.errors import DataError, DataWarning, Message, SettingError
from fcapm_dask.kernels.inference.betas import MEASURES
from fcapm_dask.locations import PathLike
from fcapm_dask.progress import log
from fcapm_dask.results.fit_results import main_year
from fcapm_dask.results.groups import require_free_names, state_of
from fcapm_dask.results.prices import describe, summarize_inputs
from fcapm_dask.schedule import kind_of_period
from fcapm_dask.settings.fit import MIN_DAYS, PEERS, TRAINING_SHARE, FitSettings
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.store.folder import Document
from fcapm_dask.store.locks import fit_lock
from fcapm_dask.store.manifest import RESULTS, WORK
from fcapm_dask.store.pending import PendingResults, begin_results, discard_results, unfinished_fits
from fcapm_dask.store.variables import RESULTS as RESULTS_VARIABLES
from fcapm_dask.store.writer import Writer, writing


class _TooFewDays(DataError):
    pass


def fit(store: PathLike, settings: FitSettings, compute: ComputeSettings) -> None:
    if settings.last and settings.last < MIN_DAYS:
        raise SettingError(
            f"--last {settings.last} is too few; a fit needs {MIN_DAYS} full sessions"
        )
    with writing(store, fit_lock(settings.name)) as writer:
        writer.cube.require_prices()
        plans = make_plans(writer.cube, settings)
        settings = with_first_day(writer.cube, settings)
        require_free_names(writer.manifest, settings.name, [plan.settings.name for plan in plans])
        entry: Document = {
            "start": settings.start,
            "end": settings.end,
            "from_open": settings.from_open,
            **state_of(plans[0].source.securities, vars(settings)),
            "key": digest([plan.key for plan in plans]),
        }
        stored = {} if settings.force else writer.manifest.results.get(settings.name, {})
        if stored.get("key") == entry["key"]:
            log.info("Nothing has changed since these results were fitted.")
            return
        plans = [plan.listed_only() for plan in plans]
        # `force` may say that an estimator has changed in a way that its digest cannot show.
        resumable = [] if settings.force and plans[0].estimators else plans
        begun = _resumable(writer, settings.name, resumable)
        with open_runner(compute, writer) as runner:
            for spec in plans[0].estimators if runner.remote else ():
                spec.pack()  # dask would bury the reason why it cannot travel
            sets, inputs = {}, summarize_inputs(writer.cube)
            for plan in plans:
                part = stored.get("sets", {}).get(plan.settings.name, {})
                try:
                    if part.get("key") != plan.key:
                        part = _fit_set(writer, runner, plan, settings.name, begun, inputs)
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
    name: str,
    begun: dict[str, PendingResults],
    inputs: Document,
) -> Document:
    settings, cube, stocks = plan.settings, writer.cube, plan.source.stocks
    predictors = plan.predictors(runner.scratch / str(plan.period))
    usable, market_prices = predictors.prepare(runner)
    first_test, notes = _split_days(plan, usable)

    budget = budget_for(plan, runner.memory())
    pending = _resume_or_begin(writer, plan, name, begun.get(plan.settings.name), budget)
    missing = pending.missing_blocks()
    if len(missing) < pending.blocks:
        log.info(f"Resuming: {pending.blocks - len(missing)} of {pending.blocks} blocks are done.")
    pending.remove_partial_files()
    if missing:
        if PEERS in settings.factors:
            predictors.peers.prepare(runner)
        task = partial(budget.run, BlockFit(predictors, settings, first_test, pending))
        label = f"Fitting {len(stocks):,} stocks" + (f", {plan.period}" if plan.period else "")
        runner.map(task, missing, label)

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
    if named := {note: note.names for note in plan.notes if isinstance(note, Message)}:
        side_files["named"] = named
    if plan.unlisted:
        side_files["unlisted"] = plan.unlisted
    if (securities := plan.source.securities.securities).ids:
        side_files["securities"] = securities.document(sorted(plan.source.stocks + plan.unlisted))
    if splits := known_splits(plan.source):
        side_files["splits"] = splits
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
        an_open = ", an open" if settings.from_open else ""
        widen = "raise --last" if settings.last else "widen --start and --end"
        opens = "those days again with --force to gain their opens, or " if an_open else ""
        raise _TooFewDays(
            f"{plan.source.cube.root}: {needed} can be used on {days} of {len(usable)} days and a "
            f"fit needs {MIN_DAYS} (full sessions with {settings.min_coverage:.0%} of their bars"
            f"{an_open} and a price that moves); ingest {opens}more days, or {widen}"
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


def _note(plan: FitPlan, name: str, block_size: int) -> Document:
    """What a draft must match, for this plan to go on with it."""
    layout = digest(plan.source.stocks, block_size, [*RESULTS_VARIABLES])
    return {"name": name, "key": plan.key, "layout": layout}


def _resumable(writer: Writer, name: str, plans: list[FitPlan]) -> dict[str, PendingResults]:
    """By set, what stopped fits of this name left that still serves. The rest is deleted."""
    layouts = [(plan, size) for plan in plans for size in plan.block_sizes]
    wanted, begun = [_note(plan, name, size) for plan, size in layouts], {}
    for group, note in unfinished_fits(writer.root, writer.manifest).items():
        if note in wanted:
            plan, size = layouts[wanted.index(note)]
            stocks = len(plan.source.stocks)
            begun[plan.settings.name] = PendingResults(writer.root, group, stocks, size)
        elif note["name"] == name:
            discard_results(writer.root, group)
    return begun


def _resume_or_begin(
    writer: Writer, plan: FitPlan, name: str, begun: PendingResults | None, budget: Budget
) -> PendingResults:
    """The one that was begun keeps its blocks, unless the workers now have no room for them."""
    if begun and (begun.block_size <= budget.block_size or not begun.missing_blocks()):
        return begun
    if begun:
        log.info("Starting over: the stopped fit's blocks are too large for these workers' memory.")
        discard_results(writer.root, begun.group)
    group = begin_results(writer.root, _note(plan, name, budget.block_size))
    return PendingResults(writer.root, group, len(plan.source.stocks), budget.block_size)


def _publish(writer: Writer, settings: FitSettings, entry: Document) -> None:
    change = f"fit {settings.name!r}: {', '.join(settings.models)} against {settings.market}"
    known = writer.manifest.groups()
    writer.commit(change, results=writer.manifest.results | {settings.name: entry})
    with suppress(DataError):  # what stays is harmless, and compaction removes it
        for part in entry["sets"].values():
            if f"{RESULTS}/{part['group']}" not in known:
                (writer.root / WORK).remove(part["group"])
