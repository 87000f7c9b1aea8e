"""Fewer passes over wide Gaussian values: reduce them early, and join their linear maps.

They apply only to what is built from noise by linear steps and exponentials.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcdsl._graph.kinds import is_linear
from mcdsl._graph.node import LEAF, Node, constant, evaluate, leaves
from mcdsl._graph.ops import apply, make

_CONTINUOUS = frozenset(
    {"constant", "add", "multiply", "negative", "exp", "matmul", "cumsum", "sum", "mean"}
    | {"index", "reshape", "transpose", "concatenate", "full"}
)
_AVERAGES = ("sum", "mean")
_NARROWING = (*_AVERAGES, "max", "min", "index")
_LEAST_NARROWING = 4
_LARGEST_JOINED = 512
_MOST_NODES_LOOKED_AT = 64


def is_moderate(number: Any) -> bool:
    """Whether moving this factor past others can neither overflow nor underflow."""
    return bool(np.isrealobj(number) and 1e-30 < abs(number) < 1e30)


def reordered(node: Node) -> Node:
    """`node` with fewer passes over a wide argument, where that can be had."""
    name = node.op.name
    if name == "matmul":
        return _joined(node)
    if name != "log" and name not in _NARROWING:
        return node
    wide = node.args[0]
    pays = wide.size >= _LEAST_NARROWING * (1 if name == "log" else node.size)
    if not pays or wide.op.name not in ("add", "multiply", "exp", "matmul"):
        return node
    if not is_continuous(wide):
        return node
    return (_logarithm(wide) if name == "log" else _narrowed(node, wide)) or node


def is_continuous(root: Node) -> bool:
    """Whether it is built from noise by linear steps and exponentials, and so has no atoms."""
    return _holds_throughout(root, _is_continuous)


def _holds_throughout(root: Node, holds: Callable[[Node], bool]) -> bool:
    """It gives up on a large graph, since asking at every node would take quadratic time."""
    seen, waiting = {root}, [root]
    while waiting:
        node = waiting.pop()
        if not holds(node) or len(seen) > _MOST_NODES_LOOKED_AT:
            return False
        waiting += [arg for arg in node.args if arg not in seen]
        seen.update(node.args)
    return True


def _is_continuous(node: Node) -> bool:
    if node.op is LEAF:
        return bool(node.params["role"] == "noise")
    return node.op.name in _CONTINUOUS and (node.is_constant or node.dtype == np.float64)


def _beside_constant(node: Node, name: str) -> tuple[Node | None, Any]:
    """For `x op constant` of the shape of x, the pair of them."""
    if node.op.name == name:
        for operand, other in (node.args, node.args[::-1]):
            if other.is_constant and operand.shape == node.shape:
                return operand, other.value
    return None, None


def _scaled(node: Node) -> tuple[Node | None, Any]:
    """For x times a moderate positive number, the pair of them."""
    operand, factor = _beside_constant(node, "multiply")
    if operand is None or np.ndim(factor) or factor < 0 or not is_moderate(factor):
        return None, None
    return operand, factor


def _joined(node: Node) -> Node:
    """A product with a linear map of the noise, as one product with the noise."""
    vectors, matrix = node.args
    if vectors.op is LEAF or len(vectors.shape) != 1 or vectors.size > _LARGEST_JOINED:
        return node
    if not _holds_throughout(vectors, lambda each: _is_continuous(each) and _is_linear(each)):
        return node
    noise = leaves([vectors])
    if [each.shape for each in noise] != [vectors.shape]:
        return node
    if vectors.op.name == "negative":
        # A mirrored path then shares the product of the path itself.
        return apply(np.negative, _joined(make("matmul", vectors.args[0], matrix)))
    (rows,) = evaluate([node], {noise[0]: np.eye(vectors.size)})
    return make("matmul", noise[0], constant(rows)) if np.isfinite(rows).all() else node


def _is_linear(node: Node) -> bool:
    varies = [not arg.is_constant for arg in node.args]
    has_offset = node.op.name == "add" and not all(varies)
    return not node.args or (is_linear(node, varies) and not has_offset)


def _logarithm(node: Node) -> Node | None:
    if node.op.name == "exp":
        return node.args[0]
    operand, factor = _scaled(node)
    if operand is None or operand.op.name != "exp":
        return None
    return apply(np.add, operand.args[0], constant(math.log(factor)))


def _narrowed(node: Node, wide: Node) -> Node | None:
    name = node.op.name

    def of(operand: Node) -> Node:
        return reordered(make(node.op, operand, **node.params))

    operand, factor = _scaled(wide)
    if operand is not None:
        return apply(np.multiply, of(operand), constant(factor))
    if name not in _AVERAGES:
        return apply(np.exp, of(wide.args[0])) if wide.op.name == "exp" else None
    operand, shift = _beside_constant(wide, "add")
    if operand is not None:
        shifts = np.broadcast_to(shift, (1, *wide.shape)).astype(float)
        return apply(np.add, of(operand), constant(node.op.function(shifts, **node.params)[0]))
    if wide.op.name == "matmul" and node.params["axis"] == len(wide.shape):
        vectors, matrix = wide.args
        if len(matrix.shape) == 2:
            column = constant(node.op.function(matrix.value, axis=1))
            return _joined(make("matmul", vectors, column))
    return None
