"""Closer bounds for a polynomial that reads one value in several terms, as x² - 2x does.

Plain bounds let each term take its own extreme. Here a value is a linear function of where its
sources lie within their bounds, plus a rest that shrinks as the square of the box's width.
"""

import functools
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from attrs import field, frozen

from mcdsl._graph.node import Node

_ROUNDING = 4e-16
_POWERS = range(2, 9)


@frozen(eq=False)
class Tangent:
    """centre + Σ slope·t ± rest, with a t between -1 and 1 for each source."""

    centre: Any
    slopes: dict[Node, Any] = field(factory=dict)
    rest: Any = 0.0

    @classmethod
    def of_source(cls, node: Node, low: Any, high: Any) -> "Tangent":
        return (
            cls(low * 1.0) if low is high else cls(low / 2 + high / 2, {node: high / 2 - low / 2})
        )

    @property
    def radius(self) -> Any:
        return sum(map(np.abs, self.slopes.values()), self.rest + _ROUNDING * np.abs(self.centre))

    def _scaled(self, by: Any) -> "Tangent":
        slopes = {source: slope * by for source, slope in self.slopes.items()}
        return Tangent(self.centre * by, slopes, self.rest * np.abs(by))

    def __add__(self, other: "Tangent") -> "Tangent":
        sources = self.slopes | other.slopes
        slopes = {each: self.slopes.get(each, 0) + other.slopes.get(each, 0) for each in sources}
        rounding = _ROUNDING * (np.abs(self.centre) + np.abs(other.centre))
        return Tangent(self.centre + other.centre, slopes, self.rest + other.rest + rounding)

    def __mul__(self, other: "Tangent") -> "Tangent":
        linear = self._scaled(other.centre) + other._scaled(self.centre)
        rest = linear.rest + self.radius * other.radius
        return Tangent(self.centre * other.centre, linear.slopes, rest)


def tangent_of(node: Node, args: Sequence[Tangent]) -> Tangent:
    first, last = args[0], args[-1]
    match node.op.name:
        case "add":
            return first + last
        case "subtract":
            return first + last._scaled(-1.0)
        case "negative":
            return first._scaled(-1.0)
        case "divide":
            return first._scaled(1 / last.centre)
        case "power":
            return functools.reduce(Tangent.__mul__, [first] * int(last.centre))
    return first * last


def repeating(order: Sequence[Node], varying: Collection[Node]) -> set[Node]:
    """The steps of the polynomials in which a source comes back. `order` has arguments first."""
    sources: dict[Node, set[Node]] = {}
    found: set[Node] = set()
    for node in order:
        if node in varying and _is_polynomial(node, varying):
            parts = [sources.get(arg, {arg}) for arg in node.args if arg in varying]
            sources[node] = set().union(*parts)
            if len(sources[node]) < sum(map(len, parts)):
                found.add(node)
    for node in reversed(order):
        if node in found:
            found.update(arg for arg in node.args if arg in sources)
    return found


def _is_polynomial(node: Node, varying: Collection[Node]) -> bool:
    name = node.op.name
    if node.dtype != np.float64:
        return False
    if name == "power":
        power = node.args[1]
        return power.is_constant and not power.shape and power.value in _POWERS
    is_scaling = name == "divide" and node.args[1] not in varying
    return is_scaling or name in ("add", "subtract", "negative", "multiply", "square")
