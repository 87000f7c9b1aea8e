"""numpy's array functions on one draw, as the same functions on a batch with their axes shifted.

`one` is the class of the stand-ins throughout.
"""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from mcdsl._graph.tracing.state import UntraceableError, in_another_order
from mcdsl._types import Function

_ELEMENTWISE = frozenset({"where", "clip"})
# Only one argument holds draws, and the others are not broadcast against it.
_OF_ONE_ARGUMENT = frozenset(
    {"round", "around", "interp", "polyval", "searchsorted", "digitize", "copy", "real", "imag"}
    | {"zeros_like", "ones_like", "empty_like", "nan_to_num"}
)
# With no axis, each of these works on the flattened array.
REDUCTIONS = frozenset(
    {"sum", "mean", "prod", "max", "min", "amax", "amin", "any", "all", "ptp", "std", "var"}
    | {"median", "argmax", "argmin", "count_nonzero", "cumsum", "cumprod", "sort", "argsort"}
)
_ALONG_AN_AXIS = REDUCTIONS | {
    *("average", "norm", "quantile", "percentile", "diff", "trapezoid", "roll", "flip", "take"),
    "insert",
}
_RESHAPING = frozenset({"reshape", "ravel", "squeeze", "expand_dims", "atleast_1d"})


def applied(one: Any, function: Function, args: Sequence[Any], options: dict[str, Any]) -> Any:
    name = function.__name__
    held = [each for each in (*args, *options.values()) if type(each) is one]
    if name in ("shape", "ndim", "size") and len(args) == 1 and not options:
        return getattr(args[0], name)
    if name in _ELEMENTWISE and not options and len(args) == 3:
        return one.elementwise(function, *args)
    if name in _OF_ONE_ARGUMENT and len(held) == 1 and "shape" not in options:
        return one(function(*(a.batch if type(a) is one else a for a in args), **options))
    if name in _BY_NAME:
        return _BY_NAME[name](one, *args, **options)
    if len(held) == 1 and args and args[0] is held[0]:
        if name in _RESHAPING:
            shape = function(np.broadcast_to(False, args[0].shape), *args[1:], **options).shape
            if options.get("order", "C") == "C" and (len(args) < 2 + (name != "ravel")):
                return one(args[0].batch.reshape(len(args[0].batch), *shape))
        if name == "transpose" and len(args) == 1 and not options:
            return args[0].T
        if name in _ALONG_AN_AXIS:
            return _along_its_axis(function, args, options)
    raise UntraceableError(f"this form of np.{name} is not traced for one draw")


def _along_its_axis(function: Function, args: Sequence[Any], options: dict[str, Any]) -> Any:
    parameters = _parameters(function)
    place = list(parameters).index("axis")
    named = {**dict(zip(list(parameters)[place:], args[place:], strict=False)), **options}
    named.setdefault("axis", parameters["axis"].default)
    is_flattened = named["axis"] is None and args[0].ndim != 1
    if is_flattened and (function.__name__ not in REDUCTIONS or named.get("keepdims")):
        raise UntraceableError(f"np.{function.__name__} is traced along one axis only")
    return along(function, *args[:place], **named)


@functools.cache
def _parameters(function: Function) -> Any:
    return inspect.signature(function).parameters


def along(function: Function, a: Any, *args: Any, axis: Any, **options: Any) -> Any:
    if axis is None:
        a, axis = a if a.ndim == 1 else a.copy().ravel(), 0
    axes = tuple(each + 1 for each in normalize_axis_tuple(axis, a.ndim))
    return type(a)(function(a.batch, *args, axis=axes[0] if len(axes) == 1 else axes, **options))


def dot(one: Any, a: Any, b: Any) -> Any:
    if not (np.ndim(a) and np.ndim(b)):
        return a * b
    if max(np.ndim(a), np.ndim(b)) > 2:
        raise UntraceableError("only products of vectors and matrices are traced")
    if type(b) is not one:
        return one(a.batch @ np.asarray(b))
    if type(a) is not one:
        return one(b.T.batch @ np.transpose(a)).T
    if a.shape[-1] != b.shape[0] or a.dtype == bool:
        raise UntraceableError("this product is not traced")
    total = (a * b).sum(axis=-1) if b.ndim == 1 else (a[..., None] * b).sum(axis=-2)
    return one(in_another_order(total.batch))


def _joined(function: Function, one: Any, arrays: Any, axis: int = 0) -> Any:
    return one(function([one.of(each).batch for each in arrays], axis=axis + (axis >= 0)))


def _append(one: Any, arr: Any, values: Any, axis: int | None = None) -> Any:
    parts = [one.of(each) if axis is not None else one.of(each).ravel() for each in (arr, values)]
    return _joined(np.concatenate, one, parts, axis or 0)


def _diag(one: Any, v: Any) -> Any:
    if v.ndim != 1:
        raise UntraceableError("np.diag is traced for a vector only")
    return np.where(np.eye(len(v), dtype=bool), v, np.zeros((), v.dtype))


def _hstack(one: Any, tup: Any) -> Any:
    parts = [np.atleast_1d(one.of(each)) for each in tup]
    return _joined(np.concatenate, one, parts, int(parts[0].ndim > 1))


def _as_tables(axis: int, one: Any, tup: Any) -> Any:
    parts = [np.atleast_1d(one.of(each)) for each in tup]
    tables = [each if each.ndim > 1 else np.expand_dims(each, axis) for each in parts]
    return _joined(np.concatenate, one, tables, axis)


_BY_NAME: dict[str, Function] = {
    "dot": dot,
    "diag": _diag,
    "outer": lambda one, a, b: one.of(a).ravel()[:, None] * one.of(b).ravel(),
    "stack": functools.partial(_joined, np.stack),
    "concatenate": functools.partial(_joined, np.concatenate),
    "append": _append,
    "hstack": _hstack,
    "vstack": functools.partial(_as_tables, 0),
    "column_stack": functools.partial(_as_tables, 1),
}
