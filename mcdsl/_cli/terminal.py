"""Writing to whatever terminal or pipe there is."""

import contextlib
import io
import os
import shutil
import sys
import textwrap
import unicodedata
from collections.abc import Iterator
from typing import TextIO

_SPELLINGS = {
    "±": "+/-",
    "−": "-",
    "–": "-",
    "·": "*",
    "×": "x",
    "←": "<-",
    "→": "->",
    "≈": "~",
    "≤": "<=",
    "≥": ">=",
    "√": "sqrt",
    "∫": "integral ",
    "∞": "inf",
    "Σ": "sum ",
    "²": "^2",
    "³": "^3",
    "⁺": "^+",
    "½": "1/2",
    "¼": "1/4",
    "─": "-",
    "…": "...",
}


def survive_any_text() -> None:
    """Let a recipe print what the terminal cannot show."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def legible(text: str, stream: TextIO | None = None) -> str:
    """`text` with each character that the stream cannot encode spelt in ASCII."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return "".join(each if each.encode(encoding, "ignore") else _spelt(each) for each in text)


def _spelt(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    return (bare or character.encode("ascii", "backslashreplace")).decode()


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
