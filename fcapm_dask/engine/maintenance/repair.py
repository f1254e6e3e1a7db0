"""Making a sound state from a damaged one. Nothing is deleted, so `restore` can undo it.

- Prices come from an earlier state, on days whose checksum proves them the same. Otherwise they are
  left out and their files forgotten, so that the next ingest fills only the hole.
- Results come from an earlier run on the same data, or are removed. Names and actions go back to
  their last sound version.
- Forecasts lose the days of the damaged file, which the next `fcapm forecast` adds again.
- Descriptions, coordinates and indexes are written again, and a damaged newest commit is made again
  if it was an ingest of prices, a removal, a fit without `--by` or a forecast.

If the log of ingested files is lost, the next ingest replaces no stored price without `--force`.
For what earlier releases ingested, filling a hole may bring removed prices back. Days of format 1
have no checksum, so their fits stay stale until they are run again.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing

from fcapm_dask.engine.maintenance import records
from fcapm_dask.engine.maintenance.lost_commits import recommit
from fcapm_dask.engine.maintenance.rewrite import without_set
from fcapm_dask.engine.maintenance.salvage import Salvage, format_1_ingests, salvage
from fcapm_dask.engine.maintenance.verify import (
    EarlierStates,
    Findings,
    Verification,
    commit_if_sound,
    examine,
    losses_of,
    readable_state,
    set_name,
    skeleton_losses,
    span_of_unknown,
)
from fcapm_dask.engine.scheduling.runner import Runner, open_runner
from fcapm_dask.errors import plural
from fcapm_dask.locations import PathLike
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.store import commits
from fcapm_dask.store.folder import Document, Folder
from fcapm_dask.store.input_log import InputLog, Loss, hole_entry
from fcapm_dask.store.locks import WHOLE_STORE, holding
from fcapm_dask.store.manifest import (
    BASES,
    CUBE,
    FORECASTS,
    INDEXES,
    INPUTS,
    OPENS,
    RESULTS,
    TABLES,
    Manifest,
)
from fcapm_dask.store.segments import SegmentIndex, sum_keys, with_changes
from fcapm_dask.store.soundness import SurvivingCube
from fcapm_dask.store.tables import FILES, describe_part, part_name, rows_parts
from fcapm_dask.store.writer import Writer


def repair(store: PathLike, compute: ComputeSettings) -> Verification:
    root = Folder.at(store)
    readable_state(root)  # a lock is a file, and none may be left in what is not a store
    with holding(root, WHOLE_STORE):
        manifest, losses = readable_state(root)
        with closing(Writer(root, manifest)) as writer, open_runner(compute, writer) as runner:
            return _repair(writer, runner, losses)


def _repair(writer: Writer, runner: Runner, lost_commits: list[Loss]) -> Verification:
    root, skeleton = writer.root, skeleton_losses(writer.root, writer.manifest)
    notes = recommit(writer, runner) if lost_commits else []
    earlier = EarlierStates(root, writer.manifest)
    findings = examine(earlier, runner, writer.manifest.groups())
    losses = [*lost_commits, *skeleton, *losses_of(findings, earlier)]
    if skeleton:
        commits.write_skeleton(root)
    if skeleton or findings.faults:
        fields = _mend(writer, runner, earlier, findings, notes)
        count = sum(len(loss.files) for loss in losses)
        damaged = {file.group for file, _ in findings.faults}
        commit_if_sound(writer, runner, f"repair of {plural(count, 'file')}", fields, damaged)
    number, missing = writer.manifest.number, writer.cube.log.missing()
    return Verification(number, findings.files_read, tuple(losses), missing, tuple(notes))


def _mend(
    writer: Writer, runner: Runner, earlier: EarlierStates, findings: Findings, notes: list[str]
) -> Document:
    """Write all that the new state needs, and return its fields."""
    lost, beyond_rewriting = [], defaultdict(set)  # files; and their groups' names, by kind
    for file, _ in findings.faults:
        group = findings.groups[file.group]
        if group.can_rewrite(file):
            group.rewrite(writer.root, file)
        else:
            lost.append(file)
            beyond_rewriting[group.kind].add(group.name)
    fields: Document = {"bases": []} if BASES in beyond_rewriting else {}  # the commit makes new
    if names := beyond_rewriting.get(RESULTS):
        fields["results"] = _mend_results(earlier, runner, sorted(names), notes)
    if names := beyond_rewriting.get(TABLES):
        fields["tables"] = _mend_tables(earlier, runner, sorted(names), notes)
    if FORECASTS in beyond_rewriting:
        fields["forecasts"] = records.mend(writer, lost, notes)
    if not beyond_rewriting.keys() & {CUBE, INDEXES, INPUTS}:
        return fields
    if INPUTS in beyond_rewriting:
        notes.append(
            "The records of some ingested files are lost, and no price with them. The next ingest "
            "of those files reads them again; repeat any fcapm remove that it undoes."
        )
    log, unknown = earlier.log(), [s for s in writer.manifest.segments if not earlier.index(s)]
    writer.cube, damaged = _damaged_cube(earlier, findings, unknown)
    writer.cube.start_log_from(log.entries)
    saved = salvage(writer, runner, earlier, damaged)
    for name in unknown:  # the days that no other segment has go with it
        span = span_of_unknown(name)
        saved.holes["price"].append(span)
        days = {span.first, *(key[:10] for key in writer.manifest.day_sums)} - {*writer.cube.days}
        saved.day_sums |= {key: 0 for key in sum_keys(days) if span.first <= key[:10] <= span.last}
    notes += [
        f"Taken from state {number}, which has the same: {Loss.of(['price'], span, []).describe()}."
        for number, spans in saved.recovered.items()
        for span in spans
    ]
    holes = list(_hole_entries(writer.manifest, log, saved))
    if holes or INPUTS in beyond_rewriting:
        fields["logs"] = writer.write_logs(holes)
    sums = _sums_with_holes(writer.manifest, saved.day_sums)
    return fields | {"day_sums": sums, **writer.seal(saved.segments, saved.dropped)}


def _damaged_cube(
    earlier: EarlierStates, findings: Findings, unknown: list[str]
) -> tuple[SurvivingCube, dict[str, set[str]]]:
    """The current cube, and by segment the days of its damaged chunks.

    A segment of which nothing is known may have replaced any price of its year. It is stood in for
    by one that covers the others' stocks and days there, and has no files.
    """
    cube, damaged = earlier.cube(earlier.manifest), defaultdict[str, set[str]](set)
    for file, _ in findings.faults:
        group = findings.groups[file.group]
        if group.kind == CUBE and file.chunk and file.array in group.variables:
            damaged[group.name].update(group.covered_by(file)[1])
    indexes = {}
    for name in earlier.manifest.segments:
        span = span_of_unknown(name)
        if name not in unknown:
            indexes[name] = cube.indexes[name]
        elif sessions := [s for s in cube.sessions if span.first <= s.day <= span.last]:
            stocks = cube.stocks_between(span.first, span.last)
            indexes[f"{name}-lost"] = SegmentIndex(stocks, sessions, cube.times, ["price"])
            damaged[f"{name}-lost"] = {session.day for session in sessions}
    return SurvivingCube(cube.root, cube.manifest, indexes), damaged


def _hole_entries(manifest: Manifest, log: InputLog, saved: Salvage) -> Iterator[Document]:
    for variable, spans in saved.holes.items():
        if not spans:
            continue
        keys = [key for key in saved.day_sums if any(s.first <= key[:10] <= s.last for s in spans)]
        # They will show when the hole is filled, whichever files fill it.
        before = {key: manifest.day_sums[key] for key in keys if key in manifest.day_sums}
        if any(format_1_ingests(manifest, key[:10]) for key in keys):
            before = {}
        forgotten = {holder.key: holder.name for holder in log.holders(spans)}
        yield hole_entry([variable], spans, forgotten, before)


def _sums_with_holes(manifest: Manifest, left: dict[str, int]) -> dict[str, str]:
    """What format 1 stored is in no sum, so such a day's sum can only be made to differ."""
    changes = []
    for key, total in left.items():
        is_whole = key.endswith(OPENS) or not format_1_ingests(manifest, key)
        changes.append((key, total - int(manifest.day_sums.get(key, "0"), 16) if is_whole else 1))
    return with_changes(manifest.day_sums, changes)


def _mend_tables(
    earlier: EarlierStates, runner: Runner, groups: list[str], notes: list[str]
) -> dict[str, str]:
    """Each damaged part goes back to its last sound version, or is left out."""
    # All files count as new again, or they could not bring back what is lost.
    tables = rows_parts(earlier.manifest)
    for part in [part_name(earlier.manifest, group) for group in groups]:
        if part == FILES:
            notes.append("Files of names and actions count as new again; move outdated ones away.")
            continue
        del tables[part]
        what, remedy = describe_part(part).capitalize(), f"--{part.partition('-')[0]}"
        versions = {s.tables[part]: s.number for s in earlier.states if part in s.tables}
        for group, number in versions.items():
            if not examine(earlier, runner, [f"{TABLES}/{group}"]).faults:
                tables[part] = group
                notes.append(
                    f"{what} are those of state {number}; ingest later ones with {remedy}."
                )
                break
        else:
            notes.append(f"{what} are lost; ingest them again with {remedy}.")
    return tables


def _mend_results(
    earlier: EarlierStates, runner: Runner, groups: list[str], notes: list[str]
) -> dict[str, Document]:
    results = earlier.manifest.results
    for group in groups:
        name = set_name(earlier.manifest, group)
        parent = next(key for key, fit in results.items() if name in fit["sets"])
        fit = results[parent]
        if fit["sets"][name]["key"] and (twin := _sound_twin(earlier, runner, fit["sets"][name])):
            results = results | {parent: fit | {"sets": fit["sets"] | {name: twin}}}
            notes.append(f"The results {name!r} were taken from an earlier run of the same fit.")
        else:
            results = without_set(results, name)
            notes.append(f"The results {name!r} are missing; run the same fcapm fit again.")
    return results


def _sound_twin(earlier: EarlierStates, runner: Runner, part: Document) -> Document | None:
    """An earlier set with the same key, which is a digest of the settings and the data."""
    fits = (fit for state in earlier.states for fit in state.results.values())
    twins = {p["group"]: p for fit in fits for p in fit["sets"].values() if p["key"] == part["key"]}
    for name in (name for name in twins if name != part["group"]):
        findings = examine(earlier, runner, [path := f"{RESULTS}/{name}"])
        description = findings.groups[path].description or {}
        # A user's estimator may have changed in a way that no digest shows.
        if not (findings.faults or description["record"]["settings"].get("estimators")):
            return twins[name]
    return None
