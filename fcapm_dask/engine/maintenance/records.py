"""The upkeep of records of forecasts: merging their segments, and saving what damage has left."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby

import numpy as np

from fcapm_dask.errors import listing
from fcapm_dask.store.folder import Damaged, Document, Folder, read_document
from fcapm_dask.store.forecasts import (
    BY_DAY,
    CHUNKS,
    ForecastGroup,
    Span,
    blank,
    runs_of,
    spans_of,
    write_group,
)
from fcapm_dask.store.manifest import FORECASTS, Manifest
from fcapm_dask.store.soundness import StoredFile
from fcapm_dask.store.writer import Writer


def describe(manifest: Manifest, group: str) -> str:
    for name, record in manifest.forecasts.items():
        for span in spans_of(record):
            if span.group == group:
                return f"the forecasts {name!r} from {span.first} to {span.last}"
        if record["state"] == group:
            return f"the saved state of the forecasts {name!r}"
    return FORECASTS


def merges(writer: Writer) -> Iterator[tuple[str, Document]]:
    """For each year with several segments, a change and the fields to commit before the next.

    A record that waits to be refilled is left alone, since its segments' edges show the gaps.
    """
    for name, record in writer.manifest.forecasts.items():
        years = groupby(spans_of(record), lambda span: span.first[:4]) if record["state"] else ()
        for year, spans in [(year, [*spans]) for year, spans in years]:
            if len(spans) > 1:
                parts = [(_opened(writer, span), slice(None)) for span in spans]
                records = writer.manifest.forecasts
                others = [span for span in spans_of(records[name]) if span not in spans]
                segments = [[*span] for span in (*others, _copy(writer, parts))]
                change = f"compaction: merged the forecasts {name!r} of {year}"
                merged = records | {name: records[name] | {"segments": segments}}
                yield change, {"forecasts": merged}


def mend(writer: Writer, damaged: Iterable[StoredFile], notes: list[str]) -> Document:
    """The `forecasts` without these files. The next run then works out again what is lacking."""
    by_group = defaultdict(list)
    for file in damaged:
        by_group[file.group.partition("/")[2]].append(file)
    records = {}
    for name, record in writer.manifest.forecasts.items():
        spans, lost = list[Span](), list[str]()
        for span in spans_of(record):
            if files := by_group.get(span.group):
                saved, gaps = _saved(writer, span, files)
                spans, lost = spans + saved, lost + gaps
            else:
                spans.append(span)
        if lost or record["state"] in by_group:
            record = record | {"segments": [[*span] for span in spans], "state": None}
            what = (
                f"The forecasts {name!r} from {listing(lost, 3)} are" if lost else "No forecast is"
            )
            notes.append(
                f"{what} lost. The next fcapm forecast goes through all days once more, and adds "
                "only those that the record lacks."
            )
        records[name] = record
    return records


def of_lost_commit(root: Folder, groups: Sequence[str]) -> dict[str, Document]:
    """A record's entry in the manifest, from the copy in the state that one run wrote."""
    with suppress(Damaged):
        for group in groups:
            if copy := read_document(root / FORECASTS / group).get("record"):
                return {name: entry | {"state": group} for name, entry in copy.items()}
    return {}


def _opened(writer: Writer, span: Span) -> ForecastGroup:
    return ForecastGroup(writer.root / FORECASTS / span.group)


def _saved(writer: Writer, span: Span, files: list[StoredFile]) -> tuple[list[Span], list[str]]:
    """Copies of a segment's sound runs of days, and the other days in words."""
    if any(file.chunk is None for file in files):  # its description
        return [], [f"{span.first} to {span.last}"]
    segment = _opened(writer, span)
    days = segment.labels["day"]
    chunks = [file.chunk[0] for file in files if file.chunk]
    is_lost = np.isin(np.arange(len(days)) // CHUNKS["day"], chunks)
    saved = [_copy(writer, [(segment, run)]) for run in runs_of(~is_lost)]
    return saved, [f"{days[run][0]} to {days[run][-1]}" for run in runs_of(is_lost)]


def _copy(writer: Writer, parts: Sequence[tuple[ForecastGroup, slice]]) -> Span:
    """One new segment from some days of each of these."""
    first = parts[0][0]
    days = [day for segment, run in parts for day in segment.labels["day"][run]]
    symbols = sorted({symbol for segment, _ in parts for symbol in segment.labels["stock"]})
    labels = first.labels | {"day": days, "stock": symbols}
    values = {name: blank(name, labels) for name in first.description["variables"]}
    for segment, run in parts:
        rows = np.searchsorted(days, segment.labels["day"][run])
        cells = np.ix_(rows, np.searchsorted(symbols, segment.labels["stock"]))
        for name, whole in values.items():
            whole[cells] = segment.read(name, run)
    by_day = {key: [v for s, run in parts for v in s.description[key][run]] for key in BY_DAY}
    write_group(folder := writer.new_group(FORECASTS), values, labels, **by_day)
    return Span(folder.name, days[0], days[-1])
