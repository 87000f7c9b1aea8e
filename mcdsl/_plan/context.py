"""What a stage may use while it rewrites a plan: the budget, pilot runs, and a memory."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from attrs import define, field

from mcdsl._engine.driver import work
from mcdsl._engine.goal import Goal
from mcdsl._engine.ledger import Account, Ledger
from mcdsl._engine.runners import Runner
from mcdsl._kernel.streams import Stream
from mcdsl._laws.base import Placement
from mcdsl._moments import Moments
from mcdsl._plan.estimator import Term
from mcdsl._plan.plan import Plan
from mcdsl._types import Json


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
    runner: Runner
    stages: Sequence[Any] = ()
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

    def pilot(self, plan: Plan, evaluations: int, name: str) -> tuple[Term, Moments]:
        """Run `plan` on draws of its own, for about `evaluations` or the least that it needs."""
        term = Term(plan)
        each = term.evaluations_per_unit
        units = term.units_within(max(evaluations, plan.points.least * each))
        ledger = Ledger([Account()])
        work(term.kernel(), self.pilot_stream(name), ledger.accounts[0], units, self.runner)
        self.spent += units * each
        return term, ledger.totals()[0]
