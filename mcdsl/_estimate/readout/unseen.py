"""Looking where a run's draws did not go, since no statistic of the draws can."""

import math

import numpy as np
from attrs import frozen

from mcdsl._estimate.readout.controls import AppliedControls
from mcdsl._estimate.readout.subject import Subject
from mcdsl._graph.node import Node, ordered
from mcdsl._laws.probes import far_normals, fixed_rng, widened_normals
from mcdsl._types import Array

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


def _far_table(subject: Subject) -> Array:
    costly = subject.is_opaque
    units = max(16, min(_FAR_OPAQUE_UNITS if costly else _FAR_UNITS, _FAR_VALUES // subject.width))
    rng = fixed_rng(3)
    return subject.evaluate(subject.probe(rng, units, lambda shape: far_normals(rng, units, shape)))


def _wide_table(subject: Subject) -> tuple[Array, Array, int]:
    """Columns drawn with widened noise, their importance weights, and the dimensions widened."""
    rng, spreads = fixed_rng(7), np.repeat(_SPREADS, _FAR_UNITS // len(_SPREADS))
    drawn = [np.zeros((len(spreads), 0))]

    def normals(shape: tuple[int, ...]) -> Array:
        drawn.append(widened_normals(rng, spreads, (math.prod(shape),)))
        return drawn[-1].reshape(len(spreads), *shape)

    table = subject.evaluate(subject.probe(rng, len(spreads), normals))
    noise = np.hstack(drawn)
    log_ratios = np.outer(1 - _SPREADS**-2, np.square(noise).sum(axis=1) / 2)
    log_ratios -= noise.shape[1] * np.log(_SPREADS)[:, None]
    weights = np.exp(-np.logaddexp.reduce(log_ratios)) * len(_SPREADS) / len(spreads)
    return table, weights, noise.shape[1]


def unseen_reach(
    subject: Subject, controlled: AppliedControls, value: Array
) -> tuple[Array, Array]:
    """How far below and above `value` units typically lie, among ones far into the tails."""
    outputs = len(value)
    if (table := subject.once(_far_table)) is None:
        return np.zeros(outputs), np.zeros(outputs)
    gaps, sizes = residuals(table, controlled, value), np.abs(table)
    size = (
        sizes[:, :outputs]
        + np.abs(value)
        + sizes[:, subject.columns.plain] * (not subject.weighted)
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


def beyond(
    subject: Subject, controlled: AppliedControls, value: Array, reach: Array
) -> Beyond | None:
    """The part of the law whose residuals exceed `reach`, found by sampling widened noise."""
    if subject.width > _MOST_VALUES_IN_A_WIDE_UNIT or subject.cost > _GREATEST_COST_OF_A_WIDE_UNIT:
        return None
    if (wide := subject.once(_wide_table)) is None:
        return None
    table, weights, dimensions = wide
    gaps = residuals(table, controlled, value)
    excess = np.maximum(np.abs(gaps) - reach, 0)
    weighted = excess * weights[:, None]
    # The same wide draws serve every run, so one lucky draw must not decide.
    mean = np.abs((np.sign(gaps) * weighted * (weighted < weighted.max(axis=0))).sum(axis=0))
    variance = (weighted * (excess + 2 * reach)).sum(axis=0)
    return Beyond(mean, variance, dimensions == subject.width <= _FEW_DIMENSIONS)
