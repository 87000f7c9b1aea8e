"""Following every way through a function's `if`s, so that no rare branch is left out."""

import contextvars
import dis
import functools
import itertools
import operator
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import Any

from attrs import define, field

from mcdsl._graph.node import Node
from mcdsl._graph.tracing.frames import author
from mcdsl._graph.tracing.stand_in import Traced
from mcdsl._graph.tracing.state import UntraceableError

_MOST_WAYS, _MOST_DECISIONS = 32, 12


@define
class Way:
    """One call of the function.

    Attributes:
        like: any batch, from which constants take their axis of draws.
        taken: how each condition on the draws is decided. A new one is taken to hold.
        met: the conditions that this call has come to.
    """

    like: Traced
    taken: dict[Node, bool] = field(factory=dict)
    met: list[Node] = field(factory=list)

    def decide(self, condition: Node) -> bool:
        if condition not in self.taken and len(self.taken) >= _MOST_DECISIONS:
            raise UntraceableError("it loops, or branches many times, on the values of its draws")
        self.met.append(condition)
        return self.taken.setdefault(condition, True)

    def reached(self) -> Traced | None:
        """Which draws have come this way so far, or None if all have."""
        met = [(Traced(node), self.taken[node]) for node in self.met]
        flags = [flag if holds else ~flag for flag, holds in met]
        return functools.reduce(operator.and_, flags) if flags else None


_way = contextvars.ContextVar[Way]("way")


def current_way() -> Way:
    if (way := _way.get(None)) is None:
        raise TypeError("This stand-in for a number was kept after tracing; it has no value.")
    return way


def every_way(call: Callable[[], Any], join: Callable[[Node, Any, Any], Any], like: Traced) -> Any:
    """What `call` gives on all its ways, where `join(condition, if_true, if_false)` unites two."""
    ways = 0

    def explore(given: dict[Node, bool]) -> Any:
        nonlocal ways
        if (ways := ways + 1) > _MOST_WAYS:
            raise UntraceableError("it branches many times on the values of its draws")
        token = _way.set(way := Way(like, dict(given)))
        try:
            result = call()
        finally:
            _way.reset(token)
        while len(way.taken) > len(given):
            condition, _ = way.taken.popitem()
            result = join(condition, result, explore({**way.taken, condition: False}))
        return result

    return explore({})


def require_no_handler() -> None:
    """Python's arithmetic raises where numpy's gives NaN, and a graph cannot catch that."""
    if any(author(f) in ("user", "package") and _has_handler(f.f_code) for f in _callers()):
        raise UntraceableError("it may catch an error of arithmetic")


def require_no_is_true() -> None:
    """`is` never asks a stand-in, which is neither True nor False."""
    if any(author(f) == "user" and _has_is_true(f.f_code) for f in _callers()):
        raise UntraceableError("it tests with `is True` or `is False`")


def _callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code is not every_way.__code__:
        yield frame
        frame = frame.f_back


@functools.lru_cache(maxsize=256)
def _has_handler(code: CodeType) -> bool:
    return any(step.opname == "PUSH_EXC_INFO" for step in dis.get_instructions(code))


@functools.lru_cache(maxsize=256)
def _has_is_true(code: CodeType) -> bool:
    return any(
        after.opname == "IS_OP" and step.opname == "LOAD_CONST" and type(step.argval) is bool
        for step, after in itertools.pairwise(dis.get_instructions(code))
    )
