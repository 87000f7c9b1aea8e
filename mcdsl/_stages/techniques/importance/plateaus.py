"""Half-lines of noise on which a discrete input is constant.

Weighting by a plateau's whole probability, and not by the density at a point in it, removes noise
that would swamp a problem with many binary inputs.
"""

from collections.abc import Callable, Sequence

import numpy as np
from attrs import frozen

from mcdsl._laws.base import Law
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._types import Array

_FAR = 37.0
_USEFUL = 8.0
_BISECTIONS = 64
_FARTHEST_MEAN = 12.0


@frozen(eq=False)
class Plateaus:
    """Each coordinate's draw is constant below `low` and above `high`, which may be infinite."""

    low: Array
    high: Array

    @classmethod
    def of(cls, laws: Sequence[Law]) -> "Plateaus | None":
        low, high = (np.concatenate([_edge(law, side) for law in laws]) for side in (-1, 1))
        plateaus = cls(low, np.maximum(low, high))
        return plateaus if plateaus.rows.any() else None

    @property
    def rows(self) -> Array:
        """Which coordinates have a plateau."""
        rows: Array = np.isfinite(self.low) | np.isfinite(self.high)
        return rows

    def sides(self, points: Array) -> tuple[Array, Array, Array]:
        """Whether each coordinate is on its lower plateau, on its upper one, and else its value."""
        below, above = points <= self.low[:, None], points > self.high[:, None]
        return below.astype(float), above.astype(float), points * ~(below | above)

    def log_ratios(self, means: Array) -> tuple[Array, Array]:
        """The log of each plateau's probability under shifted noise, over that under the law."""
        from scipy.special import log_ndtr

        low, high = np.maximum(self.low, -_FAR), np.minimum(self.high, _FAR)
        return log_ndtr(low - means) - log_ndtr(low), log_ndtr(means - high) - log_ndtr(-high)

    def likeliest_mean(self, points: Array, weights: Array, earlier: Array, pull: float) -> Array:
        """The censored-normal estimate of the shift, drawn towards `earlier` by `pull`."""
        from scipy.special import log_ndtr

        def hazard(gap: Array) -> Array:
            rate: Array = np.exp(-(gap**2) / 2 - log_ndtr(gap)) / np.sqrt(2 * np.pi)
            return rate

        below, above, inside = (side @ weights for side in self.sides(points))
        low, high = np.maximum(self.low, -_FAR), np.minimum(self.high, _FAR)

        def is_rising(mean: Array) -> Array:
            score = above * hazard(mean - high) - below * hazard(low - mean)
            rising: Array = score + inside > (1 - below - above) * mean + pull * (mean - earlier)
            return rising

        ends = np.full(len(points), _FARTHEST_MEAN)
        return last_where(is_rising, -ends, ends, 16)


def last_where(holds: Callable[[Array], Array], start: Array, stop: Array, steps: int) -> Array:
    """For many lines at once, how far from `start` towards `stop` something holds.

    scipy's root finders gain nothing on a yes or no, and cost more than these few passes.
    """
    for _ in range(steps):
        middle = (start + stop) / 2
        held = holds(middle)
        start, stop = np.where(held, middle, start), np.where(held, stop, middle)
    return start


def _edge(law: Law, side: int) -> Array:
    """Where each coordinate's outermost plateau on one side ends, by bisection."""
    size = law.noise.size if law.noise else 0
    if not isinstance(law, ScalarLaw) or not law.discrete or int(np.prod(law.draw_shape)) != size:
        return np.full(size, side * np.inf)

    def draws(normals: Array) -> Array:
        return np.asarray(law.from_normal(normals.reshape(-1, *law.draw_shape))).reshape(-1, size)

    outer, inner = np.full(size, side * _FAR), np.full(size, -side * _FAR)
    with np.errstate(all="ignore"):
        outermost = draws(outer)[0]
        outer = last_where(lambda each: draws(each)[0] == outermost, outer, inner, _BISECTIONS)
        # A value that recurs further in, as in an unsorted Choice, would fool the bisection.
        flat = (draws(np.linspace(outer, side * _USEFUL, 257)) == outermost).all(axis=0)
    return np.where(flat & (np.abs(outer) < _USEFUL), outer, side * np.inf)
