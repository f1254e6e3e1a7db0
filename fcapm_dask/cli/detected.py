"""What an ingest detected in a file, in words for a newcomer.

Stores and `IngestSummary` keep the short terms, on which programs rely. A term that is not known
here, as from another release, is printed as it is.
"""

import re
from collections.abc import Iterator, Mapping

_LABELS = {"zone": "time zone", "codes": "columns of codes", "dates": "order of dates"}
_LINES = {
    ("layout", "plain"): "layout: an ordinary table, of no known vendor",
    ("layout", "a column a symbol"): "layout: a column of prices for each symbol",
    ("zone", "in the stamps"): "time zone: given by the timestamps themselves",
    ("decimal", "comma"): "decimal mark: comma",
    ("signs", "left off the prices"): "signs: a + or - on a price is ignored",
    ("volume", "a running total"): "volume: a running total, so each bar gets its increase",
    ("doubt", "settled by other files with the same columns"): (
        "note: what these rows leave open was taken from other files with the same columns"
    ),
}
_REASONS = {
    "as told": "as --stamp says",
    "by the vendor": "the vendor's convention",
    "by the column's name": "judged by the column's name",
    "by the stamps": "they fall in its last second",
    "by the session's edges": "judged by the rows near the open and the close",
    "by all files with these columns": "judged by all files with these columns",
}
_TICKS = re.compile(r"(.+), ticks")
_BARS = re.compile(r"(.+), (\S+) bars stamped at their (start|end) \((.+)\)")


def in_words(detected: Mapping[str, str]) -> Iterator[str]:
    for what, found in detected.items():
        if what == "rows" and (ticks := _TICKS.fullmatch(found)):
            yield f"rows: single {ticks[1]}, each at its own time"
        elif what == "rows" and (bars := _BARS.fullmatch(found)):
            prices, length, edge, reason = bars.groups()
            yield f"rows: {length} bars of {prices}"
            yield f"timestamps: at the {edge} of each bar ({_REASONS.get(reason, reason)})"
        else:
            yield _LINES.get((what, found), f"{_LABELS.get(what, what)}: {found}")
