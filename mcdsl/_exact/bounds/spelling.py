"""Spelling a graph in the fewer operations that have bounds."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from mcdsl._exact.bounds.operations import DOMAINS
from mcdsl._graph.kinds import COMPARISONS
from mcdsl._graph.node import Node, ordered
from mcdsl._graph.ops import full
from mcdsl._graph.tracing.traced import UntraceableError, build
from mcdsl._types import Function


def _angle(y: Any, x: Any) -> Any:
    beside = np.arctan(y / x) + np.where(x < 0, np.where(y < 0, -np.pi, np.pi), 0.0)
    return np.minimum(np.maximum(beside, -np.pi), np.pi)


_LOGIC: dict[str, Function] = {
    "logical_and": lambda a, b: np.minimum(a != 0, b != 0),
    "logical_or": lambda a, b: np.maximum(a != 0, b != 0),
    "logical_xor": lambda a, b: (a != 0) != (b != 0),
    "logical_not": lambda a: a == 0,
    "any": lambda a, axis: np.max(a != 0, axis),
    "all": lambda a, axis: np.min(a != 0, axis),
}
_TURNED = {"less": "greater", "less_equal": "greater_equal"}
_TURNED |= {turned: name for name, turned in _TURNED.items()}
_TO_BOOLEANS: dict[str, Function] = {
    **dict.fromkeys(("multiply", "bitwise_and"), _LOGIC["logical_and"]),
    **dict.fromkeys(("add", "bitwise_or"), _LOGIC["logical_or"]),
    "bitwise_xor": _LOGIC["logical_xor"],
    "invert": _LOGIC["logical_not"],
    "astype": lambda a, dtype: a != 0,
}
_SPELLINGS: dict[str, Function] = {
    **_LOGIC,
    "fabs": np.absolute,
    "float_power": lambda a, b: np.power(a * 1.0, b),
    "reciprocal": lambda a: 1.0 / a,
    "hypot": lambda a, b: np.sqrt(np.square(a * 1.0) + np.square(b * 1.0)),
    "heaviside": lambda a, tie: np.where(a > 0, 1.0, np.where(a < 0, 0.0, tie)),
    "signbit": lambda a: a < 0,
    "copysign": lambda a, b: np.where(b < 0, -np.abs(a), np.abs(a)),
    "fmod": lambda a, b: np.sign(a) * np.remainder(np.abs(a), np.abs(b)),
    "arctan2": _angle,
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "isinf": lambda a: np.abs(a) > np.finfo(float).max,
    "isfinite": lambda a: np.abs(a) <= np.finfo(float).max,
    "xlogy": lambda a, b: np.where(a == 0, 0.0, a * np.log(b)),
    "xlog1py": lambda a, b: np.where(a == 0, 0.0, a * np.log1p(b)),
}


def spelled(root: Node, leaves: Iterable[Node]) -> tuple[Node, set[Node]]:
    """`root` with what depends on `leaves` spelled out, and the nodes that depend on them."""
    varying = set(leaves)
    done: dict[Node, Node] = {}

    def visit(top: Node) -> Node:
        for node in ordered([top], stop=done):
            if node in done:
                continue
            args = [done[arg] for arg in node.args]
            same = Node(node.op, args, node.params, node.shape, node.dtype) if args else node
            if node.op.name == "full" or varying.isdisjoint(args):
                done[node] = done[same] = same
            elif (other := _respelled(same)) is None:
                varying.add(same)
                done[node] = done[same] = same
            else:
                done[node] = visit(other)
        return done[top]

    return visit(root), varying


def _respelled(node: Node) -> Node | None:
    name, first = node.op.name, node.args[0]
    if name in ("real", "imag"):
        return _part(first, name)
    if node.dtype.kind == "c":
        return None
    if name == "absolute" and first.dtype.kind == "c":
        return build(lambda z: np.hypot(z.real, z.imag), first)
    spelling = _TO_BOOLEANS.get(name) if node.dtype == bool else None
    if name == "multiply" and spelling is None and first == node.args[1]:
        # Bounds that took the two factors apart would let a square be negative.
        return build(np.square, first)
    if name in COMPARISONS and (untied := _untied(node)):
        return untied
    spelling = spelling or _SPELLINGS.get(name) or (None if name in DOMAINS else node.op.expansion)
    try:
        return spelling and build(functools.partial(spelling, **node.params), *node.args)
    except UntraceableError:
        return None


def _untied(node: Node) -> Node | None:
    """A comparison whose sides are equal on a whole stretch, as in min(x, 1) < x, taken apart.

    Bounds that took the two sides separately would see a break point all along it.
    """
    name, (left, right) = node.op.name, node.args
    if left == right:
        return full(left, name in ("equal", "less_equal", "greater_equal"), node.shape)
    for chooser, other, way in ((left, right, name), (right, left, _TURNED.get(name))):
        is_choice = chooser.op.name in ("maximum", "minimum", "absolute")
        if name in _TURNED and is_choice and not other.is_constant and other in ordered([chooser]):
            first, *rest = chooser.args
            choices = first, rest[0] if rest else build(np.negative, first)
            is_either = str(way).startswith("greater") != (chooser.op.name == "minimum")
            tests = [build(getattr(np, str(way)), each, other) for each in choices]
            tests = [_untied(test) or test for test in tests]
            return build(np.logical_or if is_either else np.logical_and, *tests)
    return None


def _part(z: Node, name: str) -> Node | None:
    """The real or imaginary part. The rules write waves as complex exponentials."""
    is_real = name == "real"
    if z.dtype.kind != "c":
        return z if is_real else full(z, 0.0, z.shape)
    part: Any = np.real if is_real else np.imag
    turned: Any = (lambda w: -np.imag(w)) if is_real else np.real
    spellings: dict[str, Function] = {
        "astype": part,
        "negative": lambda a: -part(a),
        "add": lambda a, b: part(a) + part(b),
        "subtract": lambda a, b: part(a) - part(b),
        "multiply": lambda a, b: np.real(a) * part(b) + np.imag(a) * turned(b),
        "exp": lambda a: np.exp(a.real) * (np.cos if is_real else np.sin)(a.imag),
        "where": lambda test, a, b: np.where(test, part(a), part(b)),
    }
    return build(spellings[z.op.name], *z.args) if z.op.name in spellings else None
