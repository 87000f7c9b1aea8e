"""Bounds on each node's values, from bounds on the leaves'."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from mcdsl._exact.bounds.operations import Bounds, as_floats, rule_for, unbounded_where
from mcdsl._exact.bounds.polynomials import Tangent, repeating, tangent_of
from mcdsl._graph.node import Node, ordered


class Enclosure:
    """Bounds for `roots`, where only the nodes in `varying` are not known exactly."""

    def __init__(self, roots: Sequence[Node], varying: Collection[Node]) -> None:
        order = ordered(roots)
        places = {node: place for place, node in enumerate(order)}
        self._roots = [places[root] for root in roots]
        self._repeating = {places[node] for node in repeating(order, varying)}
        self._steps = [
            (node, [places[a] for a in node.args], node in varying, rule_for(node, varying))
            for node in order
        ]

    @np.errstate(all="ignore")
    def __call__(self, leaves: Mapping[Node, Bounds]) -> list[Bounds]:
        count = len(next(iter(leaves.values()))[0])
        known: list[Bounds] = []
        tangents: dict[int, Tangent] = {}
        for node, places, varies, rule in self._steps:
            args = [known[place] for place in places]
            if node.op.name == "leaf":
                low, high = leaves[node]
                known.append(as_floats((low, high)) if varies else (low, low))
            elif not varies:
                value = node.op.function(*(low for low, _ in args), **node.params)
                known.append((value, value))
            elif rule is None:
                unbounded = np.broadcast_to(np.inf, (count, *node.shape))
                known.append((-unbounded, unbounded))
            else:
                low, high = as_floats(rule(node, *map(as_floats, args)))
                low, high = unbounded_where(np.isnan(low) != np.isnan(high), low, high)
                if len(known) in self._repeating:
                    parts = [
                        tangents.get(place) or Tangent.of_source(arg, *known[place])
                        for place, arg in zip(places, node.args, strict=True)
                    ]
                    tangent = tangents[len(known)] = tangent_of(node, parts)
                    least, most = (tangent.centre + side * tangent.radius for side in (-1, 1))
                    low, high = np.where(least > low, least, low), np.where(most < high, most, high)
                known.append((low, high))
        return [known[place] for place in self._roots]
