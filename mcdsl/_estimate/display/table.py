"""Tables as text, Markdown or HTML. Cells are users' text, and stay text in each."""

import html
import re
from collections.abc import Sequence

from mcdsl._errors import inert
from mcdsl._estimate.display.legible import legible

Rows = Sequence[Sequence[str]]


def _one_line(cell: str) -> str:
    return "".join(each if each.isprintable() else " " for each in inert(cell))


def text_table(header: Sequence[str], rows: Rows, left: int = 1) -> str:
    """The first `left` columns are set to the left, and the others to the right."""
    lines = [[legible(_one_line(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if place < left else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


def markdown_text(text: str) -> str:
    """`text` with all that Markdown or HTML could act on written as character references."""
    return re.sub(
        r"[\\`*\[\]<>|&$~{}#!]|(?<![^\W_])_|_(?![^\W_])",
        lambda m: f"&#{ord(m[0])};",
        _one_line(text),
    )


def markdown_table(header: Sequence[str], rows: Rows, left: int = 1) -> str:
    lines = [[markdown_text(cell) for cell in row] for row in (header, *rows)]
    lines.insert(1, ["---" if place < left else "---:" for place in range(len(header))])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def html_text(text: str) -> str:
    """Escaped text, hidden from the notebook's typesetter as well."""
    return f'<span class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</span>'


def html_table(header: Sequence[str], rows: Rows, left: int = 1) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ["left" if place < left else "right" for place in range(len(cells))]
        inner = "".join(
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{inner}</tr>"

    body = "".join(line("td", row) for row in rows)
    opening = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
