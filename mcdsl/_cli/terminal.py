"""Writing to whatever terminal or pipe there is."""

import contextlib
import io
import os
import shutil
import sys
import textwrap
from collections.abc import Iterator

from mcdsl._estimate.display.legible import legible


def survive_any_text() -> None:
    """Let a recipe print what the terminal cannot show."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def say(text: str = "") -> None:
    print(legible(text), flush=True)


def tell(text: str) -> None:
    """Say something that is not the command's result."""
    print(legible(text, sys.stderr), file=sys.stderr, flush=True)


def wrapped(text: str) -> str:
    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    return textwrap.fill(
        text, max(width, 40), subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


@contextlib.contextmanager
def output_to_stderr() -> Iterator[None]:
    """Keep stdout clear, also of what compiled code and child processes write."""
    stdout = sys.stdout
    stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
