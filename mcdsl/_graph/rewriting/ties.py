"""The values whose last digit matters, because it can tip a tie."""

from collections.abc import Sequence

from mcdsl._graph.kinds import is_discontinuous
from mcdsl._graph.node import Node, ordered


def near_ties(roots: Sequence[Node]) -> set[Node]:
    """Every value that later meets a comparison or the like, or a function that may hold one."""
    deciding = [node for node in ordered(roots) if node.is_opaque or is_discontinuous(node)]
    return set(ordered(arg for node in deciding for arg in node.args))
