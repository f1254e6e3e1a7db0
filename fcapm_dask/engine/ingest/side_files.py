"""The names and actions of an ingest: read before its prices, and committed with them."""

import warnings
from dataclasses import dataclass, field
from typing import Any

from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.errors import DataWarning, listing, plural
from fcapm_dask.files.long_tables import Taken
from fcapm_dask.locations import redact
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.settings.models import FirmFrame
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.tables import Tables
from fcapm_dask.store.writer import Writer


@dataclass(frozen=True)
class SideFiles:
    before: Cube | None
    tables: Tables | None = None  # as they will be; None if the ingest was given nothing new
    change: str = ""  # empty if they stay as they are
    lines: list[str] = field(default_factory=list)  # for the summary

    @staticmethod
    def read(settings: IngestSettings, cube: Cube | None) -> "SideFiles":
        if not (settings.names or settings.actions):
            return SideFiles(cube)
        from fcapm_dask.side_tables.owners import LABELS
        from fcapm_dask.side_tables.securities.actions import read_actions
        from fcapm_dask.side_tables.securities.names import read_names

        stored = cube.tables if cube else Tables()
        rows: dict[str, Any] = {"names": stored.names, "actions": stored.actions}
        changes, lines = [], list[str]()
        files, force = dict(stored.files), settings.force or settings.check
        readers: dict[str, Any] = {"names": read_names, "actions": read_actions}
        for kind, read in readers.items():
            if paths := getattr(settings, kind):
                given = [p.payload if isinstance(p, FirmFrame) else p for p in paths]
                taken = Taken(files.get(kind, ()), LABELS if kind == "actions" else (), force)
                old, (rows[kind], notes) = set(rows[kind]), read(given, rows[kind], taken)
                if known := taken.passed_over:
                    notes.append(f"Already ingested: {listing(known, 3)}; --force reads again.")
                new = len((now := set(rows[kind])) - old)
                count = plural(len(rows[kind]), "row")
                lines += [f"{kind.capitalize()}: {count}, of which {new:,} are new.", *notes]
                change = f"{kind} from {listing([*map(redact, paths)], 2)}"
                if now != old:
                    changes.append(change)
                elif taken.files != files.get(kind, []):
                    changes.append(f"{change} (no change)")
                if taken.files:
                    files[kind] = taken.files
        tables = Tables(rows["names"], rows["actions"], files) if changes or force else None
        return SideFiles(cube, tables, " and ".join(changes), lines)

    def stage(self, writer: Writer) -> None:
        if self.tables and self.change:
            writer.stage_tables(self.tables, self.change)

    def review(self, cube: Cube | None) -> list[str]:
        """Warn of what the names and actions make of the prices now. Gives the summary's lines."""
        if not (cube and cube.stocks and (self.tables or cube.manifest.tables)):
            return self.lines
        store, old = SecurityCube(cube, self.tables), self.before or cube
        sums = cube.manifest.day_sums.items() - old.manifest.day_sums.items()
        days = {key[:10] for key, _ in sums}
        known = {row[2:4] for row in old.tables.actions if row.split}
        if not (days or self.tables):
            return self.lines
        doubts = store.adjuster.doubts(lambda _, row: row.day in days or row[2:4] not in known)
        for doubt in [*store.doubts(), *doubts]:
            warnings.warn(doubt, DataWarning, stacklevel=4)
        return self.lines
