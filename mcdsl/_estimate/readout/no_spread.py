"""Outputs whose units showed no spread: proving that there is none, or allowing for it."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from mcdsl._estimate.readout.controls import AppliedControls
from mcdsl._estimate.readout.ranges import Range, ranges
from mcdsl._estimate.readout.subject import Subject
from mcdsl._estimate.readout.unseen import far_columns
from mcdsl._graph.kinds import BENDS, SAWS, STAIRS
from mcdsl._graph.node import Node, ordered_with_steps
from mcdsl._laws.base import Noise
from mcdsl._laws.builtin.choice import Choice
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._types import Array

# The edges of strata are sums of rounded probabilities.
_SLIVER = 1e-13
_MOST_VALUES = 2**20
_ANY = -np.inf, np.inf
_ROUNDING = 1e-9
_PIECEWISE = frozenset({"opaque", "where"}) | BENDS | SAWS | STAIRS


@frozen(eq=False)
class Unshown:
    """What may lie behind units that showed no spread. Arrays have an entry for each output.

    Attributes:
        exact: where it is proved that no unit can differ.
        step: where units are proved to keep to the values seen, the range of those; else 0.
        below: elsewhere, how far below the value an unseen unit could lie. `above` is its twin.
    """

    exact: Array
    step: Array
    below: Array
    above: Array


def unshown(
    subject: Subject,
    controlled: AppliedControls,
    value: Array,
    seen: Range,
    flat: Array,
    constant: Array,
) -> Unshown:
    """`flat` outputs showed no error, and `constant` ones took one value in the range `seen`."""
    nothing = np.zeros(len(value))
    if not flat.any():
        return Unshown(flat, nothing, nothing, nothing)
    exact, kept = constant & subject.where(lambda node: node.op.name == "full"), flat & False
    if (bare := flat & ~controlled.coefficients.any(axis=1)).any() and not subject.weighted:
        low, high = proved_range(subject, subject.integrand)
        kept = bare & (low >= seen[0]) & (high <= seen[1])
        exact |= kept & constant
        if (bare & ~constant).any():
            exact |= bare & _is_constant_in_strata(subject)
    # Random points that agree by chance are no design.
    kept &= ~exact & (subject.points.groups > 1)
    below, above = _reach(subject, controlled, value, flat & ~exact & ~kept, constant)
    if subject.points.groups > 1 and not subject.weighted:
        # Every cell may have rounded its count of a value alike, up as well as down.
        step = (seen[1] - seen[0]) * (bare & (below + above > 0))
        below, above = np.maximum(below, step), np.maximum(above, step)
    return Unshown(exact, np.where(kept, seen[1] - seen[0], 0), below, above)


def _reach(
    subject: Subject, controlled: AppliedControls, value: Array, doubtful: Array, constant: Array
) -> tuple[Array, Array]:
    below = above = np.zeros(len(value))
    if not doubtful.any():
        return below, above
    laws = subject.laws.values()
    # The far units of a combination would take many calls, which n does not count.
    if laws and subject.averaged and (table := far_columns(subject)) is not None:
        gaps = controlled.residuals(table, value)
        gaps[~(np.abs(gaps) > _ROUNDING * _sizes(subject, controlled, table, value))] = 0
        below, above = _typical(-gaps), _typical(gaps)
    smooth = subject.where(_is_smooth) & (bool(laws) and not any(law.discrete for law in laws))
    # Far draws can miss a small region too, so a constant must be one by its form.
    blind = constant & (below + above == 0) & (~smooth | (value == 0))
    guess = np.where(value == 0, 1.0, np.abs(value))
    at_top = subject.indicators & (value == 1)
    below = np.where(blind & (value != 0), guess, below)
    above = np.where(blind & ~at_top, guess, above)
    # Even points can integrate a smooth function down to rounding.
    for control, own in controlled.columns.items():
        smooth &= _is_smooth(control.node) | ~controlled.coefficients[:, own].any(axis=1)
    doubtful = doubtful & ~(smooth & ~constant & (subject.points.groups > 1))
    return below * doubtful, above * doubtful


def _sizes(subject: Subject, controlled: AppliedControls, table: Array, value: Array) -> Array:
    """The size of the terms from which each residual is computed."""
    sizes, outputs = np.abs(table), len(value)
    size: Array = sizes[:, :outputs] + np.abs(value)
    size += sizes[:, subject.columns.plain] * (not subject.weighted)
    size += sizes[:, outputs : outputs + len(controlled.means)] @ np.abs(controlled.coefficients.T)
    return size


def _typical(distances: Array) -> Array:
    return np.array([np.median(d[d > 0]) if (d > 0).any() else 0.0 for d in distances.T])


def _is_smooth(node: Node) -> bool:
    """Whether the function is analytic, so that constant on some draws means constant on all."""
    return node.op.name == "full" or all(
        each.is_constant or (each.op.name not in _PIECEWISE and each.dtype.kind == "f")
        for each in ordered_with_steps([node])
    )


def proved_range(subject: Subject, outputs: Sequence[Node]) -> Range:
    """Bounds on each output that hold for every draw of the laws."""
    if not subject.laws or not subject.averaged:
        size = sum(node.size for node in outputs)
        return np.full(size, -np.inf), np.full(size, np.inf)
    # Other laws may have found their support by probing, which is no proof.
    given = {
        leaf: _boxes(leaf, law.support if isinstance(law, ScalarLaw | Choice) else _ANY, 1)
        for leaf, law in subject.laws.items()
    }
    low, high = ranges(outputs, given, may_call=False)
    return low[0], high[0]


def _is_constant_in_strata(subject: Subject) -> Array:
    """For each output, whether its stratum alone decides a unit."""
    strata = subject.points.cut
    if strata is None or len(strata.probabilities) * subject.width > _MOST_VALUES:
        return np.zeros(subject.columns.outputs, bool)
    given = {}
    for leaf, supply in subject.feeds.items():
        is_uniform = isinstance(supply, Noise) and supply.kind == "uniform"
        ends = (0, 1) if is_uniform else _ANY
        given[leaf] = _boxes(leaf, ends, len(strata.probabilities))
    leaf, noise = list(subject.feeds.items())[strata.place[0]]
    upper = np.cumsum(strata.probabilities)
    edges = np.array([upper - strata.probabilities + _SLIVER, upper - _SLIVER])
    if isinstance(noise, Noise) and noise.kind == "normal":
        from scipy.special import ndtri

        edges = ndtri(edges)
    for bounds, edge in zip(given[leaf], edges, strict=True):
        bounds.reshape(len(edge), -1)[:, strata.place[1]] = edge
    low, high = ranges(subject.parts[: len(subject.integrand)], given, may_call=True)
    # Where all strata agree, the slivers that were left out may be all that matters.
    decided: Array = (low == high).all(axis=0) & (low != low[0]).any(axis=0)
    return decided


def _boxes(leaf: Node, ends: Range, count: int) -> Range:
    if leaf.dtype.kind not in "biuf":
        ends = _ANY
    low, high = (np.full((count, *leaf.shape), end, float) for end in ends)
    return low, high
