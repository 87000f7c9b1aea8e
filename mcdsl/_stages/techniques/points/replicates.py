"""What Sobol points and Latin hypercubes share: independent replicates of an even point set."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import PipelineError
from mcdsl._kernel.accumulators.moments import Moments
from mcdsl._kernel.points import Points, Pooled, pool_strata
from mcdsl._kernel.random_draws import Supply
from mcdsl._laws.base import Noise
from mcdsl._limits import check_limit
from mcdsl._plan.plan import Plan
from mcdsl._types import Array
from mcdsl._values import whole_number

_FEW_LEVELS = 3
_FEWEST_REPLICATES = 14


@frozen(eq=False)
class Replicates(Points):
    """Every block holds an equal run of points from each replicate, so any prefix is a design."""

    count: int

    @property
    def groups(self) -> int:
        return self.count

    @property
    def least(self) -> int:
        return self.count

    @property
    def replicated(self) -> bool:
        return True

    def block_size(self, wished: int) -> int:
        return self.count * power_of_two_below(max(wished // self.count, 1))

    def round_down(self, units: int) -> int:
        return units - units % self.count

    def round_up(self, units: int) -> int:
        return units + -units % self.count

    def pool(self, moments: Moments) -> Pooled:
        pooled = pool_strata(moments, np.full(self.count, 1 / self.count))
        deviations = moments.mean - pooled.mean
        return evolve(
            pooled,
            covariance=deviations.T @ deviations / (self.count * (self.count - 1)),
            dof=self.count - 1.0,
            independent=float(self.count),
            alike=True,
            replicates=deviations,
            graininess=_graininess(moments.mean),
        )


def _graininess(means: Array) -> Array:
    """One replicate's step, where replicates take so few values that Student's t is too hopeful."""
    gaps = np.diff(np.sort(means, axis=0), axis=0)
    steps = gaps > 1e-3 * gaps.max(axis=0)
    grainy = (steps.sum(axis=0) < _FEW_LEVELS) & (len(means) > 2 * _FEW_LEVELS)
    graininess: Array = grainy * gaps.max(axis=0) / len(means)
    return graininess


def power_of_two_below(number: int) -> int:
    return 1 << (number.bit_length() - 1)


def replicates_filling(units: int) -> int:
    """As many replicates as use nearly all these units, with a power of two in each."""
    return max(units // power_of_two_below(max(units // _FEWEST_REPLICATES, 1)), 2)


def checked_replicates(replicates: Any, stage: str) -> int:
    count = whole_number(replicates, f"{stage}: replicates", least=2)
    check_limit("replicates", count, stage, "More points in fewer replicates is more accurate.")
    return count


def require_free_points(plan: Plan, label: str) -> None:
    plan.require_laws(label)
    if type(plan.points) is not Points:
        raise PipelineError(
            f"{label} places the points, and another stage has placed them already. A point "
            "cannot lie where two designs each put it: keep one of Stratify, Sobol and "
            "LatinHypercube. The last two stratify every coordinate."
        )


def noises(supplies: Sequence[Supply]) -> list[Noise]:
    return [supply for supply in supplies if isinstance(supply, Noise)]


def by_replicate(block: Array, count: int) -> Array:
    """A view of a block with shape (coordinates, replicates, points)."""
    return block.T.reshape(-1, count, len(block) // count)
