"""Points: how a block's noise is placed, and so which units are independent."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._kernel.accumulators.moments import Moments
from mcdsl._kernel.random_draws import Supply
from mcdsl._kernel.streams import Stream
from mcdsl._kernel.tools import NUMPY_TOOLS, Tools
from mcdsl._types import Array

Filler = Callable[[Sequence[Array], int], Array]
"""Fills the inputs for the units from a start on, and returns how many fall in each group."""


@frozen(eq=False)
class Pooled:
    """The groups' moments put together.

    Attributes:
        covariance: the covariance of `mean`.
        dof: the degrees of freedom behind it.
        spread: the covariance of one unit drawn at random.
        independent: the number of equally weighted independent units that `mean` is worth.
        alike: whether those units are identically distributed.
        graininess: the step in `mean`, where the independent units take only a few values.
        replicates: each replicate's mean less `mean`, where replicates are the independent units.
    """

    mean: Array
    covariance: Array
    dof: float
    spread: Array
    independent: float
    alike: bool = True
    graininess: Any = 0.0
    replicates: Array | None = None


@frozen(eq=False)
class Cut:
    """One coordinate of the noise, cut into a slice for each group.

    Attributes:
        place: the input, and the coordinate within it.
        probabilities: those of the slices, in rising order of the coordinate.
    """

    place: tuple[int, int]
    probabilities: Array


@frozen(eq=False)
class Points:
    """Independent random points. Subclasses place them otherwise."""

    @property
    def groups(self) -> int:
        return 1

    @property
    def least(self) -> int:
        """The fewest units that give an estimate."""
        return 1

    @property
    def capacity(self) -> int | None:
        """How many units there are, if they can run out."""
        return None

    @property
    def replicated(self) -> bool:
        """Whether only whole groups are independent of one another."""
        return False

    @property
    def rate(self) -> float:
        """The power of 1/n at which the error can be hoped to fall."""
        return 1.0 if self.replicated else 0.5

    @property
    def cut(self) -> Cut | None:
        """The coordinate whose slices the groups are, if they are."""
        return None

    @property
    def period(self) -> int:
        """The units that make one whole design, where the points are `in_whole_designs`."""
        return 1

    def in_whole_designs(self, budget: int) -> "Points":
        """The same points, such that every block and every round holds whole, independent designs.

        That gives an error to what has no moments for each group.
        """
        return self

    def cells(self, units: int) -> int:
        """A number of equal slices, of any coordinate that is placed, whose weights are exact."""
        return 1

    def block_size(self, wished: int) -> int:
        return wished

    def round_down(self, units: int) -> int:
        """The most units, up to `units`, that make a whole design."""
        return units

    def round_up(self, units: int) -> int:
        return max(units, self.least)

    def filler(
        self, supplies: Sequence[Supply], stream: Stream, block: int, tools: Tools = NUMPY_TOOLS
    ) -> Filler:
        """Prepare to fill blocks of up to `block` units. Threads share the result."""
        return tools.random_draws(supplies, stream)

    def pool(self, moments: Moments) -> Pooled:
        return pool_strata(moments, np.ones(1))


def pool_strata(moments: Moments, probabilities: Array) -> Pooled:
    """Pool groups of independent units, where each group has a known probability."""
    count = np.maximum(moments.count, 1)
    mean = moments.mean[0] + probabilities @ (moments.mean - moments.mean[0])
    within = probabilities / np.maximum(count - 1, 1)
    between = (moments.mean - mean) * np.sqrt(probabilities)[:, None]
    return Pooled(
        mean,
        covariance=np.tensordot(within * probabilities / count, moments.comoment, 1),
        dof=float((count - 1).sum()) if (moments.count > 1).all() else 0.0,
        spread=np.tensordot(within, moments.comoment, 1) + between.T @ between,
        independent=1 / float((probabilities**2 / count).sum()),
        alike=len(count) == 1,
    )
