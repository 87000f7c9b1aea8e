"""A runner that spreads a model's calls, and not its blocks."""

import contextlib
import math
from collections import deque

from attrs import define

from mcdsl._errors import FunctionError
from mcdsl._kernel.kernel import Kernel, Worker
from mcdsl._kernel.streams import Stream
from mcdsl._run.calls.gate import Gate, Mode
from mcdsl._run.calls.results import Order
from mcdsl._run.executors.threads import Outcome, Task, run_span
from mcdsl._run.ledger import Span

SHORT_BLOCK = 32


@define(eq=False)
class GatedRunner:
    """It computes each block twice in the run's own thread: to order its calls, and to use them."""

    gate: Gate
    task_seconds: float = 0.0
    _current: tuple[Stream, Worker] | None = None

    @property
    def in_flight(self) -> int:
        width = self.gate.caller.width
        return 1 if width == 1 else 1 + math.ceil(2 * width / SHORT_BLOCK)

    def submit(self, kernel: Kernel, stream: Stream, span: Span, alone: bool) -> Task:
        if not self._current or (self._current[0], self._current[1].kernel) != (stream, kernel):
            self._current = stream, kernel.worker(stream)
        worker = self._current[1]
        # The Maps may fail on the values that stand in. A real fault shows the second time.
        with self.gate.opened(Mode.ORDER) as orders, contextlib.suppress(FunctionError):
            run_span(worker, span)
        return _Task(self.gate, worker, span, orders)

    def close(self) -> None:
        self._current = None


@define(eq=False)
class _Task:
    gate: Gate
    worker: Worker
    span: Span
    waiting: deque[Order]

    def wait(self, seconds: float) -> Outcome | None:
        if not self.gate.serve(self.waiting, seconds):
            return None
        with self.gate.opened(Mode.CALL):
            return run_span(self.worker, self.span)

    def cancel(self) -> None:
        self.gate.cancel()
