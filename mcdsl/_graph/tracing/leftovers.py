"""Stand-ins that a function has kept, in a cache or as a work array, once its trace is over."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mcdsl._graph.node import Node, evaluate
from mcdsl._graph.tracing.state import StandIn
from mcdsl._types import Array


class Leftover(StandIn, NDArrayOperatorsMixin):
    """Acts as the array that the function would have kept, had it been given the probes."""

    source: tuple[Node, int, Mapping[Node, Array]]

    @functools.cached_property
    def array(self) -> Array:
        node, draws, probes = self.source
        return np.resize(evaluate([node], probes)[0], (draws, *node.shape))

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return np.ndarray

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.array, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = _real(options["out"])
        return getattr(ufunc, method)(*_real(inputs), **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.array, name)

    def __getitem__(self, key: Any) -> Any:
        return self.array[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.array[key] = value

    def __iter__(self) -> Any:
        return iter(self.array)

    def __len__(self) -> int:
        return len(self.array)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.array.__reduce_ex__(protocol)


def _real(operands: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(each.array if type(each) is Leftover else each for each in operands)


@contextlib.contextmanager
def retiring(probes: Mapping[Node, Array]) -> Iterator[list[Any]]:
    """A list for a trace's weak references to its stand-ins, which are retired afterwards."""
    made: list[Any] = []
    try:
        yield made
    finally:
        retire([each for alive in made if (each := alive()) is not None], probes)


def retire(stand_ins: Iterable[Any], probes: Mapping[Node, Array]) -> None:
    """Turn each into a `Leftover` in place, since there is no knowing who holds it."""
    for each in stand_ins:
        source = each.node, len(each), probes
        vars(each).clear()
        vars(object)["__class__"].__set__(each, Leftover)
        each.source = source
