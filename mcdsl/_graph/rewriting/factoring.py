"""Fewer passes over lognormal values: carry their constant factors to the end, and share them.

Only values with a density are touched, and zeros stay exact.
"""

import math
from typing import Any

import numpy as np

from mcdsl._graph.node import LEAF, Node, constant
from mcdsl._graph.ops import apply, make
from mcdsl._graph.rewriting.reordering import is_moderate
from mcdsl._graph.rewriting.simplify import simplified, with_number

# Within these, neither the factor nor what it multiplies can overflow.
_STEEPEST, _FARTHEST = 10.0, 50.0


def _folded(function: np.ufunc, *args: Any) -> Node:
    nodes = [each if isinstance(each, Node) else constant(float(each)) for each in args]
    return simplified(apply(function, *nodes))


def _split(node: Node, name: str, neutral: float) -> tuple[Node, float]:
    operand, number = with_number(node)
    if operand is not None and node.op.name == "negative" and name == "multiply":
        return operand, -1.0
    return (operand, float(number)) if operand and node.op.name == name else (node, neutral)


class Factoring:
    def __init__(self) -> None:
        self.exponentials: dict[tuple[Node, float], Node] = {}
        # Values with a density, and those that may also be exactly 0.
        self.smooth: set[Node] = set()
        self.clipped: set[Node] = set()

    def rule(self, node: Node) -> Node:
        if node.dtype != np.float64 or not node.args:
            return node
        if node.op.name == "exp":
            return self._exponential(node) or node
        if node.op.name in ("add", "subtract", "clip"):
            return self._through(node) or node
        return simplified(node) if node.op.name == "multiply" else node

    def _exponential(self, node: Node) -> Node | None:
        """exp(a·z + b) is exp(b) times exp(a·z), whose mirror image is its reciprocal."""
        linear, shift = _split(node.args[0], "add", 0.0)
        noise, slope = _split(linear, "multiply", 1.0)
        if noise.op is not LEAF or noise.params["role"] != "noise":
            return None
        if not 0 < abs(slope) < _STEEPEST or not abs(shift) < _FARTHEST:
            return None
        if (noise, slope) not in self.exponentials:
            mirror = self.exponentials.get((noise, -slope))
            core = _folded(np.divide, 1, mirror) if mirror else _folded(np.exp, linear)
            self.exponentials[noise, slope] = core
            self.smooth.add(core)
        return _folded(np.multiply, self.exponentials[noise, slope], math.exp(shift))

    def _through(self, node: Node) -> Node | None:
        """Move a factor of the arguments to the result."""
        varying = [arg for arg in node.args if not arg.is_constant]
        cores, factors = zip(*(_split(arg, "multiply", 1.0) for arg in varying), strict=True)
        numbers = [arg.value for arg in node.args if arg.is_constant]
        known = all(core in self.smooth or core in self.clipped for core in cores)
        if (
            not known
            or len(set(factors)) > 1
            or not (factors[0] > 0 and is_moderate(factors[0]))
            or any(map(np.ndim, numbers))
        ):
            return None
        if node.op.name == "clip":
            if any(number and np.isfinite(number) for number in numbers):
                return None
        elif numbers and cores[0] not in self.smooth:
            return None
        remaining = iter(cores)
        args = [
            constant(float(arg.value) / factors[0]) if arg.is_constant else next(remaining)
            for arg in node.args
        ]
        core = make(node.op, *args)
        has_density = node.op.name != "clip" and len(cores) == 1
        (self.smooth if has_density else self.clipped).add(core)
        return _folded(np.multiply, core, factors[0])
