"""Which files a store has already: by their content, their settings and how they were read."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import xxhash

from fcapm_dask.engine.ingest.file_stats import File
from fcapm_dask.engine.ingest.reading import attempt
from fcapm_dask.errors import DataError
from fcapm_dask.files.sources import Source, identify
from fcapm_dask.locations import is_url
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.store.cube import InputRecord
from fcapm_dask.ticks.detect.plan import ReadPlan


class IngestLedger:
    def __init__(self, settings: IngestSettings, known: Sequence[InputRecord]) -> None:
        self._force, self._price = settings.force or settings.check, settings.price
        # Fingerprints outlive releases, so settings that came later stay out of them.
        plain = asdict(replace(settings, calendar=None, bar=None, skip_bad_files=False))
        self._settings = tuple(v for k, v in plain.items() if k not in ("force", "check", "close"))
        self._last_records = {record["name"]: record for record in known}
        self._calls = {tuple(record["fingerprint"].split("-")[:3:2]) for record in known}
        self._readings = defaultdict(set)
        for record in known:
            content, reading, *_ = [*record["fingerprint"].split("-"), ""]
            self._readings[content, record["detected"].get("symbol")].add(reading)

    def has_its_old_tag(self, source: Source) -> bool:
        """An object store's listing shows that a file is unchanged, so it need not be fetched."""
        last = self._last_records.get(source.name)
        if self._force or not (source.tag and last):
            return False
        return last["fingerprint"].split("-")[2:] == [self._call(source), _short_hash(source.tag)]

    def was_called_so(self, source: Source) -> bool:
        known = bool(self._calls) and (source.content, self._call(source)) in self._calls
        return known and not self._read_again(source)

    def new_file(self, source: Source, plan: ReadPlan | None) -> File | None:
        """None if the same content was read in the same way."""
        reading = _short_hash(plan and _essence(plan), self._price)
        earlier = self._readings.get((source.content, plan.reading.symbol if plan else None), set())
        if self._read_again(source):
            earlier = set()
        if reading in earlier:
            return None
        tag = [_short_hash(source.tag)] if source.tag else []
        file = File(source, plan, fingerprint=(source.content, reading, self._call(source), *tag))
        if earlier:
            file.warnings.append(
                "it was ingested before with other settings; bars that only that reading "
                "filled stay as they were, so undo it with fcapm restore if it was wrong"
            )
        return file

    def _read_again(self, source: Source) -> bool:
        """If asked to, or if it changed since its last ingest, be it back to an earlier version."""
        last = self._last_records.get(source.name) if source.frame is None else None
        changed = last is not None and not last["fingerprint"].startswith(f"{source.content}-")
        return self._force or changed

    def _call(self, source: Source) -> str:
        return _short_hash(source.path, self._settings)


def hash_source(remote: bool, source: Source) -> tuple[list[Source], list[str]] | DataError:
    local = source.frame is None and not is_url(source.location)
    if remote and local and not os.path.exists(source.location):
        raise DataError(
            f"{source.name}: a worker cannot see this file; put the inputs on a shared disk or "
            "at a URL"
        )
    return attempt(source, partial(identify, source))


def _short_hash(*values: Any) -> str:
    return xxhash.xxh3_64_hexdigest(repr(values).encode(errors="replace"))


def _essence(plan: ReadPlan) -> tuple[Any, ...]:
    reading = plan.reading
    how = reading.layout, reading.columns, reading.clock, reading.symbol, reading.decimal
    return *how, reading.table.constants, plan.stamping.stamp
