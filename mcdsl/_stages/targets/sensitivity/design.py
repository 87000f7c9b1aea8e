"""Evaluating the integrand on two draws, A and B, and on A with each group taken from B."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._graph.costly import calls_model
from mcdsl._graph.node import Node, leaf, substitute
from mcdsl._graph.ops import as_float, flat, make
from mcdsl._graph.tracing.capture import Values
from mcdsl._graph.tracing.traced import build
from mcdsl._graph.written import as_written, error_modes
from mcdsl._plan.lowering import scales_for
from mcdsl._plan.plan import Plan
from mcdsl._plan.sampling import Combination, Feed, Image, Sampling
from mcdsl._stages.targets.sensitivity.groups import Groups
from mcdsl._stages.targets.sensitivity.independence import Factors
from mcdsl._types import Array


def products(a: Any, b: Any, mixes: Sequence[Any]) -> list[Any]:
    """What has as its mean the variance, each group's first-order part, and each one's total part.

    Only differences of outputs enter, so an offset costs no accuracy and needs no pilot. A group
    that has no effect gets exactly 0, and one that has all of it exactly the variance.
    """
    whole, changes = b - a, [each - a for each in mixes]
    return [
        whole * (0.5 * whole),
        *(change * (whole - 0.5 * change) for change in changes),
        *(change * (0.5 * change) for change in changes),
    ]


@frozen(eq=False, kw_only=True)
class Design(Combination):
    """Its values are the `products`, each with an entry for each flat output.

    Attributes:
        twins: for each leaf of A, that of B.
        swapped: for each group and each leaf, the coordinates that are taken from B.
        outputs: the scaled outputs on A, on B, and on each group's mix.
        unread: for each output and group, whether the graph proves that it has no effect.
        sole: the same for all that lies outside the group.
    """

    twins: Mapping[Node, Node]
    swapped: Sequence[Mapping[Node, Array]]
    outputs: Sequence[Node]
    unread: Array
    sole: Array


def design_of(plan: Plan, factors: Factors, groups: Groups) -> Design:
    twins = {
        each: leaf(f"second {each.params['name']}", each.shape, each.dtype, role="twin")
        for each in factors.of_leaves
    }
    swapped = [
        {each: np.isin(parts, group) for each, parts in factors.of_leaves.items()}
        for group in groups.values()
    ]
    mixes = [{each: _mixed(each, twins[each], masks[each]) for each in twins} for masks in swapped]
    draws = [{each: each for each in twins}, twins, *mixes]
    nodes = as_written(plan.integrand.nodes) if error_modes() else plan.integrand.nodes
    evaluated = [tuple(substitute(nodes, each)) for each in draws]

    probes = np.hstack([each.reshape(len(each), -1) for each in plan.integrand.probes])
    scales = None if calls_model(nodes) else scales_for(probes)
    outputs = [_joined(each, scales) for each in evaluated]
    a, b, *others = outputs
    # Other probes stand in for B and the mixes: only the size of these values is ever used.
    probes = probes * (1.0 if scales is None else scales)
    rolled = np.roll(probes, 1, axis=0)
    with np.errstate(all="ignore"):
        sizes = tuple(products(probes, rolled, [rolled] * len(mixes)))
    each_pair = [_products(a, b, each) for each in others]
    columns = [each_pair[0][0], *(each[k] for k in (1, 2) for each in each_pair)]

    def equal_to(reference: Sequence[Node]) -> Array:
        same = [list(map(_are_equal, each, reference)) for each in evaluated[2:]]
        return np.repeat(np.transpose(same), [node.size for node in nodes], axis=0)

    # Equal graphs are computed once.
    distinct = dict(zip(evaluated[::-1], draws[::-1], strict=True))
    taken = [np.flatnonzero(np.hstack([m.ravel() for m in each.values()])) for each in swapped]
    return Design(
        evaluations=tuple(distinct[each] for each in dict.fromkeys(evaluated)),
        values=Values(tuple(columns), None, sizes, lambda: sizes),
        mark=repr([(name, each.tolist()) for name, each in zip(groups, taken, strict=True)]),
        twins=twins,
        swapped=swapped,
        outputs=outputs,
        unread=equal_to(evaluated[0]),
        sole=equal_to(evaluated[1]),
    )


def doubled(sampling: Sampling, design: Design) -> Sampling:
    """A plain sampling with a second, independent draw in each unit."""
    twins = design.twins
    feeds = [Feed(twins[feed.leaf], feed.supply, twins[feed.leaf]) for feed in sampling.feeds]
    image = Image({each: each for each in (*twins, *twins.values())})
    return evolve(sampling, feeds=(*sampling.feeds, *feeds), images=(image,), combination=design)


def _are_equal(output: Node, other: Node) -> bool:
    """Whether two evaluations of one output are sure to agree."""
    return output == other or output.op.name == "full"


def _products(a: Node, b: Node, mix: Node) -> list[Node]:
    return [build(lambda a, b, c, k=k: products(a, b, [c])[k], a, b, mix) for k in range(3)]


def _mixed(own: Node, twin: Node, mask: Array) -> Node:
    if mask.all() or not mask.any():
        return twin if mask.any() else own
    return build(np.where, mask, twin, own)


def _joined(nodes: Sequence[Node], scales: Array | None) -> Node:
    """The outputs as one number or one vector, of a size whose squares stay finite."""
    parts = [as_float(flat(node) if node.shape or nodes[1:] else node) for node in nodes]
    joined = make("concatenate", *parts, axis=1) if parts[1:] else parts[0]
    if scales is None:
        return joined
    return build(operator.mul, joined, scales.reshape(joined.shape)[()])
