"""Where the weighted draws of an output cross a level, and what lies beyond that point."""

import bisect
import functools
import math

import numpy as np
from attrs import frozen

from mcdsl._kernel.accumulators.ranked import Ranked
from mcdsl._types import Array

# Below this variance of a count no draw near the level has been thinned away. Above it, thinning
# adds less than 1% to the variance, which the binomial law knows nothing of.
_THINNED_VARIANCE, _THINNING = 1000, 1.005
_DRAWS_OF_AN_ATOM = 8


def deviations(totals: Array, sizes: Array) -> Array:
    """How far each section's total lies from its share of the sum, along the first axis."""
    shares = sizes / sizes.sum()
    gaps: Array = totals - np.multiply.outer(shares, totals.sum(axis=0))
    return gaps


def error_of_sum(totals: Array, sizes: Array) -> float:
    room = 1 - np.square(sizes / sizes.sum()).sum()
    return float(np.hypot.reduce(deviations(totals, sizes))) / math.sqrt(room) if room else math.inf


@frozen(eq=False, slots=False)
class Crossing:
    """A step is the stretch between two neighbouring values: step k has k values below it.

    The weight is counted on the rarer side of the level, which is the side that a proposal draws.

    Attributes:
        sizes: the weight that each section has on average.
        shift: what controls add to each section's count.
        is_plain: whether the draws are independent and alike, so that the count is binomial.
        unseen: by how much the count may be off, for pooled runs that hardly reached the level.
    """

    sample: Ranked
    level: float
    sizes: Array
    shift: Array | float = 0.0
    is_plain: bool = False
    unseen: float = 0.0

    @property
    def side(self) -> int:
        return 1 if self.level > 0.5 else -1

    @property
    def total(self) -> float:
        return float(self.sizes.sum())

    @property
    def wanted(self) -> float:
        """The weight that lies beyond the true quantile on average."""
        return min(self.level, 1 - self.level) * self.total

    @functools.cached_property
    def values(self) -> Array:
        table, firsts = self.sample.rising
        values: Array = table[0, firsts]
        return values

    @functools.cached_property
    def gaps(self) -> Array:
        """For each step, the weight below it less the level's."""
        table, firsts = self.sample.rising
        masses = np.add.reduceat(table[1], firsts)[:: -self.side]
        counted = np.append(0, masses.cumsum())[:: -self.side] + np.sum(self.shift)
        gaps: Array = self.side * (self.wanted - counted)
        return gaps

    @functools.cached_property
    def place(self) -> int:
        """The position of the quantile among the values, which is that of the step below it."""
        # A level such as 0.9 is not quite the decimal that it stands for.
        rounding = 1e-13 * self.wanted + math.ulp(self.level) * self.total / 2
        return min(max(int(self.gaps.searchsorted(-rounding)) - 1, 0), len(self.values) - 1)

    @property
    def value(self) -> float:
        return float(self.values[self.place])

    def entries(self, step: int, side: int) -> Array:
        """The columns of the sample that lie above a step, or below it."""
        table, firsts = self.sample.rising
        cut = firsts[step] if step < len(firsts) else table.shape[1]
        return table[:, cut:] if side > 0 else table[:, :cut]

    def by_section(self, entries: Array, terms: Array) -> Array:
        return np.bincount(entries[4].astype(int), terms, len(self.sizes)).astype(float)

    def counts(self, step: int) -> Array:
        """Each section's weight on the counted side of a step."""
        entries = self.entries(step, self.side)
        return self.by_section(entries, entries[1]) + self.shift

    def draws_beyond(self, step: int, side: int) -> float:
        """How many equally weighted draws those on one side of a step are worth."""
        weight, _, square = self.entries(step, side)[1:4].sum(axis=1)
        return float(weight * (weight / (square + self.unseen**2))) if square else 0.0

    @functools.cached_property
    def errors(self) -> tuple[float, float]:
        """The standard error of the count just below the quantile, and just above it."""
        return self._error(self.place), self._error(self.place + 1)

    def _error(self, step: int) -> float:
        if self.is_plain:
            return math.sqrt(self.total * self.level * (1 - self.level))
        weight = self.entries(step, self.side)[1].sum()
        # With nothing beyond the step, the draws of the outermost value say what one weighs.
        nearest = self.entries(step if weight else step - self.side, self.side)
        grain = nearest[3].sum() / nearest[1].sum()
        # Even sections may all show one count, which a single draw would change.
        error = max(error_of_sum(self.counts(step), self.sizes), grain, self.unseen)
        if self.gaps[self.place + 1] - self.gaps[self.place] > _DRAWS_OF_AN_ATOM * grain:
            # The step cannot move, so a count that chance left low has a low spread too.
            error = math.hypot(error, grain)
        # Next to an atom, the count that was seen may be far short of the one in question.
        return float(error * math.sqrt(max(self.wanted / max(weight, grain), 1)))

    def ends(self, reach: float) -> tuple[float, float]:
        """The outermost values at which the count is within `reach` errors of the level's."""
        if self.is_plain:
            low, high = self._binomial_steps(reach)
        else:
            below, above = self.errors
            low = int(self.gaps.searchsorted(-reach * below))
            high = int(self.gaps.searchsorted(reach * above))
        values = np.concatenate([[-np.inf], self.values, [np.inf]])
        return float(values[min(low, self.place + 1)]), float(values[max(high, self.place + 1)])

    def _binomial_steps(self, reach: float) -> tuple[int, int]:
        """The order statistics of the exact interval, for the risk of `reach` normal deviations."""
        from scipy.special import betainc, ndtr

        risk, total, rarer = ndtr(-reach), self.total, min(self.level, 1 - self.level)
        thinning = _THINNING if self.wanted * (1 - rarer) > _THINNED_VARIANCE else 1.0

        def chance(gap: float, way: int) -> float:
            """That of a count so large, for a `way` of 1, or so small."""
            count = min(max(round(self.wanted - self.side * gap / thinning), 0), total)
            least = count if way > 0 else count + 1
            at_least = 0.0 if least > total else 1.0
            if 0 < least <= total:
                at_least = float(betainc(least, total - least + 1, rarer))
            return at_least if way > 0 else 1 - at_least

        gaps = self.gaps.tolist()
        low = bisect.bisect(gaps, False, key=lambda gap: chance(gap, self.side) > risk)
        high = bisect.bisect(gaps, False, key=lambda gap: chance(gap, -self.side) <= risk)
        return low, high

    def excess(self, place: int, tail: int) -> tuple[Array, float]:
        """Each section's weighted distance beyond a value, and the root of the summed squares."""
        entries = self.entries(place + (tail > 0), tail)
        distances = tail * (entries[2] - self.values[place])
        root = np.hypot.reduce(np.sqrt(entries[1]) * distances, initial=0.0)
        return self.by_section(entries, entries[1] * distances), float(root)
