"""Running blocks on the user's executor or Dask cluster. Only moments travel back."""

import contextlib
import logging
import multiprocessing
import sys
import time
import warnings
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor
from typing import Any

from attrs import define

from mcdsl._errors import ArgumentError, McdslError, Note
from mcdsl._kernel.kernel import Kernel, Worker
from mcdsl._kernel.streams import Stream
from mcdsl._run.executors.packing import WorkerMismatchError, pack, run_packed
from mcdsl._run.executors.threads import Outcome, Task, Threads, run_span, usable_cores
from mcdsl._run.ledger import Span

_LEAST_TASK_SECONDS = 0.5
_MOST_TASK_SECONDS = 10.0
# One process hands out all tasks, so they lengthen with the number of workers and their size.
_TASK_SECONDS_FOR_EACH_WORKER = 0.02
_TASK_SECONDS_FOR_EACH_BYTE = 5e-8
_LARGEST_INLINE_KERNEL = 2**16
_SECONDS_BETWEEN_COUNTS = 2.0
_SECONDS_BETWEEN_POLLS = 0.02


class _Pool:
    """A `concurrent.futures.Executor`."""

    failures: tuple[type[Exception], ...] = (BrokenExecutor, CancelledError)

    def __init__(self, executor: Any) -> None:
        self.executor = executor

    def width(self) -> int:
        return getattr(self.executor, "_max_workers", None) or usable_cores()

    def share(self, packed: bytes) -> Any:
        return packed

    def submit(self, function: Any, *args: Any) -> Any:
        return self.executor.submit(function, *args)

    def result(self, future: Any, seconds: float) -> Any:
        return future.result(seconds)

    def abandon(self, future: Any) -> None:
        future.cancel()


class _Cluster(_Pool):
    """A Dask `Client`. Its scheduler runs a lost task again, which gives the same bits."""

    def __init__(self, client: Any) -> None:
        from distributed import KilledWorker
        from distributed.client import ClosedClientError

        super().__init__(client)
        self.failures = (KilledWorker, ClosedClientError, CancelledError, OSError)
        self._width, self._counted = -1, -float("inf")

    def width(self) -> int:
        if time.perf_counter() - self._counted > _SECONDS_BETWEEN_COUNTS:
            self._counted, before = time.perf_counter(), self._width
            # A cluster that is gone shows itself when a task is submitted or awaited.
            with contextlib.suppress(Exception):
                if self.executor.status == "running":
                    self._width = sum(self.executor.nthreads().values())
            if self._width == 0 != before:
                logging.getLogger("mcdsl").warning("mcdsl is waiting for a Dask worker.")
        return max(self._width, 1)

    def share(self, packed: bytes) -> Any:
        if len(packed) <= _LARGEST_INLINE_KERNEL:
            return packed
        # As a task's result it outlives a dead worker, which scattered data would not.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.submit(bytes, packed)

    def submit(self, function: Any, *args: Any) -> Any:
        return self.executor.submit(function, *args, pure=False)

    def result(self, future: Any, seconds: float) -> Any:
        # Dask's own timeout can strike while the result is on its way, and then fails oddly.
        deadline = time.perf_counter() + seconds
        while not future.done():
            if time.perf_counter() > deadline:
                raise TimeoutError
            time.sleep(_SECONDS_BETWEEN_POLLS)
        try:
            return future.result()
        except (RuntimeError, UnboundLocalError) as error:
            raise CancelledError(f"the client is {self.executor.status}") from error

    def abandon(self, future: Any) -> None:
        future.release()


@define
class _Load:
    """A kernel and a stream, in the form in which tasks take them."""

    kernel: Kernel
    stream: Stream
    with_modules: bool
    content: Any
    size: int = 0


class Remote:
    """Hands tasks to an executor. If that breaks midway, threads finish the run.

    Attributes:
        notes: says so, once that has happened.
    """

    def __init__(self, executor: Any, workers: int | None) -> None:
        distributed = sys.modules.get("distributed")
        if distributed and isinstance(executor, distributed.Client) and not executor.asynchronous:
            self.pool: _Pool = _Cluster(executor)
        elif isinstance(executor, Executor):
            self.pool = _Pool(executor)
        else:
            raise ArgumentError(
                "executor must be a concurrent.futures.Executor or a synchronous Dask Client, not "
                f"{executor!r:.80}. For a cluster or an address, pass Client(cluster)."
            )
        self.notes: list[Note] = []
        self.has_worked = False
        self._workers = workers
        self._in_this_process = isinstance(executor, ThreadPoolExecutor)
        self._with_modules = False
        self._load: _Load | None = None
        self._stand_in: Threads | None = None

    @property
    def _width(self) -> int:
        return self._workers or self.pool.width()

    @property
    def in_flight(self) -> int:
        return self._stand_in.in_flight if self._stand_in else 2 * self._width

    @property
    def task_seconds(self) -> float:
        if self._stand_in or self._in_this_process:
            return Threads.task_seconds
        size = self._load.size if self._load else 0
        each = _TASK_SECONDS_FOR_EACH_WORKER + _TASK_SECONDS_FOR_EACH_BYTE * size
        return min(max(each * self._width, _LEAST_TASK_SECONDS), _MOST_TASK_SECONDS)

    def submit(self, kernel: Kernel, stream: Stream, span: Span, alone: bool) -> Task:
        if self._stand_in is None:
            try:
                load = self._loaded(kernel, stream)
                function = run_span if self._in_this_process else run_packed
                return _RemoteTask(self, load, span, self.pool.submit(function, load.content, span))
            except McdslError:
                raise
            except Exception as error:
                self.fail(error)
        return self.submit_here(kernel, stream, span)

    def submit_here(self, kernel: Kernel, stream: Stream, span: Span) -> Task:
        self._stand_in = self._stand_in or Threads()
        return self._stand_in.submit(kernel, stream, span, alone=False)

    def _loaded(self, kernel: Kernel, stream: Stream) -> _Load:
        load, wanted = self._load, (kernel, stream, self._with_modules)
        if load is None or (load.kernel, load.stream, load.with_modules) != wanted:
            if self._in_this_process:
                load = _Load(*wanted, Worker(kernel, stream))
            else:
                packed = pack(*wanted)
                load = _Load(*wanted, self.pool.share(packed), len(packed))
            self._load = load
        return load

    def send_modules(self) -> None:
        self._with_modules = True

    def fail(self, error: BaseException) -> None:
        """Refuse an executor that never worked; note one that stopped."""
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        if not self.has_worked:
            guard = 'put its work under `if __name__ == "__main__":`'
            if getattr(multiprocessing.current_process(), "_inheriting", False):
                raise ArgumentError(
                    f"executor: a new worker is running the script again, so {guard}."
                ) from None
            raise ArgumentError(
                f"executor: it is shut down or broken ({cause}). Give a working one, and run "
                f"inside its `with` block. In a script that starts processes, {guard}."
            ) from error
        if not self.notes:
            message = f"The executor failed ({cause}), so this process took over its work."
            logging.getLogger("mcdsl").warning(message)
            self.notes.append(Note("executor-failed", message, doubt=False))

    def close(self) -> None:
        self._load = None
        if self._stand_in:
            self._stand_in.close()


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
        runner, work = self.runner, (self.load.kernel, self.load.stream, self.span)
        try:
            outcome: Outcome = runner.pool.result(self.future, seconds)
        except TimeoutError:
            return None
        except WorkerMismatchError:
            if self.load.with_modules:
                raise
            runner.send_modules()
            self.successor = runner.submit(*work, alone=False)
        except runner.pool.failures as error:
            runner.fail(error)
            self.successor = runner.submit_here(*work)
        else:
            runner.has_worked = True
            return outcome
        return None

    def cancel(self) -> None:
        self.runner.pool.abandon(self.future)
        if self.successor is not None:
            self.successor.cancel()
