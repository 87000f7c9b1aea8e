"""Calling a function on stand-ins for arrays, which gives its graph."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mcdsl._graph.kinds import near_ties
from mcdsl._graph.node import Node
from mcdsl._graph.tracing.array_functions import HANDLERS
from mcdsl._graph.tracing.frames import watched
from mcdsl._graph.tracing.pooled import Pooled, reaching
from mcdsl._graph.tracing.stand_in import Traced, node_of
from mcdsl._graph.tracing.state import (
    LIBRARY_DRAWS,
    AcrossDrawsError,
    MixesDrawsError,
    Trace,
    UntraceableError,
    current_trace,
)
from mcdsl._graph.tracing.witness import Witness
from mcdsl._types import Array, Function

__all__ = ["Traced", "UntraceableError", "build", "node_of", "trace"]


def trace(
    function: Function,
    *args: Any,
    draws: int = LIBRARY_DRAWS,
    probes: Mapping[Node, Array] | None = None,
    made: list[Any] | None = None,
) -> Any:
    """Call `function`, which may be a user's, with each `Node` argument standing in for an array.

    Raises UntraceableError if it fails, and wherever it may have told the stand-ins from arrays.
    With `probes` for the arguments, a reduction across draws is followed to where it ends.
    `made` gets a weak reference to each stand-in.
    """
    state = Trace(
        draws, HANDLERS, is_watched=True, probes=probes, made=[] if made is None else made
    )
    token = current_trace.set(state)
    try:
        try:
            result, was_seen = watched(lambda: _applied(function, args), Witness(state).enter)
        except UntraceableError:
            raise _first_reason(state) from None
        except Exception as error:
            state.void = state.void or UntraceableError(f"it meets {type(error).__name__}: {error}")
            raise _first_reason(state) from error
        if not was_seen:
            raise UntraceableError("a debugger took over while it was traced")
        if state.void or state.type_questions:
            raise _first_reason(state)
        if state.reductions:
            _refuse_reductions(result, state)
        if state.reordered and draws != LIBRARY_DRAWS:
            _refuse_ties(result, state)
        return result
    finally:
        current_trace.reset(token)


def build(function: Function, *args: Any) -> Node:
    """The node for `function(*args)`, where `function` is our own code, known to be traceable."""
    return node_of(trace_again(function, *args))


def trace_again(
    function: Function,
    *args: Any,
    draws: int = LIBRARY_DRAWS,
    probes: Mapping[Node, Array] | None = None,
    made: list[Any] | None = None,
) -> Any:
    """`trace` without its watch, for a function that is known to pass."""
    token = current_trace.set(
        Trace(draws, HANDLERS, probes=probes, made=[] if made is None else made)
    )
    try:
        return _applied(function, args)
    finally:
        current_trace.reset(token)


def _applied(function: Function, args: Any) -> Any:
    given = [(a.value if a.is_constant else Traced(a)) if isinstance(a, Node) else a for a in args]
    with np.errstate(all="ignore"):
        return function(*given)


def _first_reason(state: Trace) -> UntraceableError:
    # What follows a question about the type happened on a way that arrays may never take.
    for place in state.type_questions.values():
        reason = UntraceableError("it asks for the type of a value")
        reason.place = place
        return reason
    # A reduction that has met the draws may still reach the output, out of sight.
    for pooled in state.pooled.values():
        return AcrossDrawsError(pooled.cause)
    if isinstance(state.look, AcrossDrawsError):
        return state.look
    return state.void or UntraceableError("it calls a function that cannot be traced")


def _refuse_reductions(result: Any, state: Trace) -> None:
    parts = list(_parts(result))
    for part in parts:
        if isinstance(part, Pooled):
            raise MixesDrawsError(part.cause)
    with np.errstate(all="ignore"):
        used, cancels = reaching([part.node for part in parts if isinstance(part, Traced)], state)
    if used is not None:
        raise (UntraceableError if cancels else MixesDrawsError)(used.cause)
    if state.look:
        raise state.look


def _refuse_ties(result: Any, state: Trace) -> None:
    roots = [part.node for part in _parts(result) if isinstance(part, Traced)]
    if not state.reordered.isdisjoint(near_ties(roots)):
        raise UntraceableError("it compares or rounds a sum that numpy adds in an order of its own")


def _parts(result: Any) -> Iterator[Any]:
    if isinstance(result, Mapping | list | tuple):
        for each in result.values() if isinstance(result, Mapping) else result:
            yield from _parts(each)
    else:
        yield result
