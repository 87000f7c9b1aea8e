"""Costly values that only one side of a `where` reads, and that a vector may therefore skip."""

from collections.abc import Collection, Sequence

from mcdsl._graph.backends.native.scalars import can_fault, is_elementwise, is_rounded
from mcdsl._graph.node import Node

Branch = tuple[Node, bool]
"""A condition, and the outcome under which a value is read."""


def branches_of(node: Node) -> dict[int, Branch]:
    """The branch behind each side of a `where` on single numbers."""
    if node.op.name != "where" or node.shape or node.args[0].is_constant:
        return {}
    return {1: (node.args[0], True), 2: (node.args[0], False)}


def skippable(order: Sequence[Node], roots: Collection[Node]) -> dict[Node, Branch]:
    """The nodes of each branch that holds a function such as `log`."""
    needed: dict[Node, Branch | None] = dict.fromkeys(roots)
    found: dict[Node, Branch] = {}
    for node in reversed(order):
        plain = not node.shape and is_elementwise(node) and not can_fault(node)
        if (branch := needed[node]) and plain:
            found[node] = branch
        sides = {} if node in found else branches_of(node)
        for place, arg in enumerate(node.args):
            branch = sides.get(place) or found.get(node)
            needed[arg] = branch if needed.get(arg, branch) == branch else None
    costly = {branch for node, branch in found.items() if is_rounded(node)}
    return {node: branch for node, branch in found.items() if branch in costly}
