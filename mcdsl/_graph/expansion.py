"""Spelling operations out in simpler ones, for a reader that does not know them."""

import functools
from collections.abc import Callable, Sequence

from mcdsl._graph.node import Node, rewrite
from mcdsl._graph.ops import make
from mcdsl._graph.tracing.traced import build


def expanded(roots: Sequence[Node], is_known: Callable[[Node], bool] | None = None) -> list[Node]:
    """`roots` with each operation that has an expansion, and is not known, replaced by it."""

    def rule(node: Node) -> Node:
        if node.op.expansion is None or (is_known and is_known(node)):
            return node
        spelled = build(functools.partial(node.op.expansion, **node.params), *node.args)
        if spelled.dtype != node.dtype:
            spelled = make("astype", spelled, dtype=node.dtype.name)
        return rewrite([spelled], rule)[0]

    return rewrite(roots, rule)
