"""Every file that a state needs, how to tell that it is sound, and reading what damage has left."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fcapm_dask.array_types import Mask
from fcapm_dask.store import arrays, commits
from fcapm_dask.store.cube import ALL, Cube, Positions
from fcapm_dask.store.folder import (
    METADATA,
    Damaged,
    Document,
    Folder,
    concurrently,
    decode_document,
    encode_document,
    read_document,
    write_document,
)
from fcapm_dask.store.forecasts import metadata_of
from fcapm_dask.store.input_log import Span, hole_entry
from fcapm_dask.store.manifest import CUBE, FORECASTS, INPUTS, RESULTS, Manifest
from fcapm_dask.store.segments import Layer, Segment, SegmentIndex, covered, decode_index
from fcapm_dask.store.variables import RESULTS as RESULTS_VARIABLES
from fcapm_dask.store.variables import SEGMENT

# Stands for a value that cannot be read. Unlike NaN it hides what older segments have there, which
# the lost value may have replaced.
LOST = -np.inf


class StoredFile(NamedTuple):
    group: str  # its path in the store
    array: str = ""  # empty for the group's description
    chunk: tuple[int, ...] | None = None  # its position on the grid
    metadata: Document | None = None  # what it must say, if it is an array's metadata

    @property
    def path(self) -> str:
        name = METADATA if self.chunk is None else arrays.chunk_key(self.chunk)
        return "/".join(filter(None, (self.group, self.array, name)))


@dataclass(frozen=True)
class Group:
    """What one group should hold."""

    path: str
    description: Document | None  # None if neither it nor a copy can be read
    problem: str  # of the description's file: "missing", "damaged", or empty
    variables: dict[str, Document]  # the metadata of each
    labels: Mapping[str, Sequence[Any]]

    @property
    def kind(self) -> str:
        return self.path.partition("/")[0]

    @property
    def name(self) -> str:
        return self.path.partition("/")[2]

    def files(self) -> Iterator[StoredFile]:
        """Those of its arrays."""
        coordinates = {dim: arrays.describe_coordinate(dim, v) for dim, v in self.labels.items()}
        for name, metadata in (self.variables | coordinates).items():
            yield StoredFile(self.path, name, metadata=metadata)
            for position in arrays.chunk_positions(metadata):
                yield StoredFile(self.path, name, position)

    def covered_by(self, file: StoredFile) -> tuple[Sequence[str], Sequence[str]]:
        """The stocks and days of a segment's chunk, or all of them for any other of its files."""
        stocks, days = self.labels["stock"], self.labels["day"]
        if not (file.chunk and file.array in self.variables):
            return stocks, days
        height, width = arrays.chunk_shape(self.variables[file.array])[:2]
        return stocks[file.chunk[0] * height :][:height], days[file.chunk[1] * width :][:width]

    def can_rewrite(self, file: StoredFile) -> bool:
        """All but the variables' chunks only repeat what the description says."""
        return self.description is not None and (file.chunk is None or file.array in self.labels)

    def rewrite(self, root: Folder, file: StoredFile) -> None:
        """In place, since the file gets back the content that it had."""
        folder = root / self.path
        if file.metadata:
            arrays.write_metadata(folder / file.array, file.metadata)
        elif file.array:
            arrays.write_coordinate(folder, file.array, self.labels[file.array])
        elif self.description:
            write_document(folder, self.description)


def read_groups(
    root: Folder, paths: Sequence[str], copy_of: Callable[[str], SegmentIndex | None] | None = None
) -> list[Group]:
    """`copy_of` finds a segment's description elsewhere, by the segment's name."""
    groups = []
    stored = concurrently(lambda path: (root / path).read(METADATA), paths)
    for path, data in zip(paths, stored, strict=True):
        kind, _, name = path.partition("/")
        description = decode_document(data or b"")
        is_sound = description is not None and data == encode_document(description)
        problem = "" if is_sound else "missing" if data is None else "damaged"
        if description is None and kind == CUBE and copy_of and (index := copy_of(name)):
            description = index.description()
        groups.append(Group(path, description, problem, *_arrays_of(root, path, description)))
    return groups


def _arrays_of(
    root: Folder, path: str, description: Document | None
) -> tuple[dict[str, Document], Mapping[str, Sequence[Any]]]:
    """The variables' metadata and the labels. Other kinds of group have only a description."""
    kind = path.partition("/")[0]
    if description is None or kind not in (CUBE, RESULTS, FORECASTS):
        return {}, {}
    if kind == CUBE:
        index = decode_index(description)
        return Segment(root / path, index.shape).metadata(index), index.labels
    if kind == FORECASTS:
        return metadata_of(description), description["labels"]
    sizes, chunks = description["sizes"], description["chunks"]
    variables = {name: results_metadata(name, sizes, chunks[name]) for name in chunks}
    return variables, description["labels"]


def results_metadata(name: str, sizes: Mapping[str, int], chunks: Sequence[int]) -> Document:
    variable = RESULTS_VARIABLES[name]
    shape = [sizes[dim] for dim in variable.dims]
    return arrays.describe(variable, shape, chunks, arrays.QUICK)


def problems_of(root: Folder, files: Sequence[StoredFile]) -> list[str]:
    """For each file "missing", "damaged", or nothing. A file that cannot be reached is an error."""

    def problem(file: StoredFile) -> str:
        if (data := root.read(file.path)) is None:
            return "missing"
        return "" if _is_sound(file, data) else "damaged"

    return list(map(problem, files)) if root.is_local else concurrently(problem, files)


def _is_sound(file: StoredFile, data: bytes) -> bool:
    if file.metadata is None:
        return arrays.has_checksum(data)
    # Releases word the attributes of the results' variables differently, and none reads them.
    if file.group.startswith(RESULTS) and file.array in RESULTS_VARIABLES:
        return arrays.says_the_same(data, file.metadata)
    return arrays.says_the_same(data, file.metadata) and json.loads(data) == file.metadata


class _SurvivingLayer(Layer):
    def _select(self, variable: str, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        metadata = Segment(self.folder, self.index.shape).metadata(self.index)[variable]
        array = arrays.bind(self.folder / variable, metadata)
        height, width, *times = arrays.chunk_shape(metadata)
        values = np.full((len(rows), len(columns), *times), LOST)
        for down in _by_chunk(rows, height):
            for across in _by_chunk(columns, width):
                with suppress(Damaged):
                    chunk = arrays.select(array, (rows[down], columns[across]))
                    values[np.ix_(down, across)] = chunk
        return values


def _by_chunk(positions: np.ndarray, size: int) -> Iterator[np.ndarray]:
    chunks = positions // size
    return (np.flatnonzero(chunks == chunk) for chunk in np.unique(chunks))


class SurvivingCube(Cube):
    """Gives LOST where a chunk is damaged. With a price go its bar's values and its day's open."""

    _layer = _SurvivingLayer

    def __init__(self, root: Folder, manifest: Manifest, indexes: dict[str, SegmentIndex]) -> None:
        super().__init__(root, manifest)
        self.indexes = indexes

    def __reduce__(self) -> tuple[Any, ...]:
        return SurvivingCube, (self.root, self.manifest, self.indexes)

    def read(self, variable: str, stocks: Positions = ALL, days: Positions = ALL) -> np.ndarray:
        values = super().read(variable, stocks, days)
        if variable != "price":
            price = super().read("price", stocks, days)
            values[~covered(variable, ~np.isnan(price)) & (values == LOST)] = np.nan
            values[covered(variable, price == LOST)] = LOST
        return values

    def lost(self, stocks: Sequence[str], days: Sequence[str]) -> Mask:
        """(stocks, days): where any value is."""
        values = (self.read_at(variable, stocks, days, self.times) for variable in SEGMENT)
        return np.any([(of_variable == LOST).any(axis=2) for of_variable in values], axis=0)


def surviving_log(cube: Cube) -> list[Document]:
    """The log's entries, as far as its groups or those of earlier states still have them.

    Where some are lost, a hole in the records says that an unknown file may be an old one.
    """
    root, entries = cube.root, list[Document]()
    for count, name in enumerate(cube.manifest.logs, 1):
        try:
            entries += read_document(root / INPUTS / name)["ingests"]
        except Damaged:
            earlier = _log_before(root, cube.manifest, name)
            entries += [old for old in earlier or () if old not in entries]
            # If only the very last entry is lost, reading its files again can undo nothing.
            if cube.days and (earlier is None or count < len(cube.manifest.logs)):
                entries.append(hole_entry([], [Span(None, cube.days[0], cube.days[-1])], {}, {}))
    return entries


def _log_before(root: Folder, manifest: Manifest, group: str) -> list[Document] | None:
    """The entries of the state before the one that wrote this group, if that state is kept."""
    states = commits.read_all(root)
    first = min(
        (n for n, state in states.items() if state and group in state.logs), default=manifest.number
    )
    before, after = Manifest() if first == 1 else states.get(first - 1), states.get(first)
    if not (before and after) or f"{INPUTS}/{group}" in before.former:  # a restore brought it back
        return None
    # A repair may have forgotten files, which must not count as ingested again.
    if after.logs == [group] and _replaces_damage(root, before, after):
        return None
    try:
        return Cube(root, before).ingest_log.entries
    except Damaged:
        return None


def _replaces_damage(root: Folder, before: Manifest, after: Manifest) -> bool:
    groups = read_groups(root, sorted(before.groups() - after.groups()))
    files = [file for group in groups for file in group.files()]
    return any(group.problem for group in groups) or any(problems_of(root, files))
