"""What only Python can give for a setting: an estimator for `models`, a frame for `firms`.

Each is a text, its name, that carries the object. So it passes wherever a model's name or a file's
path does, and the name alone goes into the record of the settings.
"""

import os
from collections.abc import Iterable
from typing import Any, Protocol, Self

from fcapm_dask.study.fields import accepts, files


class Estimator(Protocol):
    """As in scikit-learn. X is the market's curves and Y a stock's, both (days, points)."""

    def fit(self, X: Any, Y: Any, /) -> Any: ...
    def predict(self, X: Any, /) -> Any: ...


class Frame(Protocol):
    """A pandas or polars DataFrame."""

    @property
    def columns(self) -> Any: ...


class Pairs(Protocol):
    """A dict or a pandas Series."""

    def items(self) -> Any: ...


class _Carrier(str):
    held: Any

    def __new__(cls, name: str, held: Any = None) -> Self:
        named = super().__new__(cls, name)
        named.held = held
        return named

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class OwnModel(_Carrier):
    """It holds the user's estimator, or None among the settings of stored results."""


class FirmFrame(_Carrier):
    """It holds the user's frame, or the text in which results keep that."""


def is_estimator(value: Any) -> bool:
    return hasattr(value, "fit") or hasattr(value, "predict")


def is_frame(value: Any) -> bool:
    """Without importing either library."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    return bool(libraries & {"pandas", "polars"}) and (
        hasattr(type(value), "columns") or hasattr(value, "to_frame")
    )


@accepts("PathLike | Frame | Sequence[PathLike | Frame]", join=list)
def firm_tables(value: Any) -> tuple[str, ...]:
    """Files and frames, or one of either."""
    several = isinstance(value, Iterable) and not isinstance(value, str | os.PathLike | dict)
    items = value if several and not is_frame(value) else [value]
    try:
        return tuple(
            FirmFrame(f"<frame {number}>", item) if is_frame(item) else files([item])[0]
            for number, item in enumerate(items, 1)
        )
    except ValueError:
        raise ValueError("expected a file's path, a DataFrame, or a list of those") from None
