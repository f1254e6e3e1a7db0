"""The setting `models`, and what only Python can give for a setting: estimators and frames.

Such an object is carried by a text, its name. So it passes wherever a model's name or a file's
path does, and the name alone goes into the record of the settings.
"""

import os
from collections.abc import Iterable
from typing import Any, Protocol, Self

from fcapm_dask.catalog import MODELS, RESERVED
from fcapm_dask.settings.fields import accepts, choice, files, with_commas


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
    payload: Any

    def __new__(cls, name: str, payload: Any = None) -> Self:
        named = super().__new__(cls, name)
        named.payload = payload
        return named

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class CustomModel(_Carrier):
    """It holds the user's estimator, or None among the settings of stored results."""


class NamedFrame(_Carrier):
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
def files_or_frames(value: Any) -> tuple[str, ...]:
    """Files and frames, or one of either."""
    several = isinstance(value, Iterable) and not isinstance(value, str | os.PathLike | dict)
    items = value if several and not is_frame(value) else [value]
    try:
        return tuple(
            NamedFrame(f"<frame {number}>", item) if is_frame(item) else files([item])[0]
            for number, item in enumerate(items, 1)
        )
    except ValueError:
        raise ValueError("expected a file's path, a DataFrame, or a list of those") from None


LONGEST_NAME = 60
_ONE = "str | Estimator | tuple[str, Estimator]"
_ours = choice(*MODELS)


@accepts(f"{_ONE} | Sequence[{_ONE}]", join=with_commas)
def models(value: Any) -> tuple[str, ...]:
    """A repeat of one of ours is dropped. Case counts in the user's names: PFLM() is not pflm."""
    if isinstance(value, str) and not isinstance(value, CustomModel):
        value = filter(None, value.split(","))
    elif isinstance(value, CustomModel) or is_estimator(value) or _is_pair(value, tuple):
        value = [value]
    elif not isinstance(value, Iterable) or (hasattr(value, "items") and _has_estimators(value)):
        raise ValueError("expected a list of names, estimators and (name, estimator) pairs")
    parsed = [_model(item) for item in value]
    for model in parsed:
        if isinstance(model, CustomModel) and parsed.count(model) > 1:
            raise ValueError(f"two are named {model!r}; give each as a (name, estimator) pair")
    return tuple(dict.fromkeys(parsed))


def _has_estimators(mapping: Any) -> bool:
    return any(is_estimator(value) for _, value in mapping.items())


def _is_pair(value: Any, kind: Any) -> bool:
    if not (isinstance(value, kind) and len(value) == 2):
        return False
    return isinstance(value[0], str) and is_estimator(value[1])


def _model(item: Any) -> str:
    if isinstance(item, str):
        return item if isinstance(item, CustomModel) else _ours(item)
    name, estimator = item if _is_pair(item, tuple | list) else (type(item).__name__, item)
    if isinstance(estimator, type):
        raise ValueError(f"{estimator.__name__} is a class; give {estimator.__name__}()")
    if not all(callable(getattr(estimator, method, None)) for method in ("fit", "predict")):
        raise ValueError(
            f"{name!r} is no model's name, no estimator with fit(X, Y) and predict(X), and no "
            "(name, estimator) pair"
        )
    name = name.strip()
    if name in (*MODELS, *RESERVED):
        raise ValueError(
            f"the name {name!r} is taken; give the estimator another in a (name, estimator) pair, "
            "and several models in a list"
        )
    if not (0 < len(name) <= LONGEST_NAME and name.isprintable()):
        raise ValueError(f"an estimator's name must be one line of 1 to {LONGEST_NAME} characters")
    return CustomModel(name, estimator)
