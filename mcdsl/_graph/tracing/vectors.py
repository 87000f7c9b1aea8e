"""Giving the entries of one vector to a function that has an argument for each."""

from collections.abc import Sequence
from typing import Any

from attrs import evolve

from mcdsl._graph.ops import make
from mcdsl._graph.tracing.parameters import Parameters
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
