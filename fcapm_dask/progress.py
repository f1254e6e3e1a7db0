"""What the terminal shows: plain tables, notices, and progress bars, which a notebook gets too."""

import html
import logging
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

REDRAW_SECONDS = 0.2

log = logging.getLogger("fcapm_dask")
show_progress: ContextVar[bool] = ContextVar("show_progress", default=False)
_Advance = Callable[[], None]

_display_of_cell: dict[int, Any] = {}


def one_line(text: str) -> str:
    """Control characters, which could drive the terminal, are shown as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def figure(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def table_lines(
    header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1
) -> Iterator[str]:
    """Aligned columns that are never cut or wrapped; the first `left` are flush left."""
    lines = [[one_line(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = zip(line, widths, strict=True)
        padded = (c.ljust(w) if n < left else c.rjust(w) for n, (c, w) in enumerate(cells))
        yield "  ".join(padded).rstrip()


def progress(label: str, total: int) -> AbstractContextManager[_Advance]:
    """Gives a function to call when one of `total` steps is done."""
    if show_progress.get():
        return _in_a_terminal(label, total)
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel") and total:
        return _in_a_notebook(shell, label, total)
    return nullcontext(lambda: None)


@contextmanager
def _in_a_terminal(label: str, total: int) -> Iterator[_Advance]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    handlers = [handler for handler in log.handlers if isinstance(handler, logging.StreamHandler)]
    notices = [handler for handler in handlers if handler.stream is sys.stderr]
    with ExitStack() as stack:
        console = Console(stderr=True)  # on a screen, a finished bar makes room for the answer
        bar = Progress(
            *columns, TimeElapsedColumn(), console=console, transient=console.is_terminal
        )
        stack.enter_context(bar)
        for handler in notices:  # on a terminal, rich's stand-in for stderr prints above the bar
            stack.callback(handler.setStream, handler.stream)
            handler.setStream(sys.stderr)
        task = bar.add_task(label, total=total)
        yield lambda: bar.advance(task)


@contextmanager
def _in_a_notebook(shell: Any, label: str, total: int) -> Iterator[_Advance]:
    """Plain HTML, as rich's bar needs ipywidgets there."""
    done, started = 0, time.monotonic()
    drawn = started

    def draw() -> None:
        minutes, seconds = divmod(int(drawn - started), 60)
        state = f"{done / total:.0%} {minutes}:{seconds:02d}"
        bar = f'<progress value="{done}" max="{total}"></progress>'
        _show(shell, f"{label} {state}", f"{html.escape(label)} {bar} {state}")

    def advance() -> None:
        nonlocal done, drawn
        done += 1
        if time.monotonic() - drawn >= REDRAW_SECONDS:
            drawn = time.monotonic()
            draw()

    draw()
    try:
        yield advance
    finally:
        _show(shell, "", "")


def _show(shell: Any, plain: str, markup: str) -> None:
    """An output can be emptied but not taken back, so all the bars of a cell share one."""
    shown = {"text/plain": plain, "text/html": markup}
    if handle := _display_of_cell.get(shell.execution_count):
        handle.update(shown, raw=True)
        return
    from IPython.display import display

    _display_of_cell.clear()
    _display_of_cell[shell.execution_count] = display(shown, raw=True, display_id=True)
