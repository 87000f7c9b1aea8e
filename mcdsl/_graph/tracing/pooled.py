"""Reductions across draws, such as `x.max()`, followed to see whether they reach the output."""

import operator
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mcdsl._graph.node import Node, evaluate, leaf, ordered
from mcdsl._graph.tracing.state import (
    AcrossDrawsError,
    StandIn,
    Trace,
    UntraceableError,
    active_trace,
    current_trace,
    excuse_dispatch,
)
from mcdsl._types import Array, Function

_MOST_REDUCTIONS = 16
_CANCELLING = frozenset({"add", "subtract", "multiply", "divide"})
_ANALYTIC = _CANCELLING | {
    *("negative", "exp", "exp2", "log", "log2", "log10", "sqrt", "square", "power", "reciprocal"),
    *("sum", "mean", "cumsum", "matmul", "index", "reshape", "transpose"),
}


class Pooled(StandIn, NDArrayOperatorsMixin):
    """Stands in for a value that depends on the whole batch.

    Attributes:
        value: what it is on the probes, which decides the function's branches.
        other: what it might be on another batch.
    """

    def __init__(self, value: Any, other: Any, cause: str) -> None:
        self.value, self.other, self.cause = value, other, cause
        self.shape, self.ndim = np.shape(value), np.ndim(value)

    @classmethod
    def of(cls, function: Function, node: Node, args: Any, options: Any) -> "Pooled":
        state, cause = active_trace(), f"it takes {function.__name__}() over the whole batch"
        state.reductions += 1
        # `if (x < 0).any()` and `while alive.any()` are the usual uses of these.
        kind = UntraceableError if function in (np.any, np.all) else AcrossDrawsError
        if kind is AcrossDrawsError:
            state.reduced.append(node)
        if state.probes is None:
            raise kind(cause)
        if state.reductions > _MOST_REDUCTIONS:
            raise state.look or kind(cause)
        value = function(evaluate([node], state.probes)[0], *args, **options)
        return cls(
            value, value * 1.0625 + 0.0371 if np.result_type(value).kind == "f" else value, cause
        )

    def leaf_for(self, ndim: int) -> Node:
        """Its node, in an operation among arrays that have `ndim` axes."""
        state, shape = active_trace(), (1,) * (ndim - self.ndim) + self.shape
        if len(shape) > ndim or shape[0] != 1:
            raise AcrossDrawsError(self.cause)
        node = leaf(str(len(state.pooled)), shape[1:], np.result_type(self.value), role="pooled")
        state.pooled[node] = self
        return node

    def _apply(self, function: Function, *args: Any, **options: Any) -> Any:
        if any(isinstance(arg, StandIn) and not isinstance(arg, Pooled) for arg in args):
            return NotImplemented
        if options.pop("out", None) not in (None, (self,)):
            raise AcrossDrawsError(self.cause)
        value, other = (
            function(*(getattr(a, side) if isinstance(a, Pooled) else a for a in args), **options)
            for side in ("value", "other")
        )
        return Pooled(value, other, self.cause)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        excuse_dispatch(sys._getframe(1))
        return self._apply(getattr(ufunc, method), *inputs, **options)

    def __getitem__(self, key: Any) -> Any:
        return self._apply(operator.getitem, self, key)

    def __iter__(self) -> Iterator[Any]:
        return (self[place] for place in range(len(self)))

    def __len__(self) -> int:
        return len(self.value)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if not callable(found := getattr(self.value, name)):
            return found if name in ("size", "dtype") else self._apply(getattr, self, name)
        return lambda *args, **options: self._apply(
            operator.methodcaller(name, *args, **options), self
        )

    def _seen(self, kind: type[UntraceableError] = UntraceableError) -> Any:
        """The value itself. The function must then be called as it is, for its checks to fire."""
        if (state := current_trace.get()) is not None:
            void, reason = state.void, kind(self.cause)
            state.void = void
            state.look = reason if kind is AcrossDrawsError else state.look or reason
        return self.value

    def __bool__(self) -> bool:
        return bool(self._seen())

    def __int__(self) -> int:
        return int(self._seen())

    def __index__(self) -> int:
        return operator.index(self._seen())

    def __round__(self, digits: int | None = None) -> Any:
        return self._apply(round, self, digits)

    def __format__(self, spec: str) -> str:
        return format(self._seen(), spec)

    def __repr__(self) -> str:
        return str(self._seen())

    # As plain numbers, these may go on to the output unseen.
    def __float__(self) -> float:
        return float(self._seen(AcrossDrawsError))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self._seen(AcrossDrawsError), dtype)


def reaching(roots: Sequence[Node], state: Trace) -> tuple[Pooled | None, bool]:
    """A reduction that `roots` are computed from, and whether all such cancel out of them.

    One cancels in log(sum(exp(x - m))) + m. A formula of analytic operations that does not move
    with m at generic points moves nowhere. Through any other operation, m is taken to matter.
    """
    order = ordered(roots, stop=state.probes or ())
    used = {node: state.pooled[node] for node in order if node in state.pooled}
    if not used or state.probes is None:
        return None, False
    here, there = (_values(order, state.probes, used, side) for side in ("value", "other"))
    moving: set[Node] = set()
    for node in order:
        count = sum(arg in moving for arg in node.args)
        if not count and node not in used:
            continue
        if node.dtype.kind != "f" or (count and node.op.name not in _ANALYTIC):
            return next(iter(used.values())), False
        scale = sum(np.abs(here[arg]) for arg in node.args if node.op.name in ("add", "subtract"))
        same = np.abs(here[node] - there[node]) <= 1e-10 * (np.abs(here[node]) + scale)
        if not (count > 1 and node.op.name in _CANCELLING and same.all()):
            if same.any():
                return next(iter(used.values())), False
            moving.add(node)
    return next(iter(used.values())), moving.isdisjoint(roots)


def _values(
    order: Sequence[Node], probes: Mapping[Node, Array], used: Mapping[Node, Pooled], side: str
) -> dict[Node, Array]:
    draws = len(next(iter(probes.values())))
    known = {n: np.broadcast_to(getattr(p, side), (draws, *n.shape)) for n, p in used.items()}
    return dict(zip(order, evaluate(order, {**probes, **known}), strict=True))
