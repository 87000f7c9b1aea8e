"""Text that any terminal or pipe can show, and none will obey."""

import sys
import unicodedata
from typing import TextIO

from mcdsl._errors import inert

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
    "∇": "grad ",
    "ᵀ": "^T",
    "⁻": "^-",
    "∂": "d",
    "≠": "!=",
    "∈": "in",
}


def legible(text: str, stream: TextIO | None = None) -> str:
    """`text` with each character that the stream cannot encode spelt in ASCII."""
    encoding, text = getattr(stream or sys.stdout, "encoding", None) or "utf-8", inert(text)
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return "".join(each if each.encode(encoding, "ignore") else _spelt(each) for each in text)
    return text


def _spelt(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    return (bare or character.encode("ascii", "backslashreplace")).decode()
