"""Bounds on the result of each operation, from bounds on its arguments.

They are found with the operation itself, so they hold for the rounded values too. Both are NaN
where the result is NaN throughout, and infinite where it may be.
"""

import functools
import math
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import numpy as np

from mcdsl._graph.node import Node

Bounds: TypeAlias = tuple[Any, Any]
"""The least and the greatest value. They are one object where the value is known."""

_Rule: TypeAlias = Callable[..., Bounds]

_RISING = (
    *("add", "positive", "conjugate", "maximum", "minimum", "fmax", "fmin", "sign"),
    *("logaddexp", "logaddexp2", "floor", "ceil", "trunc", "rint", "round"),
    *("sum", "mean", "cumsum", "max", "min", "cummax", "cummin", "sort", "median"),
    *("index", "reshape", "transpose", "stack", "concatenate"),
)
_WHOLE_LINE = (
    *("negative", "exp", "exp2", "expm1", "sinh", "tanh", "arctan", "arcsinh", "cbrt"),
    *("deg2rad", "rad2deg", "radians", "degrees", "erf", "erfc", "erfcx", "exprel"),
    *("ndtr", "log_ndtr", "expit", "log_expit", "stdtr", "inverse_cdf_of_normal"),
)
_OF_PROBABILITIES = (
    *("ndtri", "logit", "stdtrit", "betainc", "betaincc", "betaincinv", "betainccinv"),
    *("gammaincinv", "gammainccinv", "inverse_cdf"),
)
DOMAINS: dict[str, tuple[float, float]] = {
    **dict.fromkeys(_WHOLE_LINE, (-math.inf, math.inf)),
    **dict.fromkeys(("sqrt", "log", "log2", "log10", "gammainc", "gammaincc"), (0, math.inf)),
    **dict.fromkeys(("arcsin", "arccos", "arctanh", "erfinv"), (-1, 1)),
    **dict.fromkeys(_OF_PROBABILITIES, (0, 1)),
    "log1p": (-1, math.inf),
    "arccosh": (1, math.inf),
    "erfcinv": (0, 2),
}
"""Functions that are monotone in their last argument, and where they are defined."""


def rule_for(node: Node, varying: Collection[Node]) -> _Rule | None:
    """None for an operation of which nothing is known."""
    name = node.op.name
    if not node.args or any(each.dtype.kind not in "biuf" for each in (node, *node.args)):
        return None
    if name in DOMAINS:
        return None if any(arg in varying for arg in node.args[:-1]) else _monotone
    is_whole = all(arg.dtype.kind != "f" for arg in node.args) and name.startswith(_ON_INTEGERS)
    return _RULES.get(name, _where_known if is_whole else None)


def as_floats(x: Bounds) -> Bounds:
    low = np.asarray(x[0], float)
    return low, low if x[0] is x[1] else np.asarray(x[1], float)


def unbounded_where(unbounded: Any, low: Any, high: Any) -> Bounds:
    if not unbounded.any():
        return low, high
    return np.where(unbounded, -np.inf, low), np.where(unbounded, np.inf, high)


def _rising(node: Node, *args: Bounds) -> Bounds:
    low, high = (node.op.function(*ends, **node.params) for ends in zip(*args, strict=True))
    return low, high


def _monotone(node: Node, *args: Bounds) -> Bounds:
    (first, last), (low, high) = DOMAINS[node.op.name], args[-1]
    a, b = _rising(node, *args)
    partly = ((low < first) & (high >= first)) | ((high > last) & (low <= last))
    return unbounded_where(partly, np.minimum(a, b), np.maximum(a, b))


def _corners(function: Any, a: Bounds, b: Bounds) -> Bounds:
    """For a function that is monotone in each argument while the other is held."""
    values = [function(x, y) for x in a[: 1 + (a[0] is not a[1])] for y in b]
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)


def _product(a: Bounds, b: Bounds) -> Bounds:
    low, high = _corners(np.multiply, a, b)
    zero = np.isnan(low) & ~np.isnan(a[0]) & ~np.isnan(b[0])
    return (np.where(zero, 0.0, low), np.where(zero, 0.0, high)) if zero.any() else (low, high)


def _quotient(function: Any, a: Bounds, b: Bounds) -> Bounds:
    signed = b[0] + 0.0, np.where((b[1] == 0) & (b[0] < 0), -0.0, b[1] + 0.0)
    # numpy's floor_divide of an infinity is NaN, which would be no bound at all.
    lost = (np.isinf(a[0]) | np.isinf(a[1])) & (function is np.floor_divide)
    return unbounded_where(((b[0] < 0) & (b[1] > 0)) | lost, *_corners(function, a, signed))


def _size(x: Bounds) -> Bounds:
    return np.maximum(np.maximum(x[0], -x[1]), 0) + 0.0, np.maximum(-x[0], x[1]) + 0.0


def _power(node: Node, x: Bounds, p: Bounds) -> Bounds:
    least, most = _corners(np.power, _size(x), p)
    known = p[0] == p[1]
    odd, even = known & (p[0] % 2 == 1), known & (p[0] % 2 == 0)
    signed = (x[0] < 0) & ~even
    undefined = signed & known & ~odd & (x[1] < 0)
    low = np.where(undefined, np.nan, np.where(signed, -most, least))
    high = np.where(undefined, np.nan, np.where(signed & odd & (x[1] < 0), -least, most))
    return unbounded_where(signed & ~odd & ~undefined, low, high)


def _remainder(node: Node, a: Bounds, b: Bounds) -> Bounds:
    first, last = _quotient(np.floor_divide, a, b)
    low, high = _corners(np.remainder, a, b)
    wraps = (first != last) & ~np.isnan(a[0])
    return np.where(wraps, np.minimum(b[0], 0), low), np.where(wraps, np.maximum(b[1], 0), high)


def _passes(x: Bounds, place: float, period: float) -> Any:
    return np.floor((x[1] - place) / period) >= np.ceil((x[0] - place) / period)


def _wave(crest: float, node: Node, x: Bounds) -> Bounds:
    a, b = _rising(node, x)
    low = np.where(_passes(x, crest + np.pi, 2 * np.pi), -1.0, np.minimum(a, b))
    return low, np.where(_passes(x, crest, 2 * np.pi), 1.0, np.maximum(a, b))


def _equal(a: Bounds, b: Bounds) -> Bounds:
    return (a[0] == b[1]) & (a[1] == b[0]), (a[0] <= b[1]) & (b[0] <= a[1])


def _unequal(a: Bounds, b: Bounds) -> Bounds:
    surely, possibly = _equal(a, b)
    return ~possibly, ~surely


def _where(node: Node, test: Bounds, a: Bounds, b: Bounds) -> Bounds:
    surely, possibly = _unequal(test, (0.0, 0.0))
    low = np.where(surely, a[0], np.where(possibly, np.minimum(a[0], b[0]), b[0]))
    high = np.where(surely, a[1], np.where(possibly, np.maximum(a[1], b[1]), b[1]))
    return unbounded_where(np.isnan(low) & (surely != possibly), low, high)


def _cast(node: Node, x: Bounds) -> Bounds:
    if node.dtype.kind == "f":
        return x[0].astype(node.dtype), x[1].astype(node.dtype)
    limits = np.iinfo(node.dtype)
    return unbounded_where(
        (x[0] <= limits.min - 1.0) | (x[1] >= limits.max + 1.0), *map(np.trunc, x)
    )


def _running_product(node: Node, x: Bounds) -> Bounds:
    axes = np.atleast_1d(node.params["axis"])
    moved = [np.moveaxis(end, axes, range(len(axes))) for end in x]
    rows = list(zip(*(end.reshape(-1, *end.shape[len(axes) :]) for end in moved), strict=True))
    for place in range(1, len(rows)):
        rows[place] = _product(rows[place - 1], rows[place])
    if node.op.name == "prod":
        return rows[-1]
    low, high = (np.stack(ends, axis=axes[0]) for ends in zip(*rows, strict=True))
    return low, high


def _matrix_product(node: Node, x: Bounds, matrix: Bounds) -> Bounds:
    up, down = np.maximum(matrix[0], 0), np.minimum(matrix[0], 0)
    low, high = x[0] @ up + x[1] @ down, x[1] @ up + x[0] @ down
    return unbounded_where(np.isnan(low + high), low, high)


def _among(table: Any, start: Any, stop: Any) -> Bounds:
    """The extremes of `table[start:stop]`, which is not empty, from runs of doubling length."""
    least = most = table
    low, high = table[start], table[start]
    for doubling in range(1, int((stop - start).max(initial=1)).bit_length()):
        run = 2**doubling
        least = np.minimum(least[: -run // 2], least[run // 2 :])
        most = np.maximum(most[: -run // 2], most[run // 2 :])
        fits = stop - start >= run
        low[fits] = np.minimum(least[start[fits]], least[stop[fits] - run])
        high[fits] = np.maximum(most[start[fits]], most[stop[fits] - run])
    return low, high


def _interpolated(node: Node, x: Bounds, knots: Bounds, heights: Bounds) -> Bounds:
    a, b = _rising(node, x, knots, heights)
    start, stop = knots[0].searchsorted(x[0]), knots[0].searchsorted(x[1], "right")
    low, high, some = np.minimum(a, b), np.maximum(a, b), start < stop
    least, most = _among(heights[0], start[some], stop[some])
    low[some], high[some] = np.minimum(low[some], least), np.maximum(high[some], most)
    return low, high


def _looked_up(node: Node, place: Bounds, table: Bounds) -> Bounds:
    count = len(table[0])
    start, last = (np.clip(np.nan_to_num(end), -count, count - 1).astype(int) for end in place)
    # A negative place counts from the end.
    return _among(np.concatenate(table), start + count, last + count + 1)


def _ranks(node: Node, x: Bounds) -> Bounds:
    axis = node.params["axis"]
    low, high = (np.moveaxis(np.sort(end, axis), axis, -1) for end in x)
    apart = ((low[..., 1:] > high[..., :-1]) | (low[..., :-1] == high[..., 1:])).all(axis=-1)
    apart = np.expand_dims(apart, axis) if node.op.name == "argsort" else apart
    found = node.op.function(x[0], axis=axis)
    return np.where(apart, found, 0), np.where(apart, found, low.shape[-1] - 1)


def _where_known(node: Node, *args: Bounds) -> Bounds:
    """An operation on integers, which can change only where they do."""
    given = [low.astype(arg.dtype) for (low, _), arg in zip(args, node.args, strict=True)]
    value = node.op.function(*given)
    return unbounded_where(functools.reduce(np.logical_or, [a != b for a, b in args]), value, value)


_ON_INTEGERS = ("bitwise", "invert", "left_shift", "right_shift", "gcd", "lcm")
_RULES: dict[str, _Rule] = {
    **dict.fromkeys(_RISING, _rising),
    **dict.fromkeys(
        ("subtract", "greater", "greater_equal"), lambda n, a, b: _rising(n, a, b[::-1])
    ),
    **dict.fromkeys(("less", "less_equal"), lambda node, a, b: _rising(node, a[::-1], b)),
    **dict.fromkeys(("absolute", "square", "cosh"), lambda node, x: _rising(node, _size(x))),
    **dict.fromkeys(("divide", "floor_divide"), lambda n, a, b: _quotient(n.op.function, a, b)),
    **dict.fromkeys(("prod", "cumprod"), _running_product),
    **dict.fromkeys(("argmax", "argmin", "argsort"), _ranks),
    "multiply": lambda _, a, b: _product(a, b),
    "equal": lambda _, a, b: _equal(a, b),
    "not_equal": lambda _, a, b: _unequal(a, b),
    "isnan": lambda _, x: (np.isnan(x[0]), np.isnan(x[0] + x[1])),
    "sin": functools.partial(_wave, np.pi / 2),
    "cos": functools.partial(_wave, 0.0),
    "tan": lambda node, x: unbounded_where(_passes(x, np.pi / 2, np.pi), *_rising(node, x)),
    "power": _power,
    "remainder": _remainder,
    "where": _where,
    "astype": _cast,
    "matmul": _matrix_product,
    "interp": _interpolated,
    "lookup": _looked_up,
}
