"""Splitting a coefficient into slope·x + rest, which saves a step some of its passes.

None stands for zero throughout.
"""

import operator
from typing import Any

import numpy as np

from mcdsl._graph.kinds import is_linear
from mcdsl._graph.node import Node, constant, ordered
from mcdsl._graph.tracing.traced import build


def added(first: Node | None, second: Node | None) -> Any:
    return build(operator.add, first, second) if first and second else first or second


def times(first: Node | None, second: Node | None) -> Any:
    return build(operator.mul, first, second) if first and second else None


def linear_parts(root: Node, state: Node) -> tuple[Node | None, Node | None]:
    """A slope and a rest that are free of the state; or no slope, and `root` itself."""
    parts: dict[Node, tuple[Node | None, Node | None] | None] = {state: (constant(1.0), None)}
    for node in ordered([root]):
        if any(arg in parts for arg in node.args):
            pairs = [parts.get(arg, (None, arg)) for arg in node.args]
            fits = node.shape == state.shape and node.dtype == state.dtype
            # Regrouped, two truth values or narrow numbers would meet in their own type.
            fits &= all(arg.dtype in (np.float64, np.int64) for arg in node.args)
            fits &= is_linear(node, [arg in parts for arg in node.args])
            parts[node] = _combined(node.op.name, *pairs) if fits and all(pairs) else None
    return parts.get(root) or (None, root)


def _combined(name: str, *pairs: Any) -> tuple[Node | None, Node | None] | None:
    (slope, rest), (other_slope, other_rest) = pairs[0], pairs[-1]
    minus = constant(-1.0)
    if name == "add":
        return added(slope, other_slope), added(rest, other_rest)
    if name == "subtract":
        return added(slope, times(other_slope, minus)), added(rest, times(other_rest, minus))
    if name == "negative":
        return times(slope, minus), times(rest, minus)
    if name == "divide":
        other_rest = build(np.divide, 1.0, other_rest)
    elif name != "multiply":
        return None
    return added(times(slope, other_rest), times(other_slope, rest)), times(rest, other_rest)
