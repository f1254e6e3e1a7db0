"""Side tables of any length in batches of text, less those that a store has taken already.

A short one goes through `small_tables.py`, which forgives the most. A long one is streamed.
"""

import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import polars as pl

from fcapm_dask.errors import DataError, listing
from fcapm_dask.files.batches import SourceTable, open_table
from fcapm_dask.files.dialect import Header, first_named, key, read_head, row_keys
from fcapm_dask.files.faults import Blank, blaming
from fcapm_dask.files.frames import is_frame
from fcapm_dask.files.json_tables import is_json
from fcapm_dask.files.packing import fingerprint, is_workbook, open_raw, read_whole, unpacked
from fcapm_dask.files.small_tables import ROW, as_text, whole_table
from fcapm_dask.files.sources import Source, find_sources, identify, partitions
from fcapm_dask.files.values import is_day

SHORT_BYTES = 2 << 20


class Taken:
    """The files of one kind of table that a store has taken already.

    As with prices, one that has changed back to an earlier version is read again. So is any frame.
    """

    def __init__(self, files: Iterable[list[str]], labels: Collection[str], force: bool) -> None:
        """`files` are paths with their fingerprints, oldest first. If there are `labels` and a
        table has none of these columns, its file's name says which stock it is of."""
        self.files, self.passed_over = [*files], list[str]()
        self._latest, self._paths = dict[str, str](), dict[str, set[str]]()
        for path, content in self.files:
            self._latest[path] = content
            self._paths.setdefault(content, set()).add(path)
        self._labels, self._force = labels, force

    def identified(self, source: Source) -> Source:
        if source.frame is not None:
            return source
        content = source.content or fingerprint([source.location]) or ""
        return replace(source, content="/".join([content, *partitions(source.path).values()]))

    def has(self, source: Source, columns: Sequence[str] = ()) -> bool:
        """With its `columns`, also under another name."""
        if self._force or source.content not in self._paths:
            return False
        if source.path in self._paths[source.content]:
            is_known = self._latest[source.path] == source.content
        else:
            is_known = bool(first_named(columns, self._labels) if self._labels else columns)
        if is_known:
            self.passed_over.append(source.name)
        return is_known

    def add(self, source: Source) -> None:
        if source.frame is None and self._latest.get(source.path) != source.content:
            self.files.append([source.path, source.content])


class LongTable(NamedTuple):
    source: Source
    top: pl.DataFrame  # the first rows, or all; without a header, the columns are numbered
    batches: Callable[[Collection[str]], Iterator[pl.DataFrame]]  # of these columns, and `ROW`


def long_tables(
    inputs: Any, keys: Collection[str], notes: list[str], taken: Taken | None = None
) -> Iterator[LongTable]:
    """`keys` are those of the columns' names that may be expected."""
    items = inputs if isinstance(inputs, list | tuple) else [inputs]
    files, clutter, empty = find_sources([_on_local_clock(item) for item in items], None)
    was_emptied = taken and taken.files and all(place.exists for place in empty)
    if empty and not (files or was_emptied):
        raise DataError(empty[0].error)
    sources, blank = [part for source in files for part in _members(source)], []
    for source in map(taken.identified, sources) if taken else sources:
        if taken and taken.has(source):
            continue
        remarks: list[str] = []
        try:
            with blaming(source.name):
                table = _opened(source, set(keys), remarks)
        except Blank:
            blank.append(source.name)
            if len(sources) == 1:
                raise
            continue
        if not table.top.height:
            blank.append(source.name)
            continue
        if taken:
            if taken.has(source, table.top.columns):
                continue
            taken.add(source)
        notes += [f"{source.name}: {remark}." for remark in remarks]
        yield table
    if passed_over := [*clutter, *blank, *(place.name for place in empty)]:
        notes.append(f"Passed over, as holding no data: {listing(passed_over)}.")


def _on_local_clock(item: Any) -> Any:
    """In UTC, which `from_frame` gives, a midnight in Asia falls on the day before."""
    if not (is_frame(item) and hasattr(item, "reset_index")):
        return item
    frame = item.to_frame() if item.ndim == 1 else item.copy()
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    for number, level in enumerate(levels):
        if level.dtype.kind == "M":
            levels[number] = level.tz_localize(None).rename(level.name or "date")
            frame = frame.set_index(levels)
    for name in frame.select_dtypes("datetimetz"):
        frame[name] = frame[name].dt.tz_localize(None)
    return frame


def _members(source: Source) -> list[Source]:
    if source.frame is not None:
        return [source]
    with blaming(source.name):
        with open_raw(source.location) as stream:
            is_zip = stream.read(2) == b"PK" and not is_workbook(zipfile.ZipFile(stream))
        return identify(source)[0] if is_zip else [source]


def _opened(source: Source, keys: set[str], notes: list[str]) -> LongTable:
    if source.frame is None:
        with unpacked(source.location, source.member, source.entry) as (stream, kinds):
            data = read_whole(stream) if kinds[-1] == "workbook" else stream.read(SHORT_BYTES)
        is_short = kinds[-1] == "text" and len(data) < SHORT_BYTES and not is_json(data)
        if is_short or kinds[-1] == "workbook":
            return _short(source, data, kinds[-1], keys, notes)
    elif not source.frame.width:
        raise Blank("the frame has no columns; give one with rows")

    def find_header(text: str) -> Header:
        head = read_head(text, keys.__contains__)
        start = head.first_full if head.header is None else head.header
        above = frozenset(map(row_keys, head.rows[: start + 1]))
        names = tuple(head.rows[start])
        return Header(names, head.separator, start + 1, len(names), above)

    table = open_table(source, find_header, keys)[0]
    places = {name.strip() or f"column {i + 1}": i for i, name in enumerate(table.names)}

    def batches(columns: Collection[str]) -> Iterator[pl.DataFrame]:
        with blaming(source.name):
            yield from _streamed(table, {name: places[name] for name in columns})

    top = next(batches(places), pl.DataFrame(schema=dict.fromkeys(places, pl.String)))
    return LongTable(source, top.drop(ROW, strict=False), batches)


def _short(source: Source, data: bytes, kind: str, keys: set[str], notes: list[str]) -> LongTable:
    table = whole_table(data, kind, keys, notes)
    if any(map(is_day, table.columns)):  # a row, in which a symbol may have looked like a name
        table = whole_table(data, kind, set(), [])
        table = pl.concat([pl.DataFrame([table.columns], table.schema, orient="row"), table])
        table.columns = [f"column {number + 1}" for number in range(table.width)]
    present = set(map(key, table.columns))
    constants = {k: pl.lit(v) for k, v in partitions(source.path).items() if key(k) not in present}
    table = table.with_columns(**constants)
    return LongTable(source, table, lambda names: iter([table[[*names]].with_row_index(ROW, 1)]))


def _streamed(table: SourceTable, places: dict[str, int]) -> Iterator[pl.DataFrame]:
    first = 1
    for batch in table.batches(list(places.values())):
        cells = as_text(batch.frame.select(**{n: pl.col(str(i)) for n, i in places.items()}))
        cells = cells.with_row_index(ROW, first)
        first += cells.height
        is_header = pl.all_horizontal(pl.col(n).eq_missing(n) for n in cells.columns[1:3])
        yield cells.filter(~is_header)  # which files that were joined repeat
