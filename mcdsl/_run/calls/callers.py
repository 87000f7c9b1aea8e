"""Where a model is called: in the run's own thread, on threads, or on an executor."""

import queue
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from attrs import evolve

from mcdsl._errors import FunctionError
from mcdsl._run.calls.results import Callee, Order, Result
from mcdsl._run.executors.packing import (
    Packed,
    WorkerMismatchError,
    pack_function,
    unpacked_function,
)
from mcdsl._run.executors.pools import Pool, is_lost_worker, pool_of
from mcdsl._run.executors.remote import cause_of, refusal_of
from mcdsl._run.executors.replies import Raised
from mcdsl._run.executors.threads import Threads

_MOST_SHOWN = 4


class Caller:
    """Makes one call at a time, in the thread that waits for it.

    That is the default, since no call is repeated to check that several can run at once.

    Attributes:
        busy: the orders in flight, by key.
    """

    def __init__(self, callee: Callee) -> None:
        self.callee = callee
        self.busy: dict[str, Order] = {}

    @property
    def width(self) -> int:
        """How many calls it takes at once."""
        return 1

    def start(self, order: Order) -> None:
        self.busy[order.key] = order

    def finished(self, seconds: float) -> tuple[Order, Result] | None:
        """The next call to end, or None if none does within about `seconds`."""
        order = self.busy.popitem()[1]
        return order, self.callee(order)

    def close(self) -> None:
        """Abandon the calls in flight."""


class _Spread(Caller):
    """Calls that run beside the thread that waits for them."""

    def __init__(self, callee: Callee) -> None:
        super().__init__(callee)
        self._ended: queue.SimpleQueue[tuple[Order, Any]] = queue.SimpleQueue()

    def start(self, order: Order) -> None:
        future = self._submit(order)
        self.busy[order.key] = order
        future.add_done_callback(lambda _: self._ended.put((order, future)))

    def finished(self, seconds: float) -> tuple[Order, Result] | None:
        try:
            order, future = self._ended.get(timeout=seconds)
        except queue.Empty:
            return None
        del self.busy[order.key]
        result = self._result(order, future)
        return None if result is None else (order, result)

    def _submit(self, order: Order) -> Any:
        raise NotImplementedError

    def _result(self, order: Order, future: Any) -> Result | None:
        """None if the order was handed out again, since it never reached the model."""
        result: Result = future.result()
        return result


class _OnThreads(_Spread):
    def __init__(self, callee: Callee, workers: int) -> None:
        super().__init__(callee)
        self._threads = Threads(workers)

    @property
    def width(self) -> int:
        return self._threads.width

    def _submit(self, order: Order) -> Any:
        return self._threads.future_of(lambda: self.callee(order))

    def close(self) -> None:
        self._threads.close()


class _OnExecutor(_Spread):
    """Only the function and its arguments travel. A call that was lost is not made again."""

    def __init__(self, callee: Callee, executor: Any, workers: int | None) -> None:
        super().__init__(callee)
        self._pool: Pool = pool_of(executor)
        self._workers = workers
        self._whole: frozenset[str] = frozenset()
        self._sent: Any = callee if isinstance(executor, ThreadPoolExecutor) else None
        self._futures: dict[str, tuple[Any, frozenset[str]]] = {}
        self._has_worked = False

    @property
    def width(self) -> int:
        return self._workers or self._pool.width()

    def _submit(self, order: Order) -> Any:
        packed = None if self._sent else pack_function(self.callee, self.callee.label, self._whole)
        try:
            self._sent = self._pool.share(packed) if packed else self._sent
            future = self._pool.submit(_reply, self._sent, order)
        except Exception as error:
            raise self._broken(error, []) if self._has_worked else refusal_of(error) from error
        self._futures[order.key] = future, self._whole
        return future

    def _result(self, order: Order, future: Any) -> Result | None:
        whole = self._futures.pop(order.key)[1]
        try:
            result, raised = self._pool.result(future, 0)
        except Exception as error:
            if is_lost_worker(error):
                return Result(failure="killed its worker", error=error)
            if self._pool.never_started:
                raise refusal_of(error) from error
            raise self._broken(error, [order]) from error
        self._has_worked = True
        if result is not None:
            return Result(result.names, result.parts, result.failure, error=raised and raised.error)
        package = raised.error.package if isinstance(raised.error, WorkerMismatchError) else None
        if package is None or package in whole:
            raised.again()
        self._whole |= {str(package)}
        self._sent = None
        self.start(order)
        return None

    def _broken(self, error: Exception, lost: list[Order]) -> FunctionError:
        orders = [*lost, *self.busy.values()]
        shown = "; ".join(map(str, orders[:_MOST_SHOWN])) + "; ..." * (len(orders) > _MOST_SHOWN)
        return FunctionError(
            f"The executor failed ({cause_of(error)})"
            + f" while {self.callee.label} was called at {shown}" * bool(orders)
            + ". Look for a crash in compiled code, or a lack of memory. With checkpoint=, a new "
            "run keeps every call that ended."
        )

    def close(self) -> None:
        for future, _ in self._futures.values():
            self._pool.abandon(future)


def _reply(sent: Packed | Callable[[Order], Result], order: Order) -> tuple[Any, Raised | None]:
    """A task, as an executor's worker runs it: the result if there is one, and any error."""
    try:
        if isinstance(sent, Packed):
            with unpacked_function(sent) as callee:
                result = callee(order)
        else:
            result = sent(order)
    except BaseException as error:
        return None, Raised(error)
    return evolve(result, error=None), None if result.error is None else Raised(result.error)


def caller_for(callee: Callee, executor: Any, workers: int | None) -> Caller:
    if executor is not None:
        return _OnExecutor(callee, executor, workers)
    return _OnThreads(callee, workers) if workers and workers > 1 else Caller(callee)
