"""The functions of an output whose means give an answer, or have its error."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from mcdsl._graph.node import Node, evaluate
from mcdsl._graph.ops import as_float, flat
from mcdsl._graph.tracing.capture import Values
from mcdsl._graph.tracing.traced import build
from mcdsl._stages.targets.distribution.questions import Answer, Asked
from mcdsl._types import Array

Thresholds = dict[float, Array]
"""For each level, a value near each output's quantile."""


def columns_of(values: Values) -> list[Node]:
    """The outputs as floats, with at most one axis."""
    return [as_float(flat(node) if node.shape else node) for node in values.nodes]


def table_of(arrays: Sequence[Array]) -> Array:
    return np.hstack([each.reshape(len(each), -1) for each in arrays]).astype(float)


def centres_of(values: Values) -> Array:
    """A value in the middle of each output, from the fixed draws."""
    table = np.sort(table_of(values.probes), axis=0)
    centres: Array = np.nan_to_num(table[len(table) // 2], posinf=0, neginf=0)
    return centres


@frozen(eq=False)
class Aims:
    """Attributes:
    values: the aims, which take the integrand's place.
    columns: for each answer, the flat column of its aim. A standard deviation's is a square.
    offsets: for each output, the column of its distance from its centre, if there is one.
    flipped: for each answer, whether its aim is the chance of the other side.
    """

    values: Values
    columns: Array
    offsets: Array
    flipped: Array


def aims_of(
    values: Values, answers: Sequence[Answer], centres: Array, thresholds: Thresholds | None
) -> Aims:
    """With no `thresholds` nothing will learn from the aims, and the centres stand in."""
    outputs = columns_of(values)
    ends = np.cumsum([node.size for node in outputs])
    parts = [slice(end - node.size, end) for node, end in zip(outputs, ends, strict=True)]
    starts: dict[Node, int] = {}

    def placed(asked: Asked, number: float) -> Array:
        """For each output, the column of an aim and whether it is flipped."""
        found = []
        for node, part in zip(outputs, parts, strict=True):
            near = centres if thresholds is None or not asked.is_ranked else thresholds[number]
            at = near[part] if node.shape else float(near[part][0])
            # A proposal draws the rare side, from which the other is then found.
            flips = asked is Asked.CDF and thresholds is not None and number >= np.median(at)
            aim = _aim(asked, node, number, at, bool(flips))
            start = starts.setdefault(aim, sum(each.size for each in starts))
            found += [(start + place, flips) for place in range(node.size)]
        return np.array(found, int)

    kinds = dict.fromkeys((answer.asked, answer.number) for answer in answers)
    found = {kind: placed(*kind) for kind in kinds}
    columns, flipped = np.transpose([found[a.asked, a.number][a.output] for a in answers])
    has_std = any(asked is Asked.STD for asked, _ in kinds)
    offsets = placed(Asked.MEAN, 0.0)[:, 0] if has_std else np.zeros(0, int)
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
    return Aims(aims, columns, offsets, flipped.astype(bool))


def _aim(asked: Asked, y: Node, number: float, at: Array | float, flips: bool) -> Node:
    formulas = {
        Asked.MEAN: lambda y: y - at,
        Asked.STD: lambda y: np.square(y - at),
        Asked.CDF: lambda y: y > number if flips else y <= number,
        Asked.QUANTILE: lambda y: y > at if number > 0.5 else y < at,
        Asked.UPPER_SHORTFALL: lambda y: np.maximum(y - at, 0.0),
        Asked.LOWER_SHORTFALL: lambda y: np.maximum(at - y, 0.0),
    }
    return build(formulas[asked], y)
