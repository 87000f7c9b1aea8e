"""The values whose last digit matters, because it can tip a tie."""

from collections.abc import Sequence

from mcdsl._graph.kinds import is_discontinuous
from mcdsl._graph.node import Node, ordered, with_args
from mcdsl._graph.ops import make
from mcdsl._graph.rewriting.reordering import is_continuous

# From this many terms on, numpy adds a contiguous row pairwise and a strided one in turn.
_FEWEST_ADDED_PAIRWISE = 8


def near_ties(roots: Sequence[Node]) -> set[Node]:
    """Every value that later meets a comparison or the like, or a function that may hold one."""
    deciding = [node for node in ordered(roots) if node.is_opaque or is_discontinuous(node)]
    return set(ordered(arg for node in deciding for arg in node.args))


def summed_as_written(roots: Sequence[Node]) -> list[Node]:
    """`roots` with each sum that can tie added in the order that the user's own arrays give."""
    sums = [
        node
        for node in ordered(roots)
        if node.op.name in ("sum", "mean")
        and node.dtype.kind == "f"
        and node.args[0].dtype.kind == "f"
        and node.args[0].size >= _FEWEST_ADDED_PAIRWISE * node.size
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
