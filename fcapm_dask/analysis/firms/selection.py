"""Which characteristics the stocks are sorted on: those that the user names, or all that say
something of their own.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from fcapm_dask.analysis.firms.characteristics import DEFINITIONS, RECIPES
from fcapm_dask.analysis.firms.column_names import IDENTIFIER_WORDS, RAW, ROW_NUMBERS
from fcapm_dask.errors import SettingError, suggestion
from fcapm_dask.files.dialect import key

SAME_ORDER = 0.95  # the rank correlation from which two sorts give much the same deciles
LEAST_STOCKS = 10  # among fewer, chance alone can give that
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+")


@dataclass(frozen=True)
class Selection:
    names: list[str]
    notes: list[str]  # on those that are left out unasked


def select(values: pd.DataFrame, chosen: Sequence[str]) -> Selection:
    """`values` has a column for each characteristic, the paper's first."""
    if chosen:
        return Selection(list(dict.fromkeys(find(name, list(values)) for name in chosen)), [])
    others = [name for name in values if name not in DEFINITIONS]
    codes = [name for name in others if is_identifier(name)]
    repeats = _repeats(values.drop(columns=codes))
    notes = [f"Not sorted on, as identifiers: {', '.join(codes)}."] if codes else []
    if repeats:
        pairs = ", ".join(f"{name} ({of})" for name, of in repeats.items())
        notes.append(f"Not sorted on, as they only repeat another characteristic: {pairs}.")
    notes += ["--characteristics chooses what is sorted on."] * bool(notes)
    names = [name for name in values if name not in (*codes, *repeats)]
    return Selection(names, [" ".join(notes)] if notes else [])


def find(name: str, known: Sequence[str]) -> str:
    """The characteristic that is meant, in any case and spacing."""
    alike = [name] if name in known else [own for own in known if key(own) == key(name)]
    if len(alike) != 1:
        advice = suggestion(name, list(known)) if known else "give --firms a file that has it"
        raise SettingError(f"there is no characteristic {name!r}; {advice}")
    return alike[0]


def is_identifier(column: str) -> bool:
    """By any word of its name, as in firm_id, PERMNO_x, SIC4 and 证券代码."""
    words = [key(word) for word in _WORD.findall(column)]
    unspaced = tuple(word for word in IDENTIFIER_WORDS if not word.isascii())
    return (
        "".join(words) in (*ROW_NUMBERS, *IDENTIFIER_WORDS)
        or column.strip() in ("", "#")
        or any(word in IDENTIFIER_WORDS or word.endswith(unspaced) for word in words)
    )


def _repeats(values: pd.DataFrame) -> dict[str, str]:
    """Each other column that one of the eleven is a mere function of, or that ranks like such."""
    eleven = [name for name in DEFINITIONS if name in values]
    others = [name for name in values if name not in DEFINITIONS]
    sources = {
        alias: name
        for name in eleven
        for needs, _ in RECIPES[name]
        # A count of shares or of directors is not the share of them.
        if len(needs) == 1 and needs[0] not in ("held_shares", "independents")
        for alias in RAW.get(needs[0], ())
    }
    by_name = {name: sources[key(name)] for name in others if key(name) in sources}
    known, found = dict(zip(eleven, eleven, strict=True)) | by_name, {}
    for name in others:
        if name in by_name:
            found[name] = by_name[name]
        elif known:
            alike = values[[name, *known]].corr("spearman", LEAST_STOCKS)[name].drop(name).abs()
            if alike.max() >= SAME_ORDER:
                found[name] = known[alike.idxmax()]
    return found
