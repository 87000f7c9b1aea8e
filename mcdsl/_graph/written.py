"""The functions behind traced nodes, so that a run can be audited against them, or use them."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from types import MethodType
from typing import Any, TypeVar

from attrs import frozen

from mcdsl._graph.node import Node, substitute
from mcdsl._values import Value, is_sympy

_T = TypeVar("_T")


@frozen(eq=False)
class TracedCall:
    """A claim that `nodes` compute what a function does.

    Attributes:
        twins: makes opaque nodes that call the function as it is, on the same arguments.
    """

    function: Any
    label: str
    nodes: tuple[Node, ...]
    twins: Callable[[], Sequence[Node]]


_calls = contextvars.ContextVar[list[TracedCall] | None]("traced calls", default=None)
_may_trace = contextvars.ContextVar("may trace", default=True)


@contextlib.contextmanager
def _holding(variable: contextvars.ContextVar[_T], value: _T) -> Iterator[_T]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


@contextlib.contextmanager
def recording() -> Iterator[list[TracedCall]]:
    """Collect the calls that are traced within, and hide them from any outer recording."""
    calls: list[TracedCall] = []
    with _holding(_calls, calls):
        yield calls


def record(call: TracedCall) -> None:
    if (calls := _calls.get()) is not None:
        calls.append(call)


def untraced() -> contextlib.AbstractContextManager[bool]:
    """Within it, every function of the user's is called as it is."""
    return _holding(_may_trace, False)


def may_trace() -> bool:
    return _may_trace.get()


def is_library_code(function: Any) -> bool:
    """Whether it is ours, though it may be the method of a law that holds a user's function."""
    owner = type(function.__self__) if hasattr(function, "__self__") else function
    return str(getattr(owner, "__module__", "")).startswith("mcdsl.")


def runs_users_code(thing: Any) -> bool:
    """Whether a function, a law or a law's method is the user's own, or holds one that is."""
    thing = thing.__self__ if isinstance(thing, MethodType) else thing
    if isinstance(thing, Value):
        args, keywords = thing._arguments()
        return not is_library_code(type(thing)) or runs_users_code([*args, *keywords.values()])
    if isinstance(thing, list | tuple):
        return any(map(runs_users_code, thing))
    return callable(thing) and not is_sympy(thing) and not is_library_code(thing)


def as_written(roots: Sequence[Node]) -> list[Node]:
    """`roots` with the functions themselves in place of what this recording traced."""
    twins: dict[Node, Node] = {}
    for call in _calls.get() or ():
        # A function that was traced again must not become its own argument.
        if any(node not in twins for node in call.nodes):
            twins |= zip(call.nodes, substitute(call.twins(), twins), strict=True)
    return substitute(roots, twins)
