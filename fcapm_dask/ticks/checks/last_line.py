"""Noticing a download that stopped inside its last cell, which leaves a line of the right width."""

import re
from collections.abc import Sequence

from fcapm_dask.files.dialect import Header, split_line
from fcapm_dask.files.faults import Fault, shown
from fcapm_dask.ticks.layouts.columns import Columns

_NUMBER = re.compile(r"[-+]?(\d+)(?:([.,])(\d*))?")
_REMEDY = "fetch the file again, or end it with a line end if it is whole"


def judge_last_line(lines: Sequence[str], header: Header, columns: Columns) -> str:
    """For text without a final line end. A sure cut raises, and a likely one gives a warning."""
    last = len(header.names) - 1
    *above, row = (split_line(line, header.separator) for line in lines)
    above = [cells for cells in above if len(cells) == len(row) and cells[-1]]
    if len(row) != last + 1 or not above or not row[-1] or lines[-1].endswith('"'):
        return ""
    cell, others = row[-1], [cells[-1] for cells in above]
    sure = likely = False
    if last in columns.positions("price", "bid", "ask"):
        symbol = columns.shared.get("symbol", len(row))
        own = [
            cells[-1] for cells in above if cells[symbol : symbol + 1] == row[symbol : symbol + 1]
        ]
        sure, likely = _is_cut_price(cell, own)
    elif last in columns.positions("volume"):
        likely = len(others) >= 3 and len(cell) < min(map(len, others))
    elif last in columns.positions("symbol"):
        likely = cell not in others and any(other.startswith(cell) for other in others)
    elif last in columns.positions("time", "date"):
        likely = len(set(map(len, others))) == 1 and len(cell) < len(others[0])
    found = f"it ends in {shown(cell)} without a line end, below {shown(others[-1])}"
    if sure:
        raise Fault(f"{found}, so its last number was cut; {_REMEDY}")
    return f"{found}, and may be cut; {_REMEDY}" if likely else ""


def _is_cut_price(cell: str, others: Sequence[str]) -> tuple[bool, bool]:
    """Surely, and likely."""
    own, above = _NUMBER.fullmatch(cell), [*filter(None, map(_NUMBER.fullmatch, others))]
    if not (own and above):
        return False, False
    lost_digits = not own[2] and 3 * int(own[1]) < min(int(found[1]) for found in above[-5:])
    decimals = {len(found[3] or "") for found in above}
    fewer = min(decimals) - len(own[3] or "")
    # A writer that pads with zeros gives every number the same count of decimals.
    padded = len(decimals) == 1 and any(re.fullmatch(r"\d+0", found[3] or "") for found in above)
    bare_mark = bool(own[2]) and not own[3] and fewer > 0
    return lost_digits or bare_mark or (padded and fewer > 0), fewer > 1 and len(above) >= 3
