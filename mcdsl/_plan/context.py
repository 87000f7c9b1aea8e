"""What a stage may use while it rewrites a plan: the budget, pilot runs, and a memory."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from attrs import define, field

from mcdsl._kernel.accumulators.moments import Moments
from mcdsl._kernel.kernel import Kernel
from mcdsl._kernel.streams import Stream
from mcdsl._laws.base import Placement
from mcdsl._plan.average import Average
from mcdsl._plan.goal import Goal
from mcdsl._plan.plan import Plan
from mcdsl._types import Json

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Stage

PilotRunner = Callable[[Kernel, Stream, int], Moments]
"""Runs so many units of a kernel, wherever the run's own blocks go."""


@define(kw_only=True)
class Context:
    """The circumstances of one run.

    Attributes:
        stream: the stream of pilots, which no estimate draws from.
        stages: all the stages being planned, in the order in which they apply.
        placement: how the run will place its points.
        budget: the evaluations to plan for: `n`, or a stand-in when there is none.
        spent: the evaluations that pilots have used.
        target: the plain plan of the source and its maps, once it is made.
        tuned: what the pilots found, as JSON. A resumed run starts with it, and so repeats none.
    """

    goal: Goal
    stream: Stream
    run_pilot: PilotRunner
    stages: Sequence[Stage] = ()
    placement: Placement = "random"
    budget: int = 0
    spent: int = 0
    target: Plan | None = None
    tuned: dict[str, Json] = field(factory=dict)

    def remember(self, name: str, compute: Callable[[], Json]) -> Json:
        """The result of `compute`, found once for a run however often the run is resumed."""
        if name not in self.tuned:
            self.tuned[name] = compute()
        return self.tuned[name]

    def pilot_stream(self, name: str) -> Stream:
        return self.stream.spawn(zlib.crc32(name.encode()))

    def generator(self, name: str) -> np.random.Generator:
        """A generator for a pilot that draws for itself; add what it evaluates to `spent`."""
        return self.pilot_stream(name).generator()

    def pilot(self, plan: Plan, evaluations: int, name: str) -> tuple[Average, Moments]:
        """Run `plan` on draws of its own, for about `evaluations` or the least that it needs."""
        term = Average(plan)
        each = term.evaluations_per_unit
        units = term.units_within(max(evaluations, plan.points.least * each))
        moments = self.run_pilot(term.kernel(), self.pilot_stream(name), units)
        self.spent += units * each
        return term, moments
