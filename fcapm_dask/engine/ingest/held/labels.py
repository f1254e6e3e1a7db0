"""The stocks, days and times of a user's Dataset, checked and in our own terms."""

import datetime
import numbers
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fcapm_dask.errors import DataError
from fcapm_dask.files.faults import shown

DIMS = ("stock", "day", "time")
_CLOCK = re.compile(r"(\d?\d):([0-5]\d)(:00)?")
_ISO_DAY = re.compile(r"\d{4}-?\d\d-?\d\d([ T].*)?")


def fault(cause: str) -> DataError:
    return DataError(f"the Dataset: {cause}")


def labels_of(data: Any, dim: str) -> list[Any]:
    """Symbols, ISO dates, or seconds from midnight, in the Dataset's order."""
    read, wanted = _READERS[dim]
    if dim not in data.coords:
        raise fault(f"{dim} has no labels; give it a coordinate of {wanted}")
    given = data[dim].variable.to_index()
    if not len(given):
        raise fault(f"it has no {dim}; check what you selected")
    labels = [None if pd.isna(label) is True else read(label) for label in given]
    if None in labels:
        raise fault(f"{shown(given[labels.index(None)])} labels a {dim}; give {wanted}")
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        twice = shown(given[labels.index(label)])
        raise fault(f"the {dim} {twice} stands {count} times; keep one, as with drop_duplicates")
    return labels


def _symbol(label: Any) -> str | None:
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    is_whole = isinstance(label, numbers.Real) and float(label).is_integer()
    text = str(int(label)) if is_whole else label
    return (str(text).strip() or None) if isinstance(text, str) else None


def _day(label: Any) -> str | None:
    if isinstance(label, str) and _ISO_DAY.fullmatch(label):
        label = pd.to_datetime(label, errors="coerce")
    if label is pd.NaT or not isinstance(label, datetime.date | np.datetime64):
        return None
    moment = pd.Timestamp(label)
    return moment.date().isoformat() if moment == moment.normalize() else None


def _seconds(label: Any) -> int | None:
    if isinstance(label, datetime.time):
        label = label.isoformat()
    if isinstance(label, str) and (found := _CLOCK.fullmatch(label.strip())):
        return 3600 * int(found[1]) + 60 * int(found[2])
    if not isinstance(label, datetime.timedelta | np.timedelta64):
        return None
    seconds = pd.Timedelta(label).total_seconds()
    return None if seconds % 60 else int(seconds)


_READERS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "stock": (_symbol, "symbols as text"),
    "day": (_day, "dates without a time of day"),
    "time": (_seconds, "the bars' ends in whole minutes, as timedeltas from midnight or '09:35'"),
}
