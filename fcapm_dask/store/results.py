"""Reads sets of results: one group under results/ each."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from fcapm_dask.errors import DataError, SettingError, suggestion
from fcapm_dask.locations import PathLike
from fcapm_dask.schedule import Period
from fcapm_dask.settings.models import FirmFrame
from fcapm_dask.store import arrays
from fcapm_dask.store.commits import latest, read_latest
from fcapm_dask.store.draft import unfinished_fits
from fcapm_dask.store.folder import Document, Folder, concurrently, read_document
from fcapm_dask.store.manifest import RESULTS, Manifest
from fcapm_dask.store.variables import RESULTS as VARIABLES


class ResultSet:
    """`results[name]` reads a whole variable or gives a dimension's labels."""

    def __init__(self, root: Folder, manifest: Manifest, group: str) -> None:
        self.root, self.group = root, group
        document = read_document(root / RESULTS / group)
        self.labels: dict[str, list[Any]] = document["labels"]
        self.sizes: dict[str, int] = document["sizes"]
        self.chunks: dict[str, list[int]] = document["chunks"]  # by variable
        self.record: Document = document["record"]
        self.settings: Document = self.record["settings"]
        self.side_files: Document = document.get("side_files", {})  # what they held at the fit
        if frames := self.side_files.get("frames"):
            named = self.settings["firms"]
            self.settings["firms"] = [FirmFrame(n, frames[n]) if n in frames else n for n in named]
        self.stale = is_stale(manifest, self.settings | self.record)
        self._arrays: dict[str, Any] = {}

    def shape(self, variable: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in VARIABLES[variable].dims)

    def __contains__(self, name: str) -> bool:
        return name in self.chunks or name in self.labels

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.labels:
            return arrays.coordinate(name, self.labels[name])
        return self.read(name, ...)

    def read(self, variable: str, selection: Any) -> np.ndarray:
        try:
            if variable not in self._arrays:
                folder = self.root / RESULTS / self.group / variable
                self._arrays[variable] = arrays.open_array(folder, self.shape(variable))
            return arrays.select(self._arrays[variable], selection)
        except DataError:
            if f"{RESULTS}/{self.group}" in latest(self.root).groups():
                raise
        raise DataError(f"{self.root}: these results were replaced or removed; open them again")


def is_stale(manifest: Manifest, fit: Mapping[str, Any]) -> bool:
    """Whether the cube now differs on the days between the fit's --start and --end."""
    return manifest.cube_state(fit["start"], fit["end"]) != fit["cube_state"]


def open_sets(store: PathLike, name: str) -> dict[Period | None, ResultSet]:
    """The results of this name: by period after --by, and under None otherwise."""
    root = Folder.at(store)
    return read_latest(root, lambda manifest: sets_named(root, manifest, name))


def sets_named(root: Folder, manifest: Manifest, name: str) -> dict[Period | None, ResultSet]:
    if entry := manifest.results.get(name):
        groups = {
            part.get("quarter", part["year"]): part["group"] for part in entry["sets"].values()
        }
        opened = concurrently(partial(ResultSet, root, manifest), groups.values())
        sets = dict(zip(groups, opened, strict=True))
        # The days of a new period belong to none of the sets, so the whole is judged as well.
        if is_stale(manifest, entry) and not any(found.stale for found in sets.values()):
            list(sets.values())[-1].stale = True
        return sets
    parts = {own: part for e in manifest.results.values() for own, part in e["sets"].items()}
    if name in parts:
        return {None: ResultSet(root, manifest, parts[name]["group"])}
    if any(note["name"] == name for note in unfinished_fits(root, manifest).values()):
        raise DataError(f"{root}: the fit {name!r} is not finished; run the same fcapm fit again")
    if not parts:
        raise DataError(f"{root}: the store holds no results yet; run fcapm fit")
    raise unknown_name(root, manifest, name)


def unknown_name(root: Folder, manifest: Manifest, name: str) -> SettingError:
    parts = [own for entry in manifest.results.values() for own in entry["sets"]]
    known = list(dict.fromkeys([*manifest.results, *parts]))
    advice = suggestion(name, known) if known else "the store holds none"
    return SettingError(f"{root}: no results are named {name!r}; {advice}")
