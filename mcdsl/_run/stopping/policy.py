"""The stopping policy: whether a run goes on, and by how much. The estimator shares that out."""

import math
from collections.abc import Sequence

from attrs import define, evolve

from mcdsl._errors import FunctionError
from mcdsl._estimate.history import Look
from mcdsl._estimate.pooling import pool
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.summary import Summary
from mcdsl._graph.costly import calls_model
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._kernel.kernel import Kernel
from mcdsl._plan.estimator import Estimator
from mcdsl._plan.goal import Goal
from mcdsl._run.stopping.pacing import Pace
from mcdsl._run.stopping.rough_errors import widened, with_look
from mcdsl._run.stopping.tolerance import GREATEST_GROWTH, Standing

_BLIND_GROWTH = 2.0
_LEAST_FAST_GROWTH, _GREATEST_FAST_GROWTH = 1.4, 4.0
_PATIENCE_WITHOUT_A_READING = 2**24
_OVERTIME_UNITS = 64
_FEWEST_COSTLY_UNITS, _FIRST_TIMED_UNITS = 64, 4


@define
class Stopping:
    """Judges a goal on the estimate that the user will get, rather than on the bare reading.

    Attributes:
        earlier: the finished parts that the estimator's reading is pooled with.
        looks: the errors of the latest rounds, where they are rough.
        pace: keeps to `max_seconds`, if there is one.
    """

    estimator: Estimator
    earlier: Sequence[Summary] = ()
    looks: tuple[Look, ...] = ()
    pace: Pace | None = None

    @property
    def ran_out_of_time(self) -> bool:
        return self.pace is not None and self.pace.ran_out

    def kernel(self, term: int) -> Kernel:
        return self.estimator.kernel(term)

    def begin_again(self) -> None:
        self.looks = ()

    def is_met_by_earlier(self, goal: Goal) -> bool:
        """Whether the finished parts leave a new one nothing to do."""
        if not self.earlier:
            return False
        summary = pool(self.earlier)
        if goal.n is not None and summary.evaluations >= goal.n:
            return True
        return goal.has_tolerance and Standing(summary, goal).growth() == 1

    def read(self, totals: Sequence[Tally], goal: Goal) -> Reading:
        reading = self.estimator.read(totals)
        return evolve(reading, summary=self._believed(reading.summary, goal))

    def _believed(self, summary: Summary, goal: Goal) -> Summary:
        is_picked = goal.has_tolerance and self.estimator.error_is_rough
        return widened(summary, self.looks, goal.level) if is_picked else summary

    def targets(self, totals: Sequence[Tally], goal: Goal) -> tuple[int, ...] | None:
        if not goal.has_tolerance:
            growth = _BLIND_GROWTH if goal.n is None else math.inf
        elif (summary := self._summary(totals)) is None:
            growth = _BLIND_GROWTH
        else:
            goal, growth = self._demand(summary, goal)
        targets = self.estimator.targets(totals, goal, growth)
        if targets is None or len(targets) > 1 or not goal.is_open_ended:
            return targets
        done, kernel = totals[0].units if totals else 0, self.kernel(0)
        units: int | None = targets[0]
        if kernel.graphs is not None and calls_model(kernel.graphs.columns):
            units = _costly_round(kernel, done, targets[0], growth, goal)
        if units is not None and self.pace is not None:
            wanted, units = units, self.pace.shortened(kernel, done, units)
            if units is None and self.needs_overtime(totals):
                units = min(wanted, kernel.points.round_up(2 * done))
        return None if units is None else (units,)

    def needs_overtime(self, totals: Sequence[Tally]) -> bool:
        """Whether a few more units may give a reading where stopping would give an error."""
        is_short = len(totals) == 1 and totals[0].units < _OVERTIME_UNITS
        return is_short and self._summary(totals) is None

    def _summary(self, totals: Sequence[Tally]) -> Summary | None:
        try:
            return self.estimator.read(totals).summary if totals else None
        except FunctionError:
            # A group may still be empty, or Delta undefined for want of hits.
            if totals[0].units >= _PATIENCE_WITHOUT_A_READING:
                raise
            return None

    def _demand(self, summary: Summary, goal: Goal) -> tuple[Goal, float]:
        """The goal for the estimator's own reading, and the factor by which its work must grow."""
        believed = self._believed(summary, goal)
        if self.estimator.error_is_rough:
            self.looks = with_look(self.looks, summary)
        pooled = pool([*self.earlier, believed])
        if (growth := Standing(pooled, goal).growth()) == 1:
            return goal, 1.0
        if self.earlier:
            growth = 1 + (growth - 1) * pooled.evaluations / summary.evaluations
            goal = _rescaled(goal, Standing(summary, goal).shortfall / math.sqrt(growth))
        growth = min(growth, GREATEST_GROWTH)
        rates = summary.rate[summary.unseen == 0]
        return goal, _cautious(growth) if rates.size and rates.min() > 0.5 else growth


def _costly_round(kernel: Kernel, done: int, most: int, growth: float, goal: Goal) -> int | None:
    """A model's rounds start short and at most double, since every call counts."""
    if growth == 1 and done >= _FEWEST_COSTLY_UNITS:
        return None
    first = _FEWEST_COSTLY_UNITS if goal.max_seconds is None else _FIRST_TIMED_UNITS
    wanted = max(first, done + 1, math.ceil(done * (2 if growth == 1 else min(growth, 2))))
    return min(most, kernel.points.round_up(wanted))


def _rescaled(goal: Goal, factor: float) -> Goal:
    factor = factor if 0 < factor < math.inf else 1.0
    return evolve(
        goal,
        abs_tol=goal.abs_tol and goal.abs_tol * factor,
        rel_tol=goal.rel_tol and goal.rel_tol * factor,
    )


def _cautious(growth: float) -> float:
    """An error that may fall as 1/n needs far less, and a fourfold step is safe while far off."""
    is_far_off = growth > 0.75 * GREATEST_GROWTH
    return _GREATEST_FAST_GROWTH if is_far_off else _LEAST_FAST_GROWTH
