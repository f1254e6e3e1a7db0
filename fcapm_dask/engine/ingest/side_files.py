"""The names and actions of an ingest: read before its prices, and committed with them."""

import warnings
from typing import Any

from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.errors import DataWarning, listing, plural
from fcapm_dask.files.long_tables import Taken
from fcapm_dask.locations import redact
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.settings.models import NamedFrame
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.tables import Tables
from fcapm_dask.store.writer import Writer


class SideFiles:
    def __init__(self, settings: IngestSettings, cube: Cube | None) -> None:
        self.tables: Tables | None = None  # as they will be; None if nothing new was given
        self.notes: list[str] = []  # for the summary
        self._before, self._changes = cube, list[str]()
        if not (settings.names or settings.actions):
            return
        from fcapm_dask.side_tables.owners import LABELS
        from fcapm_dask.side_tables.securities.actions import read_actions
        from fcapm_dask.side_tables.securities.names import read_names

        stored = cube.tables if cube else Tables()
        rows: dict[str, Any] = {"names": stored.names, "actions": stored.actions}
        files, force = dict(stored.files), settings.force or settings.check
        readers: dict[str, Any] = {"names": read_names, "actions": read_actions}
        for kind, read in readers.items():
            if paths := getattr(settings, kind):
                given = [p.payload if isinstance(p, NamedFrame) else p for p in paths]
                taken = Taken(files.get(kind, ()), LABELS if kind == "actions" else (), force)
                old, (rows[kind], notes) = set(rows[kind]), read(given, rows[kind], taken)
                if known := taken.passed_over:
                    notes.append(f"Already ingested: {listing(known, 3)}; --force reads again.")
                new = len((now := set(rows[kind])) - old)
                count = plural(len(rows[kind]), "row")
                self.notes += [f"{kind.capitalize()}: {count}, of which {new:,} are new.", *notes]
                change = f"{kind} from {listing([*map(redact, paths)], 2)}"
                if now != old:
                    self._changes.append(change)
                elif taken.files != files.get(kind, []):
                    self._changes.append(f"{change} (no change)")
                if taken.files:
                    files[kind] = taken.files
        if self._changes or force:
            self.tables = Tables(rows["names"], rows["actions"], files)

    def stage(self, writer: Writer) -> None:
        if self.tables and self._changes:
            writer.stage_tables(self.tables, " and ".join(self._changes))

    def review(self, cube: Cube) -> None:
        """Warn of what the names and actions make of the prices now."""
        if not (cube.stocks and (self.tables or cube.manifest.tables)):
            return
        store, old = SecurityCube(cube, self.tables), self._before or cube
        sums = cube.manifest.day_sums.items() - old.manifest.day_sums.items()
        days = {key[:10] for key, _ in sums}
        new = {*self.tables.actions} - {*old.tables.actions} if self.tables else set()
        days |= {action.day for action in new}
        if days or self.tables:
            doubts = store.adjuster.doubts(lambda _, action: action.day in days)
            for doubt in [*store.doubts(), *doubts]:
                warnings.warn(doubt, DataWarning, stacklevel=4)
