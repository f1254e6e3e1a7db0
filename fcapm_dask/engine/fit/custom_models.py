"""A user's estimator: fitted for each stock and window, sent to workers, and fingerprinted.

The fingerprint lets a fit be skipped or resumed, so it changes whenever the results may. It covers
the parameters, and the user's code with all that it refers to: bases, helpers, closures and
globals. An installed library counts by its version and the file that defines the name. What cannot
be described gives a digest that never recurs.
"""

import copy
import copyreg
import dis
import hashlib
import os
import sys
import sysconfig
import threading
import types
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, cached_property
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.errors import DataError, SettingError, listing
from fcapm_dask.kernels.panel import Fit, Panel
from fcapm_dask.kernels.solvers.windows import training_windows
from fcapm_dask.locations import redact
from fcapm_dask.store.folder import unique_name

MOST_OBJECTS = 1_000_000
_PLAIN = (type(None), bool, int, float, complex, str, type(...), type(NotImplemented))
# What Python notes on a class for itself.
_NO_BEHAVIOUR = {"__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl"}

LONGEST_MESSAGE = 300
_REGISTRY = threading.Lock()  # cloudpickle's list of modules is global

Failures = Mapping[str, Mapping[str, str]]  # model -> stock -> message


class EstimatorSpec:
    """An unfitted estimator under its name, of which every fit gets a fresh copy."""

    def __init__(self, name: str, estimator: Any) -> None:
        try:
            self._estimator = _clone(estimator)
            _clone(self._estimator)
        except Exception as error:
            raise SettingError(
                f"--models {name}: it cannot be copied ({_one_line(error)}), and each fit needs a "
                "fresh one; let it open files, locks and connections only in fit"
            ) from None
        fingerprint = Fingerprint(self._estimator)
        self.name, self._modules, self._packed = name, fingerprint.modules, b""
        # What results keep of it.
        self.description = {"class": type(estimator).__name__, "fingerprint": fingerprint.digest}

    def fresh(self) -> Any:
        if self._estimator is None:
            self._estimator = self._unpacked()
        return _clone(self._estimator)

    def __getstate__(self) -> dict[str, Any]:
        """Packed, since a scheduler unpickles what it passes on and may lack the libraries."""
        return vars(self) | {"_estimator": None, "_packed": self.pack()}

    def pack(self) -> bytes:
        """The user's modules travel by value: a worker may lack them, or have older ones loaded."""
        import cloudpickle

        if self._packed:
            return self._packed
        for modules in (self._modules, []):  # by name, if they cannot go by value
            with _REGISTRY:
                registered = cloudpickle.list_registry_pickle_by_value()
                added = [sys.modules[name] for name in modules if name not in registered]
                try:
                    for module in added:
                        cloudpickle.register_pickle_by_value(module)
                    self._packed = cloudpickle.dumps(self._estimator)
                    return self._packed
                except Exception as error:
                    cause = _one_line(error)
                finally:
                    for module in added:
                        cloudpickle.unregister_pickle_by_value(module)
        raise SettingError(
            f"--models {self.name}: it cannot be sent to the workers ({cause}); make it "
            'picklable, or give scheduler="threads"'
        )

    def _unpacked(self) -> Any:
        import cloudpickle

        try:
            return cloudpickle.loads(self._packed)
        except Exception as error:
            raise DataError(
                f"--models {self.name}: a worker cannot load it ({_one_line(error)}); install the "
                "same libraries on every worker"
            ) from None


def fit_custom(spec: EstimatorSpec, panel: Panel) -> tuple[Fit, dict[int, str]]:
    """The fit, and by its row what went wrong for each stock that has none."""
    fitted = np.full(panel.y.shape, np.nan)
    prediction = np.full(panel.y[:, panel.first_test :].shape, np.nan)
    windows, failures = training_windows(panel), {}
    spec.fresh()  # if it cannot be loaded here, no stock is to blame
    for stock, (y, usable) in enumerate(zip(panel.y, panel.usable, strict=True)):
        try:
            fitted[stock, usable] = _predicted(spec, panel.x, y, usable, usable)
            for test in np.flatnonzero(panel.predictable[stock]):
                day = [panel.first_test + test]
                prediction[stock, test] = _predicted(spec, panel.x, y, windows[test] & usable, day)
        except MemoryError:
            raise
        except Exception as error:
            fitted[stock], prediction[stock] = np.nan, np.nan
            failures[stock] = str(error) if isinstance(error, _BadPrediction) else _one_line(error)
    return Fit(fitted, prediction), failures


def _predicted(spec: EstimatorSpec, x: Floats, y: Floats, training: Mask, days: Any) -> Floats:
    """Indexing copies, so the estimator may overwrite what it is given."""
    estimator = spec.fresh()
    estimator.fit(x[training], y[training])
    predicted, shape = estimator.predict(x[days]), x[days].shape
    if predicted is None or np.iscomplexobj(predicted):
        raise _BadPrediction(f"predict gave {'None' if predicted is None else 'complex numbers'}")
    curves: Floats = np.ma.filled(np.ma.asarray(predicted, dtype=float), np.nan)
    if curves.shape != shape:
        sizes = ", ".join("days" if size == shape[0] else str(size) for size in curves.shape)
        raise _BadPrediction(f"predict gave the shape ({sizes}) for X of (days, {shape[1]})")
    if not np.isfinite(curves).all():
        raise _BadPrediction("predict gave NaN or infinity")
    return np.asarray(curves)


class _BadPrediction(Exception):
    """Its text is shown without the name of the class."""


def failure_notes(of_sets: Iterable[Failures]) -> list[str]:
    """One for each model, with its commonest message."""
    stocks: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for failures in of_sets:
        for model, messages in failures.items():
            for stock, message in messages.items():
                stocks[model][message].add(stock)
    notes = []
    for model, by_message in stocks.items():
        message = max(by_message, key=lambda message: len(by_message[message]))
        failed = listing(sorted(set().union(*by_message.values())))
        note = f"{model} failed for {failed}: {message}."
        if len(by_message) > 1:
            note += f" {len(by_message) - 1:,} other messages are in attrs['failures']."
        notes.append(note)
    return notes


def _clone(estimator: Any) -> Any:
    """scikit-learn's own forgets an earlier fit, from which a warm start would see later days."""
    if hasattr(type(estimator), "__sklearn_clone__"):
        return estimator.__sklearn_clone__()
    return copy.deepcopy(estimator)


def _one_line(error: BaseException) -> str:
    text = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":.")
    text = redact("".join(letter if letter.isprintable() else "?" for letter in text))
    return text if len(text) <= LONGEST_MESSAGE else f"{text[:LONGEST_MESSAGE]}…"


class Fingerprint:
    def __init__(self, estimator: Any) -> None:
        self._hash, self._count = hashlib.sha256(), 0
        self._seen: dict[int, tuple[int, Any]] = {}  # by id; the reference keeps that id in use
        self._modules: set[str] = set()
        try:
            self._add(estimator)
            self.digest = self._hash.hexdigest()[:16]
        except Exception:
            self.digest = unique_name()
        # The user's modules, other than the script or the notebook.
        self.modules = sorted(self._modules.intersection(sys.modules) - {"__main__"})

    def _note(self, *words: object) -> None:
        self._hash.update(ascii(words).encode())

    def _add(self, value: Any) -> None:
        self._count += 1
        if self._count > MOST_OBJECTS:
            raise OverflowError
        kind = type(value)
        if kind in _PLAIN:
            self._note(value)
        elif kind in (bytes, bytearray):
            self._note(len(value))
            self._hash.update(value)
        elif kind is tuple:
            self._add_all("tuple", value)
        elif kind in (set, frozenset):  # whose order differs from process to process
            self._add_all("set", sorted(value, key=repr))
        elif id(value) in self._seen:
            self._note("again", self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(self._seen), value
            self._add_all(kind.__name__, list(self._parts(value)))

    def _add_all(self, kind: str, parts: Any) -> None:
        self._note(kind, len(parts))
        for part in parts:
            self._add(part)

    def _parts(self, value: Any) -> Iterator[Any]:
        if type(value) is list:
            yield from value
        elif type(value) in (dict, types.MappingProxyType):
            yield from value.items()
        elif isinstance(value, type):
            yield from self._of_class(value)
        elif isinstance(value, types.FunctionType):
            yield from self._of_function(value)
        elif isinstance(value, types.CodeType):  # without its place, which a notebook changes
            yield value.co_code, value.co_consts, value.co_names, value.co_varnames
            yield value.co_argcount, value.co_kwonlyargcount, value.co_exceptiontable
        elif isinstance(value, types.ModuleType):
            members = {
                name: part for name, part in vars(value).items() if not name.startswith("__")
            }
            yield self._version_of(value.__name__) or members
        elif isinstance(value, types.MethodType):
            yield value.__func__, value.__self__
        elif isinstance(value, staticmethod | classmethod):
            yield value.__func__
        elif isinstance(value, property):
            yield value.fget, value.fset
        elif isinstance(value, cached_property):
            yield value.func
        else:
            yield from self._as_pickled(value)

    def _as_pickled(self, value: Any) -> Iterator[Any]:
        reduce = copyreg.dispatch_table.get(type(value))
        reduced = reduce(value) if reduce else value.__reduce_ex__(4)
        yield type(value)
        if isinstance(reduced, str):  # by its name, as a ufunc or a cached function is
            home = getattr(value, "__module__", None) or type(value).__module__
            yield reduced, self._version_of(home) or value.__wrapped__
        else:
            yield from (tuple(part) if isinstance(part, Iterator) else part for part in reduced)

    def _of_class(self, kind: type) -> Iterator[Any]:
        yield kind.__qualname__, kind.__bases__
        if (release := self._version_of(kind.__module__)) and "<locals>" not in kind.__qualname__:
            yield release
        else:
            yield from (pair for pair in vars(kind).items() if pair[0] not in _NO_BEHAVIOUR)

    def _of_function(self, function: types.FunctionType) -> Iterator[Any]:
        # A decorator's wrapper bears the name and module of what it wraps, but not its globals.
        release = self._version_of(function.__globals__.get("__name__", ""))
        yield function.__qualname__, release, function.__code__
        yield tuple(cell.cell_contents for cell in function.__closure__ or ())
        if release:
            return
        yield function.__defaults__, function.__kwdefaults__, vars(function)
        for step in _instructions(function.__code__):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                yield function.__globals__.get(step.argval)
            elif step.opname == "IMPORT_NAME":  # a KeyError if it is yet to be imported
                top = step.argval.partition(".")[0]
                yield self._version_of(top) or sys.modules[step.argval]

    def _version_of(self, name: str) -> tuple[str, ...] | None:
        """What tells an installed module from its other versions; None for the user's own."""
        top = name.partition(".")[0]
        files = (getattr(sys.modules.get(module), "__file__", None) for module in (name, top))
        path = next(filter(None, files), None)  # a part of an extension has no file of its own
        if top in sys.stdlib_module_names and not (path and _is_users(path)):
            return name, sys.version
        if not path or name == "__main__" or _is_users(path):
            self._modules.add(name)
            return None
        version = getattr(sys.modules.get(top), "__version__", "")
        status = os.stat(path)
        return name, str(version), f"{status.st_size} {status.st_mtime_ns}"


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _instructions(inner)


@cache
def _is_users(path: str) -> bool:
    places = str(resources.files("fcapm_dask")), sysconfig.get_path("stdlib")
    file = Path(path).resolve()
    compiled = file.suffix in (".so", ".pyd")  # so only the file can tell of a change
    installed = compiled or {"site-packages", "dist-packages"}.intersection(file.parts)
    return not (installed or any(file.is_relative_to(Path(place).resolve()) for place in places))
