"""The groups under results/ in a store: finding them by name, and whether they are stale."""

from collections.abc import Iterable, Mapping
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.errors import DataError, SettingError, suggestion
from fcapm_dask.files.packing import fingerprint
from fcapm_dask.locations import PathLike
from fcapm_dask.schedule import Period
from fcapm_dask.settings.models import NamedFrame
from fcapm_dask.side_tables.kinds import KINDS, Scope, kept_extract
from fcapm_dask.store import arrays
from fcapm_dask.store.commits import latest, read_latest
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Damaged, Document, Folder, concurrently, read_document
from fcapm_dask.store.manifest import RESULTS as RESULTS_FOLDER
from fcapm_dask.store.manifest import Manifest
from fcapm_dask.store.pending import unfinished_fits
from fcapm_dask.store.soundness import results_metadata
from fcapm_dask.store.variables import RESULTS

STATES = "cube_state", "tables_state"  # the keys of `state_of`
Groups = dict[Period | None, "ResultsGroup"]  # by period after --by, and under None otherwise


class ResultsGroup:
    """One set of results as it is stored. Only `FitResults` should read it."""

    def __init__(self, store: SecurityCube, name: str) -> None:
        self.root, self.name = store.cube.root, name
        document = read_document(self.root / RESULTS_FOLDER / name)
        self.labels: dict[str, list[Any]] = document["labels"]
        self.sizes: dict[str, int] = document["sizes"]
        self.chunks: dict[str, list[int]] = document["chunks"]  # by variable
        self.record: Document = document["record"]
        self.settings: Document = self.record["settings"]
        self.side_files: Document = document.get("side_files", {})
        # Those that were not listed in its period are in no array.
        self.stocks: list[str] = sorted(self.labels["stock"] + self.side_files.get("unlisted", []))
        if frames := self.side_files.get("frames"):
            named = self.settings["firms"]
            self.settings["firms"] = [NamedFrame(n, frames[n]) if n in frames else n for n in named]
        self.stale = _data_changed(store, self.settings | self.record)
        self._arrays: dict[str, Any] = {}

    @property
    def block_stocks(self) -> int:
        return self.chunks["rmse_curve"][1]

    @cached_property
    def basis(self) -> np.ndarray:
        return self.read("surface_basis")

    def shape(self, variable: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in RESULTS[variable].dims)

    def read(self, variable: str, selection: Any = ...) -> np.ndarray:
        if not all(shape := self.shape(variable)):  # then no chunk is stored
            return np.empty(shape)[selection]
        try:
            if variable not in self._arrays:
                folder = self.root / RESULTS_FOLDER / self.name / variable
                metadata = results_metadata(variable, self.sizes, self.chunks[variable])
                self._arrays[variable] = arrays.open_array(folder, metadata)
            return arrays.select(self._arrays[variable], selection)
        except DataError:
            if f"{RESULTS_FOLDER}/{self.name}" in latest(self.root).groups():
                raise
        raise DataError(f"{self.root}: these results were replaced or removed; open them again")


def open_groups(store: PathLike, name: str) -> Groups:
    """Of the fit with this name, or of its one period."""
    root = Folder.at(store)
    groups = read_latest(
        root, lambda state: _groups_named(SecurityCube(Cube.at(root, state)), name)
    )
    _check_side_tables(groups.values())
    return groups


def all_groups(root: Folder, manifest: Manifest) -> list[ResultsGroup]:
    store = SecurityCube(Cube.at(root, manifest))
    by_fit = (_groups_named(store, name) for name in manifest.results)
    groups = [group for by_period in by_fit for group in by_period.values()]
    _check_side_tables(groups)
    return groups


def _groups_named(store: SecurityCube, name: str) -> Groups:
    root, manifest = store.cube.root, store.cube.manifest
    if entry := manifest.results.get(name):
        sets = entry["sets"].values()
        names = {part.get("quarter", part["year"]): part["group"] for part in sets}
        has_changed = _data_changed(store, entry)  # first, so that one thread reads the names
        groups = concurrently(partial(ResultsGroup, store), names.values())
        # The days of a new period belong to none of the groups, so the whole is judged as well.
        if has_changed and not any(group.stale for group in groups):
            groups[-1].stale = True
        return dict(zip(names, groups, strict=True))
    for entry in manifest.results.values():
        if name in entry["sets"]:
            return {None: ResultsGroup(store, entry["sets"][name]["group"])}
    if any(note["name"] == name for note in unfinished_fits(root, manifest).values()):
        raise DataError(f"{root}: the fit {name!r} is not finished; run the same fcapm fit again")
    if not manifest.results:
        raise DataError(f"{root}: the store holds no results yet; run fcapm fit")
    raise unknown_name(root, manifest, name)


def unknown_name(root: Folder, manifest: Manifest, name: str) -> SettingError:
    periods = [period for entry in manifest.results.values() for period in entry["sets"]]
    known = list(dict.fromkeys([*manifest.results, *periods]))
    advice = suggestion(name, known) if known else "the store holds none"
    return SettingError(f"{root}: no results are named {name!r}; {advice}")


def require_free_names(manifest: Manifest, name: str, periods: Iterable[str]) -> None:
    """A fit and its periods are opened by their names, so no two fits may share one."""
    for other, entry in manifest.results.items():
        if other == name:
            continue
        if name in entry["sets"]:
            raise SettingError(
                f"--name {name}: that is a period of the fit {other!r}; choose another name"
            )
        if other in periods:
            raise SettingError(
                f"--name {name}: its period {other} would have the name of another fit; choose "
                f"another name, or remove that fit with fcapm remove STORE --results {other}"
            )


def state_of(store: SecurityCube, fit: Mapping[str, Any]) -> Document:
    """Digests of what the store holds for the days between a fit's `start` and `end`."""
    manifest, days = store.cube.manifest, (fit["start"], fit["end"])
    state = {"cube_state": manifest.cube_state(*days, opens=bool(fit.get("from_open")))}
    if manifest.tables and (digest := store.state(*days)):
        state["tables_state"] = digest
    return state


def _data_changed(store: SecurityCube, fit: Mapping[str, Any]) -> bool:
    try:
        return state_of(store, fit) != {key: fit[key] for key in STATES if key in fit}
    except Damaged:  # names or actions are, which must not keep results from being read
        return True


def _check_side_tables(groups: Iterable[ResultsGroup]) -> None:
    """Mark those stale whose side tables now say something else of their stocks and days.

    A file is parsed only if its bytes have changed. One that cannot be found, as when the store
    has moved to another machine, shows nothing and is passed over.
    """
    fingerprint_of = cache(fingerprint)
    for group in groups:
        for name, kind in KINDS.items():
            paths = kind.paths(group.settings.get(name))
            if group.stale or not paths:
                continue
            if fingerprint_of(paths) not in (None, group.side_files.get(name)):
                try:
                    group.stale = not _says_the_same(group, name, paths)
                except DataError:  # it could be read for the fit
                    group.stale = True


def _says_the_same(group: ResultsGroup, name: str, paths: tuple[str, ...]) -> bool:
    kind, store = KINDS[name], SecurityCube(Cube.open(group.root.url))
    days, then = group.labels["session"], kept_extract(group.side_files, name)
    if not kind.place:  # it is the variable of that name
        days = group.labels["fit_day"]
        then = dict(zip(days, group.read(name).tolist(), strict=True))
    scope = Scope(group.stocks, days, store.stocks_between(days[0], days[-1]))
    return kind.is_unchanged(then, kind.extract(kind.read(paths, store.securities).content, scope))
