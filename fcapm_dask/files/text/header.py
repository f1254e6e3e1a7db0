"""A table's column names, and the lines that are none of its rows."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, islice

from fcapm_dask.files.text.dialect import FOOTER, key, split_line
from fcapm_dask.files.text.notes import continues_note, is_note

_NOTICE_LINES = 30


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    separator: str = ","
    skip: int = 0  # lines above the first row
    width: int = 0  # fields in a row
    above: frozenset[tuple[str, ...]] = frozenset()  # the keys of those lines
    layout: str | None = None  # where the names alone would not show it
    spaced_stamps: bool = False  # a space separates fields, and also a stamp's date and time

    def is_no_row(self, line: str, earlier: Iterable[str] = ()) -> bool:
        """Whether a line is empty, a note, a total, or the header once more.

        `earlier` are the lines above it, nearest first, since a notice may run over several.
        """
        cells = self._filled(line)
        if not cells or row_keys(cells) in self.above or is_note(cells):
            return True
        stamped = any(re.search(r"\d:\d\d", cell) for cell in cells)
        if FOOTER.match(cells[0]) and not stamped:
            return True
        for nearer in filter(
            None, chain([cells], map(self._filled, islice(earlier, _NOTICE_LINES)))
        ):
            if is_note(nearer) or not continues_note(nearer):
                return is_note(nearer)
        return False

    def _filled(self, line: str) -> list[str]:
        return [cell for cell in split_line(line, self.separator) if cell]


def row_keys(cells: list[str]) -> tuple[str, ...]:
    return tuple(key(cell) for cell in cells if cell)
