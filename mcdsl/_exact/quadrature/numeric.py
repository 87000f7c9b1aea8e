"""The mean of a graph by quadrature, and whether to trust it."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._errors import FunctionError
from mcdsl._exact.errors import DivergenceError, OutOfReachError
from mcdsl._exact.quadrature.axes import Atoms, Axis, Scores, axis_of
from mcdsl._exact.quadrature.break_points import curved, switch_nodes
from mcdsl._exact.quadrature.nested import Integral, Integrand, integrate
from mcdsl._exact.quantity import Quantity, has_independent_coordinates, marginals
from mcdsl._graph.node import Node, cost, evaluate, ordered
from mcdsl._types import Array

MOST_DIMENSIONS = 3
QUICK_POINTS = 1e5
MOST_POINTS = 2e7
_MOST_POINTS_ON_A_LINE = 2e6
MOST_AXES = 24
_MOST_NANOSECONDS = 2e9
_VALUES_AT_ONCE = 2**20
_NEGLIGIBLE_PROBABILITY = 1e-10
_WORST_ERROR = 1e-3
# A function that cannot be read shows its features only to a fine grid.
_OPAQUE_SPACING = 1 / 128
_SHORTEST_REACH, _USUAL_REACH = 6.0, 8.5
_FARTHER_REACHES = (37.0, 20.0, 12.0)


def graph_axes(quantity: Quantity) -> list[Axis]:
    if quantity.dimensions > MOST_AXES:
        raise OutOfReachError(f"quadrature cannot cover its {quantity.dimensions} dimensions")
    if not all(map(has_independent_coordinates, quantity.laws.values())):
        raise OutOfReachError("picks without replacement depend on each other")
    laws = [one for each, law in quantity.laws.items() for one in marginals(law, each.size)]
    distinct = {id(law): law for law in laws}
    axes = {key: axis_of(law) for key, law in distinct.items()}
    return [axes[id(law)] for law in laws]


def continuous(axes: Sequence[Axis]) -> int:
    return sum(isinstance(axis, Scores) for axis in axes)


def of_graph(quantity: Quantity, axes: Sequence[Axis], most_points: float) -> Integral:
    """Quadrature over every coordinate of every input."""

    def draws(columns: Sequence[Array]) -> dict[Node, Array]:
        rest = iter(columns)
        return {
            each: np.stack(list(itertools.islice(rest, each.size)))
            .T.reshape(-1, *each.shape)
            .astype(each.dtype, copy=False)
            for each in quantity.laws
        }

    if not quantity.is_opaque:
        return of_node(quantity.node, draws, axes, most_points, 1.0)

    def within(reach: float) -> Integral | None:
        near = [_shortened(axis, reach) for axis in axes]
        try:
            return of_node(quantity.node, draws, near, most_points, spacing)
        except FunctionError:
            return None

    # On extreme draws a user's own code may raise or never end, so go there only if need be.
    spacing = _OPAQUE_SPACING if most_points > QUICK_POINTS else 1.0
    first = within(_USUAL_REACH)
    if first is None:
        first = within(_SHORTEST_REACH)
    elif first.diverges.any() or not (first.error < 1e-11 * first.mass).all():
        first = next(filter(None, map(within, _FARTHER_REACHES)), first)
    if first is None:
        raise OutOfReachError("it raises an error on some draws")
    return first


def _shortened(axis: Axis, reach: float) -> Axis:
    if isinstance(axis, Scores):
        return evolve(axis, low=max(axis.low, -reach), high=min(axis.high, reach))
    kept = axis.masses > np.exp(-reach * reach / 2)
    ends = tuple(end for end in (0, -1) if end in axis.open_ends or not kept[end])
    return Atoms(axis.values[kept], axis.masses[kept], ends, axis.doubt)


def of_node(
    node: Node,
    draws: Callable[[Sequence[Array]], dict[Node, Array]],
    axes: Sequence[Axis],
    most_points: float,
    spacing: float,
) -> Integral:
    if continuous(axes) > MOST_DIMENSIONS:
        raise OutOfReachError(f"quadrature cannot cover its {continuous(axes)} dimensions")
    step = max(_VALUES_AT_ONCE // max(e.size for e in ordered([node]) if not e.is_constant), 1)

    def reader(nodes: Sequence[Node]) -> Integrand:
        def part(columns: Sequence[Array]) -> Array:
            values = [each.reshape(len(each), -1) for each in evaluate(nodes, draws(columns))]
            return np.concatenate(values, axis=1, dtype=float)

        def read(columns: Sequence[Array]) -> Array:
            starts = range(0, len(columns[0]), step)
            parts = [part([column[at : at + step] for column in columns]) for at in starts]
            return parts[0] if len(parts) == 1 else np.concatenate(parts)

        return read

    thorough = continuous(axes) < MOST_DIMENSIONS
    switches = switch_nodes(node, thorough) if continuous(axes) else []
    bends = curved(node, switches) if continuous(axes) and thorough else []

    def read_switches(columns: Sequence[Array], along: int) -> Array:
        parts = [reader(switches)(columns)] if switches else []
        if bends:
            parts.append(_slopes(reader(bends), columns, along))
        return np.hstack(parts)

    if len(axes) == 1:
        most_points = min(most_points, _MOST_POINTS_ON_A_LINE)
    most_points = min(most_points, _MOST_NANOSECONDS / (cost([node]) + 20 * node.size))
    return integrate(
        reader([node]),
        read_switches if switches or bends else None,
        axes,
        node.size,
        most_points,
        spacing,
    )


def _slopes(function: Integrand, columns: Sequence[Array], along: int) -> Array:
    """Numbers with the sign of the slope along one axis, or 0 where rounding hides it."""
    x = columns[along]
    nudge = 1e-4 * np.abs(x) + 1e-7
    up, down = (function([*columns[:along], x + h, *columns[along + 1 :]]) for h in (nudge, -nudge))
    return np.where(np.abs(up - down) > 1e-14 * np.abs(up), up - down, 0.0)


def trusted(integral: Integral) -> Integral:
    """`integral`, if it is of a mean that exists and has been found well enough to use."""
    undefined = integral.undefined.max()
    if undefined > _NEGLIGIBLE_PROBABILITY:
        raise DivergenceError(f"it is NaN or infinite with probability {undefined:.2g}")
    if integral.diverges.any():
        raise DivergenceError("its integral diverges, at a pole or in a tail")
    if not (integral.error <= _WORST_ERROR * integral.mass).all():
        raise OutOfReachError("quadrature does not settle on a value")
    return integral


def confirms(integral: Integral, value: Any, tolerance: float = 1e-9, floor: float = 0.0) -> bool:
    slack = 3 * integral.error + tolerance * integral.mass.max() + floor + 1e-290
    return bool((np.abs(integral.value - value) <= slack).all())
