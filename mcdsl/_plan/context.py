"""What a stage may use while it rewrites a plan: the budget, pilot runs, and a memory."""

from __future__ import annotations

import contextlib
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from attrs import define, field

from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._kernel.kernel import Kernel
from mcdsl._kernel.streams import Stream
from mcdsl._laws.base import Placement
from mcdsl._plan.average import Average
from mcdsl._plan.goal import Goal
from mcdsl._plan.memory import Findings, Spending, as_spending, key_of
from mcdsl._plan.plan import Plan
from mcdsl._types import Json

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Stage

PilotRunner = Callable[[Kernel, Stream, int], Tally]
"""Runs so many units of a kernel, wherever the run's own blocks go."""

_SHARE_OF_TIME_FOR_PILOTS = 0.5


@define(kw_only=True)
class Context:
    """The circumstances of one run.

    Attributes:
        stream: the stream of pilots, which no estimate draws from.
        stages: all the stages being planned, in the order in which they apply.
        placement: how the run will place its points.
        budget: the evaluations to plan for: `n`, or a stand-in when there is none.
        target: the plain plan of the source and its maps, once it is made.
        tuned: each stage's findings, as JSON. A resumed run starts with them, and repeats no pilot.
        began: the clock's reading when the run was called.
        reserve: seconds that one more pilot and the making of the run's kernel would take.
    """

    goal: Goal
    stream: Stream
    run_pilot: PilotRunner
    stages: Sequence[Stage] = ()
    placement: Placement = "random"
    budget: int = 0
    target: Plan | None = None
    tuned: dict[str, Json] = field(factory=dict)
    began: float = field(factory=time.perf_counter)
    reserve: float = 0.0
    _spending: Spending = field(factory=Spending, converter=as_spending, alias="spent")
    _planning: Stage | None = None
    _records: list[Json] = field(factory=list)

    @property
    def spent(self) -> int:
        """The evaluations that pilots have used."""
        return self._spending.evaluations

    @spent.setter
    def spent(self, evaluations: int) -> None:
        self._spending.evaluations = evaluations

    @property
    def left(self) -> int:
        return self.budget - self.spent

    def spend(self, evaluations: int) -> None:
        """Count evaluations of the integrand that were made outside `pilot`."""
        self.spent += evaluations

    def forget_spending(self, evaluations: int) -> None:
        """Leave out pilots that an earlier part of the estimate has paid for."""
        self.spent -= evaluations

    @property
    def is_late(self) -> bool:
        """Whether searches must end. Without `max_seconds` they never look at the clock."""
        limit = self.goal.max_seconds
        if limit is None:
            return False
        return time.perf_counter() + self.reserve - self.began > _SHARE_OF_TIME_FOR_PILOTS * limit

    @contextlib.contextmanager
    def planning(self, stage: Stage) -> Iterator[None]:
        """Within this, `remember` uses the memory of `stage`."""
        outer, self._planning = self._planning, stage
        try:
            yield
        finally:
            self._planning = outer

    def findings(self, stage: Stage, stages: Sequence[Stage]) -> Findings:
        """The memory of one of `stages`."""
        found: Findings = self.tuned.setdefault("stages", {}).setdefault(key_of(stage, stages), {})
        return found

    def remember(self, name: str, compute: Callable[[], Json]) -> Json:
        """The result of `compute`, found once for a run however often the run is resumed."""
        stage = self._planning
        found = self.tuned if stage is None else self.findings(stage, self.stages)
        if name not in found:
            found[name] = compute()
        return found[name]

    def record(self, name: str) -> Json:
        """A dict for a stage to fill as the run goes. It is saved, and covers one part."""
        self._records.append(found := self.remember(name, dict))
        return found

    def forget_records(self) -> None:
        """Leave out what an earlier part of the estimate has reported."""
        for record in self._records:
            record.clear()

    def pilot_stream(self, name: str) -> Stream:
        return self.stream.spawn(zlib.crc32(name.encode()))

    def generator(self, name: str) -> np.random.Generator:
        """A generator for a pilot that draws for itself; `spend` what it evaluates."""
        return self.pilot_stream(name).generator()

    def pilot(self, plan: Plan, evaluations: int, name: str) -> tuple[Average, Tally]:
        """Run `plan` on draws of its own, for about `evaluations` or the least that it needs."""
        term = Average(plan, is_pilot=True)
        each = term.evaluations_per_unit
        units = term.units_within(max(evaluations, plan.points.least * each))
        tally = self.run_pilot(term.kernel(), self.pilot_stream(name), units)
        self.spend(units * each)
        return term, tally
