"""A planned run: what it will draw, and the work that it already has."""

from __future__ import annotations

import functools
import json
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from attrs import asdict, define, evolve, field

from mcdsl._estimate.history import History, Look, Part, State
from mcdsl._expectation import Expectation
from mcdsl._kernel.kernel import Kernel
from mcdsl._kernel.streams import STREAM_VERSION
from mcdsl._plan.context import Context
from mcdsl._plan.estimator import Estimator
from mcdsl._plan.goal import Goal
from mcdsl._plan.plan import Plan
from mcdsl._run.ledger import Ledger
from mcdsl._store.fingerprints.marks import Fingerprint, Marks
from mcdsl._store.fingerprints.of_kernel import (
    PROBE_UNITS,
    calls_as_it_is,
    kernel_marks,
    settings_of,
)
from mcdsl._store.fingerprints.of_target import technique_marks

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Stage


@define(kw_only=True)
class Start:
    """A planned run, before its next block.

    Attributes:
        past: the target, and the earlier parts to be pooled with the one that `ledger` records.
        looks: the errors of this part's latest rounds.
        drawn_by: the back ends behind the units that `ledger` begins with. Another may carry on,
            since each has streams of its own.
        unit_seconds: a first guess at the time for one unit; 0 for compiled code.
    """

    seed: int
    lap: int
    stages: Sequence[Stage]
    context: Context
    plan: Plan
    estimator: Estimator
    past: History
    ledger: Ledger = field(factory=Ledger)
    looks: tuple[Look, ...] = ()
    drawn_by: Sequence[str] = ()
    unit_seconds: float = 0.0
    _kernels: list[Fingerprint] = field(factory=list)

    @property
    def finished(self) -> tuple[Part, ...]:
        return self.past.parts

    @property
    def spent(self) -> int:
        """The evaluations that this part's pilots took."""
        return self.context.spent

    @property
    def is_readable(self) -> bool:
        """Whether the blocks so far make an estimate."""
        accounts, kernel = self.ledger.accounts, self.estimator.kernel
        if not accounts or accounts[0].settled is not None:
            return bool(accounts)
        return all(each.units >= kernel(term).points.least for term, each in enumerate(accounts))

    def budgeted(self, goal: Goal) -> Goal:
        """`goal`, with the default budget where nothing else would end the run."""
        has_end = goal.n or goal.is_open_ended or self.plan.points.capacity
        return goal if has_end else evolve(goal, n=self.context.budget)

    def remaining(self, goal: Goal) -> Goal:
        """`goal`, with the budget that pilots and finished parts leave."""
        spent = self.spent + sum(part.summary.evaluations for part in self.finished)
        return evolve(goal, n=goal.n and goal.n - spent)

    def kernel_prints(self, terms: int | None = None) -> tuple[Fingerprint, ...]:
        """What the sums of the first `terms` terms mean; by default, of all that have begun."""
        terms = len(self.ledger.accounts) if terms is None else terms
        for term in range(len(self._kernels), terms):
            kernel = self.estimator.kernel(term)
            marks = functools.partial(_term_marks, kernel, [c.mean for c in self.plan.controls])
            if calls_as_it_is(kernel):
                began = time.perf_counter()
                self._kernels.append(Fingerprint(marks()))
                self.unit_seconds = (time.perf_counter() - began) / PROBE_UNITS
            else:
                self._kernels.append(Fingerprint(marks))
        return tuple(self._kernels[:terms])

    def state(self, goal: Goal, reached: bool, looks: tuple[Look, ...]) -> State:
        return State(
            stream_version=STREAM_VERSION,
            techniques=tuple(
                Fingerprint(functools.partial(technique_marks, stages))
                for stages in (self.stages, self.plan.stages)
            ),
            kernels=self.kernel_prints(),
            budget=self.context.budget,
            spent=self.spent,
            tuned=json.dumps(self.context.tuned),
            goal=asdict(goal),
            reached=reached,
            accounts=tuple(account.saved() for account in self.ledger.accounts),
            targets=self.ledger.targets,
            looks=looks,
            earlier_correlation=self.past.correlation,
        )


def _term_marks(kernel: Kernel, means: Sequence[Expectation]) -> Marks:
    # A control with another mean is another control, even where no probe shows it.
    _, values = settings_of([mean.value for mean in means])
    return {**kernel_marks(kernel), "means": values, "block": str(kernel.block)}
