"""Estimators: a plan compiled, with the rule for how far to run it and how to read it."""

from collections.abc import Sequence
from typing import Protocol

from mcdsl._estimate.reading import Reading
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._kernel.kernel import Kernel
from mcdsl._plan.goal import Goal


class Schedule(Protocol):
    """An estimator as the engine sees it: a sum of independent terms, usually just one."""

    def kernel(self, term: int) -> Kernel: ...

    def targets(self, totals: Sequence[Tally], goal: Goal) -> tuple[int, ...] | None:
        """The units that each term should have after the next round, or None to stop."""


class Estimator(Schedule, Protocol):
    def read(self, totals: Sequence[Tally]) -> Reading:
        """The reading of the plan's target, from each term's moments so far."""
