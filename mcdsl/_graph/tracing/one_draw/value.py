"""The stand-in for one draw's number or array. It hands all its work to a batch."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mcdsl._graph.ops import full, make
from mcdsl._graph.tracing.one_draw import array_functions
from mcdsl._graph.tracing.one_draw.branches import (
    current_way,
    require_no_handler,
    require_no_is_true,
)
from mcdsl._graph.tracing.selection import chosen, picked
from mcdsl._graph.tracing.stand_in import Traced
from mcdsl._graph.tracing.state import StandIn, UntraceableError, current_trace, excuse_dispatch
from mcdsl._types import Function, Shape

_MAY_RAISE = frozenset({np.divide, np.floor_divide, np.remainder, np.power})
_COUNT_BOOLEANS = frozenset({np.add, np.subtract, np.negative, np.invert})
_METHODS = frozenset(
    {"sum", "mean", "prod", "max", "min", "any", "all", "std", "var", "argmax", "argmin", "argsort"}
    | {"cumsum", "cumprod", "clip", "round", "dot", "squeeze", "copy", "ravel", "transpose"}
)


class One(StandIn, NDArrayOperatorsMixin):
    """Stands in for a row of `batch`. With no axes it is a number, which nothing can change."""

    def __init__(self, batch: Traced) -> None:
        self.batch = batch
        self.shape: Shape = batch.shape[1:]
        self.ndim, self.size, self.dtype = len(self.shape), batch.node.size, batch.dtype

    @classmethod
    def of(cls, given: Any) -> "One":
        """A constant, or nested lists of stand-ins and constants, as one stand-in."""
        if type(given) is cls:
            return given
        if holds_draws(given):
            return cls(np.stack([cls.of(each).batch for each in given], axis=1))  # type: ignore[arg-type]
        if (fixed := np.asarray(given)).dtype.kind not in "biufc":
            raise UntraceableError("it sets text or objects beside its draws")
        return cls(Traced(full(current_way().like.node, fixed)))

    @classmethod
    def elementwise(cls, function: Function, *operands: Any, **options: Any) -> "One":
        """`function` of batches, for operands that broadcast as those of one draw do."""
        return cls(function(*_aligned(operands), **options))

    def _with_axes(self, ndim: int) -> Traced:
        added = [None] * (ndim - self.ndim)
        return self.batch[:, *added] if added else self.batch

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        excuse_dispatch(sys._getframe(1))
        (out,) = options.pop("out", (None,))
        inputs = tuple(map(_if_retired, inputs))
        if not holds_draws(inputs):
            return getattr(ufunc, method)(*inputs, **options)
        if method in ("reduce", "accumulate"):
            result = array_functions.along(getattr(ufunc, method), self, **{"axis": 0, **options})
        elif method != "__call__" or options:
            raise UntraceableError(f"np.{ufunc.__name__} is used in a way that is not traced")
        elif ufunc is np.matmul:
            result = array_functions.dot(One, *inputs)
        else:
            result = One.elementwise(ufunc, *inputs)
            if not result.ndim:
                _require_alike_in_python(ufunc, inputs, result)
        if out is None or (type(out) is One and not out.ndim):
            return result
        if type(out) is not One:
            raise UntraceableError("it writes into an array of its own")
        out[...] = result
        return out

    def __array_function__(self, function: Function, types: Any, args: Any, options: Any) -> Any:
        excuse_dispatch(sys._getframe(1))
        if any(_if_retired(each) is not each for each in args):
            return function(*map(_if_retired, args), **options)
        return array_functions.applied(One, function, args, options)

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS:
            return lambda *args, **options: getattr(np, name)(self, *args, **options)
        if name.startswith("_") or not (hasattr(np.ndarray, name) or hasattr(float, name)):
            raise AttributeError(name)
        raise UntraceableError(f".{name} is not traced for one draw")

    def __getitem__(self, key: Any) -> "One":
        if type(key) is One and self.ndim == 1 and not key.ndim:
            return One(picked(self.batch, chosen(key.batch, len(self))))
        part = self.batch[_within_a_draw(key)]
        return One(part if part.ndim > 1 else part.copy())

    def __setitem__(self, key: Any, value: Any) -> None:
        if type(key) is One and key.dtype == bool and key.shape == self.shape:
            if np.ndim(value):
                raise UntraceableError("it assigns several values under a mask")
            key, value = ..., np.where(key, value, self)
        key = _within_a_draw(key)
        if holds_draws([value]):
            value = One.of(value)._with_axes(np.broadcast_to(0, (1, *self.shape))[key].ndim - 1)
        self.batch[key] = value

    def look_up(self, table: Any) -> "One":
        return One(self.batch.look_up(table))

    def astype(self, dtype: Any, copy: bool = True) -> "One":
        return One(self.batch.astype(real_type(dtype), copy))

    def reshape(self, *shape: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)

    def flatten(self) -> Any:
        return self.ravel().copy()

    def item(self) -> Any:
        return self.reshape(()).copy()

    @property
    def T(self) -> "One":
        axes = (0, *range(self.ndim, 0, -1))
        turned = make("transpose", self.batch.node, axes=axes)
        return One(self.batch.view_of(turned)) if self.ndim > 1 else self

    def __len__(self) -> int:
        return len(np.broadcast_to(0, self.shape))

    def __iter__(self) -> Iterator["One"]:
        return (self[place] for place in range(len(self)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(
            self._needs_values() if _if_retired(self) is self else _if_retired(self), dtype
        )

    def __float__(self) -> float:
        return float(self.__array__())

    def __round__(self, ndigits: int | None = None) -> Any:
        if ndigits is not None:
            raise UntraceableError("Python's round() to some digits is not traced, as np.round is")
        return np.round(self.reshape(()))

    def __floor__(self) -> Any:
        return np.floor(self.reshape(()))

    def __ceil__(self) -> Any:
        return np.ceil(self.reshape(()))

    def __repr__(self) -> str:
        if _if_retired(self) is not self:
            return str(_if_retired(self))
        if current_trace.get() is None:
            return object.__repr__(self)
        raise UntraceableError("it turns a draw into text")

    def __format__(self, spec: str) -> str:
        return repr(self) if _if_retired(self) is self else format(_if_retired(self), spec)

    def __bool__(self) -> bool:
        if _if_retired(self) is not self:
            return bool(self.__array__())
        number = self.reshape(()) if self.ndim else self
        return current_way().decide((number if self.dtype == bool else number != 0).batch.node)


def holds_draws(given: Any) -> bool:
    """Whether it is a list or a tuple with a stand-in somewhere within."""
    return type(given) in (list, tuple) and any(type(e) is One or holds_draws(e) for e in given)


def real_type(dtype: Any) -> Any:
    """`dtype`, which in a twin may be the substitute for `float` or `int`."""
    return getattr(dtype, "_real", dtype)


def _aligned(operands: Sequence[Any]) -> list[Any]:
    given = [One.of(each) if holds_draws(each) else each for each in operands]
    ndim = max(each.ndim if type(each) is One else np.ndim(each) for each in given)
    return [each._with_axes(ndim) if type(each) is One else each for each in given]


def _within_a_draw(key: Any) -> tuple[Any, ...]:
    key = key if type(key) is tuple else (key,)
    if holds_draws(key):
        raise UntraceableError("it indexes by values of the draw")
    return slice(None), *key


def _if_retired(operand: Any) -> Any:
    """A stand-in that the function kept from an earlier trace acts as a number from the probes."""
    is_retired = type(operand) is One and type(operand.batch) is not Traced
    return np.asarray(operand.batch)[0] if is_retired else operand


def _require_alike_in_python(ufunc: np.ufunc, inputs: Sequence[Any], result: One) -> None:
    """A number may be Python's own, whose True + True is 2 and whose integers never overflow."""
    if ufunc in _MAY_RAISE:
        require_no_handler()
    if result.dtype == bool:
        require_no_is_true()
    if result.dtype == bool and ufunc in _COUNT_BOOLEANS:
        raise UntraceableError("it does arithmetic on booleans alone")
    if ufunc is np.power and result.dtype.kind in "iu" and type(inputs[1]) is One:
        raise UntraceableError("it raises an integer to a random power")
