"""Where a run starts: from nothing, from an earlier run's moments, or beside its summary."""

from __future__ import annotations

import functools
import json
import math
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from attrs import define, evolve, field

from mcdsl._errors import SavedRunError
from mcdsl._estimate.estimate import Estimate
from mcdsl._estimate.history import Part, State
from mcdsl._expectation import Expectation
from mcdsl._kernel.kernel import Kernel
from mcdsl._kernel.streams import STREAM_VERSION, Stream
from mcdsl._plan.average import estimator_of
from mcdsl._plan.context import Context
from mcdsl._plan.estimator import Estimator
from mcdsl._plan.goal import Goal
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.planning import make_plan, require_source, target_plan
from mcdsl._run.driver import pilots_on
from mcdsl._run.executors.threads import Runner
from mcdsl._run.ledger import Ledger
from mcdsl._run.stopping.pacing import affordable_budget
from mcdsl._run.stopping.policy import Stopping
from mcdsl._store.fingerprints.marks import Fingerprint, Marks, are_identical
from mcdsl._store.fingerprints.of_kernel import (
    PROBE_UNITS,
    calls_as_it_is,
    kernel_marks,
    settings_of,
)
from mcdsl._store.fingerprints.of_target import Allowance, fingerprint, technique_marks

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Stage

MAIN_STREAM, PILOT_STREAM = 0, 1
_ROUNDS = "errors of the latest rounds"
_PROBING_SECONDS = 0.25
_PROBING_SECONDS_TO_COMPARE = 2.0
_PROBING_SHARE = 0.02


def stream_of(seed: int, lap: int, purpose: int) -> Stream:
    return Stream(seed, (2 * lap + purpose,))


@define(kw_only=True)
class Start:
    """A planned run, before its next block.

    Attributes:
        finished: earlier parts, to be pooled with the one that `ledger` records.
        spent: the evaluations that this part's pilots took.
        unit_seconds: a first guess at the time for one unit; 0 for compiled code.
    """

    seed: int
    lap: int
    stages: Sequence[Stage]
    context: Context
    plan: Plan
    estimator: Estimator
    target: Fingerprint
    spent: int
    finished: tuple[Part, ...] = ()
    ledger: Ledger = field(factory=Ledger)
    unit_seconds: float = 0.0
    _kernels: list[Fingerprint] = field(factory=list)

    @property
    def stopping(self) -> Stopping:
        earlier = [part.summary for part in self.finished]
        return Stopping(self.estimator, earlier, self.context.remember(_ROUNDS, list))

    def kernel_prints(self, terms: int) -> tuple[Fingerprint, ...]:
        """What the moments of the first `terms` terms mean."""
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


def _term_marks(kernel: Kernel, means: Sequence[Expectation]) -> Marks:
    # A control with another mean is another control, even where no probe shows it.
    _, values = settings_of([mean.value for mean in means])
    return {**kernel_marks(kernel), "means": values, "block": str(kernel.block)}


def start(
    stages: Sequence[Stage],
    goal: Goal,
    seed: int,
    runner: Runner,
    earlier: Estimate | None,
    refusal: Callable[[str], SavedRunError],
) -> Start:
    if earlier is None:
        context = Context(
            goal=goal, stream=stream_of(seed, 0, PILOT_STREAM), run_pilot=pilots_on(runner)
        )
        return _planned(stages, context, seed, 0, comparing=False)
    history, state = earlier._history, earlier._history.state
    techniques = technique_marks(stages)
    if state and not any(are_identical(techniques, each.marks) for each in state.techniques):
        raise refusal(f"the earlier run used other techniques or settings ({earlier.plan})")
    if state and state.stream_version != STREAM_VERSION:
        state = None
    last = history.parts[-1]
    fresh_lap = 1 + max((lap for each, lap in history.laps if each == seed), default=-1)
    begun = None if state is None else _replanned(stages, goal, last, state, runner)
    if begun is None:
        state = None
        left = goal.n if goal.n is None or history.observed else goal.n - earlier.n or goal.n
        stream = stream_of(seed, fresh_lap, PILOT_STREAM)
        context = Context(goal=evolve(goal, n=left), stream=stream, run_pilot=pilots_on(runner))
        begun = _planned(stages, context, seed, fresh_lap, comparing=True)
    if cause := history.target.objection(begun.target):
        raise refusal(f"the earlier run and this one estimate different things: {cause}")
    own_streams = seed == last.seed or history.observed
    if state and own_streams and (ledger := _restored(begun, state)):
        if evolve(goal, max_seconds=None) != Goal(**{**state.goal, "max_seconds": None}):  # type: ignore[arg-type]
            ledger.close_round()
        return evolve(begun, finished=history.parts[:-1], ledger=ledger)
    begun.context.tuned.pop(_ROUNDS, None)
    # Rows of Data have no fresh streams, so they are read again from the first.
    finished = () if history.observed else history.parts
    spent = begun.spent - (state.spent if state else 0)
    return evolve(begun, seed=seed, lap=fresh_lap, finished=finished, spent=spent)


def _planned(
    stages: Sequence[Stage], context: Context, seed: int, lap: int, comparing: bool
) -> Start:
    what = [stage for stage in stages if stage.phase <= Phase.MAP]
    if (seconds := context.goal.max_seconds) and len(what) < len(stages) and not context.budget:
        # Pilots cannot be cut short, so they are sized for the time that there is.
        require_source(stages)
        affordable = affordable_budget(target_plan(what, context), seconds)
        context.budget = min(context.budget, affordable or context.budget)
    plan = make_plan(stages, context)
    estimator = estimator_of(plan)
    target = context.target or target_plan(what, context)
    return Start(
        seed=seed,
        lap=lap,
        stages=stages,
        context=context,
        plan=plan,
        estimator=estimator,
        target=fingerprint(target, plan, _allowance(context, comparing)),
        spent=context.spent,
    )


def _allowance(context: Context, comparing: bool) -> Allowance:
    """Probing may take a moment, or a small share of the run. It never changes the numbers."""
    limit = context.goal.max_seconds
    most_seconds = _PROBING_SECONDS_TO_COMPARE if comparing else _PROBING_SECONDS
    if limit is not None:
        most_seconds = max(min(most_seconds, limit / 10), _PROBING_SHARE * limit)
    most_evaluations = _PROBING_SHARE * context.budget if limit is None else 0
    return lambda evaluations, seconds: seconds <= most_seconds or evaluations <= most_evaluations


def _replanned(
    stages: Sequence[Stage], goal: Goal, last: Part, state: State, runner: Runner
) -> Start | None:
    """The plan made again from what the pilots found, or None if that does not fit it."""
    try:
        context = Context(
            goal=goal,
            stream=stream_of(last.seed, last.lap, PILOT_STREAM),
            run_pilot=pilots_on(runner),
            budget=state.budget,
            spent=state.spent,
            tuned=json.loads(state.tuned),
        )
        return _planned(stages, context, last.seed, last.lap, comparing=True)
    except Exception:
        # A fault in the pipeline itself shows again when it is planned afresh.
        return None


def _restored(begun: Start, state: State) -> Ledger | None:
    """The earlier moments, if they are of the same columns as those to come."""
    if len(state.kernels) != len(state.accounts) or len(state.targets or ()) > len(state.accounts):
        return None
    try:
        ledger = Ledger.restored(state.accounts, state.targets, begun.estimator.kernel)
        ours = begun.kernel_prints(len(state.kernels))
        if not all(
            are_identical(a.marks, b.marks) for a, b in zip(ours, state.kernels, strict=True)
        ):
            return None
        summary = begun.estimator.read(ledger.totals()).summary
    except (TypeError, ValueError, IndexError):
        return None
    return None if any(map(math.isnan, summary.value)) else ledger
