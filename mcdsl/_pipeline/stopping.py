"""Judging a tolerance on the estimate that the user will get, rather than on the bare reading."""

import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from mcdsl._engine.goal import Goal
from mcdsl._errors import FunctionError
from mcdsl._estimate.intervals import student_quantile
from mcdsl._estimate.pooling import pool
from mcdsl._estimate.summary import Summary
from mcdsl._kernel.kernel import Kernel
from mcdsl._moments import Moments
from mcdsl._plan.estimator import Estimator, Term
from mcdsl._plan.readout import Reading
from mcdsl._types import Array, Json

# Chosen on the problems of the coverage table in docs/long-runs.md.
_FASTEST_BELIEVED_RATE = 0.75
_ALLOWANCE_FOR_SKEW = 2.8
_FACTOR_ON_FIRST_LOOK = 1.5


@frozen
class Stopping:
    """An estimator's schedule, stopped by the pool of its draws and the `earlier` parts.

    The error of a few replicates is rough, and a tolerance picks the round in which it happens to
    be low; with skewed replicates, that round has also missed the large values. So the interval
    is widened for an error that fell steeply since the round before, and for skewness.

    Attributes:
        rounds: the units and the errors of the latest rounds, kept up to date as JSON.
    """

    estimator: Estimator
    earlier: Sequence[Summary]
    rounds: list[Json]

    def kernel(self, term: int) -> Kernel:
        return self.estimator.kernel(term)

    def _is_replicated(self) -> bool:
        return isinstance(self.estimator, Term) and self.estimator.plan.points.replicated

    def read(self, totals: Sequence[Moments], goal: Goal) -> Reading:
        return self._widened(self.estimator.read(totals), totals, goal)

    def _widened(self, reading: Reading, totals: Sequence[Moments], goal: Goal) -> Reading:
        if not (goal.has_tolerance and self._is_replicated()):
            return reading
        summary = reading.summary
        believed = _FACTOR_ON_FIRST_LOOK * summary.stderr
        for units, errors in self.rounds:
            if units < summary.units:
                fall = (units / summary.units) ** _FASTEST_BELIEVED_RATE
                believed = np.maximum(summary.stderr, fall * np.array(errors))
        with np.errstate(all="ignore"):
            skew = np.abs(_skewness(self.kernel(0), totals[0].mean))
            skew = skew.max() if self.estimator.plan.target else skew  # type: ignore[attr-defined]
            quantile = student_quantile(summary.dof, (1 - goal.level) / 2)
            allowance = quantile * (believed - summary.stderr)
            allowance += _ALLOWANCE_FOR_SKEW * skew / math.sqrt(len(totals[0].mean)) * believed
        bias = np.fmax(summary.bias, np.where(summary.unseen > 0, 0, allowance))
        return evolve(reading, summary=evolve(summary, bias=bias))

    def targets(self, totals: Sequence[Moments], goal: Goal) -> tuple[int, ...] | None:
        if not (totals and goal.has_tolerance and (self.earlier or self._is_replicated())):
            return self.estimator.targets(totals, goal)
        try:
            reading = self.estimator.read(totals)
        except FunctionError:
            return self.estimator.targets(totals, goal)
        new = self._widened(reading, totals, goal).summary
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


def _skewness(kernel: Kernel, means: Array) -> Array:
    """Of the replicates' means of each output, less what the controls explain."""
    count, columns = len(means), kernel.columns
    centred = means - means.mean(axis=0)
    centred = np.nan_to_num(centred / np.abs(centred).max(axis=0))
    residuals, controls = centred[:, : columns.outputs], centred[:, columns.fitted]
    if 0 < 4 * controls.shape[1] < count:
        residuals = residuals - controls @ np.linalg.lstsq(controls, residuals)[0]
    skew: Array = np.nan_to_num((residuals**3).mean(axis=0) / (residuals**2).mean(axis=0) ** 1.5)
    return skew * math.sqrt(count * (count - 1)) / max(count - 2, 1)
