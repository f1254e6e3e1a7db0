"""A second Python that renders figures and writes Excel, which a thread would not speed up.

`multiprocessing` would run a user's script again unless it guards its main part. This process
reads pickled calls from a pipe, and ends when the pipe closes, so it never outlives the first.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, Generic, TypeVar

from dask.system import CPU_COUNT

T = TypeVar("T")


class Job(Generic[T]):
    def __init__(self, call: Callable[[], T], elsewhere: Future[T]) -> None:
        self._call, self._outcome = call, elsewhere

    def result(self) -> T:
        """What has not begun is done here. So is what failed, so that its error is raised here."""
        if self._outcome.cancel() or self._outcome.exception():
            return self._call()
        return self._outcome.result()


class SecondProcess:
    """It takes jobs from the first on. Ask for results from the last on, to share the work."""

    def __init__(self, process: subprocess.Popen[bytes] | None, feeder: ThreadPoolExecutor) -> None:
        self._process, self._feeder = process, feeder

    def submit(self, function: Callable[..., T], *arguments: Any) -> Job[T]:
        call = partial(function, *arguments)
        return Job(call, self._feeder.submit(self._ask, call) if self._process else Future())

    def _ask(self, call: Callable[[], T]) -> T:
        assert self._process and self._process.stdin and self._process.stdout
        pickle.dump(pickle.dumps(call), self._process.stdin)
        self._process.stdin.flush()
        (value,) = pickle.load(self._process.stdout)
        return value


@contextlib.contextmanager
def second_process() -> Iterator[SecondProcess]:
    process, feeder = _start(), ThreadPoolExecutor(1)
    try:
        yield SecondProcess(process, feeder)
    finally:
        if process:
            process.kill()
        feeder.shutdown(cancel_futures=True)
        if process:
            with contextlib.suppress(OSError), process:  # closes its pipes, and waits for it
                pass


def _start() -> subprocess.Popen[bytes] | None:
    if CPU_COUNT < 2 or not sys.executable or getattr(sys, "frozen", False):
        return None
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
    except OSError:
        return None


def _serve() -> None:
    """Answer each call with its value in a list, or with an empty list if it failed or warned."""
    calls, answers = sys.stdin.buffer, os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a library may print
    warnings.simplefilter("error", UserWarning)
    warnings.simplefilter("ignore", DeprecationWarning)  # some are of both kinds
    while True:  # until the end of the calls raises EOFError
        call = pickle.load(calls)
        try:
            answer = pickle.dumps([pickle.loads(call)()])
        except Exception:
            answer = pickle.dumps([])
        answers.write(answer)
        answers.flush()


if __name__ == "__main__":
    _serve()
