"""Forward-mode derivatives, as graphs."""

import functools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcdsl._graph.node import Node, ordered
from mcdsl._graph.ops import as_float, full, make
from mcdsl._graph.tracing.traced import build
from mcdsl._types import Function

_LINEAR = frozenset({"sum", "mean", "cumsum", "index", "reshape", "transpose", "matmul"})
_STEPS = frozenset({"floor", "ceil", "rint", "round", "trunc", "sign", "floor_divide", "full"})

# For each argument, its contribution given its tangent t, the result y and the arguments.
_RULES: dict[str, tuple[Function | None, ...]] = {
    "add": (lambda t, y, a, b: t, lambda t, y, a, b: t),
    "subtract": (lambda t, y, a, b: t, lambda t, y, a, b: -t),
    "multiply": (lambda t, y, a, b: t * b, lambda t, y, a, b: t * a),
    "divide": (lambda t, y, a, b: t / b, lambda t, y, a, b: -t * y / b),
    "power": (lambda t, y, a, b: t * b * a ** (b - 1.0), lambda t, y, a, b: t * y * np.log(a)),
    "maximum": (
        lambda t, y, a, b: np.where(a > b, t, 0.0),
        lambda t, y, a, b: np.where(a > b, 0.0, t),
    ),
    "minimum": (
        lambda t, y, a, b: np.where(a < b, t, 0.0),
        lambda t, y, a, b: np.where(a < b, 0.0, t),
    ),
    "hypot": (lambda t, y, a, b: t * a / y, lambda t, y, a, b: t * b / y),
    "where": (
        None,
        lambda t, y, c, a, b: np.where(c, t, 0.0),
        lambda t, y, c, a, b: np.where(c, 0.0, t),
    ),
    "astype": (lambda t, y, a: t,),
    "positive": (lambda t, y, a: t,),
    "negative": (lambda t, y, a: -t,),
    "absolute": (lambda t, y, a: t * np.sign(a),),
    "square": (lambda t, y, a: t * (2.0 * a),),
    "sqrt": (lambda t, y, a: t * (0.5 / y),),
    "cbrt": (lambda t, y, a: t / (3.0 * y * y),),
    "reciprocal": (lambda t, y, a: -t * y * y,),
    "exp": (lambda t, y, a: t * y,),
    "expm1": (lambda t, y, a: t * (y + 1.0),),
    "log": (lambda t, y, a: t / a,),
    "log1p": (lambda t, y, a: t / (a + 1.0),),
    "log2": (lambda t, y, a: t / (a * math.log(2)),),
    "log10": (lambda t, y, a: t / (a * math.log(10)),),
    "sin": (lambda t, y, a: t * np.cos(a),),
    "cos": (lambda t, y, a: -t * np.sin(a),),
    "tan": (lambda t, y, a: t * (1.0 + y * y),),
    "sinh": (lambda t, y, a: t * np.cosh(a),),
    "cosh": (lambda t, y, a: t * np.sinh(a),),
    "tanh": (lambda t, y, a: t * (1.0 - y * y),),
    "arctan": (lambda t, y, a: t / (1.0 + a * a),),
    "ndtr": (lambda t, y, a: t * np.exp(-0.5 * a * a) / math.sqrt(2 * math.pi),),
}


def derivative(roots: Sequence[Node], tangents: Mapping[Node, Node]) -> list[Node]:
    """How fast each root changes as the given nodes change at the rates `tangents`.

    A tangent has its node's shape, or is a constant. Raises NotImplementedError where the graph
    holds an operation with no rule, such as an opaque function.
    """
    known = {node: _spread(tangent, node) for node, tangent in tangents.items()}
    for node in ordered(roots, stop=tangents):
        moves = node not in known and any(arg in known for arg in node.args)
        if moves and node.dtype.kind not in "biu" and node.op.name not in _STEPS:
            known[node] = _tangent(node, [known.get(arg) for arg in node.args])
    return [known.get(root) or _zero(root) for root in roots]


def _zero(node: Node) -> Node:
    return node if node.is_constant and not np.any(node.value) else full(node, 0.0, node.shape)


def _spread(tangent: Node, node: Node) -> Node:
    """`tangent` with the batch axis and shape of `node`."""
    if tangent.is_constant:
        return full(node, np.asarray(tangent.value, float), node.shape)
    return tangent if tangent.shape == node.shape else build(operator.add, tangent, _zero(node))


def _tangent(node: Node, tangents: list[Any]) -> Node:
    name = node.op.name
    if name in _LINEAR:
        return make(node.op, tangents[0], *node.args[1:], **node.params)
    if name in ("stack", "concatenate"):
        parts = [each or _zero(arg) for each, arg in zip(tangents, node.args, strict=True)]
        return make(node.op, *parts, **node.params)
    rules = node.op.partials or _RULES.get(name)
    if rules is None or node.dtype.kind != "f":
        raise NotImplementedError(f"{name} has no derivative in the graph")
    args = [arg if arg.is_constant or arg.dtype == bool else as_float(arg) for arg in node.args]
    terms = [
        _spread(build(rule, tangent, node, *args), node)
        for rule, tangent in zip(rules, tangents, strict=True)
        if rule is not None and tangent is not None
    ]
    return functools.reduce(lambda a, b: build(operator.add, a, b), terms) if terms else _zero(node)
