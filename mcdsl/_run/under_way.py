"""A run under way: it drives the engine, and can give its estimate at any moment."""

from __future__ import annotations

import contextlib
import math
import time
from typing import TYPE_CHECKING

import numpy as np
from attrs import Factory, define, evolve, field

from mcdsl._errors import McdslError, Note
from mcdsl._estimate.display.text import describe
from mcdsl._estimate.estimate import Estimate
from mcdsl._estimate.history import History, Part
from mcdsl._estimate.pooling import pool, pooled_history, pooled_notes
from mcdsl._estimate.reading import Reading, with_pilots
from mcdsl._estimate.summary import Summary
from mcdsl._plan.goal import Goal
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._run.backends import Backends
from mcdsl._run.driver import drive
from mcdsl._run.executors.threads import Runner
from mcdsl._run.progress import Bar, Status
from mcdsl._run.resuming import MAIN_STREAM, stream_of
from mcdsl._run.start import Start
from mcdsl._run.stopping.endings import Ending, ending_notes, share_done
from mcdsl._run.stopping.pacing import Pace
from mcdsl._run.stopping.policy import Stopping
from mcdsl._run.stopping.tolerance import Standing
from mcdsl._store.checkpoint import Checkpoint

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Pipeline


def _stopping(run: RunUnderWay) -> Stopping:
    start = run.start
    return Stopping(start.estimator, [part.summary for part in start.finished], start.looks)


@define(kw_only=True)
class RunUnderWay:
    """One call of `run`, once it is planned.

    Attributes:
        pipeline: as the user wrote it.
        earlier: the estimate that the run carries on from.
        began: the clock's reading when `run` was called.
    """

    pipeline: Pipeline
    start: Start
    goal: Goal
    earlier: Estimate | None
    began: float
    checkpoint: Checkpoint | None
    bar: Bar
    backends: Backends = field(factory=Backends)
    _stopping: Stopping = field(init=False, default=Factory(_stopping, takes_self=True))

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def finish(self, runner: Runner, nested: bool) -> Estimate:
        """Run to the end, which may be the deadline or Ctrl-C."""
        try:
            ending = self._drive(runner)
        except BaseException as error:
            if self.checkpoint and self.start.is_readable:
                with contextlib.suppress(McdslError):
                    self.checkpoint.write(self.estimate("unfinished"))
            has_result = self.start.is_readable or self.earlier is not None
            if has_result and not nested and isinstance(error, KeyboardInterrupt):
                with contextlib.suppress(McdslError):
                    return self.estimate("interrupted")
            raise
        estimate = self.estimate(ending)
        self.bar.update(self.seconds, lambda: (1.0, _headline(estimate)), is_last=True)
        if self.checkpoint:
            self.checkpoint.write(estimate)
        return estimate

    def _drive(self, runner: Runner) -> Ending:
        start, stopping, goal = self.start, self._stopping, self.start.budgeted(self.goal)
        if not start.ledger.accounts and stopping.is_met_by_earlier(goal):
            return "reached"
        # Marks are taken early, since a function that fails later could not be probed then.
        start.kernel_prints(1)
        if goal.max_seconds is not None:
            stopping.pace = Pace(self.began + goal.max_seconds, start.unit_seconds)
        stream = stream_of(start.seed, start.lap, MAIN_STREAM)
        ended = drive(
            stopping,
            start.remaining(goal),
            start.ledger,
            stream,
            runner,
            self._carry_on,
            self.backends,
        )
        return "reached" if ended and not stopping.ran_out_of_time else "time-limit"

    def _carry_on(self) -> bool:
        self.start.kernel_prints()
        if not self.start.is_readable:
            return True
        # Early on a group may be empty or Delta undefined, which more draws can mend.
        with contextlib.suppress(McdslError):
            self.bar.update(self.seconds, self._status)
            if self.checkpoint:
                self.checkpoint.update(self.seconds, lambda: self.estimate("unfinished"))
        has_time = self.seconds < (self.goal.max_seconds or math.inf)
        return has_time or self._stopping.needs_overtime(self.start.ledger.totals())

    def _status(self) -> Status:
        estimate, goal = self.estimate("unfinished"), self.goal
        planned = (
            goal if goal.n or goal.is_open_ended else evolve(goal, n=self.start.context.budget)
        )
        standing = Standing(estimate._summary, planned)
        before = self.earlier.n if self.earlier else 0
        return share_done(standing, before, self.seconds), _headline(estimate)

    def estimate(self, ending: Ending) -> Estimate:
        start, plan = self.start, self.start.plan
        if self.earlier is not None and not start.is_readable:
            return self._without_new_draws(self.earlier, ending)
        reading = with_pilots(self._stopping.read(start.ledger.totals(), self.goal), start.spent)
        history = self._history(reading, ending)
        summary = pool([part.summary for part in history.parts])
        # A run that began again natively may be cut short before it has caught up.
        if (
            self.earlier is not None
            and ending != "reached"
            and summary.evaluations < self.earlier.n
        ):
            return self._without_new_draws(self.earlier, ending)
        return Estimate(
            summary=summary,
            layout=reading.layout,
            history=history,
            seed=start.seed,
            seconds=self.seconds + (self.earlier.seconds if self.earlier else 0.0),
            level=self.goal.level,
            plan=_techniques(plan),
            controls=reading.controls,
            pipeline=type(self.pipeline)(plan.stages),
            notes=self._notes(history, summary, ending),
            steps=_steps(plan, summary.evaluations - reading.summary.evaluations),
            tables=reading.tables,
        )

    def _without_new_draws(self, earlier: Estimate, ending: Ending) -> Estimate:
        history = evolve(earlier._history, notes=self.start.past.notes)
        return evolve(
            earlier,
            history=history,
            notes=self._notes(history, earlier._summary, ending),
            level=self.goal.level,
            pipeline=type(self.pipeline)(self.start.plan.stages),
        )

    def _history(self, reading: Reading, ending: Ending) -> History:
        start, past = self.start, self.start.past
        notes = (*reading.notes, *start.plan.notes)
        part = Part(start.seed, start.lap, reading.summary, notes, self.backends.name)
        new = evolve(past, parts=(part,), correlation=reading.correlation)
        state = start.state(self.goal, ending == "reached", self._stopping.looks)
        return evolve(pooled_history([past, new]) if past.parts else new, state=state)

    def _notes(self, history: History, summary: Summary, ending: Ending) -> tuple[Note, ...]:
        standing = Standing(summary, self.goal)
        return (*pooled_notes(history), *ending_notes(ending, standing, history.observed))


def _techniques(plan: Plan) -> str:
    return (
        " >> ".join(repr(stage) for stage in plan.stages if stage.phase > Phase.TARGET) or "plain"
    )


def _steps(plan: Plan, earlier: int) -> tuple[str, ...]:
    pooling = f"Pool with {earlier:,} earlier evaluations, weighted by n."
    return (*plan.steps, pooling) if earlier else plan.steps


def _headline(estimate: Estimate) -> str:
    """The first output, on one line."""
    label = "".join(each for each in estimate._layout.labels()[0][:20] if each.isprintable())
    result = describe(estimate._summary.pick(np.arange(1)), estimate.level)[0]
    return f"{label} {result} (n = {estimate.n:.3g})".strip()
