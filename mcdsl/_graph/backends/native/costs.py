"""What native code takes to compile and what it saves, counted so that no clock is involved.

The unit is that of `node.cost`: rough nanoseconds on a fast core.
"""

from collections.abc import Sequence

from mcdsl._graph.backends.native.pieces import declined
from mcdsl._graph.backends.native.scalars import is_rounded
from mcdsl._graph.node import Node, ordered, ordered_with_steps

_FUNCTION, _OPERATION, _LOOP, _ROUNDED, _EXPANSION = 1e7, 3e5, 1.5e6, 3e6, 1.5e7
_MOST_CAUTION, _LONG_GRAPH = 4, 2000
_SHARE_SAVED = 0.7
_HANDING_OVER = 1.0
_WAIT, _OVERLAPPED = 3.0, 8


def compiling(roots: Sequence[Node]) -> float:
    nodes = [node for node in ordered_with_steps(roots) if not node.is_constant]
    # Seconds of compiling pass on one core, while numpy would have been using them all.
    caution = 1 + _MOST_CAUTION * min(len(nodes) / _LONG_GRAPH, 1)
    return _FUNCTION + caution * sum(map(_compiling, nodes))


def _compiling(node: Node) -> float:
    if node.op.expansion is not None:
        return _EXPANSION
    if is_rounded(node):
        return _ROUNDED
    is_wide = any(each.shape for each in (node, *node.args))
    return _LOOP if is_wide or not node.args else _OPERATION


def saving(roots: Sequence[Node], whole: float) -> float:
    """For one draw that takes numpy `whole`, with the noise and moments that can be native."""
    left_out = declined(tuple(roots))
    kept = sum(node.op.cost * _widest(node) for node in left_out)
    handed = {arg for node in left_out for arg in node.args if arg not in left_out}
    handing = _HANDING_OVER * sum(node.size for node in handed if not node.is_constant)
    return min(_SHARE_SAVED * (whole - kept), whole - kept - _waiting(roots)) - handing


def _waiting(roots: Sequence[Node]) -> float:
    """In a long chain of functions each waits for the last. numpy has a whole block to overlap."""
    depths: dict[Node, int] = {}
    for node in ordered(roots):
        depths[node] = is_rounded(node) + max(map(depths.__getitem__, node.args), default=0)
    return _WAIT * max(max(depths.values()) - _OVERLAPPED, 0)


def _widest(node: Node) -> int:
    return max(each.size for each in (node, *node.args) if not each.is_constant)
