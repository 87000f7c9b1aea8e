"""Where native code must not round otherwise than numpy.

The last bit of `log10(k)` decides `floor(log10(k))` for a share of all draws, since k takes single
values with a positive probability: it has atoms. Where a value has none, a tie has probability 0.
"""

from collections.abc import Sequence

import numpy as np

from mcdsl._graph.backends.native.scalars import is_rounded
from mcdsl._graph.kinds import BENDS, STAIRS, is_discontinuous
from mcdsl._graph.node import LEAF, Node, ordered

# numpy adds up fewer numbers than this from first to last, however they are stored.
_FEWEST_SUMMED_PAIRWISE = 8
_BLIND_TO_ROUNDING = frozenset({"isnan", "isinf", "isfinite"})
_CHOOSING = frozenset({"where", "stack", "concatenate", "multiply", "divide", "power", *BENDS})
_FLAT = frozenset({"lookup", "interp", "full", "item", "opaque", *STAIRS})


def rounds_otherwise(node: Node) -> bool:
    """Whether this primitive's last bits may differ from numpy's."""
    if node.op.name == "sum" and node.dtype.kind == "f":
        return node.args[0].size >= _FEWEST_SUMMED_PAIRWISE * node.size
    return is_rounded(node) or node.op.name in ("product", "interp")


def tipping(roots: Sequence[Node], diffuse: Sequence[Node] = ()) -> set[Node]:
    """The values with atoms whose last bit can reach a comparison, a `floor` or the like."""
    order, smooth = ordered(roots), set(diffuse)
    for node in order:
        if _has_no_atoms(node, smooth):
            smooth.add(node)
    found: set[Node] = set()
    for node in reversed(order):
        decides = node.is_opaque or is_discontinuous(node)
        if node in found or (decides and node.op.name not in _BLIND_TO_ROUNDING):
            found.update(arg for arg in node.args if arg not in smooth and arg.dtype.kind == "f")
    return found


def _has_no_atoms(node: Node, smooth: set[Node]) -> bool:
    name = node.op.name
    if node.op is LEAF:
        return bool(node.params["role"] == "noise")
    if node.dtype.kind != "f" or node.is_constant or name in _FLAT:
        return False
    args = node.args[name == "where" :]
    if not any(arg in smooth for arg in args):
        return False
    if name in ("multiply", "divide", "power"):
        return all(arg in smooth or _is_never_zero(arg) for arg in args)
    return name not in _CHOOSING or all(arg in smooth for arg in args)


def _is_never_zero(node: Node) -> bool:
    return bool(np.all(node.value)) if node.is_constant else node.op.name == "exp"
