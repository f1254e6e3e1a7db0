"""The command `fcapm`: flags in, one API call, readable output."""

import _thread
import gc
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import typer

from fcapm_dask.cli.commands import app
from fcapm_dask.errors import DataWarning, FcapmError, SettingError
from fcapm_dask.progress import log, one_line, show_progress

INTERRUPTED = 130
COLLECT_AFTER = 20_000  # new objects
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h
REPEAT_SECONDS = 0.05  # before a lost interrupt is repeated; by then its callback has returned


def process() -> None:
    """The whole process `fcapm`. Its libraries' many objects live to the end, so the garbage
    collector is asked to look less often, and not at all on the way out."""
    gc.set_threshold(COLLECT_AFTER)
    _keep_freed_memory()
    _repeat_lost_interrupts()
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 1 if the data are at fault, 2 if the call is."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        with _terminal_output():
            status = app(list(arguments) or ["--help"], prog_name="fcapm", standalone_mode=False)
    except typer.TyperException as error:
        cause = error.format_message()
        stop = "" if cause.endswith((".", "?")) else "."
        return _fail(f"{cause}{stop} See {_help_command(arguments)}.", 2)
    except FcapmError as error:
        return _fail(str(error), 2 if isinstance(error, SettingError) else 1)
    except MemoryError:
        return _fail("out of memory; try again with fewer --workers", 1)
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (KeyboardInterrupt, typer.Abort):
        status = INTERRUPTED
    if status == INTERRUPTED:
        print("Stopped. The store is whole; run the same command again to go on.", file=sys.stderr)
    return status or 0


def _help_command(arguments: Sequence[str]) -> str:
    commands = {
        command.callback.__name__ for command in app.registered_commands if command.callback
    }
    return " ".join(["fcapm", *(word for word in arguments[:1] if word in commands), "--help"])


def _fail(message: str, status: int) -> int:
    print(f"Error: {one_line(message)}", file=sys.stderr)
    return status


@contextmanager
def _terminal_output() -> Iterator[None]:
    """Turn on progress bars and notices, and show each warning as one plain line."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {one_line(str(message))}", file=sys.stderr)

    shown: set[str] = set()
    handler, level, token = logging.StreamHandler(sys.stderr), log.level, show_progress.set(True)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(action="always", category=DataWarning):
            warnings.showwarning = show_warning
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        show_progress.reset(token)


def _keep_freed_memory() -> None:
    """glibc would give each batch's arrays back to the system, and fault the next one's in."""
    if sys.platform == "linux" and not any(name.startswith("MALLOC_") for name in os.environ):
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, 256 << 20)
            # Each arena keeps that much, and a long run's threads would go through eight a core.
            mallopt(_M_ARENA_MAX, 2)


def _repeat_lost_interrupts() -> None:
    """Python drops a Ctrl-C that lands in a finalizer or in a callback of the garbage collector."""
    earlier = sys.unraisablehook

    def hook(lost: Any) -> None:
        if lost.exc_type is KeyboardInterrupt:
            threading.Timer(REPEAT_SECONDS, _interrupt).start()
        else:
            earlier(lost)

    sys.unraisablehook = hook


def _interrupt() -> None:
    if hasattr(signal, "pthread_kill"):  # only a real signal wakes a thread that waits
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        _thread.interrupt_main()
