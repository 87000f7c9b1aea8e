"""Users' text in Markdown, where it stays text."""

import re
import textwrap

_CODE_SPAN = re.compile(r"(?<!`)`([^`<>|]+)`(?!`)")
# An underscore inside a word, as in S_T, opens no emphasis.
_SPECIAL = re.compile(r"[\\`*\[\]{}#<>&|$~]|(?<![^\W_])_|_(?![^\W_])|^[-+=!?:]|(?<=^\d)[.)]")
_ENTITIES = {"<": "&lt;", ">": "&gt;", "&": "&amp;"}
_BULLET = re.compile(r"^[-*] +", re.MULTILINE)


def escape(text: str) -> str:
    """One line of plain text."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return _SPECIAL.sub(lambda found: _ENTITIES.get(found[0], f"&#{ord(found[0])};"), line)


def inline(text: str) -> str:
    """One line of plain text, which may quote `code`."""
    parts = _CODE_SPAN.split(" ".join(text.split()))
    spaced = [re.fullmatch(r"( ?)(.*?)( ?)", part) for part in parts]
    return "".join(
        f"`{found[0]}`" if place % 2 else f"{found[1]}{escape(found[2])}{found[3]}"
        for place, found in enumerate(filter(None, spaced))
    )


def code(text: str) -> str:
    quoted = f"`{text}`"
    return inline(quoted) if _CODE_SPAN.fullmatch(quoted) else escape(text)


def fenced(text: str, language: str) -> str:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall(r"`+", text))])
    return f"{fence}{language}\n{text.strip(chr(10)).rstrip()}\n{fence}"


def prose(docstring: str) -> str:
    """A docstring's paragraphs, lists and indented blocks."""
    blocks = []
    for block in re.split(r"\n\s*\n", docstring):
        if block.startswith((" ", ">>>")):
            blocks.append(fenced(textwrap.dedent(block), "text"))
        elif _BULLET.match(block):
            blocks.append("\n".join(f"- {inline(item)}" for item in _BULLET.split(block)[1:]))
        else:
            blocks.append(inline(block))
    return "\n\n".join(filter(None, blocks))


def formula(latex: str) -> str:
    """Displayed mathematics, in which a symbol's name can open no tag or link."""
    for unsafe, spelling in {"<": r"\lt ", ">": r"\gt ", "$": "", "`": "", "](": "] ("}.items():
        latex = latex.replace(unsafe, spelling)
    return f"$$\n{' '.join(latex.split())}\n$$"
