"""A second thread for work on large arrays, while the first draws figures and writes Excel."""

import sys
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager

# After each read or array operation the thread needs Python's lock back from the first, which by
# default keeps it for 5 ms: far longer than most such operations take.
SWITCH_SECONDS = 2e-4


@contextmanager
def meanwhile() -> Iterator[Executor]:
    usual, pool = sys.getswitchinterval(), ThreadPoolExecutor(1)
    sys.setswitchinterval(SWITCH_SECONDS)
    try:
        yield pool
    finally:
        sys.setswitchinterval(usual)
        pool.shutdown(cancel_futures=True)
