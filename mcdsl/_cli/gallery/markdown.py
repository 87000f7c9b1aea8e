"""Users' text in Markdown, where it stays text."""

import re
import textwrap

from mcdsl._estimate.display.table import markdown_text

_CODE_SPAN = re.compile(r"(?<!`)`([^`<>|]+)`(?!`)")
_OPENS_A_BLOCK = re.compile(r"^(\d*)([-+=?:]|(?<=\d)[.)](?= |$))")
_BULLET = re.compile(r"^[-*] +", re.MULTILINE)


def escape(text: str) -> str:
    """One line of plain text."""
    return _within_paragraph(" ".join(markdown_text(text).split()))


def _within_paragraph(line: str) -> str:
    return _OPENS_A_BLOCK.sub(lambda found: f"{found[1]}&#{ord(found[2])};", line)


def inline(text: str) -> str:
    """One line of plain text, which may quote `code`."""
    parts = _CODE_SPAN.split(" ".join(text.split()))
    line = "".join(f"`{part}`" if i % 2 else markdown_text(part) for i, part in enumerate(parts))
    return _within_paragraph(line)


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
