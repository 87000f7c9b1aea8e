"""Indexing by values of the draw: `x[mask]`, and `s[np.arange(len(s)), s.argmax(axis=1)]`."""

import math
import sys
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mcdsl._graph.node import Node, ordered
from mcdsl._graph.tracing.state import StandIn, UntraceableError, excuse_dispatch
from mcdsl._types import Function

_UNKNOWN = (-math.inf, math.inf)
_SAME_RANGE = frozenset({"index", "reshape", "transpose", "astype", "max", "min", "sort"})


class Masked(StandIn, NDArrayOperatorsMixin):
    """Stands in for `x[mask]`, which may be computed with and assigned under the same mask.

    Attributes:
        whole: the same computation on all of `x`. What the mask leaves out is never used.
    """

    def __init__(self, whole: Any, mask: Node) -> None:
        self.whole, self.mask = whole, mask
        self.ndim, self.dtype = whole.ndim - len(mask.shape), whole.dtype

    def unmasked(self, operand: Any) -> Any:
        """`operand`, laid out for `whole`."""
        if isinstance(operand, Masked):
            if operand.mask == self.mask and operand.ndim == self.ndim:
                return operand.whole
        elif not isinstance(operand, StandIn) and np.ndim(operand) < self.ndim:
            return operand
        raise UntraceableError("it sets the draws under a mask beside other draws")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        excuse_dispatch(sys._getframe(1))
        (out,) = options.pop("out", (None,))
        if method != "__call__" or options or ufunc.signature:
            raise UntraceableError(f"this form of np.{ufunc.__name__} is not traced under a mask")
        result = ufunc(*map(self.unmasked, inputs))
        # numpy raises for a negative power of an integer, even one that the mask leaves out.
        if ufunc is np.power and result.dtype.kind in "iu" and isinstance(inputs[1], Masked):
            raise UntraceableError("a power of integers is not traced under a mask")
        if out is None:
            return Masked(result, self.mask)
        self.unmasked(out)[...] = result
        return out

    def __array_function__(self, function: Function, types: Any, args: Any, options: Any) -> Any:
        excuse_dispatch(sys._getframe(1))
        if function not in (np.where, np.clip, np.round) or options:
            raise UntraceableError(f"np.{function.__name__} is not traced under a mask")
        return Masked(function(*map(self.unmasked, args)), self.mask)

    def __getattr__(self, name: str) -> Any:
        if hasattr(np.ndarray, name):
            raise UntraceableError(f".{name} is not traced under a mask")
        raise AttributeError(name)


class Positions(StandIn):
    """Stands in for `np.flatnonzero(mask)`, which is traced only as an index in place of `mask`."""

    def __init__(self, mask: Any) -> None:
        if mask.ndim != 1:
            raise UntraceableError("it lists the places of a mask of several axes")
        self.mask = mask.astype(bool)


def with_masks(key: Any) -> tuple[Any, ...]:
    """An index as a tuple, with a mask for the positions of draws."""
    key = key if isinstance(key, tuple) else (key,)
    return (key[0].mask, *key[1:]) if key and type(key[0]) is Positions else key


def in_range(index: Any, length: int) -> Any:
    """`index`, counted from the front. It must be proved in range, for a graph cannot raise."""
    ranges: dict[Node, tuple[float, float]] = {}
    for node in ordered([index.node]):
        low, high = _range(node, [ranges[arg] for arg in node.args])
        if node.dtype.kind in "iu":
            info = np.iinfo(node.dtype)
            if not info.min <= low <= high <= info.max:
                low, high = info.min, info.max
        ranges[node] = low, high
    low, high = ranges[index.node]
    if index.dtype.kind not in "iu" or low < -length or high >= length:
        raise UntraceableError("it uses an index that is not certain to be in range")
    return index.astype(np.intp) % length if low < 0 else index


def _range(node: Node, args: list[tuple[float, float]]) -> tuple[float, float]:
    """Bounds on an integer or a boolean."""
    name = node.op.name
    if node.dtype == bool:
        return 0, 1
    if node.dtype.kind not in "iu" or not node.size:
        return _UNKNOWN
    if node.is_constant:
        return int(np.min(node.value)), int(np.max(node.value))
    if name in _SAME_RANGE or name in ("full", "lookup"):
        return args[-1]
    if name in ("argmax", "argmin", "argsort"):
        return 0, node.args[0].shape[node.params["axis"] - 1] - 1
    if name == "sum":
        count = node.args[0].size // node.size
        return args[0][0] * count, args[0][1] * count
    if name == "add":
        return args[0][0] + args[1][0], args[0][1] + args[1][1]
    if name == "subtract":
        return args[0][0] - args[1][1], args[0][1] - args[1][0]
    if name in ("maximum", "minimum"):
        pick = max if name == "maximum" else min
        return pick(args[0][0], args[1][0]), pick(args[0][1], args[1][1])
    if name == "where":
        return min(args[1][0], args[2][0]), max(args[1][1], args[2][1])
    return _UNKNOWN


def chosen(index: Any, length: int) -> Any:
    """Along a new last axis of `length`, whether each place is the one that `index` names."""
    return in_range(index, length)[..., None] == np.arange(length)


def picked(values: Any, choice: Any) -> Any:
    """The one entry on the last axis of `values` at which `choice` holds."""
    if values.dtype == bool:
        return (values & choice).any(axis=-1)
    return np.where(choice, values, 0).sum(axis=-1).astype(values.dtype, copy=False)
