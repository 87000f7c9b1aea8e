"""All the rewrites, in their order. No back end needs to know any of them."""

from collections.abc import Callable, Sequence

from mcdsl._graph.node import Node, cost, ordered, remembered, with_args
from mcdsl._graph.parameter_graphs import stripped
from mcdsl._graph.rewriting.factoring import Factoring
from mcdsl._graph.rewriting.simplify import exactly_simplified, simplified
from mcdsl._graph.rewriting.ties import near_ties, summed_as_written
from mcdsl._graph.written import may_rewrite

Rule = Callable[[Node], Node]


def optimised(roots: Sequence[Node]) -> list[Node]:
    """Cheaper graphs for `roots`, which may round otherwise wherever that tips no tie."""
    plain = stripped(roots)
    return list(remembered((optimised, may_rewrite()), plain, lambda: _optimised(plain)))


def _optimised(roots: Sequence[Node]) -> list[Node]:
    roots = summed_as_written(roots)
    if not may_rewrite():
        return list(roots)
    simple = _rewritten(roots, simplified)
    if not any(node.op.name == "exp" for node in ordered(simple)):
        return simple
    factored = _rewritten(simple, Factoring().rule)
    return factored if cost(factored) < cost(simple) else simple


def _rewritten(roots: Sequence[Node], rule: Rule) -> list[Node]:
    delicate = near_ties(roots)
    done: dict[bytes, Node] = {}
    for node in ordered(roots):
        done[node.key] = (exactly_simplified if node in delicate else rule)(with_args(node, done))
    return [done[root.key] for root in roots]
