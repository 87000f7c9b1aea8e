"""Where blocks run: a runner takes a span of blocks and returns its moments."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any, Protocol, TypeVar

from attrs import frozen

from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._kernel.kernel import Kernel, Worker
from mcdsl._kernel.streams import Stream
from mcdsl._run.executors.cores import usable_cores
from mcdsl._run.ledger import Account, Span

_T = TypeVar("_T")
_SECONDS_TO_WIND_DOWN = 0.05

Outcome = tuple[Tally, float]
"""A task's moments, and the seconds that it took."""


class Task(Protocol):
    def wait(self, seconds: float) -> Outcome | None:
        """The outcome, or None if it has not come within `seconds`."""

    def cancel(self) -> None: ...


class Runner(Protocol):
    @property
    def in_flight(self) -> int:
        """How many tasks to keep handed out, so that no worker waits."""

    @property
    def task_seconds(self) -> float:
        """How long a task should take to make its overhead small."""

    def submit(self, kernel: Kernel, stream: Stream, span: Span, alone: bool) -> Task:
        """Start on a span. `alone` says that no other task will overlap it."""

    def close(self) -> None:
        """Abandon unfinished tasks, without waiting for them."""


def run_span(worker: Worker, span: Span, abandoned: threading.Event | None = None) -> Outcome:
    """Run and merge 2^k blocks."""
    began = time.perf_counter()
    account = Account()
    for block in span:
        if abandoned is not None and abandoned.is_set():
            raise CancelledError
        account.add(1, worker.run(block.start, block.stop))
    return account.partial[0][1], time.perf_counter() - began


@frozen
class LocalTask:
    future: Future[Outcome]

    def wait(self, seconds: float) -> Outcome | None:
        try:
            self.future.exception(seconds)
        except TimeoutError:
            return None
        return self.future.result()

    def cancel(self) -> None:
        self.future.cancel()


class Threads:
    """Runs blocks on threads of this process; numpy releases the interpreter lock.

    They are daemons, unlike a `ThreadPoolExecutor`'s, so that after Ctrl-C the process can exit
    while a slow function is still busy with its block.
    """

    task_seconds = 0.02

    def __init__(self, workers: int | None = None) -> None:
        self.width = workers or usable_cores()
        self.in_flight = 1 if self.width == 1 else 2 * self.width
        self._threads: list[threading.Thread] = []
        self._waiting: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]
        self._waiting = queue.SimpleQueue()
        self._abandoned = threading.Event()
        self._current: tuple[Stream, Worker] | None = None

    def submit(self, kernel: Kernel, stream: Stream, span: Span, alone: bool) -> Task:
        # Only the latest worker is kept, since its buffers can be large.
        if (
            self._current is None
            or self._current[1].kernel is not kernel
            or self._current[0] != stream
        ):
            self._current = stream, kernel.worker(stream)
        worker = self._current[1]
        if not alone and self.width > 1:
            return self.start(lambda: run_span(worker, span, self._abandoned))
        future: Future[Outcome] = Future()
        future.set_result(run_span(worker, span))
        return LocalTask(future)

    def start(self, action: Callable[[], Outcome]) -> Task:
        return LocalTask(self.future_of(action))

    def future_of(self, action: Callable[[], _T]) -> Future[_T]:
        """Have the next free thread do it."""
        future: Future[_T] = Future()
        self._waiting.put((future, action))
        if len(self._threads) < self.width:
            thread = threading.Thread(target=self._serve, name="mcdsl", daemon=True)
            thread.start()
            self._threads.append(thread)
        return future

    def _serve(self) -> None:
        while (job := self._waiting.get()) is not None:
            future, action = job
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(action())
                except BaseException as error:
                    future.set_exception(error)
        self._waiting.put(None)

    def close(self) -> None:
        self._abandoned.set()
        self._current = None
        self._waiting.put(None)
        deadline = time.perf_counter() + _SECONDS_TO_WIND_DOWN
        for thread in self._threads:
            thread.join(max(deadline - time.perf_counter(), 0))
