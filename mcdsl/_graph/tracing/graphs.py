"""The graph of a user's function, confirmed at two batch lengths and on the probes."""

from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._graph.node import Node, evaluate, ordered
from mcdsl._graph.ops import as_float, full
from mcdsl._graph.tracing.agreement import agree, unrepeatable
from mcdsl._graph.tracing.leftovers import retiring
from mcdsl._graph.tracing.one_draw.lifting import over_draws, twin_for_one_draw
from mcdsl._graph.tracing.opaque import Call, split
from mcdsl._graph.tracing.rebinding import Rebinding
from mcdsl._graph.tracing.state import (
    AcrossDrawsError,
    MixesDrawsError,
    Trace,
    UntraceableError,
    active_trace,
)
from mcdsl._graph.tracing.traced import Traced, trace, trace_again
from mcdsl._graph.tracing.values import Values, batch_length
from mcdsl._types import Array, Function

_DRAWS = 13
# A twin takes any new axis of this length for that of draws, so it is one that few choose.
_TWIN_DRAWS = 47
# Long enough to pass a test such as `len(x) > 1000`, where arrays of that length are cheap.
_LONG_DRAWS = 4099
_CHEAP_WIDTH = 64


def graph_of(
    call: Call, given: Values, names: Any, results: list[Array], label: str
) -> tuple[list[Node], list[Array]]:
    """The function's graph, and its values on the probes. Raises UntraceableError for none."""
    try:
        return _confirmed(call, given, names, results, label, _DRAWS)
    except MixesDrawsError:
        raise
    except UntraceableError as reason:
        first = reason
    twin = Rebinding().of_callable(call.function)
    if twin is call.function:
        raise first
    try:
        return _confirmed(evolve(call, function=twin), given, names, results, label, _TWIN_DRAWS)
    except MixesDrawsError:
        raise
    except UntraceableError as reason:
        # The twin gets further, and so tells better what stands in the way.
        if not isinstance(first, AcrossDrawsError):
            first.args, first.place = reason.args, reason.place
        first.follows_a_reduction |= reason.follows_a_reduction
        raise first from None


def graph_for_one_draw(
    call: Call, given: Values, names: Any, results: list[Array], label: str
) -> tuple[list[Node], list[Array]]:
    """As `graph_of`, for a function that is written for one draw."""
    twin = evolve(call, function=twin_for_one_draw(call.function))
    lifted = Call(over_draws(twin.apply), None, False, advice=call.advice)
    nodes, computed = _confirmed(lifted, given, names, results, label, _TWIN_DRAWS)
    # The loop that audits the graph gives real numbers for integers and booleans.
    nodes = [as_float(node) if node.dtype.kind in "biu" else node for node in nodes]
    return nodes, [each.astype(node.dtype) for each, node in zip(computed, nodes, strict=True)]


def twin_trace(call: Call, given: Values) -> tuple[Trace, UntraceableError | None]:
    """What is seen of the function on a batch of stand-ins, and what stops it."""
    twin, states = evolve(call, function=Rebinding().of_callable(call.function)), []
    probes = dict(zip(given.nodes, given.probes, strict=True))

    def applied(*values: Any) -> Any:
        states.append(active_trace())
        return twin.apply(*values)

    draws = batch_length([node.shape for node in given.nodes], _TWIN_DRAWS)
    try:
        with retiring(probes) as made:
            trace(applied, *given.nodes, draws=draws, probes=probes, made=made)
    except UntraceableError as reason:
        return states[0], reason
    return states[0], None


def _confirmed(
    call: Call, given: Values, names: Any, results: list[Array], label: str, least: int
) -> tuple[list[Node], list[Array]]:
    shapes = [node.shape for node in given.nodes] + [result.shape[1:] for result in results]
    probes = dict(zip(given.nodes, given.probes, strict=True))

    def graph(tracer: Function, draws: int) -> tuple[Any, list[Node]]:
        try:
            with retiring(probes) as made:
                result = tracer(call.apply, *given.nodes, draws=draws, probes=probes, made=made)
                return _nodes_of(result, given, draws)
        except Exception as error:
            raise UntraceableError("it fails on a batch of another length") from error

    # Two batch lengths: a graph that differs depends on the length, or on chance.
    first = batch_length(shapes, least)
    traced_names, nodes = graph(trace, first)
    is_narrow = all(node.size <= _CHEAP_WIDTH for node in ordered(nodes, stop=probes))
    second = batch_length(shapes, _LONG_DRAWS if is_narrow else first + 4)
    if nodes != graph(trace_again, second)[1]:
        if nodes != graph(trace_again, first)[1]:
            raise unrepeatable(label, call.advice)
        raise AcrossDrawsError("it depends on the length of the batch")
    try:
        computed = evaluate(nodes, probes)
    except (KeyError, IndexError, ValueError) as error:
        raise UntraceableError("its graph fails on real draws") from error
    if traced_names != names or not agree(computed, results):
        raise UntraceableError("its graph gives other values than it does")
    return nodes, computed


def _nodes_of(result: Any, given: Values, draws: int) -> tuple[Any, list[Node]]:
    names, parts = split(result, draws)
    return names, [_node_for(part, given.nodes[0], draws) for part in parts]


def _node_for(part: Any, like: Node, draws: int) -> Node:
    if isinstance(part, Traced):
        return part.node
    fixed = np.asarray(part)
    if fixed.dtype.kind not in "biuf" or (fixed.ndim and len(fixed) != draws):
        raise UntraceableError("it returns something other than a batch of numbers")
    if fixed.ndim and not (fixed == fixed[:1]).all():
        raise AcrossDrawsError("it gives other values for each place in the batch")
    return full(like, fixed[0] if fixed.ndim else fixed)
