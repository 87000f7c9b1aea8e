"""Reading from a graph how far a draw is from making it non-zero."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcdsl._graph.node import Node, evaluate, ordered
from mcdsl._graph.ops import as_float, make
from mcdsl._graph.tracing.traced import build
from mcdsl._laws.inputs import Inputs
from mcdsl._types import Array

_BELOW = ("less", "less_equal")
_ABOVE = ("greater", "greater_equal")
_BOTH = ("logical_and", "bitwise_and", "multiply")
_EITHER = ("logical_or", "bitwise_or", "add")
_SAME_ZEROS = ("astype", "negative", "absolute", "square", "sqrt")
_REARRANGED = ("index", "reshape", "transpose")
_OVER_AN_AXIS = {"any": "min", "sum": "min", "mean": "min", "all": "max", "prod": "max"}


class Probed:
    """Values on the inputs' fixed draws, for a walk that asks for them node after node."""

    def __init__(self, inputs: Inputs) -> None:
        self._known = dict(zip(inputs.draw.nodes, inputs.draw.probes, strict=True))

    def __call__(self, nodes: Sequence[Node]) -> list[Array]:
        new = ordered(nodes, stop=self._known)
        self._known.update(zip(new, evaluate(new, self._known), strict=True))
        return [self._known[node] for node in nodes]


def margins_of(nodes: Sequence[Node], inputs: Inputs) -> list[Node | None]:
    """For each node, a function that is negative where it is not zero, if the graph shows one."""
    on_probes = Probed(inputs)
    margins: dict[Node, Node] = {}

    def join(function: Any, parts: list[Node]) -> Node:
        if len(parts) == 1:
            return parts[0]
        # The parts may be in different units, so each is measured in its own spread.
        spreads = [np.nan_to_num(each, posinf=0, neginf=0).std(axis=0) for each in on_probes(parts)]
        scaled = [
            build(operator.mul, part, 1 / np.where(s > 0, s, 1))
            for part, s in zip(parts, spreads, strict=True)
        ]
        return build(function, *scaled)

    for each in ordered(nodes):
        found = _own_margin(each, [margins.get(arg) for arg in each.args], join)
        if found is not None and found.shape == each.shape:
            margins[each] = found
    return [margins.get(node) for node in nodes]


def _own_margin(node: Node, known: list[Any], join: Any) -> Node | None:
    name, args = node.op.name, node.args
    parts = [each for each in known if each is not None]
    if name in (*_BELOW, *_ABOVE, "equal"):
        if any(arg.dtype.kind not in "biuf" for arg in args):
            return None
        difference = build(
            operator.sub, *(arg if arg.is_constant else as_float(arg) for arg in args)
        )
        if name == "equal":
            return build(np.abs, difference)
        return difference if name in _BELOW else build(np.negative, difference)
    zero = [arg.is_constant and not np.any(arg.value) for arg in args]
    if name in ("maximum", "minimum") and any(zero):
        other = as_float(args[zero[0]])
        return build(np.negative, other) if name == "maximum" else other
    if not parts:
        return None
    if name in _BOTH:
        return join(np.maximum, parts)  # type: ignore[no-any-return]
    if name in _EITHER and len(parts) == len(args):
        return join(np.minimum, parts)  # type: ignore[no-any-return]
    if name in ("invert", "logical_not") and args[0].dtype == bool:
        return build(np.negative, parts[0])
    if known[0] is None:
        return None
    if name == "where" and (zero[1] or zero[2]):
        return known[0] if zero[2] else build(np.negative, known[0])
    if name in (*_SAME_ZEROS, "divide", "power"):
        return parts[0]  # type: ignore[no-any-return]
    if name in _REARRANGED:
        return make(node.op, known[0], **node.params)
    if name in _OVER_AN_AXIS:
        return make(_OVER_AN_AXIS[name], known[0], **node.params)
    return None
