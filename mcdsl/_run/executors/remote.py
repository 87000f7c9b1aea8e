"""Running blocks on the user's executor or Dask cluster. Only tallies travel back."""

import logging
import multiprocessing
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from typing import Any

from attrs import define

from mcdsl._errors import ArgumentError, Note
from mcdsl._kernel.kernel import Kernel, Worker
from mcdsl._kernel.streams import Stream
from mcdsl._run.executors.isolation import Children
from mcdsl._run.executors.packing import Packed, WorkerMismatchError, pack
from mcdsl._run.executors.pools import is_lost_worker, pool_of
from mcdsl._run.executors.replies import Raised, run_task
from mcdsl._run.executors.threads import Outcome, Task, Threads
from mcdsl._run.ledger import Span

_LEAST_TASK_SECONDS = 0.5
_MOST_TASK_SECONDS = 10.0
# One process hands out all tasks, so they lengthen with the number of workers and their size.
_TASK_SECONDS_FOR_EACH_WORKER = 0.02
_TASK_SECONDS_FOR_EACH_BYTE = 5e-8


@define
class _Load:
    """A kernel and a stream, in the form in which tasks take them.

    Attributes:
        whole: the installed packages that went with it.
        packed: None where the executor's workers are threads of this process.
    """

    worker: Worker
    stream: Stream
    whole: frozenset[str]
    packed: Packed | None
    shared: Any = None


class Remote:
    """Hands tasks to an executor. If that breaks midway, this machine finishes the run.

    A task that may have killed a worker is never run in this process, but in a child.

    Attributes:
        notes: says that the executor broke, once it has.
    """

    def __init__(self, executor: Any, workers: int | None) -> None:
        self.pool = pool_of(executor)
        self.notes: list[Note] = []
        self.has_worked = False
        self.whole: frozenset[str] = frozenset()
        self._workers = workers
        self._in_this_process = isinstance(executor, ThreadPoolExecutor)
        self._load: _Load | None = None
        self._threads, self._children = Threads(), Children()
        self._has_accepted = self._is_broken = self._has_lost_workers = False

    @property
    def _width(self) -> int:
        return self._workers or self.pool.width()

    @property
    def in_flight(self) -> int:
        return self._threads.in_flight if self._is_broken else 2 * self._width

    @property
    def task_seconds(self) -> float:
        if self._is_broken or self._in_this_process:
            return Threads.task_seconds
        size = len(self._load.packed.content) if self._load and self._load.packed else 0
        each = _TASK_SECONDS_FOR_EACH_WORKER + _TASK_SECONDS_FOR_EACH_BYTE * size
        return min(max(each * self._width, _LEAST_TASK_SECONDS), _MOST_TASK_SECONDS)

    def submit(self, kernel: Kernel, stream: Stream, span: Span, alone: bool) -> Task:
        load = self._loaded(kernel, stream)
        if self._is_broken:
            return self._submit_here(load, span)
        try:
            if load.shared is None:
                load.shared = self.pool.share(load.packed) if load.packed else load.worker
            future = self.pool.submit(run_task, load.shared, span)
        except Exception as error:
            return self.take_over(load, span, error)
        self._has_accepted = True
        return _RemoteTask(self, load, span, future)

    def _loaded(self, kernel: Kernel, stream: Stream) -> _Load:
        load = self._load
        if not load or (load.worker.kernel, load.stream, load.whole) != (
            kernel,
            stream,
            self.whole,
        ):
            worker = kernel.worker(stream)
            packed = None if self._in_this_process else pack(worker, stream, self.whole)
            self._load = load = _Load(worker, stream, self.whole, packed)
        return load

    def take_over(self, load: _Load, span: Span, error: Exception) -> Task:
        """Run a task that the executor could not, or refuse an executor that never worked."""
        died = is_lost_worker(error) or (self._has_accepted and isinstance(error, BrokenExecutor))
        if not self.has_worked and (not died or self.pool.never_started):
            raise refusal_of(error)
        self._has_lost_workers |= died
        self._is_broken |= not is_lost_worker(error)
        if not self.notes:
            message = f"The executor failed ({cause_of(error)}), so this machine took over work."
            logging.getLogger("mcdsl").warning(message)
            self.notes.append(Note("executor-failed", message, doubt=False))
        return self._submit_here(load, span)

    def _submit_here(self, load: _Load, span: Span) -> Task:
        kernel, packed = load.worker.kernel, load.packed
        if packed is None or not self._has_lost_workers:
            return self._threads.submit(kernel, load.stream, span, alone=False)

        def in_a_child() -> Outcome:
            began = time.perf_counter()
            return self._children.run(packed, kernel.labels[0], span), time.perf_counter() - began

        return self._threads.start(in_a_child)

    def close(self) -> None:
        self._load = None
        self._children.close()
        self._threads.close()


def cause_of(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def refusal_of(error: Exception) -> ArgumentError:
    guard = 'put its work under `if __name__ == "__main__":`'
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        return ArgumentError(f"executor: a new worker is running the script again, so {guard}.")
    return ArgumentError(
        f"executor: it is shut down or broken ({cause_of(error)}). Give a working one, and run "
        f"inside its `with` block. In a script that starts processes, {guard}."
    )


@define
class _RemoteTask:
    """A task that is handed out again if its worker cannot take it."""

    runner: Remote
    load: _Load
    span: Span
    future: Any
    successor: Task | None = None

    def wait(self, seconds: float) -> Outcome | None:
        if self.successor is not None:
            return self.successor.wait(seconds)
        try:
            reply: Outcome | Raised | None = self.runner.pool.result(self.future, seconds)
        except Exception as error:
            # The user's errors come as replies, so this one is the executor's.
            self.successor = self.runner.take_over(self.load, self.span, error)
            return None
        self.runner.has_worked |= reply is not None
        if isinstance(reply, Raised):
            self._send_again_or_raise(reply)
            return None
        return reply

    def _send_again_or_raise(self, reply: Raised) -> None:
        package = reply.error.package if isinstance(reply.error, WorkerMismatchError) else None
        if package is None or package in self.load.whole:
            reply.again()
        self.runner.whole |= {package}
        kernel, stream = self.load.worker.kernel, self.load.stream
        self.successor = self.runner.submit(kernel, stream, self.span, alone=False)

    def cancel(self) -> None:
        self.runner.pool.abandon(self.future)
        if self.successor is not None:
            self.successor.cancel()
