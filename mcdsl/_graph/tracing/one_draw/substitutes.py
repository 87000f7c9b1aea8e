"""Functions that never ask a stand-in for one draw, in forms that do, for a function's twin.

Each gives NotImplemented where no stand-in is involved, and the real one is then called.
"""

import functools
import math
from typing import Any

import numpy as np

from mcdsl._graph.tracing.one_draw.array_functions import REDUCTIONS
from mcdsl._graph.tracing.one_draw.branches import require_no_handler
from mcdsl._graph.tracing.one_draw.value import One, holds_draws, real_type
from mcdsl._types import Function

_MATH = {
    **{name: name for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "hypot")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "fabs")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2")},
    "pow": "power",
}


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> One:
    array = One.of(np.zeros(shape, real_type(dtype) or One.of(fill_value).dtype))
    array[...] = fill_value
    return array


def _uniform(value: int, shape: Any, dtype: Any = float) -> One:
    return One.of(np.full(shape, value, real_type(dtype) or float))


def _array(copies: bool, given: Any, dtype: Any = None) -> Any:
    if not holds_draws([given]):
        return NotImplemented
    array = One.of(given)
    return array.astype(dtype or array.dtype, copy=copies)


def _on_a_list(function: Function, given: Any, *args: Any, **options: Any) -> Any:
    return function(One.of(given), *args, **options) if holds_draws(given) else NotImplemented


def _of_math(ufunc: np.ufunc, *args: Any) -> Any:
    if len(args) != ufunc.nin or not _are_numbers(args):
        return NotImplemented
    require_no_handler()
    return ufunc(*(each.astype(float) if type(each) is One else each for each in args))


def _extreme(ufunc: np.ufunc, *args: Any, **options: Any) -> Any:
    if options:
        return NotImplemented
    if len(args) == 1 and type(args[0]) is One and args[0].ndim == 1:
        return ufunc.reduce(args[0])
    values = args[0] if len(args) == 1 else args
    return functools.reduce(ufunc, values) if _are_numbers(values) else NotImplemented


def _converted(kind: type, *args: Any) -> Any:
    if len(args) != 1 or not _are_numbers(args):
        return NotImplemented
    # Python's integers have no largest, so a real number is cut off as a real number.
    return np.trunc(args[0]) if kind is int and args[0].dtype.kind == "f" else args[0].astype(kind)


def _are_numbers(values: Any) -> bool:
    return holds_draws(values) and not any(np.ndim(each) for each in values)


SUBSTITUTES: dict[Function, Function] = {
    np.zeros: functools.partial(_uniform, 0),
    np.empty: functools.partial(_uniform, 0),
    np.ones: functools.partial(_uniform, 1),
    np.full: _full,
    np.diag: functools.partial(_on_a_list, np.diag),
    np.array: functools.partial(_array, True),
    np.asarray: functools.partial(_array, False),
    **{getattr(np, n): functools.partial(_on_a_list, getattr(np, n)) for n in REDUCTIONS},
    **{getattr(math, n): functools.partial(_of_math, getattr(np, _MATH[n])) for n in _MATH},
    max: functools.partial(_extreme, np.maximum),
    min: functools.partial(_extreme, np.minimum),
    float: functools.partial(_converted, float),
    int: functools.partial(_converted, int),
}
