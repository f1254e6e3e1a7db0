"""Numbers and tables as plain text."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any


def one_line(text: str) -> str:
    """Control characters, which could drive the terminal, are shown as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def figure(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def table_lines(
    header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1
) -> Iterator[str]:
    """Aligned columns that are never cut or wrapped; the first `left` are flush left."""
    lines = [[one_line(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = zip(line, widths, strict=True)
        padded = (c.ljust(w) if n < left else c.rjust(w) for n, (c, w) in enumerate(cells))
        yield "  ".join(padded).rstrip()
