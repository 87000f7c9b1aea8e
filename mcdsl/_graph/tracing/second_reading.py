"""Functions that are refused for a batch, and may be written for one draw."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

from attrs import evolve, frozen

from mcdsl._errors import FunctionError, McdslError
from mcdsl._graph.node import Node, ordered
from mcdsl._graph.tracing.agreement import agree, unrepeatable
from mcdsl._graph.tracing.error_modes import failure
from mcdsl._graph.tracing.graphs import graph_for_one_draw, twin_trace
from mcdsl._graph.tracing.opaque import Call
from mcdsl._graph.tracing.state import AcrossDrawsError, UntraceableError
from mcdsl._graph.tracing.values import Values
from mcdsl._types import Array

FAILS_ON_ONE_DRAW = (IndexError, TypeError, AttributeError)
"""What code that is written for a batch raises when it gets one draw."""


@frozen(eq=False)
class Found:
    """A sound way to call a function, and what it then gives on the probes.

    Attributes:
        nodes: its graph, if it has one.
        why_slow: what to tell the user if it runs one draw at a time.
        reduces: whether it was seen to take a maximum, a sum or the like over the whole batch.
    """

    call: Call
    names: Any
    results: list[Array]
    nodes: list[Node] | None = None
    why_slow: str = ""
    reduces: bool = False


SecondReading: TypeAlias = Callable[[Call, Values, str], Found | None]
"""Takes a call that goes one draw at a time. None leaves the refusal as it was."""


def preferred(found: Found, second: SecondReading, given: Values, label: str) -> Found:
    """`found`, unless it reduces over the batch and has a graph as a function of one draw.

    `max(np.min([a, b]), 0)` passes for a batch, since nearly every batch makes it 0.
    """
    if found.reduces and across_draws(found.call, given) == "reduces":
        with contextlib.suppress(FunctionError):
            other = second(
                evolve(found.call, looped=True, most_draws=None, reason=""), given, label
            )
            if other and other.nodes and _form(other) == _form(found):
                return other
    return found


def _form(found: Found) -> tuple[Any, ...]:
    return found.names, *(each.shape[1:] for each in found.results)


def across_draws(call: Call, given: Values) -> Literal["no", "indexes", "reduces", "by axis"]:
    """How, given a batch, it is seen to work across draws.

    `x[0]` and `x.sum()` may be meant for one draw. `x.mean(axis=0)` is meant for a batch.
    """
    state, reason = twin_trace(call, given)
    if state.names_axis_of_draws:
        return "by axis"
    if state.reductions:
        return "reduces"
    return "indexes" if isinstance(reason, AcrossDrawsError) else "no"


def for_numbers(call: Call, given: Values, label: str) -> Found | None:
    """For a function that puts the numbers of one draw in a list, as `np.max([a, b])` does.

    One that reduces a lone number, as `z - np.mean(z)` does, is meant to mix draws.
    """
    if any(node.shape for node in given.nodes):
        return None
    with contextlib.suppress(UntraceableError, Exception):
        names, results = call(*given.probes)
        nodes, results = graph_for_one_draw(call, given, names, results, label)
        own = [node for node in ordered(nodes, stop=set(given.nodes)) if node not in given.nodes]
        if _works_on_a_list(own) and across_draws(call, given) != "by axis":
            return Found(call, names, results, nodes)
    return None


def for_a_vector(call: Call, given: Values, label: str) -> Found | None:
    """For a function of one vector, such as `x[0] * x[1]` or `np.sum(x**2)`."""
    if not any(node.shape for node in given.nodes):
        return for_numbers(call, given, label)
    try:
        names, results = call(*given.probes)
    except (McdslError, *FAILS_ON_ONE_DRAW):
        return None
    except Exception as error:
        raise failure(label, error, ".") from error
    if not results:
        raise FunctionError(f"{label} returned no outputs. Return one value for each draw.")
    if not agree(results, call(*given.probes)[1]):
        raise unrepeatable(label, call.advice)
    try:
        nodes, results = graph_for_one_draw(call, given, names, results, label)
    except UntraceableError as reason:
        why = f"It is written for one, and was not traced, because {reason.sentence}."
        return Found(call, names, results, why_slow=why)
    return Found(call, names, results, nodes)


def _works_on_a_list(nodes: Sequence[Node]) -> bool:
    along = [node for node in nodes if "axis" in node.params]
    joins = [node for node in along if node.op.name in ("stack", "concatenate")]
    return bool(joins) and all(node.args[0].size > 1 for node in along if node not in joins)
