"""What a run does beside its usual course when its pipeline has a model."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from attrs import define, evolve

from mcdsl._errors import McdslError, Note, PipelineError, SavedRunError
from mcdsl._estimate.estimate import Estimate
from mcdsl._estimate.history import History
from mcdsl._graph.tracing.error_modes import Modes
from mcdsl._plan.goal import Goal
from mcdsl._plan.phases import Phase
from mcdsl._run.calls.callers import caller_for
from mcdsl._run.calls.gate import Gate, Mode, PlanAgainError, current_gate
from mcdsl._run.calls.results import Callee, Order, Result
from mcdsl._run.calls.runner import GatedRunner
from mcdsl._run.driver import drive
from mcdsl._run.resuming import MAIN_STREAM, start, stream_of
from mcdsl._run.stopping.policy import Stopping
from mcdsl._store.checkpoint import Checkpoint
from mcdsl._store.fingerprints.marks import CODE, Fingerprint, differences, digest
from mcdsl._store.fingerprints.of_code import code_marks
from mcdsl._store.journal import Journal

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Stage

_T = TypeVar("_T")
_MOST_JOURNALLED_INPUTS = 1000
_CALLS_TO_SEE_THE_FORM = 10

ON_FAILURE = "function of a Model, on failure"
"""Names the mark of what a model's failed calls count as."""


class CostlyStage:
    """What a run needs to know of the stage that holds a model."""

    f: Any
    on_failure: Any

    @property
    def _marks(self) -> dict[str, str]:
        """What tells it from another model, without a call."""
        raise NotImplementedError


def model_of(stages: Sequence[Stage]) -> CostlyStage | None:
    models = [stage for stage in stages if isinstance(stage, CostlyStage)]
    if len(models) > 1:
        raise PipelineError(
            f"n caps the calls of one Model, and this pipeline has {models[0]!r} and "
            f"{models[1]!r}. Call both functions from one Model."
        )
    return models[0] if models else None


@define(kw_only=True)
class ModelCalls:
    """The gate of one run, and its journal if it has a checkpoint."""

    stages: Sequence[Stage]
    model: CostlyStage
    gate: Gate
    file: Checkpoint | None
    journal: Journal | None
    _edits: tuple[Note, ...] = ()

    @property
    def notes(self) -> list[Note]:
        return self.journal.notes if self.journal else []

    def seed(self, given: int | None) -> int | None:
        """That of the journal, if it has calls."""
        if not (self.file and self.journal and self.journal.header):
            return given
        found = int(self.journal.header["seed"], 16)
        if given not in (None, found) and not self.file.found:
            raise self.file.refusal(f"the file holds a run with seed {found}, not {given}")
        return found if given is None and not self.file.found else given

    def replays(self, earlier: Estimate) -> bool:
        """Whether to run again from the journal, since `earlier` treated failures otherwise."""
        header, state = self.journal and self.journal.header, earlier._history.state
        if not header or state is None or state.reached or not header["is_whole"]:
            return False
        is_found = self.file is not None and earlier is self.file.found
        theirs = earlier._history.target.marks
        return is_found and theirs.get(ON_FAILURE) != self.model._marks.get(ON_FAILURE)

    def run(self, attempt: Callable[[], _T], goal: Goal, seed: int, earlier: Estimate | None) -> _T:
        self.gate.allowance = (goal.n or math.inf) - (earlier.n if earlier else 0)
        self._take_up_journal(seed, earlier)
        return self.planned(attempt, functools.partial(self.bare_run, goal, seed))

    def _take_up_journal(self, seed: int, earlier: Estimate | None) -> None:
        if self.file is None or (journal := self.journal) is None:
            return
        marks = {name: each for name, each in self.model._marks.items() if name != ON_FAILURE}
        marks |= {name: _as_text(each) for name, each in code_marks([self.model.f]).items()}
        if journal.header is not None:
            theirs, ours = Fingerprint(journal.header["marks"]), Fingerprint(marks)
            if any(not name.startswith(CODE) for name in differences(theirs.marks, marks)):
                raise self.file.refusal("the file holds the calls of another Model")
            self._edits = tuple(theirs.doubts(ours))
        for line in journal.lines:
            if self.gate.tolerates or "failure" not in line:
                self.gate.known[line["key"]] = Result.from_json(line)
        header = {"seed": hex(seed), "is_whole": earlier is None, "marks": marks}

        def record(order: Order, result: Result) -> None:
            journal.add({"inputs": _listed(order), **result.to_json(), "key": order.key}, header)

        self.gate.record = record

    def with_edits(self, past: History) -> History:
        said = {note.code for note in past.notes}
        return evolve(past, notes=(*past.notes, *(n for n in self._edits if n.code not in said)))

    def planned(self, attempt: Callable[[], _T], opening: Callable[[list[Stage]], object]) -> _T:
        """The result of `attempt`, which plans afresh each time.

        `opening` sets out to make the same first call with only some of the stages.
        """
        while True:
            try:
                return attempt()
            except PlanAgainError:
                continue
            except McdslError as error:
                is_guessing = not self.gate.has_asked and self.gate.example is None
                if isinstance(error, PipelineError) or not is_guessing:
                    raise
                fault = error
            # The fault may lie with the number that was made up in place of the model's output.
            if not self._finds_example(opening):
                raise fault

    def _finds_example(self, opening: Callable[[list[Stage]], object]) -> bool:
        end = next(i for i, stage in enumerate(self.stages) if isinstance(stage, CostlyStage)) + 1
        placing = [each for each in self.stages[end:] if each.phase in (Phase.MIRROR, Phase.POINTS)]
        self.gate.needs_example = True
        try:
            opening([*self.stages[:end], *placing])
        except PlanAgainError:
            return True
        except McdslError:
            if self.gate.has_asked:
                raise
        return False

    def bare_run(self, goal: Goal, seed: int, stages: Sequence[Stage]) -> None:
        """An `opening`: a run that keeps nothing but its calls."""
        runner = GatedRunner(self.gate)
        begun = start(stages, goal, seed, runner, None, SavedRunError)
        left, stream = begun.remaining(begun.budgeted(goal)), stream_of(seed, 0, MAIN_STREAM)
        drive(Stopping(begun.estimator), left, begun.ledger, stream, runner, lambda: True)


@contextlib.contextmanager
def model_calls(
    stages: Sequence[Stage],
    executor: Any = None,
    workers: int | None = None,
    file: Checkpoint | None = None,
    error_modes: Modes | None = None,
) -> Iterator[ModelCalls | None]:
    """Within it, the pipeline's model can be called. Yields None if there is none."""
    with contextlib.ExitStack() as stack:
        calls = None
        if (model := model_of(stages)) is not None:
            caller = caller_for(Callee(model.f, repr(model), error_modes), executor, workers)
            stack.callback(caller.close)
            journal = stack.enter_context(contextlib.closing(Journal(file.path))) if file else None
            policy = model.on_failure if isinstance(model.on_failure, str) else "a value"
            gate = Gate(
                label=repr(model),
                caller=caller,
                tolerates=policy != "raise",
                needs_example=policy == "skip",
            )
            calls = ModelCalls(stages=stages, model=model, gate=gate, file=file, journal=journal)
        stack.callback(current_gate.reset, current_gate.set(calls.gate if calls else None))
        yield calls


def inspected(stages: Sequence[Stage], plan: Callable[[], _T], seed: int) -> _T:
    """The result of `plan`. A model is called only if later stages cannot take one number."""
    with model_calls(stages) as calls:
        if calls is None:
            return plan()
        calls.gate.allowance, calls.gate.is_inspected = _CALLS_TO_SEE_THE_FORM, True
        return calls.planned(plan, functools.partial(calls.bare_run, Goal(), seed))


def called_for(stages: Sequence[Stage], n: int, compute: Callable[[Sequence[Stage]], _T]) -> _T:
    """What `compute` makes of the stages, with leave to call a model `n` times."""
    with model_calls(stages) as calls:
        if calls is None:
            return compute(stages)
        if calls.gate.needs_example:
            raise PipelineError(
                f"{calls.model!r} would skip failed calls, and so give fewer than {n:,} outputs. "
                "Give on_failure a value by which you can tell them."
            )
        calls.gate.allowance = n
        with calls.gate.opened(Mode.CALL):
            return calls.planned(lambda: compute(stages), compute)


def _as_text(mark: Any) -> str:
    return mark if isinstance(mark, str) else digest([f"{each:.9g}" for each in mark.numbers])


def _listed(order: Order) -> dict[str, Any]:
    """The inputs, for the user to read. Only the key is read back."""
    arrays = zip(order.names, map(np.asarray, order.arguments), strict=True)
    return {
        name: each.tolist() if each.dtype.kind in "biufU" else str(each)
        for name, each in arrays
        if each.size <= _MOST_JOURNALLED_INPUTS
    }
