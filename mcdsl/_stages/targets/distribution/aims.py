"""The functions of an output whose means give an answer, or have its error."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._graph.node import Node, evaluate
from mcdsl._graph.ops import as_float, flat
from mcdsl._graph.tracing.capture import Values
from mcdsl._graph.tracing.traced import build
from mcdsl._stages.targets.distribution.questions import Answer, Asked
from mcdsl._stages.techniques.importance.space import MOST_SEPARATE_OUTPUTS
from mcdsl._types import Array

_ORDINARY_EXPONENT = 64

Thresholds = dict[float, Array]
"""For each level, a value near each output's quantile."""


def columns_of(values: Values) -> list[Node]:
    """The outputs as floats, with at most one axis."""
    return [as_float(flat(node) if node.shape else node) for node in values.nodes]


def table_of(arrays: Sequence[Array]) -> Array:
    return np.hstack([each.reshape(len(each), -1) for each in arrays]).astype(float)


@frozen(eq=False)
class Scales:
    """For each output, a value in its middle, and a power of two that keeps its squares finite."""

    centres: Array
    units: Array

    @classmethod
    def of(cls, table: Array) -> "Scales":
        """From a few draws, a row for each."""
        rising = np.sort(np.where(np.isfinite(table), table, np.nan), axis=0)
        middle = np.isfinite(table).sum(axis=0, keepdims=True) // 2
        centres = np.nan_to_num(np.take_along_axis(rising, middle, axis=0)[0])
        exponents = np.frexp(np.median(np.nan_to_num(np.abs(rising - centres)), axis=0))[1]
        return cls(centres, np.where(np.abs(exponents) > _ORDINARY_EXPONENT, 2.0**exponents, 1.0))


@frozen(eq=False)
class Aims:
    """The functions that take the integrand's place, and how the answers follow from them.

    Attributes:
        columns: for each answer, the flat column of its aim. A standard deviation's is a square.
        offsets: for each output, the column of its distance from its centre, if there is one.
        flipped: for each answer, whether its aim is the chance of the other side.
        factors: for each answer, by how much its aim is magnified.
    """

    values: Values
    scales: Scales
    columns: Array
    offsets: Array
    flipped: Array
    factors: Array


def aims_of(
    values: Values, answers: Sequence[Answer], scales: Scales, thresholds: Thresholds | None
) -> Aims:
    """With no `thresholds` nothing will learn from the aims, and the centres stand in."""
    outputs, centres = columns_of(values), scales.centres
    ends = np.cumsum([node.size for node in outputs])
    parts = [slice(end - node.size, end) for node, end in zip(outputs, ends, strict=True)]
    starts: dict[Node, int] = {}
    # So many aims are learned for as one sum, in which a far level must count as much as a near.
    is_summed = thresholds is not None and len(answers) > MOST_SEPARATE_OUTPUTS

    def factor(asked: Asked, number: float) -> float:
        return 1 / min(number, 1 - number) if is_summed and asked.is_ranked else 1.0

    def flips(asked: Asked, number: float) -> Array:
        """A proposal draws the rare side, from which the other is then found."""
        return (number >= centres) & (asked is Asked.CDF and thresholds is not None)

    def placed(asked: Asked, number: float) -> list[int]:
        """The column of an aim for each output."""
        near = centres if thresholds is None or not asked.is_ranked else thresholds[number]
        found: list[int] = []
        for node, part in zip(outputs, parts, strict=True):
            own = (each[part] for each in (near, scales.units, flips(asked, number)))
            aim = _aim(asked, node, number, *(each if node.shape else each.item() for each in own))
            if factor(asked, number) != 1:
                aim = build(operator.mul, aim, factor(asked, number))
            start = starts.setdefault(aim, sum(each.size for each in starts))
            found += range(start, start + node.size)
        return found

    kinds = dict.fromkeys((answer.asked, answer.number) for answer in answers)
    columns = {kind: placed(*kind) for kind in kinds}
    has_std = any(asked is Asked.STD for asked, _ in kinds)
    offsets = np.array(placed(Asked.MEAN, 0.0) if has_std else [], int)
    nodes = tuple(starts)

    def on(arrays: Sequence[Array]) -> list[Array]:
        return evaluate(nodes, dict(zip(values.nodes, arrays, strict=True)))

    aims = evolve(
        values,
        nodes=nodes,
        names=None,
        probes=tuple(on(values.probes)),
        far_probes=lambda: on(values.far_probes()),
    )
    return Aims(
        aims,
        scales,
        columns=np.array([columns[a.asked, a.number][a.output] for a in answers]),
        offsets=offsets,
        flipped=np.array([flips(a.asked, a.number)[a.output] for a in answers]),
        factors=np.array([factor(a.asked, a.number) for a in answers]),
    )


def _aim(asked: Asked, y: Node, number: float, at: Any, unit: Any, flips: Any) -> Node:
    def chance(y: Any) -> Any:
        if np.all(flips) or not np.any(flips):
            return y > number if np.all(flips) else y <= number
        # One comparison for both sides, so that its margin can be read.
        return y * np.where(flips, 1, -1) > np.where(flips, number, np.nextafter(-number, -np.inf))

    formulas = {
        Asked.MEAN: lambda y: y - at,
        Asked.STD: lambda y: np.square(y - at if np.all(unit == 1) else (y - at) / unit),
        Asked.CDF: chance,
        Asked.QUANTILE: lambda y: y > at if number > 0.5 else y < at,
        Asked.UPPER_SHORTFALL: lambda y: np.maximum(y - at, 0.0),
        Asked.LOWER_SHORTFALL: lambda y: np.maximum(at - y, 0.0),
    }
    return build(formulas[asked], y)
