"""The functions behind traced nodes, so that a run can be audited against them, or use them."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MethodType
from typing import Any, TypeVar

from attrs import evolve, frozen

from mcdsl._graph.node import Node, substitute
from mcdsl._values import SIMPLE_TYPES, Value, function_identity, is_sympy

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


@frozen
class Distrust:
    """The shortcuts that are not to be taken.

    Attributes:
        functions: the identities of those whose traces are not to be used.
        traces: whether no trace of the user's code is.
        rewrites: whether graphs are to be computed as they stand.
        error_modes: an `np.errstate` around the run, which only functions as written can honour.
    """

    functions: frozenset[tuple[int, ...]] = frozenset()
    traces: bool = False
    rewrites: bool = False
    error_modes: Mapping[str, Any] | None = None


_calls = contextvars.ContextVar[list[TracedCall] | None]("traced calls", default=None)
_distrust = contextvars.ContextVar("distrust", default=Distrust())  # noqa: B039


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


def distrusting(distrust: Distrust) -> contextlib.AbstractContextManager[Distrust]:
    return _holding(_distrust, distrust)


def untraced() -> contextlib.AbstractContextManager[Distrust]:
    """Within it, every function of the user's is called as it is."""
    return distrusting(evolve(_distrust.get(), traces=True))


def may_trace(function: Any = None) -> bool:
    distrust = _distrust.get()
    return not distrust.traces and function_identity(function) not in distrust.functions


def may_rewrite() -> bool:
    return not _distrust.get().rewrites


def error_modes() -> Mapping[str, Any] | None:
    return _distrust.get().error_modes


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


def never_changes(function: Any) -> bool:
    """Whether it is a method of one of our own values that holds nothing but plain numbers."""
    if not isinstance(function, MethodType) or not isinstance(owner := function.__self__, Value):
        return False
    args, keywords = owner._arguments()
    is_plain = SIMPLE_TYPES.issuperset(map(type, (*args, *keywords.values())))
    return is_plain and is_library_code(type(owner))


def as_written(roots: Sequence[Node]) -> list[Node]:
    """`roots` with the functions themselves in place of what this recording traced."""
    twins: dict[Node, Node] = {}
    for call in _calls.get() or ():
        # A function that was traced again must not become its own argument.
        if any(node not in twins for node in call.nodes):
            twins |= zip(call.nodes, substitute(call.twins(), twins), strict=True)
    return substitute(roots, twins)
