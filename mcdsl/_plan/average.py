"""The usual estimator: the average of one kind of unit."""

import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve

from mcdsl._errors import ArgumentError
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.mean import read_mean
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._kernel.kernel import Kernel
from mcdsl._plan.estimator import Estimator
from mcdsl._plan.goal import Goal
from mcdsl._plan.lowering import lower, subject_of, unit_of
from mcdsl._plan.plan import Plan

_FIRST_ROUND = 4096
_FIRST_ROUND_NANOSECONDS = 2e7
_SMALLEST_FIRST_ROUND = 1024


def estimator_of(plan: Plan) -> Estimator:
    return (plan.estimator or Average)(plan)


class Average:
    """The estimator that averages one kind of unit."""

    def __init__(self, plan: Plan, is_pilot: bool = False) -> None:
        if (estimand := plan.estimand) is not None and not is_pilot:
            # Aims that only steer are read as roughly as a pilot's.
            plan, is_pilot = estimand.measured(plan), not estimand.needs_means
        self.plan = plan
        self.unit = unit_of(plan)
        self._subject = evolve(subject_of(plan, self.unit), is_pilot=is_pilot)
        self._kernel = lower(plan, self.unit)
        self._last: tuple[Tally, Reading] | None = None
        self.error_is_rough = plan.points.replicated

    @property
    def evaluations_per_unit(self) -> int:
        return self.unit.sampling.evaluations

    def kernel(self, term: int = 0) -> Kernel:
        return self._kernel

    def read_mean(self, tally: Tally) -> Reading:
        reading = read_mean(self._subject, self._kernel.scales, tally.moments)
        for watch in self.unit.watched:
            reading = watch.read(tally.accumulators[watch.gauge.name], reading)
        return reading

    def _read_estimand(self, tally: Tally) -> Reading:
        reading, scales = self.read_mean(tally), self._kernel.scales
        if self.plan.estimand is None:
            return reading
        scales = np.ones(self.unit.columns.total) if scales is None else scales
        return self.plan.estimand.read(reading, tally, self._subject, scales)

    def read(self, totals: Sequence[Tally]) -> Reading:
        # The stopping rule and the estimate read the same moments.
        if self._last is None or self._last[0] is not totals[0]:
            reading, target = self._read_estimand(totals[0]), self.plan.target
            self._last = totals[0], reading if target is None else target(reading)
        return self._last[1]

    def units_within(self, evaluations: int) -> int:
        """The most units of a whole design that `evaluations` pay for."""
        points, each = self.plan.points, self.evaluations_per_unit
        if evaluations < points.least * each:
            raise ArgumentError(
                f"n leaves {max(evaluations, 0):,} evaluations after any pilots, and these "
                f"techniques need at least {points.least * each:,}. Raise n, or use fewer strata "
                "or replicates."
            )
        return points.round_down(min(evaluations // each, points.capacity or evaluations))

    def targets(self, totals: Sequence[Tally], goal: Goal, growth: float) -> tuple[int, ...] | None:
        points = self.plan.points
        done = totals[0].units if totals else 0
        cap = points.capacity if goal.n is None else self.units_within(goal.n)
        if cap is not None and (points.capacity or growth == math.inf):
            wanted = cap
        elif done < (opening := self._opening()):
            wanted = opening
        elif growth == 1:
            return None
        else:
            wanted = points.round_up(max(math.ceil(done * growth), done + 1))
        wanted = min(wanted, cap or wanted)
        return (wanted,) if wanted > done else None

    def _opening(self) -> int:
        """The fewest units whose error is worth judging."""
        affordable = int(_FIRST_ROUND_NANOSECONDS / self.unit.cost)
        return self.plan.points.round_up(max(_SMALLEST_FIRST_ROUND, min(_FIRST_ROUND, affordable)))
