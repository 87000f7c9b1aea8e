"""Cuts a graph into pieces that native code and numpy compute in turn."""

import functools
from collections.abc import Collection, Sequence

from attrs import frozen

from mcdsl._graph.backends.native.atoms import rounds_otherwise, tipping
from mcdsl._graph.backends.native.primitives import alone, is_primitive
from mcdsl._graph.backends.native.scalars import is_native_type
from mcdsl._graph.backends.protocol import Routine
from mcdsl._graph.node import LEAF, Node, leaf, ordered, ordered_with_steps, substitute

# A vector of draws holds all its values at once.
WIDEST = 2**18
_MOST_PIECES = 12
TOO_MANY_TURNS = "native code and numpy would take turns too often"


@frozen(eq=False)
class Piece:
    """`routine` computes the nodes `gives` from the nodes `takes`, for which it has leaves."""

    is_native: bool
    routine: Routine
    takes: tuple[Node, ...]
    gives: tuple[Node, ...]


@functools.lru_cache(maxsize=32)
def declined(roots: tuple[Node, ...]) -> dict[Node, str]:
    """The nodes that are left to numpy, each with the reason."""
    delicate = tipping(roots)
    reasons = {node: _reason(node, node in delicate) for node in ordered(roots) if node.args}
    left_out = {node: reason for node, reason in reasons.items() if reason}
    # The order in which numpy adds depends on how the terms are stored.
    laid_out = {a: why for n, why in left_out.items() for a in n.args if a.op.name == "in_c_order"}
    left_out = laid_out | left_out
    if left_out and max(_stages(roots, left_out).values()) >= _MOST_PIECES:
        return dict.fromkeys(reasons, TOO_MANY_TURNS) | left_out
    return left_out


def _reason(node: Node, is_delicate: bool) -> str:
    if node.is_opaque or node.op.name == "item":
        return "it calls a function as it is"
    for each in (node, *node.args):
        if not is_native_type(each.dtype):
            return f"it works on values of type {each.dtype}"
        if each.size > WIDEST and not each.is_constant:
            return f"it works on {each.size:,} values for each draw"
    parts = alone(node)
    if not all(map(is_primitive, parts)):
        return "BLAS does it better" if node.op.name == "matmul" else "it has no native form"
    sums_otherwise = node.op.name == "matmul" or isinstance(node.params.get("axis"), tuple)
    spelled = parts if len(parts) == 1 else ordered_with_steps(parts[-1:])
    if (is_delicate and (sums_otherwise or any(map(rounds_otherwise, spelled)))) or _tips(node):
        return "its last bit could decide a tie"
    return ""


def _tips(node: Node) -> bool:
    """Whether a time loop's step holds such a tie. Its states count as free of atoms."""
    loop = node.op.loop
    if loop is None:
        return False
    varying = {*loop.states, *loop.items}
    delicate = tipping(loop.nexts, list(varying))
    for each in ordered(loop.nexts):
        if any(arg in varying for arg in each.args):
            varying.add(each)
    return any(map(rounds_otherwise, delicate & varying))


def _stages(roots: Sequence[Node], left_out: Collection[Node]) -> dict[Node, int]:
    """Native pieces have the even stages, and each node is computed as early as it can be."""
    stage: dict[Node, int] = {}
    for node in (each for each in ordered(roots) if each.args):
        latest = max(stage.get(arg, 0) for arg in node.args)
        stage[node] = latest + (latest % 2 != (node in left_out))
    return stage


def cut(routine: Routine, left_out: Collection[Node]) -> list[Piece]:
    stage = _stages(routine.roots, left_out)
    crossing = {a for node in stage for a in node.args if stage.get(a, stage[node]) != stage[node]}
    for node in reversed(stage):
        # Text and objects have no buffers, so each piece that needs one works it out again.
        if node in crossing and not is_native_type(node.dtype):
            crossing.remove(node)
            crossing.update(arg for arg in node.args if arg in stage)
    crossing.update(routine.roots)
    kept = [node for node in stage if node in crossing]
    pieces = []
    for number in sorted({stage[node] for node in kept}):
        gives = [node for node in kept if stage[node] == number]
        earlier = {node for node in kept if stage[node] < number}
        takes = [n for n in ordered(gives, stop=earlier) if n in earlier or n.op is LEAF]
        leaves = [leaf(f"t{k}", node.shape, node.dtype, "piece") for k, node in enumerate(takes)]
        roots = substitute(gives, dict(zip(takes, leaves, strict=True)))
        part = Routine(f"piece_{number}", leaves, [("result", root) for root in roots])
        pieces.append(Piece(number % 2 == 0, part, tuple(takes), tuple(gives)))
    return pieces
