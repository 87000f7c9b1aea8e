"""One run, from its arguments to its estimate."""

import contextlib
import secrets
import time
import warnings
from typing import Any

from attrs import evolve

from mcdsl._engine.blas import single_threaded_blas
from mcdsl._engine.driver import deadline, drive
from mcdsl._engine.goal import Goal
from mcdsl._engine.ledger import Ledger
from mcdsl._engine.runners import Threads
from mcdsl._errors import Note, ReliabilityWarning
from mcdsl._estimate.estimate import Estimate
from mcdsl._kernel.streams import Stream
from mcdsl._limits import check_limit
from mcdsl._pipeline.phases import Phase
from mcdsl._pipeline.planning import make_plan
from mcdsl._plan.context import Context
from mcdsl._plan.estimator import estimator_of
from mcdsl._plan.readout import with_pilots
from mcdsl._values import real_number, whole_number

MAIN_STREAM, PILOT_STREAM = 0, 1


def checked_goal(
    n: Any, abs_tol: Any = None, rel_tol: Any = None, level: Any = 0.95, max_seconds: Any = None
) -> Goal:
    if n is not None:
        n = whole_number(n, "n")
        check_limit("evaluations", n, "n", "Lower it.")
    return Goal(
        n,
        None if abs_tol is None else real_number(abs_tol, "abs_tol"),
        None if rel_tol is None else real_number(rel_tol, "rel_tol"),
        real_number(level, "level", 0, 1),
        None if max_seconds is None else real_number(max_seconds, "max_seconds"),
    )


def checked_seed(seed: Any) -> int:
    # 53 bits survive JSON readers that hold every number as a float.
    return secrets.randbits(53) if seed is None else whole_number(seed, "seed", least=0)


def run(
    pipeline: Any,
    goal: Goal,
    *,
    seed: Any,
    workers: Any,
    executor: Any,
    resume: Any,
    checkpoint: Any,
    progress: Any,
) -> Estimate:
    began = time.perf_counter()
    seed = checked_seed(seed)
    threads = Threads(None if workers is None else whole_number(workers, "workers"))
    with single_threaded_blas(), contextlib.closing(threads):
        context = Context(goal=goal, stream=Stream(seed, (PILOT_STREAM,)), runner=threads)
        plan = make_plan(pipeline.stages, context)
        estimator = estimator_of(plan)
        budget = goal.n if goal.is_open_ended else context.budget
        remaining = evolve(goal, n=None if budget is None else budget - context.spent)
        ledger = Ledger()
        stream = Stream(seed, (MAIN_STREAM,))
        drive(estimator, remaining, ledger, stream, threads, deadline(goal.max_seconds, began))
        reading = with_pilots(estimator.read(ledger.totals()), context.spent)
    notes = [*reading.notes, *plan.notes]
    if goal.has_tolerance and (shortfall := goal.shortfall(reading.summary)) > 1:
        message = (
            f"The run ended with an interval {shortfall:.3g} times as wide as the tolerance. "
            "Raise n or max_seconds, add a technique, or carry on with resume=."
        )
        notes.append(Note("tolerance-not-met", message))
    techniques = [repr(stage) for stage in plan.stages if stage.phase > Phase.TARGET]
    estimate = Estimate(
        summary=reading.summary,
        layout=reading.layout,
        seed=seed,
        seconds=time.perf_counter() - began,
        level=goal.level,
        plan=" >> ".join(techniques) or "plain",
        controls=reading.controls,
        pipeline=type(pipeline)(plan.stages),
        notes=tuple(notes),
        steps=plan.steps,
        tables=reading.tables,
    )
    for note in estimate.warnings:
        if note.doubt:
            warnings.warn(str(note), ReliabilityWarning, stacklevel=3)
    return estimate
