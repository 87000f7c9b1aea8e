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
from mcdsl._graph.node import Loop, Node, constant, evaluate, leaf, ordered
from mcdsl._graph.ops import as_float, full, make
from mcdsl._graph.parameters import is_parameter_leaf, is_parametric, parameter
from mcdsl._graph.tracing.traced import Traced, build
from mcdsl._types import Function

_LINEAR = frozenset({"sum", "mean", "cumsum", "index", "reshape", "transpose"})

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
    "matmul": (lambda t, y, a, b: t @ b, lambda t, y, a, b: a @ t),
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

    A tangent has its node's shape, or is a constant, as that of a parameter's leaf must be. Raises
    NotImplementedError where the graph holds an operation with no rule, such as an opaque function.
    """
    rates = {node: each for node, each in tangents.items() if is_parameter_leaf(node)}
    known = {node: _spread(each, node) for node, each in tangents.items() if node not in rates}
    for node in ordered(roots, stop=tangents):
        if node in known or node.dtype.kind in "biu" or node.op.name in STAIRS:
            continue
        # A constant with a batch axis takes no more than its length from its first argument.
        moving = [known.get(arg) for arg in node.args[node.op.name == "full" :]]
        if node.is_constant:
            if (rate := _rate(node.value, rates)) is not None:
                known[node] = constant(rate)
        elif any(moving) or (rates and node.op.is_parametric):
            known[node] = _tangent(node, moving, rates)
    return [known.get(root) or _zero(root) for root in roots]


def _rate(number: Any, rates: Mapping[Node, Node]) -> Any:
    """How fast a number changes with the parameters, itself with a formula; None for not at all."""
    if not rates or not is_parametric(number):
        return None
    nodes = ordered([number.formula])
    at = {node: parameter(node.params["name"], value) for node, value in number.at.items()}
    values = dict(zip(nodes, evaluate(nodes, at), strict=True))
    known = {node: np.float64(1) * rate.value for node, rate in rates.items()}
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.op.name not in STAIRS and any(arg in known for arg in node.args):
                known[node] = np.broadcast_to(_rate_within(node, values, known), node.shape)[()]
    return known.get(number.formula)


def _rate_within(node: Node, values: Mapping[Node, Any], known: Mapping[Node, Any]) -> Any:
    if node.op.name == "linear":
        parts = [known.get(arg, np.zeros(arg.shape)) for arg in node.args]
        return node.op.function(*parts, **node.params)
    if node.op.name not in _RULES:
        raise NotImplementedError(f"{node.op.name} has no derivative in the graph")
    args = [values[arg] for arg in node.args]
    return sum(
        rule(known[arg], values[node], *args)
        for rule, arg in zip(_RULES[node.op.name], node.args, strict=True)
        if rule is not None and arg in known
    )


def _zero(node: Node) -> Node:
    return constant(np.zeros(node.shape)) if node.is_constant else full(node, 0.0, node.shape)


def _spread(tangent: Node, node: Node) -> Node:
    """`tangent` with the batch axis and shape of `node`."""
    if tangent.is_constant:
        value = tangent.value if tangent.is_parametric else np.asarray(tangent.value, float)
        if node.is_constant:
            return constant(np.broadcast_to(value, node.shape))
        return full(node, value, node.shape)
    return tangent if tangent.shape == node.shape else build(operator.add, tangent, _zero(node))


def _tangent(node: Node, tangents: list[Any], rates: Mapping[Node, Node]) -> Node:
    name = node.op.name
    if node.op.loop:
        return _of_loop(node, node.op.loop, tangents, rates)
    if name == "full":
        return _spread(tangents[0], node)
    if name == "interp" and any(table.is_parametric for table in node.args[1:]):
        raise NotImplementedError("a table that depends on parameters has no derivative")
    if name == "matmul":
        terms = [make(node.op, tangents[0], node.args[1])] if tangents[0] else []
        terms += [make(node.op, node.args[0], tangents[1])] if tangents[1] else []
        return functools.reduce(lambda a, b: build(operator.add, a, b), terms)
    if name in _LINEAR:
        return make(node.op, tangents[0], *node.args[1:], **node.params)
    if name in ("stack", "concatenate"):
        parts = [each or _zero(arg) for each, arg in zip(tangents, node.args, strict=True)]
        return make(node.op, *parts, **node.params)
    rules = node.op.partials or _RULES.get(name)
    if rules is None and node.op.expansion is not None:
        moving = {arg: each for arg, each in zip(node.args, tangents, strict=True) if each}
        return derivative(expanded([node], lambda each: each != node), {**rates, **moving})[0]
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


def _of_loop(
    node: Node, loop: Loop, tangents: list[Node | None], of_parameters: Mapping[Node, Node]
) -> Node:
    """A loop that carries the states' tangents along, and shows the first of them."""
    count = len(loop.items)

    def rate_of(each: Node) -> Node:
        return leaf(f"d{len(loop.states)}_{each.params['name']}", each.shape, role="rate")

    given = {item: each for item, each in zip(loop.items, tangents, strict=False) if each}
    ticks = {tick: _rate(table, of_parameters) for tick, table in loop.clock.items()}
    ticks = {tick: table for tick, table in ticks.items() if table is not None}
    rates = {each: rate_of(each) for each in (*loop.states, *given, *ticks)}
    carried = evolve(
        loop,
        states=(*(rates[state] for state in loop.states), *loop.states),
        items=(*loop.items, *(rates[item] for item in given)),
        nexts=(*derivative(loop.nexts, {**of_parameters, **rates}), *loop.nexts),
        clock={**loop.clock, **{rates[tick]: table for tick, table in ticks.items()}},
        check=None,
    )
    starts = [each or constant(0.0) for each in tangents[count:]]
    sequences = [*node.args[:count], *given.values()]
    return loop_node(loop_op(carried), sequences, [*starts, *node.args[count:]])
