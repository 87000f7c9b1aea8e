"""Giving the entries of one vector to a function that has an argument for each."""

from collections.abc import Sequence
from typing import Any

from attrs import evolve

from mcdsl._errors import Note
from mcdsl._graph.node import ordered
from mcdsl._graph.ops import make
from mcdsl._graph.tracing.graphs import twin_trace
from mcdsl._graph.tracing.opaque import Call
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.tracing.state import outside_any_trace
from mcdsl._graph.tracing.values import Values
from mcdsl._types import Array
from mcdsl._values import is_sympy


def takes_apart(function: Any, given: Values) -> bool:
    """Whether `given` is one vector with no name, and `function` needs a value for each entry.

    An argument that is bound, or has a default, needs none.
    """
    if given.names is not None or len(given.nodes) != 1 or len(given.nodes[0].shape) != 1:
        return False
    if is_sympy(function):
        count = len(function.variables) if type(function).__name__ == "Lambda" else 1
    else:
        count = Parameters.of(function).count
    return 1 < count == given.nodes[0].size


def entries(vector: Values) -> Values:
    """Each entry of a vector as a value of its own."""
    (node,) = vector.nodes

    def columns(probes: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(probes[0].T)

    return evolve(
        vector,
        nodes=tuple(make("index", node, key=(slice(None), i)) for i in range(node.size)),
        probes=columns(vector.probes),
        far_probes=lambda: columns(vector.far_probes()),
    )


@outside_any_trace()
def with_doubt(
    values: Values, function: Any, parts: Values, label: str, vectorized: bool | None
) -> Values:
    """What `function` gave for the entries `parts`, doubted if it takes the first for the vector.

    With `bind` forgotten, `max(np.mean(s) - K, 0)` runs on the two entries of s without an error.
    """
    is_slow = any(note.code == "slow-function" for note in values.notes[len(parts.notes) :])
    parameters, every = Parameters.of(function), set(parts.nodes)
    if is_sympy(function) or not (is_slow or vectorized is False) or len(parameters.required) < 2:
        return values
    reduced = twin_trace(Call(function, None, False), parts)[0].reduced
    if not any(
        not node.shape and every.intersection(ordered([node], stop=every)) == {parts.nodes[0]}
        for node in reduced
    ):
        return values
    message = (
        f"Each argument of {label} gets one entry of the vector, and yet it takes a sum, a mean or "
        f"the like of {parameters.required[0]} alone.{parameters.advice(1)}"
    )
    return evolve(values, notes=(*values.notes, Note("two-readings", message)))
