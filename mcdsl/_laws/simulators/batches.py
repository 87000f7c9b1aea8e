"""Checks on an `f(rng, n)` that cannot be traced.

A run takes only whole calls to be independent. Two dangers remain: a law that depends on n, as
where a batch is normalised, and a rare draw that a whole batch shares, which few calls would miss.
"""

import collections
import contextlib
import functools
import itertools
import math
import sys
import traceback
from typing import Any

import numpy as np
from numpy.random import Generator

from mcdsl._errors import FunctionError, Note
from mcdsl._graph.tracing.frames import author
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.simulators.outcomes import SEEDS, Outcomes
from mcdsl._laws.simulators.regrouping import JOINED, PIECE, Regrouped
from mcdsl._laws.simulators.simulator import Simulator
from mcdsl._types import Array

_ALONE, _TOGETHER = 128, 512
_FALSE_ALARM = 1e-9
_LENGTHS = (101, 103)
# Eight times the outcomes take about eight times the draws, unless they share them.
_SHORT, _LONG, _LEAST_GROWTH = 64, 512, 3
_FITTED = "as where a regression or a threshold is fitted to the batch"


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
    batched = Outcomes(simulator, law.form, in_batches=True)
    together = batched.sample(fixed_rng(2), _TOGETHER).reshape(_TOGETHER, -1)
    # The Kolmogorov–Smirnov bound, over all outputs.
    spread = (1 / _ALONE + 1 / _TOGETHER) / 2
    limit = math.sqrt(spread * math.log(2 * alone.shape[1] / _FALSE_ALARM))
    if any(_distance(*pair) > limit for pair in zip(alone.T, together.T, strict=True)):
        cause = f"they have another law in a batch of {_TOGETHER} than one at a time"
        raise dependent_outcomes(simulator.label, cause)


def may_fit_its_batch(law: Outcomes) -> bool:
    """For a law that is drawn in batches. It is refused where there is no doubt."""
    regrouped = Regrouped.of(law)
    if regrouped and regrouped.law_moves(_FALSE_ALARM):
        cause = (
            f"they have another law in a batch of {JOINED:,} than in batches of {PIECE}, {_FITTED}"
        )
        raise dependent_outcomes(law.simulator.label, cause)
    return regrouped is not None and regrouped.some_change()


def fitted_batch(label: str) -> Note:
    return Note(
        "unrepeatable",
        f"Some outcomes of {label} changed when their draws were put in a longer batch, {_FITTED}. "
        "The run calls it with short batches, so the estimate may be biased. Fit outside the "
        "function, and compute each outcome from draws of its own.",
    )


def shares_draws(simulator: Simulator) -> bool:
    """Whether some call on the generator draws hardly more for a far longer batch."""
    short, long = (_Counting(fixed_rng(n).bit_generator) for n in (_SHORT, _LONG))
    simulator.batch(short, _SHORT)
    simulator.batch(long, _LONG)
    return any(
        max(sizes) == max(more) and sum(more) < _LEAST_GROWTH * sum(sizes)
        for place, sizes in short.sizes.items()
        if (more := long.sizes.get(place))
    )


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


class _Counting(Generator):
    @functools.cached_property
    def sizes(self) -> dict[Any, list[int]]:
        """Those of its results, for each chain of calls that leads to it."""
        return collections.defaultdict(list)

    def _draw(self, name: str, *args: Any, **options: Any) -> Any:
        result = getattr(Generator, name)(self, *args, **options)
        frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
        within = itertools.takewhile(lambda e: e.f_code is not Simulator.call.__code__, frames)
        if size := getattr(result, "size", 1):
            self.sizes[tuple((each.f_code, each.f_lasti) for each in within)].append(size)
        return result


for _name in dir(Generator):
    if _name[0] != "_" and _name not in ("bit_generator", "spawn", "shuffle"):
        setattr(_Marking, _name, functools.partialmethod(_Marking._draw, _name))
        setattr(_Counting, _name, functools.partialmethod(_Counting._draw, _name))
