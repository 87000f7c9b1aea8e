"""Coordinates grouped by their law, so that each group can share one table."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcdsl._laws.scalar import ScalarLaw
from mcdsl._types import Array, Shape

Columns = list[tuple[Any, Array]]
"""Each distinct marginal law, with the flat coordinates that have it."""


def distinct_marginals(law: ScalarLaw, most: int) -> Columns | None:
    """The coordinates grouped by their law, or None if there are more than `most` groups."""
    shape = law.draw_shape
    rows = [np.broadcast_to(parameter, shape).ravel() for parameter in law.parameters]
    rows = rows or [np.zeros(math.prod(shape))]
    _, firsts, groups = np.unique(rows, axis=1, return_index=True, return_inverse=True)
    if len(firsts) > most:
        return None
    return [
        (law.marginal(tuple(map(int, np.unravel_index(first, shape)))), np.flatnonzero(groups == i))
        for i, first in enumerate(firsts)
    ]


def by_marginal(
    columns: Columns, function: Callable[[Any, Array], Any], values: Any, shape: tuple[int, ...]
) -> Any:
    """`function(marginal, values)` on each group of coordinates. `values` may lack a batch axis."""
    values = np.asarray(values, dtype=float)
    values = np.broadcast_to(values, np.broadcast_shapes(values.shape, shape))
    if len(columns) == 1:
        order: Any = "F" if values.flags.f_contiguous else "C"
        result = function(columns[0][0], values.reshape(-1, order=order))
        return result.reshape(values.shape, order=order)[()]
    rows = values.reshape(-1, math.prod(shape)).T
    parts = [function(marginal, rows[group].ravel()) for marginal, group in columns]
    result = np.empty(rows.shape, np.result_type(*parts))
    for (_, group), part in zip(columns, parts, strict=True):
        result[group] = part.reshape(len(group), -1)
    return result.T.reshape(values.shape)


def for_each_coordinate(columns: Columns, values: Sequence[Any], shape: Shape) -> Any:
    """One value for each group, laid out in the shape of a draw; a plain number if all agree."""
    if len(set(values)) == 1:
        return values[0]
    laid_out = np.empty(math.prod(shape), np.result_type(*values))
    for (_, group), value in zip(columns, values, strict=True):
        laid_out[group] = value
    return laid_out.reshape(shape)
