"""Estimators: a plan compiled, with the rules for sharing out its work and for reading it."""

from collections.abc import Sequence
from typing import Protocol

from mcdsl._estimate.reading import Reading
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._kernel.kernel import Kernel
from mcdsl._plan.goal import Goal


class Schedule(Protocol):
    """A run as the driver sees it: rounds of work on independent terms, usually just one."""

    def kernel(self, term: int) -> Kernel: ...

    def targets(self, totals: Sequence[Tally], goal: Goal) -> tuple[int, ...] | None:
        """The units that each term should have after the next round, or None to stop."""

    def begin_again(self) -> None:
        """Forget the rounds so far, whose units have been dropped."""


class Estimator(Protocol):
    """A sum of independent terms. The stopping policy says how far to run it.

    The `rate` of its reading's summary states how fast its error falls.

    Attributes:
        error_is_rough: whether its error rests on a few independent numbers, however long the run.
    """

    error_is_rough: bool

    def kernel(self, term: int) -> Kernel: ...

    def targets(self, totals: Sequence[Tally], goal: Goal, growth: float) -> tuple[int, ...] | None:
        """Each term's units after about `growth` times the work so far, within `goal.n`.

        With a `growth` of 1 it does only what a reading needs. None says that it has no more to do.
        """

    def read(self, totals: Sequence[Tally]) -> Reading:
        """The reading of the plan's target, from each term's tally so far."""
