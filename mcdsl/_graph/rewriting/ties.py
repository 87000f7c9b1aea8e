"""The values whose last digit matters, because it can tip a tie."""

from collections.abc import Sequence

from mcdsl._graph.kinds import FEWEST_ADDED_PAIRWISE, near_ties
from mcdsl._graph.node import Node, ordered, with_args
from mcdsl._graph.ops import make
from mcdsl._graph.rewriting.reordering import is_continuous

__all__ = ["near_ties", "summed_as_written"]


def summed_as_written(roots: Sequence[Node]) -> list[Node]:
    """`roots` with each sum that can tie added in the order that the user's own arrays give."""
    sums = [
        node
        for node in ordered(roots)
        if node.op.name in ("sum", "mean")
        and node.dtype.kind == "f"
        and node.args[0].dtype.kind == "f"
        and node.args[0].size >= FEWEST_ADDED_PAIRWISE * node.size
        and not is_continuous(node.args[0])
    ]
    if not sums or not (delicate := near_ties(roots).intersection(sums)):
        return list(roots)
    done: dict[bytes, Node] = {}
    for node in ordered(roots):
        new = with_args(node, done)
        if node in delicate:
            new = make(node.op, make("in_c_order", new.args[0]), **node.params)
        done[node.key] = new
    return [done[root.key] for root in roots]
