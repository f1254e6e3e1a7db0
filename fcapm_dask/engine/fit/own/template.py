"""A fit's own copy of a user's estimator, from which each window gets a fresh one."""

import copy
import sys
import threading
from typing import Any

from fcapm_dask.engine.fit.own.fingerprint import Fingerprint
from fcapm_dask.errors import DataError, SettingError
from fcapm_dask.locations import redact

LONGEST_MESSAGE = 300
_REGISTRY = threading.Lock()  # cloudpickle's list of modules is global


class Template:
    def __init__(self, name: str, estimator: Any) -> None:
        try:
            self._estimator = _clone(estimator)
            _clone(self._estimator)
        except Exception as error:
            raise SettingError(
                f"--models {name}: it cannot be copied ({one_line(error)}), and each fit needs a "
                "fresh one; let it open files, locks and connections only in fit"
            ) from None
        found = Fingerprint(self._estimator)
        self.name, self._modules, self._packed = name, found.modules, b""
        # What results keep of it.
        self.description = {"class": type(estimator).__name__, "fingerprint": found.digest}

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

        for modules in (self._modules, []) if not self._packed else ():
            with _REGISTRY:
                theirs = cloudpickle.list_registry_pickle_by_value()
                added = [sys.modules[name] for name in modules if name not in theirs]
                try:
                    for module in added:
                        cloudpickle.register_pickle_by_value(module)
                    self._packed = cloudpickle.dumps(self._estimator)
                    break
                except Exception as error:
                    cause = one_line(error)
                finally:
                    for module in added:
                        cloudpickle.unregister_pickle_by_value(module)
        if not self._packed:
            raise SettingError(
                f"--models {self.name}: it cannot be sent to the workers ({cause}); make it "
                'picklable, or give scheduler="threads"'
            )
        return self._packed

    def _unpacked(self) -> Any:
        import cloudpickle

        try:
            return cloudpickle.loads(self._packed)
        except Exception as error:
            raise DataError(
                f"--models {self.name}: a worker cannot load it ({one_line(error)}); install the "
                "same libraries on every worker"
            ) from None


def _clone(estimator: Any) -> Any:
    """scikit-learn's own forgets an earlier fit, from which a warm start would see later days."""
    if hasattr(type(estimator), "__sklearn_clone__"):
        return estimator.__sklearn_clone__()
    return copy.deepcopy(estimator)


def one_line(error: BaseException) -> str:
    text = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":.")
    text = redact("".join(letter if letter.isprintable() else "?" for letter in text))
    return text if len(text) <= LONGEST_MESSAGE else f"{text[:LONGEST_MESSAGE]}…"
