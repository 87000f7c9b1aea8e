"""One tracing of one function, and the reasons for which it is given up."""

import contextlib
import contextvars
import os
import sys
import weakref
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any, NoReturn

import numpy as np
from attrs import define, field

from mcdsl._errors import inert
from mcdsl._graph.node import Node
from mcdsl._graph.tracing.frames import author
from mcdsl._types import Array, Function

# A length that no constant in the library's own formulas has.
LIBRARY_DRAWS = 1_000_000_007
NEEDS_VALUES = "it needs the values of the draws"
_LONGEST_REASON = 160


class UntraceableError(BaseException):
    """The function does something that the graph cannot hold.

    It is no `Exception`, so that it passes most handlers. One that stops it changes nothing,
    since making it voids the trace under way.
    """

    def __init__(self, reason: str, frame: FrameType | None = None) -> None:
        super().__init__(reason)
        self.place = place_of(frame or sys._getframe(1))
        self.follows_a_reduction = False
        if (state := current_trace.get()) is not None:
            state.void = state.void or self
            self.follows_a_reduction = state.reductions > 0

    @property
    def sentence(self) -> str:
        reason = " ".join(str(self).split())[:_LONGEST_REASON]
        return inert(f"{reason} ({self.place})" if self.place else reason)


class AcrossDrawsError(UntraceableError):
    """The function works along the axis that counts draws, which is usually a mistake."""


class MixesDrawsError(AcrossDrawsError):
    """A reduction across draws reaches what the function returns."""


def place_of(frame: FrameType | None) -> str:
    """The innermost line of the user's own, at or above `frame` within the traced call."""
    while frame is not None and frame.f_code.co_name != "watched":
        if author(frame) in ("user", "package"):
            return f"{os.path.basename(frame.f_code.co_filename)}, line {frame.f_lineno}"
        frame = frame.f_back
    return ""


@define(eq=False)
class Trace:
    """What is known while a function runs on stand-ins.

    Attributes:
        draws: the batch length that the function sees.
        handlers: how each of numpy's array functions is traced.
        is_watched: whether the function may be a user's, and so may void the trace.
        probes: the arguments' values on a few draws, from which reductions across draws are found.
        made: every stand-in for an array that it has made.
        void: the first reason to think that the function took another way than with arrays.
        type_questions: each instruction that asked for a stand-in's type, with its line.
        pooled: for each leaf that stands for a reduction across draws, that reduction.
        look: the first reason that the function must see such a reduction on every batch.
        names_axis_of_draws: whether it asked for a reduction across draws by giving their axis.
        reduced: what it has summed, averaged or the like across draws.
        reordered: sums whose terms numpy may add in another order than the graph does.
    """

    draws: int
    handlers: Mapping[Function, Function]
    is_watched: bool = False
    probes: Mapping[Node, Array] | None = None
    made: list[weakref.ref[Any]] = field(factory=list)
    reductions: int = 0
    names_axis_of_draws: bool = False
    reduced: list[Node] = field(factory=list)
    void: UntraceableError | None = None
    type_questions: dict[tuple[FrameType, int], str] = field(factory=dict)
    pooled: dict[Node, Any] = field(factory=dict)
    look: UntraceableError | None = None
    reordered: set[Node] = field(factory=set)


current_trace = contextvars.ContextVar[Trace | None]("trace", default=None)


def active_trace() -> Trace:
    if (state := current_trace.get()) is None:
        raise TypeError("This stand-in for an array was kept after tracing; it has no values.")
    return state


def in_another_order(total: Any) -> Any:
    """`total`, a stand-in whose last digits may not be numpy's, and so must not decide a tie."""
    if total.dtype.kind in "fc":
        active_trace().reordered.add(total.node)
    return total


@contextlib.contextmanager
def outside_any_trace() -> Iterator[None]:
    """Within it, nothing counts against a trace that is under way."""
    token = current_trace.set(None)
    try:
        yield
    finally:
        current_trace.reset(token)


def _asker(frame: Any) -> Any:
    """The frame that wants to know a type, above those that only pass the question on."""
    while frame.f_code.co_name in ("__instancecheck__", "isscalar") and author(frame) != "user":
        frame = frame.f_back
    return frame


class Imitation:
    """Anything that a traced function gets in place of the real thing."""


class StandIn(Imitation):
    """What a traced function gets in place of values that depend on the draws."""

    # `isinstance` reads this before it says no, and so do `singledispatch` and `match`.
    @property  # type: ignore[misc]
    def __class__(self) -> type:
        state = current_trace.get()
        if state is None or not state.is_watched:
            return type(self)
        frame = _asker(sys._getframe(1))
        if (asker := author(frame)) == "numpy":
            return np.ndarray
        if asker != "mcdsl":
            state.type_questions[frame, frame.f_lasti] = place_of(frame)
        return type(self)

    def _needs_values(self, *args: Any, **options: Any) -> NoReturn:
        raise UntraceableError(NEEDS_VALUES)

    __array__: Function = _needs_values
    __bool__: Function = _needs_values
    __float__: Function = _needs_values
    __int__: Function = _needs_values
    __index__: Function = _needs_values
    __iter__: Function = _needs_values
    # `copy.copy` would otherwise make a second stand-in for the same memory.
    __reduce_ex__: Function = _needs_values


def excuse_dispatch(caller: FrameType) -> None:
    """Forget the question by which numpy put the arguments of the present call in order."""
    if (state := current_trace.get()) is not None:
        state.type_questions.pop((caller, caller.f_lasti), None)
