"""The setting `models`: names from our table, and the user's own estimators."""

from collections.abc import Iterable
from typing import Any

from fcapm_dask.catalog import MODELS, RESERVED
from fcapm_dask.study.fields import accepts, choice, with_commas
from fcapm_dask.study.held import OwnModel, is_estimator

LONGEST_NAME = 60
_ONE = "str | Estimator | tuple[str, Estimator]"
_ours = choice(*MODELS)


@accepts(f"{_ONE} | Sequence[{_ONE}]", join=with_commas)
def models(value: Any) -> tuple[str, ...]:
    """A repeat of one of ours is dropped. Case counts in the user's names: PFLM() is not pflm."""
    if isinstance(value, str) and not isinstance(value, OwnModel):
        value = filter(None, value.split(","))
    elif isinstance(value, OwnModel) or is_estimator(value) or _is_pair(value, tuple):
        value = [value]
    elif not isinstance(value, Iterable) or (hasattr(value, "items") and _has_estimators(value)):
        raise ValueError("expected a list of names, estimators and (name, estimator) pairs")
    found = [_model(item) for item in value]
    for model in found:
        if isinstance(model, OwnModel) and found.count(model) > 1:
            raise ValueError(f"two are named {model!r}; give each as a (name, estimator) pair")
    return tuple(dict.fromkeys(found))


def _has_estimators(mapping: Any) -> bool:
    return any(is_estimator(value) for _, value in mapping.items())


def _is_pair(value: Any, kind: Any) -> bool:
    if not (isinstance(value, kind) and len(value) == 2):
        return False
    return isinstance(value[0], str) and is_estimator(value[1])


def _model(item: Any) -> str:
    if isinstance(item, str):
        return item if isinstance(item, OwnModel) else _ours(item)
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
    return OwnModel(name, estimator)
