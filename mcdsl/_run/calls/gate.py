"""The one way to a model. It counts calls, remembers them, and refuses any that n does not pay for.

The form of what a model returns is needed for planning, and only a call can show it. So a run is
planned for one number, and planned again if the first call that succeeds shows otherwise.
"""

import contextlib
import contextvars
import enum
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from attrs import define, field

from mcdsl._errors import FunctionError, McdslError, PipelineError
from mcdsl._run.calls.callers import Caller
from mcdsl._run.calls.results import Form, Order, Result

_SECONDS_BETWEEN_LOOKS = 0.05

current_gate = contextvars.ContextVar["Gate | None"]("gate", default=None)


class Mode(enum.Enum):
    """What becomes of a request for the model's values."""

    SHUT = "It is refused."
    ORDER = "The calls are queued, and nothing is returned."
    CALL = "The calls are made."
    RECALL = "Only what is known is returned."


class PlanAgainError(Exception):
    """The gate has learnt something that the plan must allow for."""


@define(kw_only=True, eq=False)
class Gate:
    """One run's calls.

    Attributes:
        is_inspected: whether the pipeline is only being looked into, so that nothing is learnt.
        allowance: how many more calls may start.
        tolerates: whether a failed call is a result like any other, or ends the run.
        record: is told of each call as it ends.
        example: the first result, if the plan was made for it rather than for one number.
        needs_example: whether the plan needs one even if it is a number.
        unused: the calls that showed the form, and that the plan made from it does not use.
        has_asked: whether anything has asked for the model's values.
    """

    label: str
    caller: Caller
    is_inspected: bool = False
    allowance: float = 0
    tolerates: bool = False
    record: Callable[[Order, Result], None] = lambda order, result: None
    known: dict[str, Result] = field(factory=dict, init=False)
    example: Result | None = None
    needs_example: bool = False
    unused: int = 0
    has_asked: bool = False
    _mode: Mode = Mode.SHUT
    _is_form_seen: bool = False
    _queue: deque[Order] = field(factory=deque, init=False)
    _ordered: set[str] = field(factory=set, init=False)
    _placed: deque[Order] = field(factory=deque, init=False)
    _opening: set[str] = field(factory=set, init=False)

    @property
    def form(self) -> Form:
        return Form() if self.example is None else self.example.form

    @property
    def is_calling(self) -> bool:
        return self._mode is Mode.CALL

    @contextlib.contextmanager
    def opened(self, mode: Mode) -> Iterator[deque[Order]]:
        """Yields the orders that are placed within, for `serve`."""
        outer = self._mode, self._placed
        self._mode, self._placed = mode, deque()
        try:
            yield self._placed
        finally:
            self._mode, self._placed = outer

    def results(self, orders: Sequence[Order]) -> list[Result | None]:
        if self._mode is Mode.RECALL:
            return [self.known.get(order.key) for order in orders]
        if self._mode is Mode.SHUT:
            raise PipelineError(
                f"{self.label} is called only at the draws of a run, and this needs its values "
                "elsewhere, as plots, explain() of a pilot, along='fitted' and the checks of some "
                "techniques do. Leave that out, or use Map(f, vectorized=False) if calls are cheap."
            )
        self._place(orders)
        if self._mode is Mode.ORDER:
            self._placed += orders
            return [None] * len(orders)
        waiting = deque(orders)
        while not self.serve(waiting, _SECONDS_BETWEEN_LOOKS):
            pass
        return [self.known[order.key] for order in orders]

    def serve(self, waiting: deque[Order], seconds: float) -> bool:
        """Keep calls going for about so long. True once all of `waiting` have their results."""
        deadline = time.perf_counter() + seconds
        while waiting:
            if (result := self.known.get(waiting[0].key)) is not None:
                self._look_at(waiting.popleft(), result)
            elif (left := deadline - time.perf_counter()) > 0:
                self._advance(left)
            else:
                return False
        return True

    def cancel(self) -> None:
        """Drop the calls that have not started."""
        self._ordered -= {order.key for order in self._queue}
        self._queue.clear()

    def _place(self, orders: Sequence[Order]) -> None:
        self.has_asked = True
        if self._is_form_seen and self._opening:
            self.unused = len(self._opening - {order.key for order in orders})
            self._opening = set()
            if self.unused:
                raise PlanAgainError
        for order in orders:
            if order.key not in self.known and order.key not in self._ordered:
                self._ordered.add(order.key)
                self._queue.append(order)

    def _advance(self, seconds: float) -> None:
        try:
            # One at a time at first, so that a wrong form or a broken model costs one call.
            width = self.caller.width if self._is_form_seen else 1
            while self._queue and len(self.caller.busy) < width:
                if self.allowance < 1:
                    raise FunctionError(
                        f"{self.label} has had all the calls that n allows, and the run needs "
                        "others because it had to change its draws. Run it again with a larger n."
                    )
                self.allowance -= 1
                self.caller.start(self._queue.popleft())
            self._collect(seconds)
        except McdslError:
            # The calls in flight are paid for, and the journal should have them.
            while self.caller.busy:
                with contextlib.suppress(McdslError):
                    self._collect(_SECONDS_BETWEEN_LOOKS)
            raise

    def _collect(self, seconds: float) -> None:
        if (ended := self.caller.finished(seconds)) is None:
            return
        order, result = ended
        self._ordered.discard(order.key)
        self.record(order, result)
        if result.failure and not self.tolerates:
            raise FunctionError(
                f"{self.label} {result.failure} at {order}. Mend it, or give on_failure='skip' or "
                "a value to use. With checkpoint=, a new run keeps the calls before this one."
            ) from result.error
        # An error's traceback would keep all of the model's variables alive.
        self.known[order.key] = Result(result.names, result.parts, result.failure)

    def _look_at(self, order: Order, result: Result) -> None:
        if not self._is_form_seen:
            self._opening.add(order.key)
        if result.failure:
            return
        if not self._is_form_seen:
            self._is_form_seen = True
            if self.example is None and (self.needs_example or result.form != Form()):
                self.example = result
                self.cancel()
                raise PlanAgainError
            self._opening = set()
        if not self.form.holds(result):
            raise FunctionError(
                f"{self.label} returned {result.form} at {order}, and {self.form} before. Return "
                "the same outputs for every draw."
            )
