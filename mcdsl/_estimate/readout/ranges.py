"""Bounds on the values of a graph, by interval arithmetic. What is not known is unbounded."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcdsl._graph.node import Node, ordered
from mcdsl._types import Array

Range = tuple[Any, Any]
"""The least and the greatest value, as floats. Their first axis counts the boxes asked about."""

_RISING = frozenset(
    {"add", "maximum", "minimum", "exp", "expm1", "log", "log1p", "sqrt", "tanh", "arctan", "ndtr"}
    | {"expit", "floor", "ceil", "rint", "round", "trunc", "sign", "inverse_cdf"}
    | {"sum", "mean", "max", "min", "any", "all", "cumsum", "cummax", "cummin", "sort"}
    | {"index", "reshape", "transpose", "stack", "concatenate", "full"}
)
_MONOTONE_IN_EACH = frozenset(
    {"subtract", "negative", "multiply", "less", "less_equal", "greater", "greater_equal"}
)
_LOGIC = {
    **dict.fromkeys(("bitwise_and", "logical_and"), np.minimum),
    **dict.fromkeys(("bitwise_or", "logical_or"), np.maximum),
    **dict.fromkeys(("invert", "logical_not"), lambda truth: 1 - truth),
}


def ranges(roots: Sequence[Node], given: Mapping[Node, Range], may_call: bool) -> Range:
    """Bounds on the columns of `roots`, of shape (boxes, columns), with the leaves in `given`.

    Args:
        may_call: whether to call an opaque function where its arguments are known exactly.
    """
    boxes = len(next(iter(given.values()))[0])
    known: dict[Node, Range] = dict(given)
    exact: dict[Node, Any] = {}
    for node in ordered(roots, stop=given):
        if node in given:
            pass
        elif all(arg in exact for arg in node.args) and (may_call or not node.is_opaque):
            exact[node] = node.op.function(*(exact[arg] for arg in node.args), **node.params)
            real = _is_real(node) and not isinstance(exact[node], tuple)
            known[node] = (np.asarray(exact[node], float),) * 2 if real else _anything(node, boxes)
            continue
        else:
            found = _through(node, [known[arg] for arg in node.args]) if _is_real(node) else None
            known[node] = _tidied(node, *(found or _anything(node, boxes)), boxes)
        low, high = known[node]
        if np.array_equal(low, high) and np.isfinite(low).all():
            exact[node] = low.astype(node.dtype)
    lows, highs = zip(*(known[root] for root in roots), strict=True)
    return tuple(np.hstack([each.reshape(boxes, -1) for each in side]) for side in (lows, highs))  # type: ignore[return-value]


def _is_real(node: Node) -> bool:
    """Whether it is a number that a float stands for: narrower types round or wrap."""
    return node.dtype in (np.dtype(bool), np.dtype(np.int64), np.dtype(float))


def _anything(node: Node, boxes: int) -> Range:
    shape = node.shape if node.is_constant else (boxes, *node.shape)
    return np.full(shape, -np.inf), np.full(shape, np.inf)


def _tidied(node: Node, low: Array, high: Array, boxes: int) -> Range:
    low, high = (np.broadcast_to(end, (boxes, *node.shape)).astype(float) for end in (low, high))
    undefined = np.isnan(low) | np.isnan(high)
    low[undefined], high[undefined] = -np.inf, np.inf
    return (low.clip(0, 1), high.clip(0, 1)) if node.dtype == bool else (low, high)


def _through(node: Node, args: list[Range]) -> Range | None:
    name, apply = node.op.name, functools.partial(node.op.function, **node.params)
    of_truths = all(arg.dtype == bool for arg in node.args)
    if name in ("subtract", "not_equal") and node.args[0] == node.args[1]:
        return 0.0, 0.0
    if name in _RISING and (name not in ("any", "all") or of_truths):
        return apply(*(low for low, _ in args)), apply(*(high for _, high in args))
    if name == "astype" and node.dtype != bool:
        return args[0] if node.dtype == float else (np.trunc(args[0][0]), np.trunc(args[0][1]))
    if name in _LOGIC and of_truths:
        return _at_corners(_LOGIC[name], args)
    if name == "multiply":
        # An infinite bound stands for finite values, which zero cancels.
        return _at_corners(lambda a, b: np.where((a == 0) | (b == 0), 0, a * b), args)
    if name in _MONOTONE_IN_EACH or (name == "divide" and (args[1][0] * args[1][1] > 0).all()):
        return _at_corners(apply, args)
    if name == "absolute":
        low, high = args[0]
        return np.abs(np.clip(0, low, high)), np.maximum(-low, high)
    if name in ("sin", "cos"):
        return -1.0, 1.0
    if name == "lookup" and _is_real(node.args[1]):
        return args[1][0].min(axis=0), args[1][1].max(axis=0)
    if name == "where" and node.args[0].dtype == bool:
        return _at_corners(apply, args)
    return None


def _at_corners(function: Any, args: list[Range]) -> Range:
    values = np.array([function(*corner) for corner in itertools.product(*args)], float)
    return values.min(axis=0), values.max(axis=0)
