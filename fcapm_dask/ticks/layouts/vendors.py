"""Telling vendors' layouts apart. vendors.toml has them, and explains their fields."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from fcapm_dask.files.batches import SourceTable
from fcapm_dask.files.dialect import key, read_package_table
from fcapm_dask.files.sources import stem
from fcapm_dask.ticks.layouts.names import plain_key


@dataclass(frozen=True)
class Layout:
    name: str
    marks: Sequence[str] = ()
    path: str = ""
    header: str = ""
    file_name: str = ""
    first_row: str = r"[\d.]+,"
    roles: Mapping[str, str] = field(default_factory=dict)
    zone: str | None = None
    stamp: str | None = None
    usual_stamp: str | None = None
    hourly_stamp: str | None = None
    interval: str = ""
    time_unit: str | None = None
    scale: float = 1
    venue: str = ""
    suffix: str = ""
    daily_ids: str = ""
    codes: Sequence[str] = ()
    warning: str = ""
    real: bool = False
    source: str = ""

    def is_marked_by(self, keys: Collection[str]) -> bool:
        return all(
            any(key(name) in keys for name in mark.split("|")) != mark.startswith("!")
            for mark in self.marks
        )


BY_NAME = {
    name: Layout(name, **entry)
    for name, entry in read_package_table(__name__, "vendors.toml").items()
}
PLAIN = BY_NAME["plain"]
_BY_PATH = {
    layout.name: re.compile(layout.path or layout.file_name, 0 if layout.path else re.IGNORECASE)
    for layout in BY_NAME.values()
    if layout.path or layout.file_name
}


def layout_of(table: SourceTable) -> Layout:
    if any(name.startswith("('") and "'close'" in name.lower() for name in table.names):
        return BY_NAME["yfinance, two-level header"]
    if table.header.layout:
        return BY_NAME[table.header.layout]
    keys = {spell(name) for name in table.names for spell in (key, plain_key)}
    for layout in BY_NAME.values():
        recognisable = layout.marks or layout.path
        if recognisable and layout.is_marked_by(keys) and re.search(layout.path, table.source.path):
            return layout
    return PLAIN


def layout_without_header(file_stem: str, row: list[str]) -> Layout | None:
    for layout in BY_NAME.values():
        width = len(layout.header.split())
        # LOBSTER may add the market participant's name.
        fits = width == len(row) or (layout.name == "LOBSTER" and width + 1 == len(row))
        named = re.search(layout.file_name, file_stem, re.IGNORECASE)
        if fits and named and re.match(layout.first_row, ",".join(row)):
            return layout
    return None


def layouts_by_name(path: str) -> tuple[str, ...]:
    """Those that a file's name allows."""
    file_stem = stem(path)
    return tuple(
        name
        for name, pattern in _BY_PATH.items()
        if pattern.search(path if BY_NAME[name].path else file_stem)
    )
