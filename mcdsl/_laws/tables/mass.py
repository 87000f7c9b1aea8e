"""Quantiles of a law on 0, 1, 2, ... from a table of its masses."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._graph.node import constant
from mcdsl._laws.base import normal_to_uniform
from mcdsl._laws.tables.operation import QuantileOperation, digest, looked_up
from mcdsl._types import Array, Shape

_CELLS_PER_MASS = 64
_MOST_CELLS = 2**20


@frozen(eq=False, repr=False, slots=False)
class MassTable(QuantileOperation):
    """Cumulative masses, summed from each end so that both tails keep their digits.

    Attributes:
        first: the first place with any mass.
        below: P(place ≤ first + k).
        above: P(place > first + k), negated so that it increases.
        guide: for each of many equal cells of (0, 1), the place that owns it whole, or -1.
    """

    first: int
    below: Array
    above: Array
    guide: Array

    @classmethod
    def of(cls, masses: Array) -> "MassTable":
        first, last = np.flatnonzero(masses)[[0, -1]]
        masses = masses[first : last + 1]
        below = np.cumsum(masses)
        above = np.append(np.cumsum(masses[:0:-1])[::-1], 0) / -below[-1]
        below = below / below[-1]
        likely = int(np.count_nonzero(masses > 1e-4 * masses.max()))
        cells = min(2 ** (likely * _CELLS_PER_MASS).bit_length(), _MOST_CELLS)
        edges = np.searchsorted(below, np.arange(cells + 1) / cells) + first
        return cls(int(first), below, above, np.where(edges[:-1] == edges[1:], edges[1:], -1))

    def __repr__(self) -> str:
        return f"<table of {len(self.below):,} masses>"

    @property
    def discrete(self) -> bool:
        return True

    @property
    def draw_shape(self) -> Shape:
        return ()

    @functools.cached_property
    def _content(self) -> bytes:
        return digest(self.first, self.below, self.above)

    def _computed(self, noise: Any, is_normal: bool) -> Any:
        if not is_normal:
            return self.quantile(noise)
        tail = normal_to_uniform(-np.abs(noise))
        return np.where(noise < 0, self.quantile(tail), self.upper_quantile(tail))

    def _expanded(self, noise: Any, is_normal: bool) -> Any:
        return searched([self], 0, noise, is_normal) + self.first

    def quantile(self, below: Any) -> Any:
        below = np.asarray(below, dtype=float)
        flat = below.ravel()
        places = self.guide.take((flat * len(self.guide)).astype(np.intp), mode="clip")
        shared = np.flatnonzero(places < 0)
        places[shared] = np.searchsorted(self.below, flat[shared]) + self.first
        return places.reshape(below.shape)[()]

    def upper_quantile(self, above: Any) -> Any:
        return np.searchsorted(self.above, -np.asarray(above)) + self.first

    def cdf(self, place: Any) -> Any:
        index = np.clip(np.floor(place) - self.first, -1, len(self.below) - 1).astype(np.intp)
        return np.where(index < 0, 0.0, self.below[index])[()]


def searched(tables: Sequence[MassTable], which: Any, noise: Any, is_normal: bool) -> Any:
    """Traceable code for the quantiles less `first`, by a binary search with no branches.

    `which` says which table each coordinate reads.
    """
    steps = max(max(len(table.below) - 1 for table in tables).bit_length(), 1)
    sums = np.full((len(tables), 1 + is_normal, 2**steps), np.inf)
    for rows, table in zip(sums, tables, strict=True):
        rows[:, : len(table.below)] = [table.below, table.above][: len(rows)]
    sought, start = noise, which * sums[0].size
    if is_normal:
        tail = normal_to_uniform(-np.abs(noise))
        sought, start = np.where(noise < 0, tail, -tail), np.where(noise < 0, 0, 2**steps) + start
    entries, place = constant(sums.ravel()), start
    for step in (2**power for power in reversed(range(steps))):
        place = np.where(looked_up(entries, place + (step - 1)) < sought, step, 0) + place
    return place - start


def first_reached(reached: Any, low: Any, high: Any) -> Any:
    """By bisection, the least whole k in [low, high] where `reached(k)` holds, or else `high`."""
    low, high = np.broadcast_arrays(low, high)
    while (open_ := low < high).any():
        middle = (low & high) + ((low ^ high) >> 1)  # The mean, rounded down, with no overflow.
        holds = reached(middle) | ~open_
        low, high = np.where(holds, low, middle + 1), np.where(holds, middle, high)
    return high[()]


def first_real_reached(reached: Any, low: Any, high: Any, shape: tuple[int, ...]) -> Any:
    """The least finite float in [low, high] where `reached` holds, by bisecting its bits.

    It takes 64 steps at any scale. scipy's root finders halve lengths, which can take 2,000, and
    stop anywhere on a flat stretch.
    """

    def real(rank: Array) -> Any:
        return np.copysign(np.abs(rank).view(float), rank)

    largest = np.finfo(float).max
    ends = (
        np.clip(np.broadcast_to(end, shape), -largest, largest).astype(float) for end in (low, high)
    )
    ranks = [np.abs(end).view(np.int64) * np.sign(end).astype(np.int64) for end in ends]
    return real(first_reached(lambda rank: reached(real(rank)), *ranks))
