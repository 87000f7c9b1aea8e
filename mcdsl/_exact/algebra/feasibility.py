"""Telling from a graph's structure alone, and so at once, that no expansion will serve."""

from collections.abc import Sequence

import numpy as np

from mcdsl._exact.errors import OutOfReachError
from mcdsl._graph.kinds import COMPARISONS
from mcdsl._graph.node import Node
from mcdsl._graph.ops import OPS

_MANY = 8
_UNREAD = ("argmax", "argmin", "argsort", "real", "imag")
_SPLITTING_FOLDS = ("max", "min", "cummax", "cummin", "any", "all")
_NOT_POLYNOMIAL = ("maximum", "minimum", "absolute", "log", "sqrt", "exp", *COMPARISONS)


def require_readable(nodes: Sequence[Node], dimensions: int) -> None:
    """`nodes` are those that depend on what is integrated, each after its arguments."""
    walks: set[Node] = set()
    prices: set[Node] = set()
    averages: set[Node] = set()
    for node in nodes:
        name = node.op.name
        if name in ("opaque", "item"):
            raise OutOfReachError("it cannot be traced, so no rule can read it")
        is_plain = not node.args or name in OPS or isinstance(node.op.function, np.ufunc)
        if name in _UNREAD or not is_plain or node.dtype.kind not in "biuf":
            raise OutOfReachError(f"no rule covers its use of {name}")
        if dimensions < _MANY or not node.args:
            continue
        on_walk = not walks.isdisjoint(node.args)
        if name in _SPLITTING_FOLDS and on_walk and _length(node) >= _MANY:
            raise OutOfReachError("it has too many break points")
        if name in _NOT_POLYNOMIAL and not averages.isdisjoint(node.args):
            raise OutOfReachError("a sum of many lognormal values has no known law")
        if on_walk or name in ("cumsum", "cumprod", "matmul"):
            walks.add(node)
        scaled = name in ("multiply", "index") and not prices.isdisjoint(node.args)
        if scaled or (name == "exp" and on_walk):
            prices.add(node)
        summed = name in ("sum", "mean") and node.args[0] in prices and _length(node) >= _MANY
        if summed or not averages.isdisjoint(node.args):
            averages.add(node)


def _length(node: Node) -> int:
    """How many values a fold runs over."""
    return int(np.prod(np.take(node.args[0].shape, np.subtract(node.params["axis"], 1))))
