"""One run, from its arguments to its estimate."""

from __future__ import annotations

import contextlib
import contextvars
import secrets
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import evolve

from mcdsl._errors import ArgumentError, SavedRunError
from mcdsl._estimate.estimate import Estimate, history_of, raise_doubts
from mcdsl._graph.tracing.error_modes import strict_modes
from mcdsl._graph.written import Distrust
from mcdsl._kernel.native.compiler import NoCompilerError
from mcdsl._limits import check_limit
from mcdsl._plan.goal import Goal
from mcdsl._run.audit.attempts import audited
from mcdsl._run.backends import Backends, checked_backend
from mcdsl._run.blas import single_threaded_blas
from mcdsl._run.calls.model_calls import model_calls, model_of
from mcdsl._run.calls.runner import GatedRunner
from mcdsl._run.executors.threads import Runner, Threads
from mcdsl._run.progress import Bar
from mcdsl._run.resuming import start
from mcdsl._run.under_way import RunUnderWay
from mcdsl._store.checkpoint import checkpoint_at
from mcdsl._values import real_number, whole_number

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Pipeline


_is_running = contextvars.ContextVar("is_running", default=False)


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
    pipeline: Pipeline,
    goal: Goal,
    *,
    seed: Any,
    workers: Any,
    executor: Any,
    resume: Any,
    checkpoint: Any,
    progress: Any,
    backend: Any,
) -> Estimate:
    began, distrust = time.perf_counter(), Distrust(error_modes=strict_modes())
    seed = None if seed is None else checked_seed(seed)
    backend = checked_backend(backend)
    if resume is not None and history_of(resume, "resume").picked is not None:
        raise _resume_refusal("it holds only some outputs of a run, and the whole one is needed")
    if workers is not None:
        workers = whole_number(workers, "workers")
        check_limit("workers", workers, "workers", "Give about one for each core.")
    if (model := model_of(pipeline.stages)) is not None:
        if backend == "native":
            raise ArgumentError(f"backend='native' cannot speed up {model!r}. Leave it out.")
        # A rewrite would need an audit, and gains nothing beside the calls.
        distrust = evolve(distrust, rewrites=True)
    runner = _runner(executor, workers)
    with (
        _running() as nested,
        # The caller's own modes are for the caller's functions, and not for our arithmetic.
        np.errstate(all="warn", under="ignore"),
        single_threaded_blas(),
        contextlib.closing(runner),
        contextlib.closing(Bar(progress, nested)) as bar,
        checkpoint_at(checkpoint) as file,
        model_calls(pipeline.stages, executor, workers, file, distrust.error_modes) as calls,
    ):
        seed = calls.seed(seed) if calls else seed
        earlier = file.starting_point(resume, seed) if file else resume
        refusal = file.refusal if file and earlier is not resume else _resume_refusal
        if earlier is not None:
            seed = earlier.seed if seed is None else seed
            goal = _continued_goal(goal, earlier, must_say=resume is not None)
            earlier = None if calls and calls.replays(earlier) else earlier
        chosen = checked_seed(seed)

        def begin(runner: Runner) -> RunUnderWay:
            begun = start(pipeline.stages, goal, chosen, runner, earlier, refusal)
            begun.past = calls.with_edits(begun.past) if calls else begun.past
            return RunUnderWay(
                pipeline=pipeline,
                start=begun,
                backends=Backends(backend, set(begun.drawn_by), goal.max_seconds),
                goal=goal,
                earlier=earlier,
                began=began,
                checkpoint=file,
                bar=bar,
            )

        def attempt() -> Estimate:
            chosen_runner = GatedRunner(calls.gate) if calls else runner
            return audited(begin, chosen_runner, distrust, earlier, nested)

        try:
            estimate = calls.run(attempt, goal, chosen, earlier) if calls else attempt()
        except NoCompilerError:
            if backend != "auto":
                raise
            backend = "numpy"
            estimate = attempt()
    if mishaps := [note for each in (runner, file, calls) for note in getattr(each, "notes", ())]:
        estimate = evolve(estimate, notes=(*estimate._notes, *mishaps))
    raise_doubts(estimate, stacklevel=3)
    return estimate


def _runner(executor: Any, workers: int | None) -> Runner:
    if executor is None:
        return Threads(workers)
    from mcdsl._run.executors.remote import Remote

    return Remote(executor, workers)


@contextlib.contextmanager
def _running() -> Iterator[bool]:
    """Yields whether this run was called by another's function, and so must pass Ctrl-C on."""
    nested = _is_running.get()
    token = _is_running.set(True)
    try:
        yield nested
    finally:
        _is_running.reset(token)


def _resume_refusal(cause: str) -> SavedRunError:
    return SavedRunError(
        f"resume: {cause}. Resume with the pipeline that made the estimate, or leave out resume=. "
        "Runs that differ only in their techniques can be pooled with merge()."
    )


def _continued_goal(goal: Goal, earlier: Estimate, must_say: bool) -> Goal:
    """The goal of a run that carries on; with none given, that of the unfinished run."""
    history = earlier._history
    if goal.n is not None and goal.n < earlier.n:
        raise ArgumentError(
            f"n is the new total, and the run to carry on from already has {earlier.n:,} "
            f"evaluations. For {goal.n:,} more, give n={earlier.n + goal.n}."
        )
    if goal.n is not None or goal.is_open_ended:
        return goal
    if history.state is not None and not history.state.reached:
        unfinished: dict[str, Any] = dict(history.state.goal)
        return Goal(**unfinished)
    if must_say and not history.observed:
        raise ArgumentError(
            f"resume: say how far to go, with a total n above {earlier.n:,}, a tolerance or "
            "max_seconds."
        )
    return goal if history.observed else evolve(goal, n=earlier.n)
