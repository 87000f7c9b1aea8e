"""Schedules that wrap an estimator's: one allows for earlier parts, and one for the clock."""

import math
import time
from collections.abc import Sequence

from attrs import define, evolve, frozen

from mcdsl._engine.driver import Schedule
from mcdsl._engine.goal import Goal
from mcdsl._estimate.pooling import pool
from mcdsl._estimate.summary import Summary
from mcdsl._kernel.kernel import Kernel
from mcdsl._moments import Moments
from mcdsl._plan.estimator import Estimator

_FEWEST_UNITS = 8
_BLOCKS_THAT_NEED_NO_PACING = 8


@frozen
class Pooling:
    """Aims a tolerance at the pool of `earlier` and the new draws."""

    estimator: Estimator
    earlier: Sequence[Summary]

    def kernel(self, term: int) -> Kernel:
        return self.estimator.kernel(term)

    def targets(self, totals: Sequence[Moments], goal: Goal) -> tuple[int, ...] | None:
        if not (totals and goal.has_tolerance):
            return self.estimator.targets(totals, goal)
        new = self.estimator.read(totals).summary
        pooled = pool([*self.earlier, new])
        if (growth := goal.growth(pooled)) is None:
            return None
        # The estimator sees only the new draws, so give it the tolerance that they must meet.
        more = (growth - 1) * pooled.evaluations / new.evaluations
        factor = goal.shortfall(new) / math.sqrt(1 + more)
        if not 0 < factor < math.inf:
            factor = 1.0
        own = evolve(
            goal,
            abs_tol=goal.abs_tol and goal.abs_tol * factor,
            rel_tol=goal.rel_tol and goal.rel_tol * factor,
        )
        return self.estimator.targets(totals, own)


@define
class Paced:
    """Shortens a round whose blocks are so slow that they would overrun the deadline.

    Attributes:
        unit_seconds: the time that one unit takes, as last seen.
        ran_out: whether it ended the run because not even a short round would fit.
    """

    schedule: Schedule
    deadline: float
    unit_seconds: float
    ran_out: bool = False
    _last: tuple[float, int] | None = None

    def kernel(self, term: int) -> Kernel:
        return self.schedule.kernel(term)

    def targets(self, totals: Sequence[Moments], goal: Goal) -> tuple[int, ...] | None:
        targets = self.schedule.targets(totals, goal)
        if targets is None or len(targets) > 1:
            return targets
        now, done = time.perf_counter(), totals[0].units if totals else 0
        if self._last is not None and done > self._last[1]:
            self.unit_seconds = (now - self._last[0]) / (done - self._last[1])
        self._last = now, done
        kernel = self.kernel(0)
        affordable = max(self.deadline - now, 0) / max(self.unit_seconds, 1e-15)
        if affordable >= min(2 * (targets[0] - done), _BLOCKS_THAT_NEED_NO_PACING * kernel.block):
            return targets
        # Half the time that is left, so that a slower stretch still ends in time.
        wanted = done + int(affordable / 2 if affordable > 4 * _FEWEST_UNITS else affordable)
        wanted = kernel.points.round_down(max(wanted, kernel.points.round_up(_FEWEST_UNITS)))
        if (
            wanted <= done
            and (next_design := kernel.points.round_up(done + 1)) <= done + affordable
        ):
            wanted = next_design
        self.ran_out = wanted <= done
        return None if self.ran_out else (min(wanted, targets[0]),)
