"""A table as it is printed: cells of plain text, and LaTeX for booktabs and graphicx alone."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import pandas as pd

from fcapm_dask.analysis.comparisons import three_places

MISSING = "–"
Row = list[str]
Columns = dict[str, tuple[str, Callable[[Any], str]]]  # each column's heading and format
ROWS_A_PAGE = 44
# Headings that the page's own tables share
BETAS = {
    "beta": "Beta",
    "beta_first_hour": "First hour",
    "beta_last_hour": "Last hour",
    "beta_night": "Night",
    "beta_with_lags": "With lags",
}
SHARES = {"share_varies": "Varies", "share_changed": "Changed", "share_stale": "Slow"}

_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*`"},  # after \\ these would be read as its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
    "’": "'",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "æ": r"\ae{}",
    "£": r"\pounds{}",
    "€": r"\texteuro{}",
    "−": "$-$",
    "×": r"$\times$",
    "…": r"\ldots{}",
    "≤": r"$\leq$",
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    "β": r"$\beta$",
    "λ": r"$\lambda$",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


@dataclass(frozen=True)
class Printed:
    title: str
    header: Row
    blocks: list[list[Row]]  # a rule goes between blocks
    notes: Sequence[str] = ()
    groups: Row = field(default_factory=list)  # a heading over each column, or none at all
    text_columns: int = 1  # these come first and are set flush left

    @property
    def spans(self) -> list[tuple[str, int]]:
        """Each heading of `groups` and how many columns it covers."""
        return [(name, len(list(run))) for name, run in groupby(self.groups)]


@dataclass(frozen=True)
class Table:
    name: str
    frame: pd.DataFrame
    printed: list[Printed]  # empty for a table with a row for each stock
    notes: list[str]


def table_of(
    name: str, frame: pd.DataFrame, printed: Iterable[Printed] = (), notes: Sequence[str] = ()
) -> Table:
    parts = list(printed)
    every_note = [*notes, *(note for part in parts for note in part.notes)]
    return Table(name, frame, parts, list(dict.fromkeys(every_note)))


def fixed(value: float, digits: int = 3) -> str:
    if pd.isna(value):
        return MISSING
    return f"{value:z,.{digits}f}".replace("-", "−")


def two_places(value: float) -> str:
    return fixed(value, 2)


def count(value: float) -> str:
    return fixed(value, 0)


def percent(share: float) -> str:
    return MISSING if pd.isna(share) else f"{fixed(100 * share, 1)}%"


def p_value(p: float) -> str:
    return MISSING if pd.isna(p) else three_places(p)


def power_of_ten(typical: float) -> tuple[float, str]:
    """A unit in which a number of this size is easy to read, and its name, such as 10⁻⁹."""
    if not math.isfinite(typical) or typical == 0 or 0.01 <= abs(typical) < 1e5:
        return 1.0, ""
    power = 3 * math.floor((math.log10(abs(typical)) + 1) / 3)
    return 10.0**power, "10" + str(power).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def plain(
    title: str,
    frame: pd.DataFrame,
    columns: Columns,
    notes: Sequence[str] = (),
    groups: Sequence[str] = (),
) -> Printed:
    """Print a frame row for row."""
    rows = [
        [form(row[name]) for name, (_, form) in columns.items()] for row in frame.to_dict("records")
    ]
    text_columns = sum(form is str for _, form in columns.values())
    header = [head for head, _ in columns.values()]
    return Printed(title, header, [rows], notes, list(groups), text_columns)


# LaTeX


def escape(text: str) -> str:
    """Any text as LaTeX that prints it and runs nothing."""
    one_line = unicodedata.normalize("NFC", " ".join(text.split()))
    return re.sub("-(?=-)", "-{}", "".join(map(_character, one_line)))  # or they print as a dash


def _character(sign: str) -> str:
    if sign in _SIGNS:
        return _SIGNS[sign]
    if not sign.isprintable():
        return ""
    if sign.isascii():
        return sign
    if unicodedata.decomposition(sign).startswith("<super>"):
        return rf"\textsuperscript{{{escape(unicodedata.normalize('NFKC', sign))}}}"
    parts = unicodedata.normalize("NFD", sign)
    if parts[0].isascii() and parts[0].isalpha() and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1]]}{{{parts[0]}}}"
    # XeLaTeX and LuaLaTeX can set any character; pdfLaTeX would stop, so it gets the number.
    return rf"{{\ifdefined\Umathchar {sign}\else[U+{ord(sign):04X}]\fi}}"


def floats(name: str, tables: Sequence[Printed]) -> str:
    """A `table` for each, in several where it is longer than a page."""
    parts = []
    for number, table in enumerate(tables, 1):
        label = name if number == 1 else f"{name}-{number}"
        for page, blocks in enumerate(_pages(table.blocks)):
            caption = f"{escape(table.title)}{' (continued)' if page else ''}."
            head = rf"\caption{{{caption}}}" + ("" if page else rf"\label{{tab:{label}}}")
            parts.append(("\\clearpage\n" if page else "") + _float(table, head, blocks))
    return "% Needs \\usepackage{booktabs,graphicx}\n" + "\n".join(parts)


def figure(name: str, title: str, caption: str) -> str:
    """A `figure` that sets the PDF file of this name."""
    lines = [
        r"% Needs \usepackage{graphicx}",
        r"\begin{figure}[!htbp]",
        r"\centering",
        rf"\includegraphics[width=\linewidth,height=0.75\textheight,keepaspectratio]{{{name}.pdf}}",
        rf"\caption[{{{escape(title)}}}]{{{escape(caption)}}}\label{{fig:{name}}}",
        r"\end{figure}",
    ]
    return "\n".join([*lines, ""])


def document(names: Sequence[str]) -> str:
    """A document that sets the files of these names."""
    lines = [
        r"\documentclass{article}",
        r"\usepackage[margin=2cm]{geometry}",
        r"\usepackage{booktabs,graphicx}",
        r"\begin{document}",
        *(rf"\input{{{name}.tex}}\clearpage" for name in names),
        r"\end{document}",
    ]
    return "\n".join([*lines, ""])


def _pages(blocks: list[list[Row]]) -> Iterator[list[list[Row]]]:
    page: list[list[Row]] = []
    for block in blocks:
        for start in range(0, len(block), ROWS_A_PAGE):
            piece = block[start : start + ROWS_A_PAGE]
            if sum(map(len, page)) + len(piece) > ROWS_A_PAGE:
                yield page
                page = []
            page.append(piece)
    yield page


def _float(table: Printed, caption: str, blocks: list[list[Row]]) -> str:
    alignment = ("l" * table.text_columns).ljust(len(table.header), "r")
    body = "\n\\midrule\n".join("\n".join(map(_row, block)) for block in blocks)
    lines = [
        r"\begin{table}[!htbp]",
        r"\centering",
        caption,
        r"\smallskip\small\setlength{\tabcolsep}{4pt}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}",
        r"\toprule",
        *_group_headings(table),
        _row(table.header),
        r"\midrule",
        body,
        r"\bottomrule",
        r"\end{tabular}}",
    ]
    if table.notes:
        notes = " ".join(map(escape, table.notes))
        lines.append(rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {notes}}}")
    return "\n".join([*lines, r"\end{table}", ""])


def _group_headings(table: Printed) -> list[str]:
    cells, rules, column = [], [], 0
    for name, width in table.spans:
        cells.append(rf"\multicolumn{{{width}}}{{c}}{{{escape(name)}}}")
        if name:
            rules.append(rf"\cmidrule(lr){{{column + 1}-{column + width}}}")
        column += width
    return [" & ".join(cells) + r" \\", "".join(rules)] if cells else []


def _row(cells: Row) -> str:
    return " & ".join(map(escape, cells)) + r" \\"
