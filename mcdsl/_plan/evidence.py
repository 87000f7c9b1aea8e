"""Judging whether a variance can be believed: heavy tails, and spread that was never seen."""

import numpy as np

from mcdsl._errors import McdslError
from mcdsl._graph.node import Node, ordered
from mcdsl._laws.inputs import fixed_rng
from mcdsl._moments import Moments
from mcdsl._plan.lowering import Unit
from mcdsl._types import Array

_FEWEST_FOR_A_TAIL = 20
_LIGHT_SHAPE = 0.25
_FAR_UNITS = 512
_FAR_VALUES = 2**19
_ROUNDING = 1e-9
_PIECEWISE = frozenset(
    {"opaque", "where", "maximum", "minimum", "fmax", "fmin", "max", "min", "cummax", "cummin"}
    | {"absolute", "sign", "floor", "ceil", "rint", "round", "trunc", "interp", "heaviside"}
    | {"floor_divide", "remainder", "sort", "median"}
)


def carriers(moments: Moments) -> Array:
    squares, fourths = moments.powers.T
    with np.errstate(all="ignore"):
        return np.where(fourths > 0, np.nan_to_num(squares / fourths * squares), np.inf)


def tail_index(moments: Moments) -> Array:
    """Hill's estimate from the largest residuals, or 0 where their shape shows a light tail."""
    size = min(moments.largest.shape[1], moments.units // 20)
    if size < _FEWEST_FOR_A_TAIL:
        return np.zeros(len(moments.largest))
    top = np.sqrt(moments.largest[:, -size:])
    threshold, excess = top[:, :1], top[:, 1:] - top[:, :1]
    with np.errstate(all="ignore"):
        hill = np.log(top[:, 1:] / threshold).mean(axis=1)
        # Hill's estimate is fooled by rare payoffs, whose threshold is near 0. The shape of a
        # generalised Pareto fit by probability-weighted moments is not.
        first = excess.mean(axis=1)
        second = (excess * np.linspace(1, 0, size - 1)).mean(axis=1)
        shape = 2 - first / (first - 2 * second)
    sparse = (excess[:, size // 8] <= 1e-3 * threshold[:, 0]) | (threshold[:, 0] == 0)
    return np.where((shape > _LIGHT_SHAPE) & ~sparse, np.minimum(hill, shape + 0.2), 0.0)


def is_smooth(node: Node) -> bool:
    """Whether the function is analytic, so that constant on some draws means constant on all."""
    if node.op.name == "full":
        return True
    return all(
        each.is_constant or (each.op.name not in _PIECEWISE and each.dtype.kind == "f")
        for each in ordered([node])
    )


def unseen_reach(
    unit: Unit, coefficients: Array, means: Array, value: Array
) -> tuple[Array, Array]:
    """How far below and above `value` units typically lie, among ones far into the tails."""
    outputs = unit.columns.outputs
    width = sum(feed.leaf.size for feed in unit.sampling.feeds)
    units = max(16, min(_FAR_UNITS, _FAR_VALUES // width))
    try:
        table = unit.evaluate(unit.sampling.probe(fixed_rng(3), units, far=True))
    except McdslError:
        return np.zeros(outputs), np.zeros(outputs)
    with np.errstate(all="ignore"):
        controls = table[:, outputs : outputs + len(means)]
        gaps = table[:, :outputs] - (controls - means) @ coefficients.T - value
        sizes = np.abs(table[:, :outputs]) + np.abs(value)
        sizes += np.abs(table[:, unit.columns.plain]) * (not unit.sampling.weighted)
        sizes += np.abs(controls) @ np.abs(coefficients.T)
        gaps[~np.isfinite(gaps) | (np.abs(gaps) <= _ROUNDING * sizes)] = 0

    def typical(distances: Array) -> Array:
        return np.array(
            [np.median(each[each > 0]) if (each > 0).any() else 0.0 for each in distances.T]
        )

    return typical(-gaps), typical(gaps)
