"""The mean of a graph by quadrature, and whether to trust it."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from attrs import astuple, evolve

from mcdsl._errors import FunctionError
from mcdsl._exact.bounds.features import Features, Sighting
from mcdsl._exact.bounds.operations import Bounds
from mcdsl._exact.errors import DivergenceError, OutOfReachError
from mcdsl._exact.quadrature.axes import Atoms, Axis, Scores, axis_of
from mcdsl._exact.quadrature.nested import Integral, integrate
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
_OTHER_GRID = 0.786
_FEW_FEATURES = 4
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
        return of_node(quantity.node, draws, axes, most_points)

    def within(reach: float) -> Integral | None:
        try:
            return of_node(quantity.node, draws, [_shortened(a, reach) for a in axes], most_points)
        except FunctionError:
            return None

    # On extreme draws a user's own code may raise or never end, so go there only if need be.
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
) -> Integral:
    """Quadrature of a node, whose leaves `draws` fills from a column for each axis."""
    if continuous(axes) > MOST_DIMENSIONS:
        raise OutOfReachError(f"quadrature cannot cover its {continuous(axes)} dimensions")
    marked = draws([np.array([isinstance(axis, Scores)]) for axis in axes])
    features = Features(node, [each for each, marks in marked.items() if marks.any()])
    step = max(_VALUES_AT_ONCE // max(e.size for e in ordered([node]) if not e.is_constant), 1)

    def function(columns: Sequence[Array]) -> Array:
        parts = [
            evaluate([node], draws([column[at : at + step] for column in columns]))[0]
            for at in range(0, len(columns[0]), step)
        ]
        return np.concatenate(parts, dtype=float).reshape(len(columns[0]), -1)

    def sight(bounds: Sequence[Bounds]) -> Sighting:
        parts, rows = [], max(_VALUES_AT_ONCE // features.width, 1)
        for at in range(0, len(bounds[0][0]), rows):
            low, high = (draws([each[end][at : at + rows] for each in bounds]) for end in (0, 1))
            parts.append(features.within({each: (low[each], high[each]) for each in low}))
        return Sighting(*map(np.concatenate, zip(*map(astuple, parts), strict=True)))

    is_quick = most_points <= QUICK_POINTS
    if len(axes) == 1:
        most_points = min(most_points, _MOST_POINTS_ON_A_LINE)
    most_points = min(most_points, _MOST_NANOSECONDS / (cost([node]) + 20 * node.size))
    shown = sight if any(features.gauges.values()) else None
    on_grid = functools.partial(integrate, function, shown, axes, node.size, most_points)
    if features.is_complete:
        return on_grid()
    return _unproved(on_grid, 1.0 if is_quick else _OPAQUE_SPACING)


def _unproved(on_grid: Callable[[float], Integral], spacing: float) -> Integral:
    """For a function without bounds. One grid that met many features may have missed others."""
    first = on_grid(spacing)
    if first.rough_panels <= _FEW_FEATURES:
        return first
    second = on_grid(spacing * _OTHER_GRID)
    gap = np.abs(first.value - second.value)
    if (gap > 3 * (first.error + second.error) + 1e-9 * first.mass).any():
        raise OutOfReachError("it cannot be read, and has features too narrow for quadrature")
    return evolve(first, error=first.error + gap)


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
