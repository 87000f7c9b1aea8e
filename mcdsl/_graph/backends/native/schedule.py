"""Which array operations share a loop, and so need not store what passes between them."""

from collections.abc import Collection, Sequence

from attrs import define, field

from mcdsl._graph.backends.native.axes import VIEWS, Way, ways
from mcdsl._graph.node import Node


@define(eq=False)
class Sweep:
    """One loop.

    Attributes:
        members: the nodes that it computes, each after its arguments.
        stored: those of them whose parts something outside the loop reads.
    """

    length: int
    level: int
    members: dict[Node, Way] = field(factory=dict)
    stored: set[Node] = field(factory=set)

    def streams(self, arg: Node, axis: int | None) -> bool:
        """Whether each turn computes the part of `arg` along this axis."""
        return axis is not None and arg in self.members and self.members[arg].own == axis


def schedule(order: Sequence[Node], roots: Collection[Node]) -> list[Node | Sweep]:
    """The nodes in an order to compute them, with the array operations gathered into loops.

    A node's level is the number of loops that must have ended before it. Loops of one level and
    length are joined.
    """
    sweeps: dict[tuple[int, int], Sweep] = {}
    home: dict[Node, Sweep] = {}
    ready: dict[Node, int] = {}

    def is_streamed(node: Node, way: Way, place: int) -> bool:
        arg = node.args[place]
        if node.op.loop and node.op.loop.shows_start:
            return False
        fits = arg in home and home[arg].length == way.length
        return fits and home[arg].streams(arg, way.args[place])

    def level(node: Node, way: Way) -> int:
        return max(ready.get(a, 0) - is_streamed(node, way, k) for k, a in enumerate(node.args))

    for node in order:
        options = ways(node)
        joining = [w for w in options if any(is_streamed(node, w, k) for k in range(len(w.args)))]
        options = joining if joining or node.op.name in VIEWS else options
        if not options:
            ready[node] = max((ready.get(arg, 0) for arg in node.args), default=0)
            continue
        way = min(options[::-1], key=lambda each: (level(node, each), -each.length))
        key = (level(node, way), way.length)
        home[node] = sweeps.setdefault(key, Sweep(way.length, key[0]))
        home[node].members[node], ready[node] = way, key[0] + 1
    read = [arg for node in order for arg in node.args if home.get(node) is not home.get(arg)]
    for node in (*roots, *read):
        if node in home and home[node].members[node].own is not None:
            home[node].stored.add(node)
    steps: list[Node | Sweep] = [*(node for node in order if node not in home), *sweeps.values()]
    return sorted(steps, key=lambda s: (s.level, 1) if isinstance(s, Sweep) else (ready[s], 0))
