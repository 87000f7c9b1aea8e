"""The base noise of all the inputs as one standard normal vector, and what is learned over it."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from mcdsl._graph.node import Node, evaluate, leaf, substitute
from mcdsl._graph.ops import as_float, flat, make
from mcdsl._graph.tracing.capture import formula
from mcdsl._graph.tracing.traced import build
from mcdsl._laws.base import Noise
from mcdsl._laws.inputs import Inputs
from mcdsl._plan.plan import Plan
from mcdsl._plan.sampling import Sampling, like, noise_leaf
from mcdsl._stages.techniques.importance.integrand import Evaluator
from mcdsl._stages.techniques.margin import margins_of
from mcdsl._types import Array

MOST_SEPARATE_OUTPUTS = 6


@frozen(eq=False)
class NoiseSpace:
    """Inputs that are no transform of noise are left out, and are drawn at random.

    Attributes:
        normals: a leaf of normal noise for each input that has base noise.
        point: a leaf for all of those end to end.
        draws: each of those inputs as a graph over `point`.
    """

    inputs: Inputs
    normals: dict[Node, Node]
    point: Node
    draws: dict[Node, Node]

    @classmethod
    def of(cls, inputs: Inputs) -> "NoiseSpace":
        normals = {
            node: noise_leaf(node.params["name"], Noise("normal", law.noise.shape))
            for node, law in inputs.laws.items()
            if law.noise is not None
        }
        point = leaf("point", (sum(each.size for each in normals.values()),), role="noise")
        draws, start = {}, 0
        for owner, noise in normals.items():
            law = inputs.laws[owner]
            part = make("index", point, key=(slice(None), slice(start, start + noise.size)))
            part = make("reshape", part, shape=noise.shape)
            draws[owner] = like(owner, formula(law.from_normal, repr(law), part))
            start += noise.size
        return cls(inputs, normals, point, draws)

    def over_point(self, nodes: Sequence[Node]) -> list[Node]:
        return substitute(nodes, self.draws)

    def feeds(self, points: Array, rng: np.random.Generator) -> dict[Node, Array]:
        """What graphs over the point need, for `points` as columns."""
        unmoved = {node: law for node, law in self.inputs.laws.items() if node not in self.draws}
        others = Sampling.of(unmoved).probe(rng, points.shape[1]) if unmoved else {}
        return {**others, self.point: points.T}

    def function(self, node: Node, margin: Node | None, rng: np.random.Generator) -> Evaluator:
        nodes = self.over_point([node, *([margin] if margin else [])])

        def on_points(points: Array) -> tuple[Array, Array]:
            values, *margins = evaluate(nodes, self.feeds(points, rng))
            return values.astype(float), margins[0] if margins else np.full(len(values), np.nan)

        return on_points


def aims_of(plan: Plan, given: Node | None = None) -> list[tuple[Node, Node | None]]:
    """What to learn for, each with its margin: every output, or all of many outputs at once."""
    nodes = plan.integrand.nodes
    if plan.layout.size > MOST_SEPARATE_OUTPUTS:
        table = make("concatenate", *(as_float(flat(node)) for node in nodes), axis=1)
        return [(build(lambda y: np.abs(y).sum(axis=1), table), given)]
    outputs = [output for node in nodes for output in _scalars(node)]
    margins = [given] * len(outputs) if given else margins_of(outputs, plan.inputs)
    return list(zip(outputs, margins, strict=True))


def _scalars(node: Node) -> Sequence[Node]:
    if not node.shape:
        return [node]
    if node.op.name == "stack" and not any(arg.shape or arg.is_constant for arg in node.args):
        return node.args
    return [make("index", flat(node), key=(slice(None), place)) for place in range(node.size)]
