"""Functions of numpy that never ask a stand-in, in forms that do.

Each gives NotImplemented where no stand-in is involved, and the real one is then called.
"""

import functools
from typing import Any

import numpy as np

from mcdsl._graph.tracing.stand_in import Traced, filled
from mcdsl._graph.tracing.state import Imitation, StandIn, UntraceableError, active_trace
from mcdsl._graph.tracing.transposed import Transposed
from mcdsl._types import Function

_IN_ANY_ORDER = (np.max, np.min, np.amax, np.amin, np.any, np.all, np.argmax, np.argmin)


class Table(Imitation, np.ndarray[Any, Any]):
    """A view of a constant array, which a value of the draw may index."""

    def __getitem__(self, key: Any) -> Any:
        table = self.view(np.ndarray)
        return key.look_up(table) if hasattr(type(key), "look_up") else table[key]

    def dot(self, other: Any, *args: Any, **options: Any) -> Any:
        return np.dot(self.view(np.ndarray), other, *args, **options)

    def searchsorted(self, *args: Any, **options: Any) -> Any:
        return np.searchsorted(self.view(np.ndarray), *args, **options)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)


def as_table(array: Any) -> Any:
    is_numeric = type(array) is np.ndarray and array.ndim and array.dtype.kind in "biuf"
    return array.view(Table) if is_numeric else array


def _full(shape: Any, fill_value: Any, dtype: Any = None, order: Any = "C") -> Any:
    state = active_trace()
    lengths = tuple(shape) if np.ndim(shape) else (shape,)
    if lengths.count(state.draws) != 1 or state.probes is None:
        return NotImplemented
    like = Traced(next(iter(state.probes)))
    dtype = dtype or (fill_value if isinstance(fill_value, Traced) else np.array(fill_value)).dtype
    if lengths[0] == state.draws:
        return filled(like, lengths[1:], fill_value, dtype)
    if len(lengths) > 2:
        raise UntraceableError("it makes an array of several axes, and draws are not the first")
    table = Transposed(filled(like, lengths[:1], 0, dtype))
    table[:] = fill_value
    return table


def _uniform(value: int, shape: Any, dtype: Any = None, order: Any = "C") -> Any:
    return _full(shape, value, dtype or float)


def _holds_draws(given: Any) -> bool:
    return isinstance(given, list | tuple) and any(isinstance(e, Traced) for e in given)


def _array(is_copy: bool, given: Any, dtype: Any = None, **options: Any) -> Any:
    if isinstance(given, Traced | Transposed) and not options:
        return given.astype(given.dtype if dtype is None else dtype, copy=is_copy)
    if _holds_draws(given) and not options:
        rows: Any = np.stack(given)
        return rows if dtype is None else rows.astype(dtype)
    return NotImplemented


def _on_rows(function: Function, given: Any, *args: Any, **options: Any) -> Any:
    if not _holds_draws(given):
        return NotImplemented
    is_across = (args, options) in (((0,), {}), ((), {"axis": 0}))
    if function in _IN_ANY_ORDER and is_across and np.ndim(given[0]) > 1:
        return function(np.stack(given, axis=-1), axis=-1)
    return function(np.stack(given), *args, **options)


def polynomial(series: Any, x: Any) -> Any:
    """A call of a `np.polynomial.Polynomial`."""
    if not isinstance(x, Traced):
        return NotImplemented
    offset, scale = series.mapparms()
    return np.polyval(series.coef[::-1], offset + scale * x)


def reduced_rows(ufunc: np.ufunc, given: Any = None, *args: Any, **options: Any) -> Any:
    """`ufunc.reduce` of a list of batches."""
    return _on_rows(ufunc.reduce, given, *args, **options)


def _repeated(function: Function, *args: Any, **options: Any) -> Any:
    """`np.tile` or `np.repeat`, where they give every draw the same constants."""
    state = active_trace()
    if state.probes is None or any(isinstance(e, StandIn) for e in (*args, *options.values())):
        return NotImplemented
    array = function(*args, **options)
    is_batch = array.shape[:1] == (state.draws,) and array.shape.count(state.draws) == 1
    if not is_batch or array.dtype.kind not in "biuf" or not (array == array[:1]).all():
        return NotImplemented
    return _full(array.shape, array[0], array.dtype)


class Columns(Imitation):
    """`np.c_`."""

    def __getitem__(self, key: Any) -> Any:
        if _holds_draws(key) and all(np.ndim(each) in (1, 2) for each in key):
            return np.column_stack(key)
        return np.c_[key]


_OF_ROWS = (
    *("max", "min", "amax", "amin", "sum", "mean", "prod", "any", "all", "median", "std", "var"),
    *("ptp", "argmax", "argmin", "cumsum", "cumprod", "sort", "average", "transpose"),
)
SUBSTITUTES: dict[Function, Function] = {
    np.zeros: functools.partial(_uniform, 0),
    np.empty: functools.partial(_uniform, 0),
    np.ones: functools.partial(_uniform, 1),
    np.full: _full,
    np.array: functools.partial(_array, True),
    np.asarray: functools.partial(_array, False),
    **{getattr(np, n): functools.partial(_on_rows, getattr(np, n)) for n in _OF_ROWS},
    np.tile: functools.partial(_repeated, np.tile),
    np.repeat: functools.partial(_repeated, np.repeat),
}
