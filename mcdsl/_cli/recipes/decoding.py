"""A recipe's text, however its editor saved it."""

import codecs
import re
from pathlib import Path

from mcdsl._cli.recipes.errors import RecipeError, UsageError

# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARATION = re.compile(rb"(?:[ \t\f]*(?:#.*)?\n)??[ \t\f]*#.*?coding[:=][ \t]*([-\w.]+)")
_LEGACY = "cp1252"
_FIX = 'Save it as UTF-8, or name its encoding on the first line, as in "# coding: cp1251".'
_END_OF_FILE_MARK = "\x1a"


def read_source(path: Path) -> tuple[str, str | None]:
    """The text with plain newlines, and a remark if its encoding had to be assumed."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise UsageError(f"The file cannot be read: {error.strerror}.") from None
    encoding, remark = _marked_encoding(raw), None
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise RecipeError(f"The file names an unknown encoding, {encoding!r}. {_FIX}") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        problem = f"Line {line} is not {(encoding or 'utf-8').upper()} text"
        text = raw.decode(_LEGACY, errors="replace")
        if encoding is not None or "\ufffd" in text:
            raise RecipeError(f"{problem}. {_FIX}") from None
        remark = f"{problem}, so the file was read as Windows-1252 ({_LEGACY}). {_FIX}"
    if "\0" in text:
        raise RecipeError(f"The file holds null bytes, so it is not Python text. {_FIX}")
    text = text.lstrip("\ufeff").rstrip(_END_OF_FILE_MARK)
    return re.sub(r"\r*\n|\r", "\n", text), remark


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Python text starts with an ASCII character, whose other byte in UTF-16 is zero.
    if raw[:2].count(0) == 1 and len(raw) > 1:
        return "utf-16-le" if raw[0] else "utf-16-be"
    declared = _DECLARATION.match(raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
    return declared[1].decode() if declared else None
