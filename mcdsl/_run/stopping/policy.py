"""Judging a tolerance on the estimate that the user will get, rather than on the bare reading."""

import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import FunctionError
from mcdsl._estimate.intervals import student_quantile
from mcdsl._estimate.pooling import pool
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.summary import Summary
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._kernel.kernel import Kernel
from mcdsl._plan.average import Average
from mcdsl._plan.estimator import Estimator
from mcdsl._plan.goal import Goal
from mcdsl._types import Json

# Chosen on the problems of the coverage table in docs/long-runs.md.
_FASTEST_BELIEVED_RATE = 0.75
_FACTOR_ON_FIRST_LOOK = 1.3


@frozen
class Stopping:
    """An estimator's schedule, stopped by the pool of its draws and the `earlier` parts.

    The error of a few replicates is rough, and a tolerance picks the round in which it happens to
    be low. So the interval is widened where the error fell steeply since the round before.

    Attributes:
        rounds: the units and the errors of the latest rounds, kept up to date as JSON.
    """

    estimator: Estimator
    earlier: Sequence[Summary]
    rounds: list[Json]

    def kernel(self, term: int) -> Kernel:
        return self.estimator.kernel(term)

    def _is_replicated(self) -> bool:
        return isinstance(self.estimator, Average) and self.estimator.plan.points.replicated

    def read(self, totals: Sequence[Tally], goal: Goal) -> Reading:
        return self._widened(self.estimator.read(totals), goal)

    def _widened(self, reading: Reading, goal: Goal) -> Reading:
        if not (goal.has_tolerance and self._is_replicated()):
            return reading
        summary = reading.summary
        believed = _FACTOR_ON_FIRST_LOOK * summary.stderr
        for units, errors in self.rounds:
            if units < summary.units:
                # A step beyond a doubling is taken from so far off that only 1/n could end it.
                doubling = max(units / summary.units, 0.5)
                fall = units / summary.units * doubling ** (_FASTEST_BELIEVED_RATE - 1)
                believed = np.maximum(summary.stderr, fall * np.array(errors))
        with np.errstate(all="ignore"):
            quantile = student_quantile(summary.dof, (1 - goal.level) / 2)
            allowance = np.where(summary.unseen > 0, 0, quantile * (believed - summary.stderr))
        bias = np.fmax(summary.bias, allowance)
        return evolve(reading, summary=evolve(summary, bias=bias))

    def targets(self, totals: Sequence[Tally], goal: Goal) -> tuple[int, ...] | None:
        if not (totals and goal.has_tolerance and (self.earlier or self._is_replicated())):
            return self.estimator.targets(totals, goal)
        try:
            reading = self.estimator.read(totals)
        except FunctionError:
            return self.estimator.targets(totals, goal)
        new = self._widened(reading, goal).summary
        if self._is_replicated():
            before = [each for each in self.rounds if each[0] < new.units][-1:]
            self.rounds[:] = [*before, [new.units, (new.stderr * (new.unseen == 0)).tolist()]]
        pooled = pool([*self.earlier, new])
        if (growth := goal.growth(pooled)) is None:
            return None
        # The estimator sees only its bare reading, so give it the tolerance that asks for as much.
        more = (growth - 1) * pooled.evaluations / new.evaluations
        factor = goal.shortfall(reading.summary) / math.sqrt(1 + more)
        factor = factor if 0 < factor < math.inf else 1.0
        own = evolve(
            goal,
            abs_tol=goal.abs_tol and goal.abs_tol * factor,
            rel_tol=goal.rel_tol and goal.rel_tol * factor,
        )
        return self.estimator.targets(totals, own)
