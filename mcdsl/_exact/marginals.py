"""Means that do not depend on a copula: those of sums of functions of one marginal each."""

from collections.abc import Collection, Hashable, Mapping

from mcdsl._graph.kinds import MIXING, is_linear
from mcdsl._graph.node import Node, leaf, leaves, ordered, substitute
from mcdsl._laws.base import Law
from mcdsl._laws.inputs import Inputs

_SUM, _TIED = "sum", "tied"
_RUNNING = frozenset({"cumprod", "cummax", "cummin"})

# How a node's entries read a group: None for not at all; ("one", c) for all through the coordinate
# c; ("each", m) for each through the same coordinate of the member m; `_SUM` for sums of such
# terms; and `_TIED` for any other way.
_Reading = Hashable


def untied(node: Node, inputs: Inputs) -> tuple[Node, Mapping[Node, Law]]:
    """A graph of the same mean with its leaves' laws, from which such copulas are gone."""
    groups: dict[Node, dict[Node, Law]] = {}
    for member, origin in zip(inputs.seen.nodes, inputs.origins, strict=False):
        if origin.marginal is not None:
            groups.setdefault(origin.own[-1], {})[member] = origin.marginal
    laws, apart = dict(inputs.laws), {}
    for hidden, members in groups.items():
        if _reading(node, hidden, members) not in (None, _TIED):
            for member, law in members.items():
                name = inputs.origin(member).name
                apart[member] = leaf(name, member.shape, member.dtype, "marginal")
                laws[apart[member]] = law
    return (substitute([node], apart)[0], laws) if apart else (node, inputs.laws)


def reads_a_wide_copula(node: Node, inputs: Inputs) -> bool:
    """Whether it reads one with so much noise that quadrature would take minutes to give up."""
    hidden = {each.own[-1] for each in inputs.origins if each.marginal is not None}
    return bool(hidden) and any(each.size > 2 for each in hidden.intersection(leaves([node])))


def _reading(root: Node, hidden: Node, members: Collection[Node]) -> _Reading:
    found: dict[Node, _Reading] = {hidden: _TIED}
    found |= {member: ("each" if member.shape else "one", member) for member in members}
    for node in ordered([root], stop=members):
        if node not in found:
            found[node] = _of_node(node, [found[arg] for arg in node.args])
    return found[root]


def _of_node(node: Node, given: list[_Reading]) -> _Reading:
    name, kinds = node.op.name, set(given) - {None}
    if not kinds or name == "full":
        return None
    if _TIED in kinds:
        return _TIED
    if len(kinds) == 1 and isinstance(kind := next(iter(kinds)), tuple):
        is_entrywise = node.op.storage == "elementwise" and name not in MIXING | _RUNNING
        is_entrywise |= name == "where"
        if kind[0] == "one" or (is_entrywise and node.shape == kind[1].shape):
            return kind
        if name == "index" and node.size == 1:
            return "one", node
    is_widened = name == "astype" and node.dtype == float
    # Booleans add as "or".
    is_sum = is_linear(node, [each is not None for each in given]) and node.dtype != bool
    return _SUM if is_sum or is_widened else _TIED
