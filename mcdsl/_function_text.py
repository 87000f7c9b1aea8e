"""A short text for a user's function: its name, or a lambda's own source."""

import ast
import functools
import linecache
from types import CodeType
from typing import Any

import numpy as np

_LONGEST = 100


def function_text(function: Any) -> str:
    if isinstance(function, functools.partial):
        return f"partial({function_text(function.func)}, ...)"
    name = getattr(function, "__name__", None)
    if not isinstance(name, str):
        return f"<{type(function).__name__}>"
    if name == "<lambda>" and hasattr(function, "__code__"):
        return _lambda_text(function.__code__, function.__code__.co_filename)
    return f"np.{name}" if getattr(np, "__dict__", {}).get(name) is function else name


@functools.lru_cache(maxsize=1024)
def _lambda_text(code: CodeType, filename: str) -> str:
    # Several lambdas can share a line, so match on the span of this one's instructions.
    spans = [
        ((line, column), (end_line, end_column))
        for line, end_line, column, end_column in code.co_positions()
        if line and end_line and column is not None and end_column
    ]
    matches = [
        node
        for node in _lambdas(_parsed("".join(linecache.getlines(filename))), code.co_firstlineno)
        if spans
        and all(
            (node.body.lineno, node.body.col_offset) <= start
            and end <= (node.body.end_lineno, node.body.end_col_offset)
            for start, end in spans
        )
    ]
    text = ast.unparse(matches[-1]) if matches else ""
    if 0 < len(text) <= _LONGEST:
        return text
    return f"lambda {', '.join(code.co_varnames[: code.co_argcount])}: ..."


def _lambdas(tree: ast.AST, line: int) -> list[ast.Lambda]:
    """Those that begin on this line, outer ones first."""
    nodes = [tree]
    for node in nodes:
        # A definition's decorators come before its own first line.
        first = line if hasattr(node, "decorator_list") else getattr(node, "lineno", line)
        if first <= line <= getattr(node, "end_lineno", line):
            nodes += ast.iter_child_nodes(node)
    return [node for node in nodes if isinstance(node, ast.Lambda) and node.lineno == line]


@functools.lru_cache(maxsize=16)
def _parsed(source: str) -> ast.AST:
    try:
        return ast.parse(source)
    except (SyntaxError, ValueError):
        return ast.parse("")
