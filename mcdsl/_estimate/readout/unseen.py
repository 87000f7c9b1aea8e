"""Looking where a run's draws did not go, since no statistic of the draws can."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import frozen

from mcdsl._errors import McdslError
from mcdsl._estimate.readout.controls import AppliedControls
from mcdsl._graph.node import Node, has_opaque, ordered
from mcdsl._laws.inputs import far_normals, fixed_rng
from mcdsl._types import Array

if TYPE_CHECKING:
    from mcdsl._plan.lowering import Unit

_SPREADS = np.array([1.5, 2.2, 3.2, 4.5])
_MOST_VALUES_IN_A_WIDE_UNIT = 16
_FEW_DIMENSIONS = 3
_GREATEST_COST_OF_A_WIDE_UNIT = 2000
_FAR_UNITS, _FAR_OPAQUE_UNITS = 512, 64
_FAR_VALUES = 2**19
_ROUNDING = 1e-9
_PIECEWISE = frozenset(
    {"opaque", "where", "maximum", "minimum", "fmax", "fmin", "max", "min", "cummax", "cummin"}
    | {"absolute", "sign", "floor", "ceil", "rint", "round", "trunc", "interp", "heaviside"}
    | {"floor_divide", "remainder", "sort", "median"}
)


def is_smooth(node: Node) -> bool:
    """Whether the function is analytic, so that constant on some draws means constant on all."""
    if node.op.name == "full":
        return True
    return all(
        each.is_constant or (each.op.name not in _PIECEWISE and each.dtype.kind == "f")
        for each in ordered([node])
    )


def residuals(table: Array, controlled: AppliedControls, value: Array) -> Array:
    """How far each row of a table of columns lies from `value`, after the fitted controls."""
    controls = table[:, len(value) : len(value) + len(controlled.means)]
    gaps: Array = (
        table[:, : len(value)] - (controls - controlled.means) @ controlled.fitted.T - value
    )
    return np.where(np.isfinite(gaps), gaps, 0)


def _once(unit: Unit, probe: Callable[[Unit], Any]) -> Any:
    """What `probe` finds, or None if the user's function breaks down so far out."""
    if probe.__name__ not in unit.probed:
        try:
            unit.probed[probe.__name__] = probe(unit)
        except McdslError:
            unit.probed[probe.__name__] = None
    return unit.probed[probe.__name__]


def _far_table(unit: Unit) -> Array:
    costly = has_opaque(part.node for part in unit.parts)
    units = max(16, min(_FAR_OPAQUE_UNITS if costly else _FAR_UNITS, _FAR_VALUES // _width(unit)))
    rng = fixed_rng(3)
    return unit.evaluate(
        unit.sampling.probe(rng, units, lambda shape: far_normals(rng, units, shape))
    )


def _wide_table(unit: Unit) -> tuple[Array, Array, int]:
    """Columns drawn with widened noise, their importance weights, and the dimensions widened."""
    rng, spreads = fixed_rng(7), np.repeat(_SPREADS, _FAR_UNITS // len(_SPREADS))
    drawn = [np.zeros((len(spreads), 0))]

    def normals(shape: tuple[int, ...]) -> Array:
        drawn.append(rng.standard_normal((len(spreads), math.prod(shape))) * spreads[:, None])
        return drawn[-1].reshape(len(spreads), *shape)

    table = unit.evaluate(unit.sampling.probe(rng, len(spreads), normals))
    noise = np.hstack(drawn)
    log_ratios = np.outer(1 - _SPREADS**-2, np.square(noise).sum(axis=1) / 2)
    log_ratios -= noise.shape[1] * np.log(_SPREADS)[:, None]
    weights = np.exp(-np.logaddexp.reduce(log_ratios)) * len(_SPREADS) / len(spreads)
    return table, weights, noise.shape[1]


def unseen_reach(unit: Unit, controlled: AppliedControls, value: Array) -> tuple[Array, Array]:
    """How far below and above `value` units typically lie, among ones far into the tails."""
    outputs = len(value)
    if (table := _once(unit, _far_table)) is None:
        return np.zeros(outputs), np.zeros(outputs)
    gaps, sizes = residuals(table, controlled, value), np.abs(table)
    size = (
        sizes[:, :outputs]
        + np.abs(value)
        + sizes[:, unit.columns.plain] * (not unit.sampling.weighted)
    )
    size += sizes[:, outputs : outputs + len(controlled.means)] @ np.abs(controlled.coefficients.T)
    gaps[~(np.abs(gaps) > _ROUNDING * size)] = 0

    def typical(distances: Array) -> Array:
        return np.array(
            [np.median(each[each > 0]) if (each > 0).any() else 0.0 for each in distances.T]
        )

    return typical(-gaps), typical(gaps)


@frozen(eq=False)
class Beyond:
    """What residuals beyond those seen add to each output's mean and to a unit's variance.

    `thorough` says that the noise has so few dimensions that nothing large can have been missed.
    """

    mean: Array
    variance: Array
    thorough: bool


def beyond(unit: Unit, controlled: AppliedControls, value: Array, reach: Array) -> Beyond | None:
    """The part of the law whose residuals exceed `reach`, found by sampling widened noise."""
    if _width(unit) > _MOST_VALUES_IN_A_WIDE_UNIT or unit.cost > _GREATEST_COST_OF_A_WIDE_UNIT:
        return None
    if (wide := _once(unit, _wide_table)) is None:
        return None
    table, weights, dimensions = wide
    gaps = residuals(table, controlled, value)
    excess = np.maximum(np.abs(gaps) - reach, 0)
    weighted = excess * weights[:, None]
    # The same wide draws serve every run, so one lucky draw must not decide.
    mean = np.abs((np.sign(gaps) * weighted * (weighted < weighted.max(axis=0))).sum(axis=0))
    variance = (weighted * (excess + 2 * reach)).sum(axis=0)
    return Beyond(mean, variance, dimensions == _width(unit) <= _FEW_DIMENSIONS)


def _width(unit: Unit) -> int:
    return sum(feed.leaf.size for feed in unit.sampling.feeds)
