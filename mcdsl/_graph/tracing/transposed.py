"""A table with a column for each draw, such as `x.T` or `np.zeros((steps, n))`."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mcdsl._graph.kinds import FEWEST_ADDED_PAIRWISE
from mcdsl._graph.tracing.state import (
    StandIn,
    UntraceableError,
    active_trace,
    excuse_dispatch,
    in_another_order,
)
from mcdsl._types import Function

_ELEMENTWISE = frozenset(
    {"where", "clip", "round", "copy", "zeros_like", "ones_like", "empty_like"}
)
# For each function along an axis, what the axis is by default.
_AXES = {
    **dict.fromkeys(("sum", "mean", "prod", "max", "min", "amax", "amin", "any", "all", "ptp")),
    **dict.fromkeys(("std", "var", "median", "argmax", "argmin", "average", "count_nonzero")),
    **dict.fromkeys(("cumsum", "cumprod", "percentile", "quantile")),
    **dict.fromkeys(("sort", "diff", "trapezoid"), -1),
}
_SUMS = frozenset({"add", "sum", "mean", "std", "var", "average", "trapezoid"})
_AXIS_IS_NOT_SECOND = ("percentile", "quantile", "diff", "trapezoid")


class Transposed(StandIn, NDArrayOperatorsMixin):
    """Stands in for an array of two axes, whose second counts draws. `T` does the work."""

    def __init__(self, array: Any) -> None:
        if array.ndim != 2:
            raise UntraceableError("it transposes a batch of matrices")
        self.T = array
        self.shape, self.ndim, self.size, self.dtype = array.shape[::-1], 2, array.size, array.dtype

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        excuse_dispatch(sys._getframe(1))
        if ufunc is np.matmul and method == "__call__" and not options:
            return np.dot(*inputs)
        if method in ("reduce", "accumulate") and set(options) <= {"axis"}:
            result = getattr(ufunc, method)(self.T, axis=_other(options.get("axis", 0)))
            return self._reduced(ufunc.__name__ if method == "reduce" else method, result)
        (out,) = options.pop("out", (None,))
        if method != "__call__" or options or ufunc.signature:
            raise UntraceableError(f"np.{ufunc.__name__} is used in a way that is not traced")
        if out is None:
            return _back(ufunc(*map(turned, inputs)))
        if not isinstance(out, Transposed):
            raise UntraceableError("it writes into an array of its own")
        ufunc(*map(turned, inputs), out=out.T)
        return out

    def __array_function__(self, function: Function, types: Any, args: Any, options: Any) -> Any:
        excuse_dispatch(sys._getframe(1))
        name, options = function.__name__, dict(options)
        if name == "dot" and not options and args[1] is self and not isinstance(args[0], StandIn):
            return (self.T @ np.transpose(args[0])).T
        if name in ("shape", "ndim"):
            return getattr(self, name)
        if name == "transpose" and len(args) == 1 and not options:
            return self.T
        if name in _ELEMENTWISE and set(options) <= {"dtype"}:
            return _back(function(*map(turned, args), **options))
        if name == "vstack" and not options:
            return np.column_stack([each.T for each in args[0]]).T
        if name == "solve" and not options and args[1] is self and np.ndim(args[0]) == 2:
            return in_another_order(self.T @ np.linalg.inv(np.asarray(args[0])).T).T
        if name == "concatenate" and (*args[1:], *options.values()) in ((), (0,)):
            return np.concatenate([turned(each) for each in args[0]], axis=1).T
        if name == "insert" and len(args) == 3 and args[0] is self and options == {"axis": 0}:
            return np.insert(self.T, args[1], args[2], axis=1).T
        if name in _AXES and args and args[0] is self:
            if len(args) == 2 and name not in _AXIS_IS_NOT_SECOND:
                args, options["axis"] = args[:1], args[1]
            active_trace().names_axis_of_draws |= _other(options.get("axis")) == 0
            options["axis"] = _other(options.get("axis", _AXES[name]))
            is_plain = all(np.ndim(each) < 2 for each in (*args[1:], *options.values()))
            if is_plain and (options["axis"] == 1 or name in ("max", "min", "any", "all", "mean")):
                return self._reduced(name, function(self.T, *args[1:], **options))
        raise UntraceableError(f"np.{name} is not traced where the last axis counts draws")

    def _reduced(self, name: str, result: Any) -> Any:
        # numpy adds the rows of a table in turn, but those of `x.T` pairwise.
        if name in _SUMS and len(self) >= FEWEST_ADDED_PAIRWISE and hasattr(type(result), "node"):
            in_another_order(result)
        return _back(result)

    def __getattr__(self, name: str) -> Any:
        is_method = hasattr(np.ndarray, name)
        if is_method and name != "sort" and (name in _AXES or name in _ELEMENTWISE):
            return lambda *args, **options: getattr(np, name)(self, *args, **options)
        if is_method:
            raise UntraceableError(f".{name} is not traced where the last axis counts draws")
        raise AttributeError(name)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        return self.T.astype(dtype, copy).T

    def __getitem__(self, key: Any) -> Any:
        return self.T[key.T] if type(key) is Transposed else _back(self.T[_turned_key(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        if type(key) is Transposed:
            self.T[key.T] = value
            return
        key = _turned_key(key)
        self.T[key] = turned(value) if type(key[-1]) is slice else value

    def __iter__(self) -> Iterator[Any]:
        return (self[row] for row in range(len(self)))

    def __len__(self) -> int:
        return int(self.shape[0])


def turned(operand: Any) -> Any:
    """An operand of a `Transposed`, laid out for its `T`."""
    if isinstance(operand, Transposed):
        return operand.T
    if not (ndim := np.ndim(operand)):
        return operand
    if ndim > 2 or (ndim == 2 and isinstance(operand, StandIn)):
        raise UntraceableError("it broadcasts the axis of draws against another axis")
    operand = operand if isinstance(operand, StandIn) else np.asanyarray(operand)
    return operand[:, None] if ndim == 1 else operand.T


def _back(result: Any) -> Any:
    return result.T if result.ndim == 2 else result


def _other(axis: Any) -> int | None:
    return None if axis is None else (1, 0)[axis]


def _turned_key(key: Any) -> tuple[Any, ...]:
    rows, draws = key if isinstance(key, tuple) else (key, ...)
    is_one = isinstance(rows, int | np.integer) and not isinstance(rows, bool)
    if is_one and isinstance(draws, StandIn):
        return draws, rows
    takes_all = draws is Ellipsis or (type(draws) is slice and draws == slice(None))
    if not takes_all or not (is_one or type(rows) is slice):
        raise UntraceableError("it indexes the axis of draws")
    return slice(None), rows
