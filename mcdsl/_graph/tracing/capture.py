"""From a user's function to graph nodes: check it on a few draws, trace it, check the trace."""

import functools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._errors import FunctionError, McdslError, Note
from mcdsl._graph.node import LEAF, Node, evaluate, ordered
from mcdsl._graph.tracing.agreement import PLAIN_ADVICE, Advice, agree, mixing, unrepeatable
from mcdsl._graph.tracing.error_modes import failure
from mcdsl._graph.tracing.graphs import graph_of
from mcdsl._graph.tracing.opaque import Call, opaque_nodes
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.tracing.second_reading import Found, SecondReading, for_numbers, preferred
from mcdsl._graph.tracing.soundness import sound_call
from mcdsl._graph.tracing.state import (
    AcrossDrawsError,
    MixesDrawsError,
    UntraceableError,
    outside_any_trace,
)
from mcdsl._graph.tracing.survey import Survey
from mcdsl._graph.tracing.traced import Traced, trace, trace_again
from mcdsl._graph.tracing.values import Unread, Values, batch_length
from mcdsl._graph.tracing.vectors import entries, takes_apart, with_doubt
from mcdsl._graph.written import (
    TracedCall,
    is_library_code,
    may_rewrite,
    may_trace,
    never_changes,
    record,
    recording,
)
from mcdsl._types import Array, Function
from mcdsl._values import is_sympy

__all__ = ["Values", "batch_length", "capture", "capture_literally", "formula"]

_LARGEST_REMEMBERED = 2**12


@outside_any_trace()
def capture(
    function: Any,
    given: Values,
    label: str,
    vectorized: bool | None = None,
    *,
    advice: Advice = PLAIN_ADVICE,
    second: SecondReading = for_numbers,
) -> Values:
    """Apply a user's function to `given`, refusing one that Monte Carlo cannot use.

    Args:
        advice: what to tell the user if it is refused.
        second: another way to read a function that is refused for a batch.
    """
    if not takes_apart(function, given):
        return _captured(function, given, label, vectorized, advice, second)
    try:
        values = _captured(function, parts := entries(given), label, vectorized, advice, second)
    except FunctionError as error:
        hint = "" if is_sympy(function) else Parameters.of(function).advice(1)
        error.args = (f"{error} Each argument got one entry of the vector.{hint}",)
        raise
    return with_doubt(values, function, parts, label, vectorized)


@outside_any_trace()
def capture_literally(
    function: Any,
    given: Values,
    label: str,
    vectorized: bool | None = None,
    advice: Advice = PLAIN_ADVICE,
) -> Values:
    """`capture` with no other reading, for a caller that goes on to call the function itself."""
    return _captured(function, given, label, vectorized, advice, None)


def _captured(
    function: Any,
    given: Values,
    label: str,
    vectorized: bool | None,
    advice: Advice,
    second: SecondReading | None,
) -> Values:
    if is_formula := is_sympy(function):
        from mcdsl._graph.tracing.from_sympy import numpy_function

        function = numpy_function(function, given.names, len(given.nodes), label)
    elif isinstance(function, np.vectorize) and function.otypes is None and not function.signature:
        # np.vectorize would cast every result to the type of the first.
        function, vectorized = function.pyfunc, False
    parameters = Parameters.of(function)
    taken, keywords = _asked_for(parameters, given, label)
    whole = Call(function, keywords, False, advice=advice)
    with np.errstate(all="ignore"):
        try:
            found = _first_reading(whole, taken, label, vectorized)
        except FunctionError:
            if second is None or vectorized is not None:
                raise
            if (other := second(evolve(whole, looped=True), taken, label)) is None:
                raise
            found = other
        if second is not None and vectorized is None:
            found = preferred(found, second, taken, label)
    call, names, results = found.call, found.names, found.results
    if found.nodes is None or not (may_trace(function) or is_formula):
        results = [r if r.ndim else np.broadcast_to(r, len(taken.probes[0])) for r in results]
        nodes = opaque_nodes(call, label, taken.nodes, names, results)
    else:
        nodes = found.nodes
        twins = functools.partial(opaque_nodes, call, label, taken.nodes, names, results)
        record(TracedCall(function, label, tuple(nodes), twins))
    notes = given.notes
    if found.why_slow and vectorized is None:
        message = f"{label} runs one draw at a time. {found.why_slow}"
        notes += (Note("slow-function", message, doubt=False),)

    def far_probes() -> list[Array]:
        far = dict(zip(taken.nodes, taken.far_probes(), strict=True))
        return evaluate(nodes, far)

    unread = (
        {**given.unread, **_unread(parameters, given, nodes, label)} if keywords else given.unread
    )
    return Values(tuple(nodes), names, tuple(results), far_probes, notes, unread, call.reason)


def _first_reading(whole: Call, given: Values, label: str, vectorized: bool | None) -> Found:
    call, names, results = _first_call(whole, given, label, vectorized)
    if call.looped:
        if not agree(results, call(*given.probes)[1]):
            raise unrepeatable(label, call.advice)
        advice = "Write it with numpy (np.exp, np.maximum, np.where) to run far faster."
        return Found(call, names, results, why_slow=advice)
    try:
        nodes, computed = graph_of(call, given, names, results, label)
    except UntraceableError as reason:
        call, results = _untraced(call, given, results, label, reason, vectorized)
        why = "Given a batch, it catches the error that this causes, and carries on."
        return Found(
            call, names, results, why_slow=why * call.looped, reduces=reason.follows_a_reduction
        )
    return Found(evolve(call, is_constant=not results[0].ndim), names, computed, nodes)


def _asked_for(
    parameters: Parameters, given: Values, label: str
) -> tuple[Values, tuple[str, ...] | None]:
    """The values that a function asks for, and the keywords by which it takes them."""
    names = given.names
    if names is None or (keywords := parameters.keywords(names, label)) is None:
        if objection := parameters.objection(len(given.nodes)):
            is_vector = len(given.nodes) == len(given.nodes[0].shape) == 1
            which = f", a vector of {given.nodes[0].size}" * is_vector
            raise FunctionError(
                f"{label} cannot take the {len(given.nodes)} value(s) that it gets{which}: "
                f"{objection}. Give it one argument for each.{parameters.advice(len(given.nodes))}"
            )
        return given, None
    places = [names.index(name) for name in keywords]

    def far_probes() -> list[Array]:
        far = given.far_probes()
        return [far[i] for i in places]

    nodes, probes = (tuple(each[i] for i in places) for each in (given.nodes, given.probes))
    return Values(nodes, keywords, probes, far_probes), keywords  # type: ignore[arg-type]


def _unread(
    parameters: Parameters, given: Values, nodes: Sequence[Node], label: str
) -> dict[Any, Unread]:
    """The named values that are neither among the parameters nor, by `**names`, in the graph."""
    names, own = given.names or (), {*parameters.required, *parameters.optional}
    if own.issuperset(names):
        return {}
    reached = set(ordered(nodes, stop=set(given.nodes)))
    return {
        name: Unread(node, label, parameters.near_miss(name, names))
        for name, node in zip(names, given.nodes, strict=True)
        if name not in own and node not in reached
    }


def _first_call(
    whole: Call, given: Values, label: str, vectorized: bool | None
) -> tuple[Call, Any, list[Array]]:
    calls = [] if vectorized is False else [whole]
    scalars = all(not node.shape for node in given.nodes)
    if vectorized is False or (vectorized is None and scalars):
        calls.append(evolve(whole, looped=True))
    failures: list[Exception] = []
    for call in calls:
        try:
            names, results = call(*given.probes)
        except McdslError:
            raise
        except Exception as error:
            failures.append(error)
            continue
        if not results:
            raise FunctionError(f"{label} returned no outputs. Return one value for each draw.")
        return call, names, results
    # Code written for a batch fails on one number too, for a reason that would mislead.
    wrote_for_batch = isinstance(failures[-1], TypeError | AttributeError | IndexError)
    cause = failures[0] if wrote_for_batch and not _needs_one_number(failures[0]) else failures[-1]
    is_about_axes = not (scalars or vectorized is False or isinstance(cause, FloatingPointError))
    raise failure(label, cause, f". {whole.advice.axes}" if is_about_axes else ".") from cause


def _needs_one_number(error: Exception) -> bool:
    return "ambiguous" in str(error) or "scalar" in str(error)


def _untraced(
    call: Call,
    given: Values,
    results: list[Array],
    label: str,
    reason: UntraceableError,
    vectorized: bool | None,
) -> tuple[Call, list[Array]]:
    if isinstance(reason, MixesDrawsError):
        raise mixing(label, str(reason), call.advice) from None
    suspicion = str(reason) if isinstance(reason, AcrossDrawsError) else None
    sound, singly = sound_call(call, given, results, label, suspicion)
    if sound.looped and vectorized:
        if not agree(singly, results):
            raise FunctionError(
                f"{label} catches the error of being given a batch, and then gives other values "
                "than for one draw at a time. Use vectorized=False."
            ) from None
        sound, singly = call, results
    return evolve(sound, reason=reason.sentence), singly


@outside_any_trace()
def formula(function: Function, label: str, *args: Node) -> Node:
    """The node for a law's own numpy code, which is called as it is where it cannot be traced."""
    is_small = all(arg.op is LEAF and arg.size <= _LARGEST_REMEMBERED for arg in args)
    if not (is_small and never_changes(function)):
        return _formula(function, label, *args)
    node, calls = _remembered_formula(function, label, args, may_trace(function), may_rewrite())
    for call in calls:
        record(call)
    return node


@functools.lru_cache(maxsize=32)
def _remembered_formula(
    function: Function, label: str, args: tuple[Node, ...], *shortcuts: bool
) -> tuple[Node, list[TracedCall]]:
    with recording() as calls:
        return _formula(function, label, *args), calls


def _formula(function: Function, label: str, *args: Node) -> Node:
    call, is_ours = Call(function, None, False), is_library_code(function)
    draws = 2 if is_ours else batch_length([arg.shape for arg in args], 23)
    examples = [np.full((draws, *arg.shape), 0.5).astype(arg.dtype) for arg in args]
    try:
        with recording():
            probes = dict(zip(args, examples, strict=True))
            result = (
                trace(function, *args, probes=probes) if may_trace(function) or is_ours else None
            )
            if isinstance(result, Traced) and sys.gettrace() is not None:
                # The only call that a debugger or a coverage tool would see.
                trace_again(function, *args, probes=probes)
    except MixesDrawsError as reason:
        raise mixing(label, str(reason)) from None
    except UntraceableError as reason:
        result, call = None, evolve(call, reason=reason.sentence)
    if isinstance(result, Traced):
        example = np.empty((0, *result.node.shape), result.dtype)
        twins = functools.partial(opaque_nodes, call, label, args, None, [example])
        record(TracedCall(function, label, (result.node,), twins))
        return result.node
    with np.errstate(all="ignore"):
        results = call(*examples)[1]
        if not is_ours:
            call = evolve(call, most_draws=Survey(call, examples).most_draws)
    return opaque_nodes(call, label, args, None, results)[0]
