"""Rewrites that save a pass over a block and change a value by rounding at most."""

from typing import Any

import numpy as np

from mcdsl._graph.node import Node, Op, constant
from mcdsl._graph.ops import apply, make
from mcdsl._graph.rewriting.reordering import is_moderate, reordered

# Against a number, clip takes half the time of maximum.
_CLIP = Op("clip", np.clip, "elementwise")


def exactly_simplified(node: Node) -> Node:
    """`node` in a cheaper form that gives the same bits, where there is one."""
    operand, number = with_number(node)
    if operand is None or node.dtype != np.float64:
        return node
    name = node.op.name
    if name in ("maximum", "minimum") and not np.isnan(number):
        ends = (number, np.inf) if name == "maximum" else (-np.inf, number)
        return make(_CLIP, operand, *(constant(float(end)) for end in ends))
    if name == "multiply" and number == 1:
        return operand
    return node


def simplified(node: Node) -> Node:
    """`node`, whose arguments are already simplified, in a cheaper form where there is one."""
    if node.dtype != np.float64 or not node.args:
        return node
    operand, number = with_number(node)
    if operand is None:
        return reordered(node)
    name = node.op.name
    if name in ("add", "subtract") and number == 0:
        return operand
    if name == "power" and number in (1, 2, 3, 4):
        square = apply(np.square, operand)
        cube = apply(np.multiply, square, operand)
        return [operand, square, cube, apply(np.square, square)][int(number) - 1]
    if name in ("multiply", "negative"):
        inner, factor = with_number(operand)
        foldable = inner is not None and operand.op.name in ("multiply", "negative")
        if inner is not None and foldable and is_moderate(factor) and is_moderate(number):
            node = apply(np.multiply, inner, constant(factor * number))
    return exactly_simplified(node)


def with_number(node: Node) -> tuple[Node | None, Any]:
    """For `x op number`, the pair of them; negation counts as multiplying by -1."""
    args = node.args
    if node.op.name == "negative":
        args = (args[0], constant(-1.0))
    if (
        len(args) == 2
        and args[0].is_constant
        and node.op.name in ("add", "multiply", "maximum", "minimum")
    ):
        args = args[::-1]
    if len(args) == 2 and args[1].is_constant and not args[1].shape and args[0].dtype == np.float64:
        return args[0], args[1].value
    return None, None
