"""A runner whose results pass the auditor on their way to the ledger."""

import contextlib
import math
import time

from attrs import define, field

from mcdsl._errors import FunctionError
from mcdsl._kernel.kernel import Kernel
from mcdsl._kernel.random_draws import SharedSamplerError
from mcdsl._kernel.streams import Stream
from mcdsl._run.audit.auditor import Auditor
from mcdsl._run.audit.route import WrongRouteError
from mcdsl._run.calls.runner import GatedRunner
from mcdsl._run.executors.threads import Outcome, Runner, Task
from mcdsl._run.ledger import Span

_SECONDS_BETWEEN_LOOKS = 0.05
_SECONDS_THAT_AN_ERROR_MAY_WAIT = 2.0


@define(eq=False)
class AuditedRunner:
    """It audits a kernel's first task at once, so that no checkpoint holds a plain fault.

    Attributes:
        audits: whether it does so yet. Pilots only steer a run, and are spared.
    """

    runner: Runner
    auditor: Auditor
    audits: bool = False
    pending: list["_Task"] = field(factory=list)
    _audited: list[Kernel] = field(factory=list)

    @property
    def in_flight(self) -> int:
        return self.runner.in_flight

    @property
    def task_seconds(self) -> float:
        return self.runner.task_seconds

    def submit(self, kernel: Kernel, stream: Stream, span: Span, alone: bool) -> Task:
        self.auditor.was_shared |= bool(self.pending) and not isinstance(self.runner, GatedRunner)
        task = _Task(
            self, kernel, stream, span, alone, self.runner.submit(kernel, stream, span, alone)
        )
        self.pending.append(task)
        return task

    def close(self) -> None:
        self.runner.close()

    def outcome(self, task: "_Task", seconds: float) -> Outcome | None:
        try:
            if (outcome := self._awaited(task, seconds)) is not None:
                self.pending.remove(task)
                self._look_at(task, outcome)
        except WrongRouteError:
            # A call that is still under way could spoil the new start.
            self._drained(math.inf)
            raise
        return outcome

    def _awaited(self, task: "_Task", seconds: float) -> Outcome | None:
        route, label = self.auditor.route, task.kernel.labels[0]
        try:
            return task.inner.wait(seconds)
        except SharedSamplerError as error:
            raise WrongRouteError(route.on_one_thread(str(error))) from None
        except FunctionError as error:
            may_be_a_race = task.kernel.is_opaque and self.auditor.was_shared
            if type(error) is not FunctionError or not may_be_a_race:
                raise
            if not self._drained(_SECONDS_THAT_AN_ERROR_MAY_WAIT):
                raise
        # If the fault is the function's own, this raises it again.
        again = self.runner.submit(task.kernel, task.stream, task.span, alone=True)
        while again.wait(_SECONDS_BETWEEN_LOOKS) is None:
            pass
        raise WrongRouteError(route.on_one_thread(label))

    def _look_at(self, task: "_Task", outcome: Outcome) -> None:
        kernel, tally = task.kernel, outcome[0]
        self.auditor.check_repeats(kernel, tally)
        # The user's functions are never called beside a worker that calls them too.
        is_free = not (task.alone or kernel.is_opaque)
        if self.audits and is_free and kernel not in self._audited:
            self._audited.append(kernel)
            self.auditor.check(kernel, tally)

    def _drained(self, seconds: float) -> bool:
        """Whether every task has ended, well or badly, within so long."""
        deadline = time.perf_counter() + seconds
        for task in self.pending:
            with contextlib.suppress(FunctionError, SharedSamplerError):
                while task.inner.wait(_SECONDS_BETWEEN_LOOKS) is None:
                    if time.perf_counter() > deadline:
                        return False
        return True


@define(eq=False)
class _Task:
    runner: AuditedRunner
    kernel: Kernel
    stream: Stream
    span: Span
    alone: bool
    inner: Task

    def wait(self, seconds: float) -> Outcome | None:
        return self.runner.outcome(self, seconds)

    def cancel(self) -> None:
        self.inner.cancel()
        if self in self.runner.pending:
            self.runner.pending.remove(self)
