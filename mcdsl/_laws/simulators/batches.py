"""Whether the outcomes of an `f(rng, n)` that cannot be traced have a law that is free of n.

Its interval is right whatever this finds, since only whole calls are taken to be independent. But
the mean of a function that normalises its batch would depend on how the run cuts up its work.
"""

import contextlib
import functools
import math
import sys
from typing import Any

import numpy as np
from numpy.random import Generator

from mcdsl._errors import FunctionError
from mcdsl._graph.tracing.frames import author
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.simulators.methods import METHODS
from mcdsl._laws.simulators.outcomes import SEEDS, Outcomes
from mcdsl._laws.simulators.simulator import Simulator
from mcdsl._types import Array

_ALONE, _TOGETHER = 128, 512
_FALSE_ALARM = 1e-9
_LENGTHS = (101, 103)


def dependent_outcomes(label: str, cause: str) -> FunctionError:
    return FunctionError(
        f"{label} gives outcomes that depend on each other: {cause}. Compute each outcome from "
        "draws of its own, or write f(rng) for one. Antithetic() or Sobol() does what moment "
        "matching is meant to, and Delta gives a ratio of means."
    )


def require_free_of_n(law: Outcomes) -> None:
    simulator, (first, second) = law.simulator, _LENGTHS
    # An axis that has the batch's length by chance has it in another batch too.
    if first in _pooled_lengths(simulator, first):
        lengths = _pooled_lengths(simulator, second)
        if second in lengths and first not in lengths:
            cause = "it combines them with a sum or a mean over the whole batch"
            raise dependent_outcomes(simulator.label, cause)
    alone = law.transform(fixed_rng(1).random((_ALONE, *SEEDS.shape))).reshape(_ALONE, -1)
    together = law.sample(fixed_rng(2), _TOGETHER).reshape(_TOGETHER, -1)
    # The Kolmogorov–Smirnov bound, over all outputs.
    spread = (1 / _ALONE + 1 / _TOGETHER) / 2
    limit = math.sqrt(spread * math.log(2 * alone.shape[1] / _FALSE_ALARM))
    if any(_distance(*pair) > limit for pair in zip(alone.T, together.T, strict=True)):
        cause = f"they have another law in a batch of {_TOGETHER} than one at a time"
        raise dependent_outcomes(simulator.label, cause)


def _distance(*samples: Array) -> float:
    # Single precision hides the last digits, which the length of a batch may change.
    rounded = [np.sort(each.astype(np.float32)) for each in samples]
    first, second = (np.searchsorted(e, np.concatenate(rounded), "right") / len(e) for e in rounded)
    return float(np.abs(first - second).max())


def _pooled_lengths(simulator: Simulator, n: int) -> set[int]:
    """The lengths of the axes whose sums the function sets against the entries along them."""
    rng = _Marking(fixed_rng(n).bit_generator)
    rng.found = set()
    # The function may object to a subclass of ndarray, and then shows only what it did so far.
    with contextlib.suppress(Exception):
        simulator.call(rng, n)
    return rng.found


class _Marked(np.ndarray[Any, Any]):
    """An array made from draws. `summed` has the lengths of the axes that it is a sum over."""

    found: set[int]
    summed: frozenset[int] = frozenset()

    def __array_finalize__(self, source: Any) -> None:
        self.found = getattr(source, "found", set())
        self.summed = getattr(source, "summed", frozenset())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if outs := options.get("out"):
            options["out"] = tuple(map(_unmarked, outs))
        result = getattr(ufunc, method)(*map(_unmarked, inputs), **options)
        summed = frozenset[int]().union(*(e.summed for e in inputs if type(e) is _Marked))
        if ufunc is np.add and method == "reduce" and np.result_type(result).kind == "f":
            summed |= set(np.shape(inputs[0])) - set(np.shape(result))
        elif method == "__call__" and ufunc.nout == 1:
            if author(sys._getframe(1)) != "numpy":
                self.found |= summed.intersection(np.shape(result))
            summed = summed.difference(np.shape(result))
        if outs and type(outs[0]) is _Marked and len(outs) == 1:
            return outs[0]
        return _marked(result, self.found, summed)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        result = super().__array_function__(function, types, args, options)
        return _marked(result, self.found) if type(result) is np.ndarray else result


def _unmarked(operand: Any) -> Any:
    return operand.view(np.ndarray) if type(operand) is _Marked else operand


def _marked(result: Any, found: set[int], summed: frozenset[int] = frozenset()) -> Any:
    if not (type(result) is np.ndarray or (summed and isinstance(result, np.floating))):
        return result
    marked = np.asarray(result).view(_Marked)
    marked.found, marked.summed = found, summed
    return marked


class _Marking(Generator):
    found: set[int]

    def _draw(self, name: str, *args: Any, **options: Any) -> Any:
        return _marked(getattr(Generator, name)(self, *args, **options), self.found)


for _name in (*(method.name for method in METHODS), "multivariate_normal", "choice"):
    setattr(_Marking, _name, functools.partialmethod(_Marking._draw, _name))
