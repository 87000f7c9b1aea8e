"""Where blocks run: a runner takes a span of blocks and returns its moments."""

import os
import threading
import time
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, Protocol

from mcdsl._engine.ledger import Account, Span
from mcdsl._kernel.kernel import Kernel, Worker
from mcdsl._kernel.streams import Stream
from mcdsl._moments import Moments

Outcome = tuple[Moments, float]
"""A task's moments, and the seconds that it took."""


class Runner(Protocol):
    @property
    def width(self) -> int:
        """How many tasks can run at once."""

    @property
    def task_seconds(self) -> float:
        """How long a task should take to make its overhead small."""

    def submit(self, kernel: Kernel, stream: Stream, span: Span, alone: bool) -> Any:
        """A future of the span's `Outcome`. `alone` says that no other task will overlap it."""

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


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    """Runs blocks on threads of this process; numpy releases the interpreter lock."""

    task_seconds = 0.02

    def __init__(self, workers: int | None = None) -> None:
        self.width = workers or usable_cores()
        self._pool: ThreadPoolExecutor | None = None
        self._abandoned = threading.Event()
        self._current: tuple[Stream, Worker] | None = None

    def submit(self, kernel: Kernel, stream: Stream, span: Span, alone: bool) -> Future[Outcome]:
        # Only the latest worker is kept, since its buffers can be large.
        if (
            self._current is None
            or self._current[1].kernel is not kernel
            or self._current[0] != stream
        ):
            self._current = stream, Worker(kernel, stream)
        worker = self._current[1]
        if alone or self.width == 1:
            done: Future[Outcome] = Future()
            done.set_result(run_span(worker, span))
            return done
        self._pool = self._pool or ThreadPoolExecutor(self.width, thread_name_prefix="mcdsl")
        return self._pool.submit(run_span, worker, span, self._abandoned)

    def close(self) -> None:
        self._abandoned.set()
        self._current = None
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)
