"""What a store's log says: which files it has, what each held, and what has been lost since.

The log is a list of entries, oldest first; storage/README.md lists their keys. A repair that leaves
a hole *forgets* the files that held it. When such a file is read again, it must fill that hole and
nothing else, or it would undo the corrections and removals that came after it.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from fcapm_dask.array_types import Mask
from fcapm_dask.errors import listing, plural
from fcapm_dask.store.folder import Document, unique_name
from fcapm_dask.version import __version__

_EVENTS = ("removed", "hole", "refilled")  # the keys of entries that are no ingest of their own
_MOST_STOCKS = 100  # that are listed for a file; every ingest reads the whole log

Record = Mapping[str, Any]


class Span(NamedTuple):
    """Some stocks on a range of days."""

    stocks: Sequence[str] | None = None  # None for any
    first: str = "0000"
    last: str = "9999"

    @staticmethod
    def of_file(stocks: Collection[str], first: str, last: str) -> "Span":
        return Span(sorted(stocks) if len(stocks) <= _MOST_STOCKS else None, first, last)

    def overlaps(self, other: "Span") -> bool:
        if self.first > other.last or self.last < other.first:
            return False
        if self.stocks is None or other.stocks is None:
            return True
        return not set(self.stocks).isdisjoint(other.stocks)


def within(spans: Iterable[Span], stocks: Sequence[str], days: Sequence[str]) -> Mask:
    """(stocks, days): which stock-days lie in one of the spans."""
    inside, dates = np.zeros((len(stocks), len(days)), bool), np.array(days, dtype=str)
    for span in spans:
        if (columns := (dates >= span.first) & (dates <= span.last)).any():
            inside[np.ix_(np.isin(stocks, span.stocks or stocks), columns)] = True
    return inside


def spans_of(marked: Mask, stocks: Sequence[str], days: Sequence[str]) -> list[Span]:
    """The reverse of `within`: a span for each run of days with the same stocks."""
    differs = (marked[:, 1:] != marked[:, :-1]).any(axis=0)
    starts: list[int] = np.flatnonzero(np.r_[True, differs]).tolist()
    return [
        Span(list(compress(stocks, marked[:, start])), days[start], days[end - 1])
        for start, end in zip(starts, [*starts[1:], len(days)], strict=True)
        if marked[:, start].any()
    ]


def key_of(record: Record) -> str:
    """The same for a file under any path. Its name may have given it its symbol."""
    return f"{record['fingerprint'].partition('-')[0]} {record['detected'].get('symbol', '')}"


def narrowed(span: Span, record: Record) -> Span | None:
    """For a file of an earlier release, which noted only a symbol that the file's name gave."""
    symbol = record["detected"].get("symbol")
    return span._replace(stocks=[symbol] if symbol else span.stocks) if record["kept"] else None


def entry(files: Sequence[Record] = (), replaced: int = 0, **more: Any) -> Document:
    """Every entry has the keys that earlier releases read."""
    required = {"files": list(files), "replaced": int(replaced), "version": __version__}
    return required | {key: value for key, value in more.items() if value}


def hole_entry(
    variables: Sequence[str],
    spans: Sequence[Span],
    forgotten: Mapping[str, str],
    day_sums: Mapping[str, str],
) -> Document:
    fields = {"variables": variables, "spans": spans, "forgotten": forgotten, "day_sums": day_sums}
    return entry(hole={"id": unique_name(), **fields})


@dataclass
class Hole:
    """What a repair could not bring back."""

    id: str
    position: int  # in the log
    variables: list[str]  # none, if the records of files were lost and their values were not
    spans: list[Span]
    forgotten: dict[str, str]  # the files that have not been read again: key -> name
    day_sums: dict[str, str]  # as they were before the damage; empty in format 1


@dataclass(frozen=True)
class Loss:
    """Something that cannot be read, or that a repair had to leave out."""

    what: str
    stocks: tuple[str, ...] = ()  # none if they are not known, or if it holds no prices
    first_day: str | None = None
    last_day: str | None = None
    inputs: tuple[str, ...] = ()  # the files from which those prices may have come
    files: dict[str, str] = field(default_factory=dict)  # of the store: "missing" or "damaged"

    @staticmethod
    def of(variables: Collection[str], span: Span, inputs: Collection[str]) -> "Loss":
        kinds = ["price"] if "price" in variables else variables
        what = " and ".join(f"{kind}s".replace("_", " ") for kind in kinds)
        names = tuple(dict.fromkeys(inputs))
        return Loss(f"the {what}", tuple(span.stocks or ()), span.first, span.last, names)

    def describe(self, most: int = 8) -> str:
        stocks = f" of {listing(self.stocks, most)}" if self.stocks else ""
        days = f" from {self.first_day} to {self.last_day}" if self.first_day else ""
        return f"{self.what}{stocks}{days}"


def still_missing(losses: Sequence[Loss]) -> str:
    more = f", and {plural(len(losses) - 1, 'more part')}," if losses[1:] else ""
    inputs = list(dict.fromkeys(name for loss in losses for name in loss.inputs))
    return (
        f"since a repair, {losses[0].describe()}{more} are still missing; ingest "
        f"{listing(inputs, 3) or 'the files that held them'} again"
    )


class Refill(NamedTuple):
    """Where the files of one earlier ingest may write when they are read again."""

    position: int
    holes: list[Span]
    removed: list[Span]  # since that ingest
    # It replaces a stored price only where an older file has filled the hole, and no newer one.
    older: list[Span]
    newer: list[Span]


class Holding(NamedTuple):
    """What one ingested file held."""

    position: int
    key: str
    name: str
    span: Span


class InputLog:
    def __init__(self, entries: Sequence[Document]) -> None:
        self.entries = entries

    @cached_property
    def holes(self) -> list[Hole]:
        """Those that are still open."""
        holes: list[Hole] = []
        for position, event in enumerate(self.entries):
            if holes:
                back = {*map(key_of, event["files"]), *event.get("refilled", ())}
                holes = [hole for hole in holes if _stays_open(hole, back, event.get("filled", ()))]
            if lost := event.get("hole"):
                spans, forgotten = [Span(*span) for span in lost["spans"]], dict(lost["forgotten"])
                variables, day_sums = lost["variables"], lost["day_sums"]
                holes.append(Hole(lost["id"], position, variables, spans, forgotten, day_sums))
        return holes

    @cached_property
    def forgotten(self) -> set[str]:
        return {key for hole in self.holes for key in hole.forgotten}

    def ingests(self) -> list[Document]:
        """Without the forgotten files."""
        ingests = [e for e in self.entries if e["files"] or e.keys().isdisjoint(_EVENTS)]
        if not self.forgotten:
            return ingests
        return [
            ingest | {"files": [r for r in ingest["files"] if key_of(r) not in self.forgotten]}
            for ingest in ingests
        ]

    def removals(self, after: int = -1) -> list[Span]:
        return [Span(*e["removed"]) for e in self.entries[after + 1 :] if "removed" in e]

    @cached_property
    def holdings(self) -> list[Holding]:
        holdings = []
        for position, event in enumerate(self.entries):
            for index, record in enumerate(event["files"]):
                span = event["covers"][index] if "covers" in event else narrowed(Span(), record)
                if span:
                    holdings.append(Holding(position, key_of(record), record["name"], Span(*span)))
        return holdings

    def holders(self, spans: Sequence[Span]) -> list[Holding]:
        """The files that may have held values in these spans."""
        return [file for file in self.holdings if any(map(file.span.overlaps, spans))]

    def missing(self) -> tuple[Loss, ...]:
        return tuple(
            Loss.of(
                hole.variables,
                span,
                [f.name for f in self.holders([span]) if f.key in hole.forgotten],
            )
            for hole in self.holes
            for span in hole.spans
            if hole.variables
        )

    def filled_by(self, day_sums: Mapping[str, str], covers: Iterable[Span | None]) -> list[str]:
        """The holes that an ingest closes without bringing all the files that they wait for."""
        new = [span for span in covers if span]
        return [
            hole.id
            for hole in self.holes
            if (hole.day_sums and hole.day_sums.items() <= day_sums.items())
            or (
                hole.variables
                and not hole.forgotten
                and any(span.overlaps(other) for span in hole.spans for other in new)
            )
        ]

    @cached_property
    def positions(self) -> dict[str, int]:
        """Of each file's latest ingest."""
        return {key_of(r): at for at, event in enumerate(self.entries) for r in event["files"]}

    def refill(self, keys: Collection[str]) -> Refill:
        """For forgotten files that were ingested together."""
        position = max(self.positions[key] for key in keys)
        holes = [hole for hole in self.holes if not hole.forgotten.keys().isdisjoint(keys)]
        spans = [span for hole in holes for span in hole.spans]
        present = [file for file in self.holders(spans) if file.key not in self.forgotten]
        return Refill(
            position,
            spans,
            self.removals(position),
            [file.span for file in present if file.position < position],
            [file.span for file in present if file.position > position],
        )


def _stays_open(hole: Hole, back: set[str], filled: Collection[str]) -> bool:
    """Takes the files that are `back` off the hole's list."""
    waited = bool(hole.forgotten)
    for key in back & hole.forgotten.keys():
        del hole.forgotten[key]
    return hole.id not in filled and (bool(hole.forgotten) or not waited)
