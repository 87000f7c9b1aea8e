"""Forward-mode derivatives, as graphs."""

import functools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._graph.expansion import expanded
from mcdsl._graph.kinds import STAIRS
from mcdsl._graph.loops import loop_node, loop_op
from mcdsl._graph.node import Loop, Node, constant, leaf, ordered
from mcdsl._graph.ops import as_float, full, make
from mcdsl._graph.tracing.traced import Traced, build
from mcdsl._types import Function

_LINEAR = frozenset({"sum", "mean", "cumsum", "index", "reshape", "transpose", "matmul"})
_STEPS = STAIRS | {"full"}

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
    "interp": (lambda t, y, a, xs, ys: t * _slope_of_table(a, xs, ys), None, None),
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
    # A state that rests at 0 has no tangent, and that must not become 0·∞.
    "sqrt": (lambda t, y, a: t * (0.5 / np.maximum(y, 1e-300)),),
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
    if node.op.loop:
        return _of_loop(node, node.op.loop, tangents)
    if name in _LINEAR:
        return make(node.op, tangents[0], *node.args[1:], **node.params)
    if name in ("stack", "concatenate"):
        parts = [each or _zero(arg) for each, arg in zip(tangents, node.args, strict=True)]
        return make(node.op, *parts, **node.params)
    rules = node.op.partials or _RULES.get(name)
    if rules is None and node.op.expansion is not None:
        moving = {arg: each for arg, each in zip(node.args, tangents, strict=True) if each}
        return derivative(expanded([node], lambda each: each != node), moving)[0]
    if rules is None or node.dtype.kind != "f":
        raise NotImplementedError(f"{name} has no derivative in the graph")
    args = [arg if arg.is_constant or arg.dtype == bool else as_float(arg) for arg in node.args]
    terms = [
        _spread(build(rule, tangent, node, *args), node)
        for rule, tangent in zip(rules, tangents, strict=True)
        if rule is not None and tangent is not None
    ]
    return functools.reduce(lambda a, b: build(operator.add, a, b), terms) if terms else _zero(node)


def _slope_of_table(x: Any, xs: Any, ys: Any) -> Any:
    """That of `np.interp(x, xs, ys)`, read from the piece on the right of each knot."""
    with np.errstate(all="ignore"):
        slopes = np.append(np.nan_to_num(np.diff(ys) / np.diff(xs), posinf=0, neginf=0), 0.0)
    piece = np.floor(np.interp(x, xs, np.arange(len(xs)))).astype(int)
    return np.where(x < xs[0], 0.0, Traced(make("lookup", piece.node, constant(slopes))))


def _of_loop(node: Node, loop: Loop, tangents: list[Node | None]) -> Node:
    """A loop that carries the states' tangents along, and shows the first of them."""
    count = len(loop.items)

    def rate_of(each: Node) -> Node:
        return leaf(f"d_{each.params['name']}", each.shape, role=f"rate {len(loop.states)}")

    given = {item: each for item, each in zip(loop.items, tangents, strict=False) if each}
    rates = {each: rate_of(each) for each in (*loop.states, *given)}
    carried = evolve(
        loop,
        states=(*(rates[state] for state in loop.states), *loop.states),
        items=(*loop.items, *(rates[item] for item in given)),
        nexts=(*derivative(loop.nexts, rates), *loop.nexts),
        check=None,
    )
    starts = [each or constant(0.0) for each in tangents[count:]]
    sequences = [*node.args[:count], *given.values()]
    return loop_node(loop_op(carried), sequences, [*starts, *node.args[count:]])
