"""Where a text table starts, what separates its fields, and which lines are none of its rows.

`key` is the spelling in which columns' names are compared throughout the package. The names
themselves are in TOML files, which lie beside the code that uses them.
"""

import csv
import re
import tomllib
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from itertools import chain, islice
from typing import Any

from fcapm_dask.files.faults import Blank, Fault

MAX_LINE_BYTES = 1 << 20
_MAX_COLUMNS = 50_000
HEAD_LINES = 100  # the header must lie within these
SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}

# The first cell of a line that closes a table without being part of it.
FOOTER = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|average|count)\b:?$|END$|```|~~~")

# A vendor's closing record says so, or has a type of its own.
_END_MARK = re.compile(
    r"(?i)\W*(end ?(of ?)?(file|data|msg|report|records?)|eof|trailer|trl|footer|[合总總][计計])\W*"
    r"|\W+end\W+"
)
_RECORD_TYPE = re.compile(r"(?!HTTP)[A-Z]{1,12}|9[9:.]*")
_STAMP = re.compile(r"\d{2,4}[-/.]\d\d?[-/.]\d{2,4}([ T][\d:.]+)?|(19|20)\d{6}")
_SPACED = re.compile(r'(\d:\d\d|\d[-/]\d\d?[-/]\d)[\d:.]*"? (.* )?\d[\d.]*( |$)')
_SIGNS = re.compile(r"[\W_]+")
# In other scripts a mark makes another letter.
_LATIN_ACCENTS = re.compile("(?<=[a-z])[\u0300-\u036f]+")
_PLAIN_LETTERS = str.maketrans("ıłøđ", "ilod")  # Unicode does not take these apart

# How exports name their source. These words also tell the code page of a file without a header.
SOURCE_WORDS = ("数据来源", "數據來源", "资料来源", "資料來源", "出所", "출처", "источник")

_NOTE_START = re.compile(
    r"(?i)#|©|\(c\) |(downloaded|exported|generated|copyright) |"
    r"(data )?(source|notes?|disclaimer|quelle|fuente|fonte|kaynak|elapsed|completion time"
    rf"|{'|'.join(SOURCE_WORDS)}) ?[:：]|免[责責][声聲]明|版[权權]所有"
)
_ROW_COUNT = re.compile(
    r"(?i)[(\[]?(total:? )?\d[\d,.]* (rows?|records?)(\(s\))?"
    r"( (affected|selected|returned|fetched|exported|in set.*|x \d+ columns))?[)\]]?\.?"
    r"|(total )?(rows|records|(row|record) count) ?[:=] ?\d[\d,.]*|eof|end of (file|data|report)\.?"
)
_LEGAL = re.compile(
    r"(?i)©|copyright|rights reserved|disclaim|liab(le|ility) for|no liability|responsible for"
    r"|warrant(y|ies)\b|purposes only|terms (of|and) |redistribut|investment advice|provided by"
    r"|past performance|delayed (by|at least)|仅供参考|投资建议"
)
# What a download that broke off leaves in place of the remaining rows.
_FAILURE = re.compile(
    r"(?i)\b(error|exception|fail(ed|ure)|exceed\w*|limit\w*|timed? ?out|truncated|denied|expired"
    r"|too many|try again|unavailable|unauthori[sz]ed|premium|upgrade)\b"
)
_VALUE = re.compile(r"[-+]?\d*[.,]\d+|\d{5,}|[\d/.T -]*\d:\d\d.*|\d+[-/.]\d+[-/.]\d+")
_DECIMAL = re.compile(r"^\d+[.,]\d+$")
_LEAST_WORDS = 7  # of a sentence; a firm's name in a row that was cut off has fewer
_NOTICE_LINES = 30

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))


@dataclass(frozen=True)
class Head:
    """The first lines of a table, split into trimmed cells."""

    separator: str
    rows: list[list[str]]  # one for each line
    header: int | None  # the row in which known names were found
    first_full: int  # the first row as wide as the table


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
        marked = any(map(_END_MARK.fullmatch, cells[:2])) and not any(map(_DECIMAL.search, cells))
        if (marked or FOOTER.match(cells[0])) and not stamped:
            return True
        above = map(self._filled, islice(earlier, _NOTICE_LINES))
        for nearer in filter(None, chain([cells], above)):
            if is_note(nearer) or not continues_note(nearer):
                return is_note(nearer)
        return False

    def is_closing_record(self, line: str, above: str) -> bool:
        """For a whole last line that is no row: a type of record of its own, and counts."""
        kind, *rest = " ".join(self._filled(line)).split() or [""]
        usual = "".join(self._filled(above)[:1])
        if not _RECORD_TYPE.fullmatch(kind) or kind == usual or _FAILURE.search(line):
            return False
        # A row cannot begin like this where the others begin with a stamp, so prices may follow.
        word = r"[A-Z\d/.,:-]+" if re.match(r"\d[\d/.:-]{5}", usual) else r"[A-Z\d/-]+"
        return any(map(str.isdecimal, rest)) and all(re.fullmatch(word, cell) for cell in rest)

    def _filled(self, line: str) -> list[str]:
        return [cell for cell in split_line(line, self.separator) if cell]


def key(name: str) -> str:
    """A column's name without case, spaces, signs and accents: `<Bid Price>` is `bidprice`."""
    if not name.isascii():
        letters = unicodedata.normalize("NFKD", name).casefold().translate(_PLAIN_LETTERS)
        name = unicodedata.normalize("NFC", _LATIN_ACCENTS.sub("", letters))
    return _SIGNS.sub("", name.casefold())


def row_keys(cells: list[str]) -> tuple[str, ...]:
    return tuple(key(cell) for cell in cells if cell)


def first_named(columns: Iterable[str], keys: Iterable[str]) -> str | None:
    """The column that has the earliest of these keys."""
    by_key = {key(column): column for column in columns}
    return next((by_key[known] for known in keys if known in by_key), None)


def read_package_table(module: str, name: str) -> dict[str, Any]:
    """A TOML file in the folder of this module."""
    return tomllib.loads((files(module.rpartition(".")[0]) / name).read_text("utf-8"))


def keys_of(entries: Iterable[dict[str, Any]]) -> tuple[str, ...]:
    """The entries' names as `key` gives them, in order, and as typed without accents."""
    names = [name for entry in entries for name in entry["names"]]
    # In capitals, Turkish has one I for two letters.
    forms = (form for name in names for form in (name, name.upper(), _unaccented(name)))
    return tuple(dict.fromkeys(map(key, forms)))


def _unaccented(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.upper())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return plain if plain.isascii() else name


def split_line(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else [c.strip() for c in line.split(separator)]
    cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def read_head(text: str, known: Callable[[str], bool]) -> Head:
    """Split the first lines, and find the header: the row with the most `known` keys."""
    lines = text.split("\n", HEAD_LINES)[:HEAD_LINES]
    if not any(line.strip() for line in lines):
        late = f"its first {HEAD_LINES} lines, where the header must be, are empty; remove them"
        raise Fault(late) if text.strip() or len(text) > MAX_LINE_BYTES else Blank()
    if max(map(len, lines)) > MAX_LINE_BYTES:
        raise Fault(f"a line is longer than the limit of {MAX_LINE_BYTES >> 20} MB")
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        return _head(["", *lines[1:]], declared[1], known)[1]
    present = [mark for mark in SEPARATORS if mark != " " and any(mark in line for line in lines)]
    scored = [_head(lines, separator, known) for separator in present]
    if not any(score[0] for score, _ in scored):
        spaced = _head(lines, " ", known)
        scored += [spaced] if spaced[0][0] > 1 or _has_spaced_stamps(lines) else []
    head = max(scored, key=lambda pair: pair[0])[1] if scored else _head(lines, ",", known)[1]
    check_width(max(map(len, head.rows)))
    return head


def _has_spaced_stamps(lines: Sequence[str]) -> bool:
    """Whether most lines with digits have a time or a date, and only spaces before a number."""
    starts = [line[:200] for line in lines if re.search(r"\d", line)]
    spaced = [line for line in starts if _SPACED.search(line) and not re.search("[,;|\t]", line)]
    return 2 * len(spaced) >= len(starts) > 0


def check_width(columns: int) -> None:
    if columns > _MAX_COLUMNS:
        raise Fault(
            f"it has {columns:,} columns, and the limit is {_MAX_COLUMNS:,}; split it",
            code="too many columns",
        )


def _head(
    lines: Sequence[str], separator: str, known: Callable[[str], bool]
) -> tuple[tuple[int, int, bool], Head]:
    """One reading of the lines, and how well it fits."""
    rows = [split_line(line, separator) for line in lines]
    width, agreeing = _usual_width(rows)
    for index, line in enumerate(lines):  # TDX has tabs in its header, whatever is in its rows
        if len(rows[index]) == 1 < width and not re.search(r"\d", line):
            names = split_line(line.strip(), "\t")
            rows[index] = names if len(names) == width else rows[index]
    best, header = (0, False, 0), None
    for index, row in enumerate(rows):
        names = [cell for cell in row if cell and not cell[0].isdigit()]
        # "Symbol,AAPL" above a wider table is a note, and a row with numbers may be data.
        if 2 * len(names) >= sum(map(bool, row)) or header is None:
            hits = len({key(name) for name in names[:200] if known(key(name))})
            score = (hits, len(row) >= width, len(names) if header is None or hits > 1 else 0)
            if hits and (score[:2] > best[:2] or _is_fuller(row, rows[header or 0], score, best)):
                best, header = score, index
    filled = [sum(map(bool, row)) for row in rows]
    first_full = next(
        (i for i, row in enumerate(rows) if len(row) >= width and 2 * filled[i] > max(filled)),
        filled.index(max(filled)),
    )
    # Commas lose a tie, since they also stand inside numbers.
    fit = (best[0] if width > 1 else 0, agreeing if width > 1 else 0, separator != ",")
    return fit, Head(separator, rows, header, first_full)


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """The width of most rows, and how many have it."""
    widths = Counter(len(row) for row in rows if any(row))
    if max(widths.values(), default=0) == widths[1]:  # notes may outnumber a few rows
        widths = Counter(len(row) for row in rows if row[1:] and _STAMP.fullmatch(row[0])) or widths
    return max(widths.items(), key=lambda pair: pair[::-1], default=(1, 0))


def _is_fuller(row: list[str], earlier: list[str], score: tuple, best: tuple) -> bool:
    """A spreadsheet pads its notes with empty cells, to the width of the header below them."""
    is_fuller = score[:2] == best[:2] and sum(map(bool, earlier)) <= 2 < sum(map(bool, row))
    return is_fuller and not any(re.match(r"[-+.]?\d", cell) for cell in row)


def is_note(cells: list[str]) -> bool:
    """`cells` are those of a line that are not empty."""
    text = " ".join(cells)
    if _NOTE_START.match(text) or _ROW_COUNT.fullmatch(text):
        return True
    if _has_value(cells):
        return False
    sentence = sum(word.islower() for word in text.split()) >= _LEAST_WORDS
    return bool(_LEGAL.search(text)) or (sentence and not _FAILURE.search(text))


def continues_note(cells: list[str]) -> bool:
    """Whether a line could be the short end of a notice, and not the start of a row."""
    text = " ".join(cells)
    worded = text.endswith((".", "。")) or sum(word.islower() for word in text.split()) > 1
    return worded and not (text[0].isdigit() or _FAILURE.search(text) or _has_value(cells))


def _has_value(cells: list[str]) -> bool:
    return any(map(_VALUE.fullmatch, cells))
