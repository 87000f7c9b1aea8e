"""Holding a derived mean to real draws of the function as the user wrote it.

The draws come from each law's own sampler, and owe nothing to the rules or to quadrature. They
speak against a mean only where what they may have missed could not make up the gap.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import astuple, frozen

from mcdsl._exact.bounds.enclosure import Enclosure
from mcdsl._exact.bounds.spelling import spelled
from mcdsl._exact.errors import OutOfReachError
from mcdsl._expectation import Expectation
from mcdsl._graph.node import Node, cost, evaluate, leaves, ordered
from mcdsl._graph.tracing.traced import build
from mcdsl._graph.written import as_written
from mcdsl._laws import Choice
from mcdsl._laws.base import Law
from mcdsl._laws.probes import fixed_rng
from mcdsl._types import Array

FALSE_ALARM = 1e-9
_NANOSECONDS = 4e6
_NANOSECONDS_TO_DRAW = 10
# Code that runs one draw at a time may take this many times as long, and then gets fewer draws.
_SLOWDOWN_AS_WRITTEN = 16
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_VALUES = 256, 2**15, 2**22
_MORE_BATCHES = 32
_SUSPICIOUS = 3.0
_FEWEST_CARRIERS = 5
_BEYOND_THE_SEEN = 4
_ROUNDING = 1e-13
_CHOOSING = ("maximum", "minimum", "fmax", "fmin")


class Witness:
    """Draws of `node`. One batch clears most means, and more are drawn only if it does not."""

    def __init__(self, node: Node, laws: Mapping[Node, Law], also: Node | None = None) -> None:
        """The batches hold the inputs that `node` reads, and those that `also` does."""
        self.node, self._all_laws, self._also = node, laws, also or node

    @cached_property
    def _written(self) -> Node:
        return self.node if self.node.op.name == "full" else as_written([self.node])[0]

    @cached_property
    def laws(self) -> dict[Node, Law]:
        read = set(leaves([self.node, self._written, self._also]))
        return {each: law for each, law in self._all_laws.items() if each in read}

    @cached_property
    def first_batch(self) -> dict[Node, Array]:
        return next(self._batches(3))

    @cached_property
    def _first_values(self) -> Array:
        return columns(self._written, self.first_batch)

    def _batches(self, purpose: int) -> Iterator[dict[Node, Array]]:
        sizes = [each.size for each in ordered([self.node, *self.laws]) if not each.is_constant]
        computing = max(cost([self.node]), cost([self._written]) / _SLOWDOWN_AS_WRITTEN)
        each_draw = computing + _NANOSECONDS_TO_DRAW * sum(e.size for e in self.laws)
        count = min(max(int(_NANOSECONDS / each_draw), _FEWEST_DRAWS), _MOST_DRAWS)
        count, rng = max(min(count, _MOST_VALUES // max(sizes)), 4), fixed_rng(purpose)
        while True:
            yield {each: law.sample(rng, count) for each, law in self.laws.items()}

    def confirmed(self, mean: Expectation) -> Expectation:
        self.require(np.ravel(mean.value), np.ravel(mean.error))
        return mean

    @np.errstate(all="ignore")
    def require(self, claim: Array | Node, error: Any = 0.0) -> None:
        """Refuse the claim, a mean or a conditional mean, if the draws contradict it."""
        rarity = math.log(2 * self.node.size / FALSE_ALARM)
        gaps = _Gaps.of(self._first_values, self._claimed(claim, self.first_batch))
        slack = 3 * error + _ROUNDING * (np.abs(gaps.average) + gaps.spread)
        excess = np.abs(gaps.mean) - slack
        stderr = gaps.stderr
        if self.node.dtype == bool:
            # A few hits are many, where next to none were due.
            due = np.abs(gaps.average - gaps.mean)
            stderr = np.minimum(stderr, np.sqrt(due / len(self._first_values)))
        suspect = excess > math.sqrt(_SUSPICIOUS**2 + 2 * math.log(self.node.size)) * stderr
        if not suspect.any():
            return
        slack = slack + _ROUNDING * self._largest_step * (self.node.dtype != bool)
        batches = self._batches(4)
        total = len(self._first_values) * _MORE_BATCHES
        if (np.abs(gaps.mean) > slack + self._unseen(gaps, rarity / total))[suspect].any():
            gaps = _Gaps.joined(
                [
                    _Gaps.of(columns(self._written, batch), self._claimed(claim, batch))
                    for _, batch in zip(range(_MORE_BATCHES), batches, strict=False)
                ]
            )
            # Bernstein's bound: a normal part, and a few draws' worth of what was not seen.
            allowed = math.sqrt(2 * rarity) * gaps.stderr + self._unseen(gaps, rarity / total)
            if (wrong := np.abs(gaps.mean) > slack + allowed).any():
                seen, gap = gaps.average[wrong][0], gaps.mean[wrong][0]
                raise OutOfReachError(
                    f"{total:,} draws average {seen:.6g}, which contradicts the {seen - gap:.6g} "
                    "that was found"
                )

    def _claimed(self, claim: Array | Node, batch: dict[Node, Array]) -> Array:
        return columns(claim, batch) if isinstance(claim, Node) else claim

    def _unseen(self, gaps: "_Gaps", share: float) -> Array:
        """How much of each gap could lie in values that are rarer than `share`, or were lost."""
        low, high = bounds_of(self.node, {each: law.support for each, law in self.laws.items()})
        room = np.where(gaps.mean < 0, high - gaps.average, gaps.average - low)
        room = np.nan_to_num(room, nan=np.inf, posinf=np.inf)
        if self.is_well_sampled:
            room = np.where(gaps.lost > 0, room, np.minimum(room, _BEYOND_THE_SEEN * gaps.spread))
        return np.asarray(room * (3 * share + 2 * gaps.lost))

    @cached_property
    def _steps(self) -> list[Node]:
        order = ordered([self.node])
        return [e for e in order if not e.is_constant and e.dtype.kind in "biuf" and e.size]

    @cached_property
    def _largest_step(self) -> float:
        """The size of what the function computes on the way, which sets its rounding."""
        few = {each: draws[:16] for each, draws in self.first_batch.items()}
        return max(float(np.nan_to_num(np.abs(v * 1.0)).max()) for v in evaluate(self._steps, few))

    @cached_property
    def is_well_sampled(self) -> bool:
        """Whether no step of the function has a rare branch, a rare entry or a heavy tail."""
        steps = [each for each in self._steps if each.op.name != "full"]
        turns = [build(np.greater, *each.args) for each in steps if each.op.name in _CHOOSING]
        rows = max(_MOST_VALUES * 4 // sum(each.size for each in (*steps, *turns)), 4)
        values = evaluate([*steps, *turns], {e: x[:rows] for e, x in self.first_batch.items()})
        for step, seen in zip([*steps, *turns], values, strict=True):
            law = self.laws.get(step)
            table = step.args[-1].value if step.op.name in ("interp", "lookup") else seen
            table = law.outcomes if isinstance(law, Choice) else table
            if not (_carriers(seen) >= _FEWEST_CARRIERS).all():
                return False
            if np.ptp(table * 1.0) > _BEYOND_THE_SEEN * np.ptp(seen * 1.0):
                return False
        return True


def _carriers(values: Array) -> Array:
    """About how many of the draws make up the variance; NaN if there is none."""
    deviations = values * 1.0 - values.mean(axis=0)
    squares = np.square(deviations / np.abs(deviations).max(axis=0))
    return np.asarray(np.square(squares.sum(axis=0)) / np.square(squares).sum(axis=0))


def columns(node: Node, draws: Mapping[Node, Array]) -> Array:
    (values,) = evaluate([node], draws)
    return values.reshape(len(values), -1).astype(float)


def bounds_of(node: Node, supports: Mapping[Node, tuple[Any, Any]]) -> tuple[Array, Array]:
    """Bounds on each value of `node`, while each leaf keeps within its own."""
    if any(each.dtype.kind not in "biuf" for each in supports):
        return np.array(-np.inf), np.array(np.inf)
    root, varying = spelled(node, supports)
    boxes = {
        each: (np.full((1, *each.shape), low, float), np.full((1, *each.shape), high, float))
        for each, (low, high) in supports.items()
    }
    ((low, high),) = Enclosure([root], varying)(boxes)
    return np.ravel(low) * 1.0, np.ravel(high) * 1.0


@frozen(eq=False)
class _Gaps:
    """For each output, the function less the claim, on the draws where both are finite.

    Attributes:
        average: the mean of the function itself; `spread` is how far it strayed from that.
        lost: the share of the draws that were not finite.
    """

    mean: Array
    average: Array
    lost: Array
    stderr: Array
    spread: Array

    @classmethod
    def of(cls, values: Array, claimed: Array) -> "_Gaps":
        gaps = values - claimed
        kept = np.isfinite(gaps)
        count = kept.sum(axis=0)
        mean, average = (np.sum(each, axis=0, where=kept) / count for each in (gaps, values))
        spread, unit = (
            np.max(np.abs(each), axis=0, where=kept, initial=1e-300)
            for each in (values - average, gaps - mean)
        )
        stderr = np.sqrt(np.sum(np.square((gaps - mean) / unit), axis=0, where=kept)) * unit / count
        return cls(mean, average, 1 - count / len(values), stderr, spread)

    @classmethod
    def joined(cls, parts: Sequence["_Gaps"]) -> "_Gaps":
        means, averages, lost, stderrs, spreads = np.stack(list(map(astuple, parts)), axis=1)
        stderr = np.hypot.reduce(stderrs) / len(parts)
        return cls(means.mean(0), averages.mean(0), lost.mean(0), stderr, spreads.max(0))
