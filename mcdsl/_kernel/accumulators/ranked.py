"""Weighted draws of one output, thinned so that their number does not grow with the run.

Draws near a wanted level are kept as they are. Farther off, the draws of one section that share a
cell give their weight to one of them, picked at random. That leaves the weight beyond any point
unbiased, and what it adds to the error differs from section to section, so it is measured with the
rest. A cell is a fixed share of its distance from the level. Its noise is therefore a fixed small
share of the run's own error, however small that becomes.
"""

import functools
import math
import zlib
from collections.abc import Sequence

import numpy as np
from attrs import frozen

from mcdsl._types import Array

ROWS = 5
_ENTRIES_FOR_EACH_LEVEL = 4096
_FINEST_SHARE = 1e-30
_CELLS_TO_THE_END = 12


@frozen(eq=False)
class Focus:
    """Where draws are kept closely.

    Attributes:
        levels: probabilities.
        tails: for each level, 1 or -1 if the mean above or below it is wanted, and else 0.
        fineness: the cells for each factor e in the distance from a level. Each thinning adds
            about 1/(6·fineness²·sections) to the variance.
        exact: within this weight of a level, no value gives way to another.
    """

    levels: Array
    tails: Array
    fineness: float
    exact: float = 0.0

    @classmethod
    def of(cls, levels: Array, tails: Array, sections: int, care: float = 1.0) -> "Focus":
        return cls(levels, tails, 16 * care / math.sqrt(sections))

    @property
    def capacity(self) -> float:
        return (_ENTRIES_FOR_EACH_LEVEL + 4 * self.exact) * (len(self.levels) + 1)

    def cells(self, masses: Array, total: float) -> Array:
        """The cell of each distinct value, from their weights in rising order of value."""
        finest = max(masses.min(), _FINEST_SHARE * total)
        count = math.ceil(self.fineness * math.log(2 * max(total, finest) / finest))
        distances = total * np.exp(-np.arange(count + 1) / self.fineness)
        offsets = np.concatenate([[0], distances, -distances])
        starts = np.zeros(len(masses) + 2, bool)
        # Each tail is counted from its own end, where weights may be tiny.
        sums = np.cumsum(masses), np.cumsum(masses[::-1])
        for level, tail in zip(self.levels.tolist(), self.tails.tolist(), strict=True):
            is_upper = level > 0.5
            aim = min(level, 1 - level) * total
            ranks = aim + offsets
            if tail:
                ranks = np.append(ranks, aim * np.exp(-np.arange(_CELLS_TO_THE_END)))
            places = sums[is_upper].searchsorted(ranks)
            first, last = sums[is_upper].searchsorted([aim - self.exact, aim + self.exact])
            places = np.append(places, np.arange(first, last))
            places = len(masses) - 1 - places if is_upper else places
            starts[places] = starts[places + 1] = True
        return np.cumsum(starts[: len(masses)])


@frozen(eq=False, slots=False)
class Ranked:
    """`table` has a column for each entry, which stands for one draw or for several.

    Its rows are a value that was drawn, the weight, the weighted mean of the values, the sum of
    the squared weights, and the section.
    """

    table: Array

    @classmethod
    def of(cls, values: Array, weights: Array | float, sections: Array) -> "Ranked":
        table = np.empty((ROWS, len(values)))
        table[0] = table[2] = values + 0.0
        table[1], table[3], table[4] = weights, np.square(weights), sections
        return cls(table)

    @classmethod
    def joined(cls, samples: Sequence["Ranked"]) -> "Ranked":
        return cls(np.concatenate([each.table for each in samples], axis=1))

    @functools.cached_property
    def rising(self) -> tuple[Array, Array]:
        """The table in rising order of value, and the column at which each value begins."""
        table = self.table.take(self.table[0].argsort(), axis=1)
        return table, _run_starts(table[0])

    def thinned(self, focus: Focus, total: float) -> "Ranked":
        """`total` is the weight that all the draws have on average."""
        if self.table.shape[1] <= focus.capacity:
            return self
        table, firsts = Ranked(self.table).rising
        cells = focus.cells(np.add.reduceat(table[1], firsts), total)
        cells = np.repeat(cells, np.diff(firsts, append=table.shape[1]))
        order = table[4].astype(np.uint16).argsort(kind="stable")
        values, weights, means, squares, sections = table.take(order, axis=1)
        starts = _run_starts(sections * (cells[-1] + 1) + cells.take(order))
        lengths = np.diff(starts, append=len(values))
        thin = np.empty((ROWS, len(starts)))
        thin[0] = values[_picked(weights, starts, lengths, zlib.crc32(table[:2].data))]
        thin[1], thin[3] = (np.add.reduceat(each, starts) for each in (weights, squares))
        # Means are taken about a value of the cell, so that those of an atom stay exact.
        gaps = np.add.reduceat(weights * (means - np.repeat(values[starts], lengths)), starts)
        thin[2], thin[4] = values[starts] + gaps / thin[1], sections[starts]
        return Ranked(thin)


def _run_starts(keys: Array) -> Array:
    changes = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=changes[1:])
    return np.flatnonzero(changes)


def _picked(weights: Array, starts: Array, lengths: Array, seed: int) -> Array:
    """One entry of each run, with a chance in proportion to its weight."""
    with np.errstate(over="ignore"):
        times = np.random.Generator(np.random.SFC64(seed)).standard_exponential(len(weights))
        times /= weights
    winners = np.flatnonzero(times == np.repeat(np.minimum.reduceat(times, starts), lengths))
    return winners[winners.searchsorted(starts)]
