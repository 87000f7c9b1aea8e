"""How numpy's array functions are traced: each as one node, or spelled out in simpler ones."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from mcdsl._graph.node import constant
from mcdsl._graph.ops import full, make
from mcdsl._graph.tracing import spelled_out
from mcdsl._graph.tracing.by_cases import BY_CASES
from mcdsl._graph.tracing.pooled import Pooled
from mcdsl._graph.tracing.rearranging import REARRANGING
from mcdsl._graph.tracing.selection import Positions
from mcdsl._graph.tracing.stand_in import Traced, batched, elementwise, filled, inner_axes
from mcdsl._graph.tracing.state import UntraceableError, active_trace
from mcdsl._types import Function


def _reduce(
    name: str, a: Traced, axis: Any = None, *, dtype: Any = None, keepdims: bool = False
) -> Any:
    axes = inner_axes(a, axis, f"{name}()")
    if dtype is not None:
        if np.dtype(dtype) != np.float64 and (np.dtype(dtype) != np.int64 or name == "mean"):
            raise UntraceableError(f"np.{name} is not traced with this dtype")
        a = a.astype(dtype, copy=False)
    result = Traced(make(name, a.node, axis=axes))
    return np.expand_dims(result, axes) if keepdims else result


def _along(name: str, default: int | None, a: Traced, axis: Any = ...) -> Traced:
    axis = inner_axes(a, default if axis is ... else axis, f"{name}()")
    return Traced(make(name, a.node, axis=axis))


def _var(a: Traced, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    axes = np.atleast_1d(inner_axes(a, axis, "var() or std()"))
    gaps = a - a.mean(axis, keepdims=True)
    sizes = np.square(gaps.real) + np.square(gaps.imag) if a.dtype.kind == "c" else np.square(gaps)
    squares = sizes.sum(axis, keepdims=keepdims)
    return squares / (int(np.prod([a.shape[each] for each in axes])) - ddof)


def _norm(x: Traced, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if not isinstance(inner_axes(x, axis, "norm()"), int) or ord not in (None, 1, 2, np.inf):
        raise UntraceableError("only the 1-, 2- and maximum norms of vectors are traced")
    sizes: Any = np.abs(x) if x.dtype.kind == "c" else x.astype(float)
    if ord in (1, np.inf):
        return _reduce("sum" if ord == 1 else "max", np.abs(sizes), axis, keepdims=keepdims)
    return np.sqrt(np.square(sizes).sum(axis, keepdims=keepdims))


def _average(a: Traced, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return a.mean(axis)
    if inner_axes(a, axis, "average()") != a.ndim - 1:
        raise UntraceableError("weights are traced along the last axis only")
    # In numpy's own steps, so that ties fall alike.
    weights = np.asarray(weights)
    kinds = (a.dtype, weights.dtype, *[float] * (a.dtype.kind in "biu"))
    weights = weights.astype(np.result_type(*kinds))
    return (a * weights).sum(axis=-1) / weights.sum()


def _dot(a: Any, b: Any) -> Traced:
    if not isinstance(a, Traced) or isinstance(b, Traced) or np.ndim(b) not in (1, 2) or a.ndim < 2:
        raise UntraceableError("only draws times a constant matrix is traced")
    return Traced(make("matmul", a.node, constant(b)))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    above = np.copy(a) if low is None else np.maximum(a, low)
    return above if high is None else np.minimum(above, high)


def _where(condition: Any, *choices: Any) -> Any:
    return elementwise("where", condition, *choices) if choices else (Positions(condition),)


def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None) -> Any:
    axis = inner_axes(a, axis, "diff()")
    if prepend is not None:
        if np.ndim(prepend) == 0:
            shape = (*a.shape[1:axis], 1, *a.shape[axis + 1 :])
            prepend = Traced(full(a.node, prepend, shape))
        a = _join("concatenate", [prepend, a], axis)
    before = (slice(None),) * axis
    subtract = np.not_equal if a.dtype == bool else np.subtract
    for _ in range(n):
        a = subtract(a[*before, 1:], a[*before, :-1])
    return a


def _join(name: str, arrays: Sequence[Any], axis: int = 0) -> Any:
    nodes = batched(arrays)
    axis %= len(nodes[0].shape) + 1 + (name == "stack")
    if axis == 0 and name == "stack" and not nodes[0].shape:
        return Traced(make(name, *nodes, axis=1)).T
    if axis == 0:
        raise UntraceableError("it joins arrays along the first axis")
    return Traced(make(name, *nodes, axis=axis))


def _column_stack(tup: Sequence[Any]) -> Any:
    return _join("concatenate", [a[:, None] if np.ndim(a) == 1 else a for a in tup], axis=1)


def _reshape(a: Traced, shape: Any) -> Traced:
    stand_in = np.broadcast_to(False, a.shape).reshape(shape)
    if stand_in.shape[:1] != a.shape[:1]:
        raise UntraceableError("it reshapes the axis of draws")
    return a.view_of(make("reshape", a.node, shape=stand_in.shape[1:]))


def _like_shape(function: Function, a: Traced, *args: Any, **options: Any) -> Traced:
    return _reshape(a, function(np.broadcast_to(False, a.shape), *args, **options).shape)


def _swapaxes(a: Traced, axis1: int, axis2: int) -> Traced:
    axes = list(range(a.ndim))
    axes[axis1], axes[axis2] = axes[axis2], axes[axis1]
    if axes[0] != 0:
        raise UntraceableError("it moves the axis of draws")
    return a.view_of(make("transpose", a.node, axes=tuple(axes)))


def _full_like(a: Traced, fill_value: Any, dtype: Any = None) -> Traced:
    return filled(a, a.shape[1:], fill_value, dtype or a.dtype)


def _take(a: Traced, indices: Any, axis: int | None = None) -> Any:
    return a[(slice(None),) * inner_axes(a, axis, "take()", harmless=True) + (indices,)].copy()


def _polyval(p: Any, x: Any) -> Any:
    return functools.reduce(lambda total, each: total * x + each, p, np.zeros_like(x))


def _reduction(function: Function, place: int, a: Any, *args: Any, **options: Any) -> Any:
    """`function`, whose argument after `place` others is the axis, which may be that of draws."""
    axis = args[place] if len(args) > place else options.get("axis")
    if isinstance(a, Traced) and (axis is None or 0 in normalize_axis_tuple(axis, a.ndim)):
        active_trace().names_axis_of_draws |= axis is not None
        return Pooled.of(function, a.node, args, options)
    if function not in _WITHIN_DRAWS:
        raise UntraceableError(f"np.{function.__name__} is not traced")
    return _WITHIN_DRAWS[function](a, *args, **options)


_WITHIN_DRAWS: dict[Function, Function] = {
    **{
        getattr(np, name): functools.partial(_reduce, name)
        for name in (
            "sum",
            "mean",
            "prod",
            "max",
            "min",
            "any",
            "all",
            "median",
            "argmax",
            "argmin",
        )
    },
    np.amax: functools.partial(_reduce, "max"),
    np.amin: functools.partial(_reduce, "min"),
    np.cumsum: functools.partial(_along, "cumsum", None),
    np.cumprod: functools.partial(_along, "cumprod", None),
    np.sort: functools.partial(_along, "sort", -1),
    np.argsort: functools.partial(_along, "argsort", -1),
    np.count_nonzero: lambda a, axis=None: _reduce("sum", a != 0, axis),
    np.ptp: lambda a, axis=None: a.max(axis) - a.min(axis),
    np.var: _var,
    np.std: lambda *args, **options: np.sqrt(_var(*args, **options)),
    np.linalg.norm: _norm,
    np.average: _average,
    np.dot: _dot,
    np.inner: lambda a, b: _dot(a, np.transpose(b)),
    np.where: _where,
    np.nonzero: _where,
    np.flatnonzero: Positions,
    np.select: _select,
    np.clip: _clip,
    np.round: lambda a, decimals=0: elementwise("round", a, decimals=decimals),
    np.around: lambda a, decimals=0: np.round(a, decimals),
    np.diff: _diff,
    np.stack: functools.partial(_join, "stack"),
    np.concatenate: functools.partial(_join, "concatenate"),
    np.column_stack: _column_stack,
    np.hstack: lambda tup: _join("concatenate", tup, axis=min(np.ndim(tup[0]) - 1, 1)),
    np.reshape: _reshape,
    np.ravel: lambda a: _reshape(a, -1),
    np.expand_dims: functools.partial(_like_shape, np.expand_dims),
    np.squeeze: functools.partial(_like_shape, np.squeeze),
    np.swapaxes: _swapaxes,
    np.full_like: _full_like,
    np.zeros_like: lambda a, dtype=None: _full_like(a, 0, dtype),
    np.ones_like: lambda a, dtype=None: _full_like(a, 1, dtype),
    np.empty_like: lambda prototype, dtype=None: _full_like(prototype, 0, dtype),
    np.vstack: lambda tup: (
        _join("stack", tup) if np.ndim(tup[0]) == 1 else _join("concatenate", tup)
    ),
    np.append: lambda arr, values, axis: _join("concatenate", [arr, values], axis),
    **REARRANGING,
    **BY_CASES,
    **{
        getattr(np, name): getattr(spelled_out, name)
        for name in ("searchsorted", "digitize", "take_along_axis", "insert", "trapezoid")
    },
    np.quantile: spelled_out.quantile,
    np.percentile: spelled_out.percentile,
    np.outer: spelled_out.outer,
    np.einsum: spelled_out.einsum,
    np.take: _take,
    np.polyval: _polyval,
    np.copy: lambda a: Traced(a.node),
    np.real: lambda val: val.real,
    np.imag: lambda val: val.imag,
    np.shape: lambda a: a.shape,
    np.size: lambda a, axis=None: a.size if axis is None else a.shape[axis],
    np.ndim: lambda a: a.ndim,
}
_AXIS_PLACES = {
    **dict.fromkeys(("sum", "mean", "prod", "max", "min", "amax", "amin", "any", "all", "ptp"), 0),
    **dict.fromkeys(("median", "argmax", "argmin", "var", "std", "average", "count_nonzero"), 0),
    **dict.fromkeys(("nansum", "nanmean", "nanmax", "nanmin", "nanmedian", "nanvar", "nanstd"), 0),
    **dict.fromkeys(("quantile", "percentile", "nanquantile", "nanpercentile"), 1),
}
HANDLERS: dict[Function, Function] = {
    **_WITHIN_DRAWS,
    **{
        getattr(np, name): functools.partial(_reduction, getattr(np, name), place)
        for name, place in _AXIS_PLACES.items()
    },
    np.linalg.norm: functools.partial(_reduction, np.linalg.norm, 1),
}
