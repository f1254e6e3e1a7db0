"""Lines that stand among or below a table's rows: comments, sources, counts and legal notices."""

import re

# How exports name their source. These words also tell the code page of a file without a header.
SOURCE_WORDS = ("数据来源", "數據來源", "资料来源", "資料來源", "出所", "출처", "источник")

_START = re.compile(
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
_LEAST_WORDS = 7  # of a sentence; a firm's name in a row that was cut off has fewer


def is_note(cells: list[str]) -> bool:
    """`cells` are those of a line that are not empty."""
    text = " ".join(cells)
    if _START.match(text) or _ROW_COUNT.fullmatch(text):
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
