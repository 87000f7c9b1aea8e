"""Where a run starts: from nothing, from an earlier run's moments, or beside its summary."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from attrs import evolve

from mcdsl._errors import SavedRunError
from mcdsl._estimate.estimate import Estimate
from mcdsl._estimate.history import History, Part, State
from mcdsl._graph.costly import made_up_values
from mcdsl._kernel.streams import STREAM_VERSION, Stream
from mcdsl._plan.average import Average, estimator_of
from mcdsl._plan.context import Context
from mcdsl._plan.goal import Goal
from mcdsl._plan.phases import Phase
from mcdsl._plan.planning import make_plan, require_source, target_plan
from mcdsl._run.driver import pilots_on
from mcdsl._run.executors.threads import Runner
from mcdsl._run.ledger import Ledger
from mcdsl._run.start import Start
from mcdsl._run.stopping.pacing import affordable_budget
from mcdsl._store.fingerprints.marks import Fingerprint, are_identical
from mcdsl._store.fingerprints.of_target import Allowance, fingerprint, technique_marks

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Stage

MAIN_STREAM, PILOT_STREAM = 0, 1
_PROBING_SECONDS = 0.25
_PROBING_SECONDS_TO_COMPARE = 2.0
_PROBING_SHARE = 0.02


def stream_of(seed: int, lap: int, purpose: int) -> Stream:
    return Stream(seed, (2 * lap + purpose,))


def start(
    stages: Sequence[Stage],
    goal: Goal,
    seed: int,
    runner: Runner,
    earlier: Estimate | None,
    refusal: Callable[[str], SavedRunError],
) -> Start:
    if earlier is None:
        return _afresh(stages, goal, seed, 0, runner, comparing=False)
    history, state = earlier._history, earlier._history.state
    techniques = technique_marks(stages)
    if state and not any(are_identical(techniques, each.marks) for each in state.techniques):
        raise refusal(f"the earlier run used other techniques or settings ({earlier.plan})")
    last = history.parts[-1]
    fresh_lap = 1 + max((lap for each, lap in history.laps if each == seed), default=-1)
    is_usable = state is not None and state.stream_version == STREAM_VERSION
    begun = _replanned(stages, goal, last, state, runner) if state and is_usable else None
    if begun is None:
        state = None
        left = goal.n if goal.n is None or history.observed else goal.n - earlier.n or goal.n
        begun = _afresh(stages, evolve(goal, n=left), seed, fresh_lap, runner, comparing=True)
    if cause := history.target.objection(begun.past.target):
        raise refusal(f"the earlier run and this one estimate different things: {cause}")
    past = _with_target_of(history, begun.past)
    if state and (seed == last.seed or history.observed) and (ledger := _restored(begun, state)):
        if evolve(goal, max_seconds=None) != Goal(**{**state.goal, "max_seconds": None}):  # type: ignore[arg-type]
            ledger.close_round()
        past = evolve(past, parts=past.parts[:-1], correlation=state.earlier_correlation)
        drawn_by = last.backend.split(" | ")
        return evolve(begun, past=past, ledger=ledger, looks=state.looks, drawn_by=drawn_by)
    if state:
        begun.context.forget_spending(state.spent)
        begun.context.forget_records()
    # Rows of Data have no fresh streams, so they are read again from the first.
    return evolve(begun, seed=seed, lap=fresh_lap, past=begun.past if history.observed else past)


def _with_target_of(history: History, new: History) -> History:
    doubts = history.target.doubts(new.target)
    return evolve(
        history,
        target=history.target.updated(new.target),
        notes=tuple(dict.fromkeys((*history.notes, *doubts))),
        curved=history.curved or new.curved,
        state=None,
    )


def _afresh(
    stages: Sequence[Stage], goal: Goal, seed: int, lap: int, runner: Runner, comparing: bool
) -> Start:
    stream = stream_of(seed, lap, PILOT_STREAM)
    context = Context(goal=goal, stream=stream, run_pilot=pilots_on(runner))
    return _planned(stages, context, seed, lap, comparing)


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
    compiled = estimator.unit.sampling if isinstance(estimator, Average) else None
    with made_up_values():
        marked = fingerprint(target, plan, _allowance(context, comparing), compiled)
    if marks := {name: each for stage in what for name, each in stage._marks.items()}:
        marked = marked.updated(Fingerprint(marks))
    return Start(
        seed=seed,
        lap=lap,
        stages=stages,
        context=context,
        plan=plan,
        estimator=estimator,
        past=History(
            target=marked,
            parts=(),
            observed=not plan.inputs.laws,
            curved=plan.target is not None or any(c.fitting == "fit" for c in plan.controls),
        ),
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
    except (LookupError, TypeError, ValueError):
        # The findings are of another form. Any other fault shows again when planning afresh.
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
