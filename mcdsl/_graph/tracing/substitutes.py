"""Functions of numpy and scipy that never ask a stand-in, in forms that do.

Each gives NotImplemented where no stand-in is involved, and the real one is then called.
"""

import functools
import math
from typing import Any

import numpy as np

from mcdsl._graph.tracing.selection import Masked
from mcdsl._graph.tracing.stand_in import Traced, filled
from mcdsl._graph.tracing.state import Imitation, StandIn, UntraceableError, active_trace
from mcdsl._graph.tracing.transposed import Transposed
from mcdsl._types import Function

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Table(Imitation, np.ndarray[Any, Any]):
    """A view of a constant array, which a value of the draw may index."""

    def __getitem__(self, key: Any) -> Any:
        table = self.view(np.ndarray)
        return key.look_up(table) if hasattr(type(key), "look_up") else table[key]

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
    return function(np.stack(given), *args, **options) if _holds_draws(given) else NotImplemented


_REDUCTIONS = ("max", "min", "amax", "amin", "sum", "mean", "prod", "any", "all", "median", "std")
SUBSTITUTES: dict[Function, Function] = {
    np.zeros: functools.partial(_uniform, 0),
    np.empty: functools.partial(_uniform, 0),
    np.ones: functools.partial(_uniform, 1),
    np.full: _full,
    np.array: functools.partial(_array, True),
    np.asarray: functools.partial(_array, False),
    **{getattr(np, n): functools.partial(_on_rows, getattr(np, n)) for n in _REDUCTIONS},
}

NORMAL_METHODS = frozenset({"cdf", "sf", "logcdf", "logsf", "pdf", "logpdf", "ppf", "isf"})


def normal(method: str, x: Any, loc: Any = 0, scale: Any = 1) -> Any:
    """A method of `scipy.stats.norm`."""
    from scipy import special

    if not any(isinstance(each, Traced | Transposed | Masked) for each in (x, loc, scale)):
        return NotImplemented
    if any(getattr(each, "dtype", np.dtype(float)).char in "efgFDG" for each in (x, loc, scale)):
        raise UntraceableError("scipy.stats.norm is traced in double precision only")
    is_standard = type(loc) is type(scale) is int and (loc, scale) == (0, 1)
    if method in ("ppf", "isf"):
        z = special.ndtri(x * 1.0)
        result = (z if method == "ppf" else -z) * scale + loc
    else:
        z = x if is_standard and x.dtype == np.float64 else (x * 1.0 - loc) / scale
        if method == "pdf":
            result = np.exp(-(z**2) / 2.0) / _ROOT_TWO_PI / scale
        elif method == "logpdf":
            result = -(z**2) / 2.0 - math.log(_ROOT_TWO_PI) - np.log(scale)
        else:
            tail = special.log_ndtr if method.startswith("log") else special.ndtr
            result = tail(z if method.endswith("cdf") else -z)
    if isinstance(scale, StandIn) or not np.all(np.greater(scale, 0)):
        return np.where(np.greater(scale, 0), result, np.nan)
    return result
