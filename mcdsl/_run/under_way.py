"""A run under way: it drives the engine, and can give its estimate at any moment."""

from __future__ import annotations

import contextlib
import functools
import json
import math
import time
from typing import TYPE_CHECKING

import numpy as np
from attrs import asdict, define, evolve

from mcdsl._errors import McdslError, Note
from mcdsl._estimate.display.text import describe
from mcdsl._estimate.estimate import Estimate
from mcdsl._estimate.history import History, Part, State
from mcdsl._estimate.pooling import pool, pooled_notes
from mcdsl._estimate.reading import with_pilots
from mcdsl._estimate.summary import Summary
from mcdsl._kernel.streams import STREAM_VERSION
from mcdsl._plan.estimator import Schedule
from mcdsl._plan.goal import Goal
from mcdsl._plan.phases import Phase
from mcdsl._run.driver import drive
from mcdsl._run.executors.threads import Runner
from mcdsl._run.progress import Bar, Status
from mcdsl._run.resuming import MAIN_STREAM, Start, stream_of
from mcdsl._run.stopping.pacing import Paced
from mcdsl._store.checkpoint import Checkpoint
from mcdsl._store.fingerprints.marks import Fingerprint
from mcdsl._store.fingerprints.of_target import technique_marks

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Pipeline

_CARRY_ON = "To carry on, pass this estimate as resume=."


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

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    @property
    def is_readable(self) -> bool:
        """Whether the blocks so far make an estimate."""
        accounts = self.start.ledger.accounts
        if not accounts or accounts[0].settled is not None:
            return bool(accounts)
        kernel = self.start.estimator.kernel
        return all(each.units >= kernel(term).points.least for term, each in enumerate(accounts))

    def finish(self, runner: Runner, nested: bool) -> Estimate:
        """Run to the end, which may be the deadline or Ctrl-C."""
        try:
            ending = "reached" if self._drive(runner) else "time-limit"
        except BaseException as error:
            if self.checkpoint and self.is_readable:
                with contextlib.suppress(McdslError):
                    self.checkpoint.write(self.estimate("unfinished"))
            has_result = self.is_readable or self.earlier is not None
            if has_result and not nested and isinstance(error, KeyboardInterrupt):
                with contextlib.suppress(McdslError):
                    return self.estimate("interrupted")
            raise
        estimate = self.estimate(ending)
        self.bar.update(self.seconds, lambda: (1.0, _headline(estimate)), is_last=True)
        if self.checkpoint:
            self.checkpoint.write(estimate)
        return estimate

    def _drive(self, runner: Runner) -> bool:
        start, goal = self.start, self.goal
        schedule: Schedule = start.stopping
        is_default = not (goal.n or goal.is_open_ended or start.plan.points.capacity)
        budget = start.context.budget if is_default else goal.n
        left = budget and budget - start.spent - sum(p.summary.evaluations for p in start.finished)
        if self.earlier is not None and self._is_met_by(self.earlier._summary, budget):
            return True
        # Marks are taken early, since a function that fails later could not be probed then.
        start.kernel_prints(1)
        if goal.max_seconds is not None:
            schedule = Paced(schedule, self.began + goal.max_seconds, start.unit_seconds)
        stream = stream_of(start.seed, start.lap, MAIN_STREAM)
        reached = drive(
            schedule, evolve(goal, n=left), start.ledger, stream, runner, self._carry_on
        )
        return reached and not (isinstance(schedule, Paced) and schedule.ran_out)

    def _is_met_by(self, summary: Summary, budget: int | None) -> bool:
        """Whether finished parts leave a new one nothing to do."""
        if self.start.ledger.accounts or not self.start.finished:
            return False
        if budget is not None and summary.evaluations >= budget:
            return True
        return self.goal.has_tolerance and self.goal.growth(summary) is None

    def _carry_on(self) -> bool:
        self.start.kernel_prints(len(self.start.ledger.accounts))
        if not self.is_readable:
            return True
        # Early on a group may be empty or Delta undefined, which more draws can mend.
        with contextlib.suppress(McdslError):
            self.bar.update(self.seconds, self._status)
            if self.checkpoint:
                self.checkpoint.update(self.seconds, lambda: self.estimate("unfinished"))
        return self.seconds < (self.goal.max_seconds or math.inf)

    def _status(self) -> Status:
        estimate = self.estimate("unfinished")
        goal, summary = self.goal, estimate._summary
        done, before = summary.evaluations, self.earlier.n if self.earlier else 0
        ends = [] if goal.is_open_ended and not goal.n else [goal.n or self.start.context.budget]
        if goal.has_tolerance and (shortfall := goal.shortfall(summary)) < 1e100:
            ends.append(math.ceil(done * max(shortfall, 1.0) ** 2))
        shares = [(done - before) / max(end - before, 1) for end in ends]
        shares += [self.seconds / goal.max_seconds] if goal.max_seconds else []
        return min(max(shares), 1.0) if shares else None, _headline(estimate)

    def estimate(self, ending: str) -> Estimate:
        """`ending` is "reached", or the code of the note that says why the goal was not."""
        start, plan, earlier = self.start, self.start.plan, self.earlier
        seconds = self.seconds + (earlier.seconds if earlier else 0.0)
        curved = plan.target is not None or any(c.fitting == "fit" for c in plan.controls)
        curved |= earlier is not None and earlier._history.curved
        pipeline = type(self.pipeline)(plan.stages)
        if earlier is not None and not self.is_readable:
            parts = earlier._history.parts
            notes = (*pooled_notes(parts, curved), *self._ending_notes(ending, earlier._summary))
            return evolve(earlier, notes=notes, level=self.goal.level, pipeline=pipeline)
        reading = with_pilots(start.stopping.read(start.ledger.totals(), self.goal), start.spent)
        part = Part(start.seed, start.lap, reading.summary, (*reading.notes, *plan.notes))
        parts = (*start.finished, part)
        summary = pool([part.summary for part in parts])
        techniques = [repr(stage) for stage in plan.stages if stage.phase > Phase.TARGET]
        before = summary.evaluations - reading.summary.evaluations
        pooling = [f"Pool with {before:,} earlier evaluations, weighted by n."] if before else []
        return Estimate(
            summary=summary,
            layout=reading.layout,
            history=History(
                target=start.target,
                parts=parts,
                observed=not plan.inputs.laws,
                curved=curved,
                state=self._state(ending == "reached"),
            ),
            seed=start.seed,
            seconds=seconds,
            level=self.goal.level,
            plan=" >> ".join(techniques) or "plain",
            controls=reading.controls,
            pipeline=pipeline,
            notes=(*pooled_notes(parts, curved), *self._ending_notes(ending, summary)),
            steps=(*plan.steps, *pooling),
            tables=reading.tables,
        )

    def _state(self, reached: bool) -> State:
        start = self.start
        return State(
            stream_version=STREAM_VERSION,
            techniques=tuple(
                Fingerprint(functools.partial(technique_marks, stages))
                for stages in (start.stages, start.plan.stages)
            ),
            kernels=start.kernel_prints(len(start.ledger.accounts)),
            budget=start.context.budget,
            spent=start.spent,
            tuned=json.dumps(start.context.tuned),
            goal=asdict(self.goal),
            reached=reached,
            accounts=tuple(account.saved() for account in start.ledger.accounts),
            targets=start.ledger.targets,
        )

    def _ending_notes(self, ending: str, summary: Summary) -> list[Note]:
        goal, done = self.goal, f"{summary.evaluations:,} evaluations"
        if ending == "unfinished":
            message = f"This is the checkpoint of a run that had not ended. {_CARRY_ON}"
            return [Note(ending, message, doubt=False)]
        if ending == "interrupted":
            return [Note(ending, f"The run was interrupted after {done}. {_CARRY_ON}")]
        if goal.has_tolerance and (shortfall := goal.shortfall(summary)) > 1:
            advice = goal.obstacle(summary) or (
                "Raise n or max_seconds, add a technique, or carry on with resume=."
                if self.start.plan.inputs.laws
                else "Every row of Data counts once, so that takes more rows."
            )
            width = f"{shortfall:.3g} times as wide as" if shortfall < 1e100 else "far wider than"
            message = f"The run ended after {done}, with an interval {width} the tolerance."
            return [Note("tolerance-not-met", f"{message} {advice}")]
        if ending == "time-limit" and (
            goal.n or goal.has_tolerance or not self.start.plan.inputs.laws
        ):
            message = f"max_seconds={goal.max_seconds:g} ended the run after {done}. {_CARRY_ON}"
            return [Note(ending, message)]
        return []


def _headline(estimate: Estimate) -> str:
    """The first output, on one line."""
    label = "".join(each for each in estimate._layout.labels()[0][:20] if each.isprintable())
    result = describe(estimate._summary.pick(np.arange(1)), estimate.level)[0]
    return f"{label} {result} (n = {estimate.n:.3g})".strip()
