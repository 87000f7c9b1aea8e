"""The progress bar."""

import re
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from mcdsl._errors import ArgumentError
from mcdsl._estimate.display.legible import legible

_QUIET_SECONDS = 1.5
_SECONDS_BETWEEN_FRAMES = 0.2
_SHARE_SPENT_READING = 0.03
_STEPS = 1000
_CURSOR_CODES = re.compile(r"\x1b\[[?\d]*[hlAK]")

Status = tuple[float | None, str]
"""The share of the work that is done, if known, and the estimate so far."""


class Bar:
    """Shows the estimate and the time left on stderr. It has no thread of its own."""

    def __init__(self, wanted: Any, nested: bool) -> None:
        if wanted not in (None, True, False):
            raise ArgumentError(f"progress must be True, False or None, not {wanted!r}.")
        self._forced = bool(wanted)
        allowed = not nested and threading.current_thread() is threading.main_thread()
        silent = not wanted and (wanted is not None or not allowed or not _is_watched())
        self._due = float("inf") if silent else 0.0 if wanted else _QUIET_SECONDS
        self._display: Any = None
        self._frames = 0

    def update(self, seconds: float, status: Callable[[], Status], is_last: bool = False) -> None:
        if seconds >= self._due or (is_last and self._display is not None):
            self._due = seconds + _SECONDS_BETWEEN_FRAMES
            began = time.perf_counter()
            share, text = status()
            # Reading many outputs or strata takes time, which the run must not lose.
            self._due += (time.perf_counter() - began) / _SHARE_SPENT_READING * (self._frames > 0)
            self._frames += 1
            self._draw(seconds, share, text)

    def _draw(self, seconds: float, share: float | None, text: str) -> None:
        left = "" if not share else f"{_duration(seconds * (1 - share) / share)} left"
        starting = self._display is None
        if starting:
            self._display = _display(transient=not self._forced)
        self._display.update(
            self._display.task_ids[0],
            total=None if share is None else _STEPS,
            completed=_STEPS * (share or 0),
            description=legible(text, self._display.console.file),
            left=left,
        )
        if starting:
            self._start()
        else:
            self._display.refresh()

    def _start(self) -> None:
        from rich.errors import LiveError

        try:
            self._display.start()
        except LiveError:
            self._display, self._due = None, float("inf")

    def close(self) -> None:
        if self._display is not None:
            self._display.stop()
            self._display = None


def _is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def _is_watched() -> bool:
    try:
        return _is_notebook() or sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


class _Cell:
    """A notebook cell's output, which knows colours and carriage returns but has no cursor."""

    def write(self, text: str) -> None:
        sys.stdout.write(_CURSOR_CODES.sub("", text))

    def flush(self) -> None:
        sys.stdout.flush()


def _display(transient: bool) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    # In a notebook rich would need ipywidgets; a line that is written over needs nothing.
    cell: Any = _Cell()
    console = (
        Console(file=cell, force_terminal=True, force_jupyter=False, width=100)
        if _is_notebook()
        else Console(stderr=True)
    )
    display = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        TaskProgressColumn(),
        TextColumn("{task.fields[left]}", markup=False),
        console=console,
        auto_refresh=False,
        transient=transient,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    display.add_task("", left="")
    return display


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"
