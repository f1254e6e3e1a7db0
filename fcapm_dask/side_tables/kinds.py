"""The kinds of side table that a fit takes: how each is read, and what results keep of it.

A set of results keeps each kind's fingerprint, and an *extract*: what the files said of its own
stocks and days. It is stale once the files give another extract. The readers are imported on use,
since polars and pandas take longer to import than a small fit takes to run.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.errors import DataError
from fcapm_dask.files.packing import fingerprint
from fcapm_dask.locations import redact
from fcapm_dask.securities import Securities
from fcapm_dask.settings.fields import names_a_file
from fcapm_dask.settings.fit import FitSettings
from fcapm_dask.settings.models import NamedFrame

Membership = Mapping[str, Sequence[tuple[str, str]]]  # by stock, first and last days
Extract = dict[str, Any]  # by stock or by day, as JSON holds it


class Scope(NamedTuple):
    """What one set of results covers."""

    stocks: Sequence[str]
    days: Sequence[str]
    # The cube's stocks that may have a price on these days. One that was listed later must not
    # make an earlier year stale.
    listed: Sequence[str]


class SideTable(NamedTuple):
    """The files of one kind, read."""

    content: Any
    notes: Sequence[str] = ()


def _agrees(kept: Extract, present: Extract) -> bool:
    return all(present.get(label) == value for label, value in kept.items())


class Kind(NamedTuple):
    read: Callable[[Sequence[str], Securities], SideTable]  # from paths
    extract: Callable[[Any, Scope], Extract]
    # The keys under which the results' `side_files` have the extract; none if a variable has it.
    place: tuple[str, ...]
    is_unchanged: Callable[[Extract, Extract], bool] = _agrees
    with_symbols: bool = False  # its setting may list symbols beside files

    def paths(self, setting: object) -> tuple[str, ...]:
        items = tuple(setting) if isinstance(setting, tuple | list) else ()
        return tuple(filter(names_a_file, items)) if self.with_symbols else items


class Yields(NamedTuple):
    path: str  # of the first file
    dates: np.ndarray
    percent: Floats

    def on(self, days: Sequence[str]) -> tuple[Floats, np.ndarray]:
        """Each day's yield, which is the last one given up to that day, and the date it is from."""
        last_known = np.searchsorted(self.dates, np.array(days, "M8[D]"), side="right") - 1
        if last_known[0] < 0:
            raise DataError(
                f"{redact(self.path)}: the yields begin on {self.dates[0]}, after the first day "
                f"{days[0]}; add an earlier file to --risk-free, or give a later --start"
            )
        return self.percent[last_known], self.dates[last_known]


def _read_yields(paths: Sequence[str], securities: Securities) -> SideTable:
    from fcapm_dask.side_tables.yields import read_yields

    return SideTable(Yields(paths[0], *read_yields(paths)))


def _yields_by_day(yields: Yields, scope: Scope) -> Extract:
    return dict(zip(scope.days, yields.on(scope.days)[0].tolist(), strict=True))


def _read_firms(paths: Sequence[str], securities: Securities) -> SideTable:
    from fcapm_dask.side_tables.firms import read_firm_file

    return SideTable([read_firm_file(path, securities) for path in paths])


def _sectors_by_stock(files: Sequence[Any], scope: Scope) -> Extract:
    """Other columns do not count, since no model uses them and each report reads them anew."""
    from fcapm_dask.side_tables.firms import latest_sectors

    sectors = latest_sectors(files)
    return {stock: sectors.get(stock) for stock in sorted({*scope.listed} & {*scope.stocks})}


def _read_members(paths: Sequence[str], securities: Securities) -> SideTable:
    from fcapm_dask.side_tables.members import read_members

    return SideTable(*read_members(paths, securities))


def _spells_by_stock(members: Membership, scope: Scope) -> Extract:
    first, last = scope.days[0], scope.days[-1]
    clipped = {
        stock: [
            [max(start, first), min(end, last)]
            for start, end in sorted(members.get(stock, ()))
            if start <= last and end >= first
        ]
        for stock in scope.listed
    }
    return {stock: spells for stock, spells in clipped.items() if spells}


# By the names of their settings.
KINDS = {
    "risk_free": Kind(_read_yields, _yields_by_day, ()),
    "firms": Kind(_read_firms, _sectors_by_stock, ("sectors",)),
    "stocks": Kind(_read_members, _spells_by_stock, ("members", "stocks"), operator.eq, True),
    "exclude": Kind(_read_members, _spells_by_stock, ("members", "exclude"), operator.eq, True),
}


@dataclass(frozen=True)
class SideTables:
    """All that one fit was given, by kind."""

    tables: dict[str, SideTable]
    fingerprints: dict[str, str | None]
    frames: dict[str, str]  # as text, since no file could be read again in their place

    @classmethod
    def read(cls, settings: FitSettings, securities: Securities) -> "SideTables":
        by_kind = {name: kind.paths(getattr(settings, name)) for name, kind in KINDS.items()}
        by_kind = {name: paths for name, paths in by_kind.items() if paths}
        # Taken before the files are read, so that a change in between shows as one.
        fingerprints = {name: fingerprint(paths) for name, paths in by_kind.items()}
        tables = {name: KINDS[name].read(paths, securities) for name, paths in by_kind.items()}
        frames = {
            str(firms): firms.payload for firms in settings.firms if isinstance(firms, NamedFrame)
        }
        return cls(tables, fingerprints, frames)

    def content(self, name: str) -> Any:
        """None if the fit was given no such file."""
        return self.tables[name].content if name in self.tables else None

    @property
    def notes(self) -> list[str]:
        return [note for table in self.tables.values() for note in table.notes]

    def extracts(self, scope: Scope) -> dict[str, Any]:
        """As `side_files` has them. Their order is part of every stored fit's key."""
        extracts: dict[str, Any] = {"sectors": {}, "members": {}}
        for name, table in self.tables.items():
            if place := KINDS[name].place:
                parent = extracts[place[0]] if place[1:] else extracts
                parent[place[-1]] = KINDS[name].extract(table.content, scope)
        return extracts | ({"frames": self.frames} if self.frames else {})


def kept_extract(side_files: Mapping[str, Any], name: str) -> Extract:
    """Empty where the results have none, as in format 1."""
    extract = side_files
    for key in KINDS[name].place:
        extract = extract.get(key, {})
    return dict(extract)
