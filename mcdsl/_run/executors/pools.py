"""The kinds of executor, behind one face."""

import contextlib
import logging
import os
import sys
import time
import warnings
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor
from typing import Any

from mcdsl._errors import ArgumentError
from mcdsl._run.executors.cores import usable_cores
from mcdsl._run.executors.packing import Packed

_LARGEST_INLINE_KERNEL = 2**16
_SECONDS_BETWEEN_COUNTS = 2.0
_SECONDS_BETWEEN_POLLS = 0.02


class Pool:
    """A `concurrent.futures.Executor`."""

    def __init__(self, executor: Any) -> None:
        self.executor = executor
        self._greeting: Any = None

    def width(self) -> int:
        return getattr(self.executor, "_max_workers", None) or usable_cores()

    def share(self, packed: Packed) -> Any:
        return packed

    def submit(self, function: Any, *args: Any) -> Any:
        if self._greeting is None and isinstance(self.executor, ProcessPoolExecutor):
            self._greeting = self.executor.submit(os.getpid)
        return self.executor.submit(function, *args)

    @property
    def never_started(self) -> bool:
        """Whether its workers died before they ran anything of ours."""
        return self._greeting is not None and isinstance(self._greeting.exception(), BrokenExecutor)

    def result(self, future: Any, seconds: float) -> Any:
        """None if it has not come within `seconds`."""
        try:
            return future.result(seconds)
        except TimeoutError:
            # An executor with a time limit of its own ends a task with this error too.
            return future.result() if future.done() else None

    def abandon(self, future: Any) -> None:
        future.cancel()


class _Cluster(Pool):
    """A Dask `Client`. Its scheduler runs a lost task again, which gives the same bits."""

    def __init__(self, client: Any) -> None:
        super().__init__(client)
        self._width, self._counted = -1, -float("inf")

    def width(self) -> int:
        if time.perf_counter() - self._counted > _SECONDS_BETWEEN_COUNTS:
            self._counted, before = time.perf_counter(), self._width
            if self.executor.status == "running":
                # A cluster that is gone shows itself when a task is submitted or awaited.
                with contextlib.suppress(Exception):
                    self._width = sum(self.executor.nthreads().values())
            if self._width == 0 != before:
                logging.getLogger("mcdsl").warning("mcdsl is waiting for a Dask worker.")
        return max(self._width, 1)

    def share(self, packed: Packed) -> Any:
        if len(packed.content) <= _LARGEST_INLINE_KERNEL:
            return packed
        # As a task's result it outlives a dead worker, which scattered data would not.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.submit(Packed, packed.token, packed.content)

    def submit(self, function: Any, *args: Any) -> Any:
        return self.executor.submit(function, *args, pure=False)

    def result(self, future: Any, seconds: float) -> Any:
        # Dask's own timeout can strike while the result is on its way, and then fails oddly.
        deadline = time.perf_counter() + seconds
        while not future.done():
            if time.perf_counter() > deadline:
                return None
            time.sleep(_SECONDS_BETWEEN_POLLS)
        try:
            return future.result()
        except (RuntimeError, UnboundLocalError) as error:
            raise CancelledError(f"the client is {self.executor.status}") from error

    def abandon(self, future: Any) -> None:
        future.release()


def pool_of(executor: Any) -> Pool:
    distributed = sys.modules.get("distributed")
    if distributed and isinstance(executor, distributed.Client) and not executor.asynchronous:
        return _Cluster(executor)
    if isinstance(executor, Executor):
        return Pool(executor)
    raise ArgumentError(
        "executor must be a concurrent.futures.Executor or a synchronous Dask Client, not "
        f"{executor!r:.80}. For a cluster or an address, pass Client(cluster)."
    )


def is_lost_worker(error: BaseException) -> bool:
    """Whether a cluster gave up on a task because workers died with it, and works on."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(error, distributed.KilledWorker)
