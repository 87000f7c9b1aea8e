"""Where native code must not round otherwise than numpy.

The last bit of `log10(k)` decides `floor(log10(k))` for a share of all draws, since k takes single
values with a positive probability: it has atoms. Where a value has none, a tie has probability 0.
"""

from collections.abc import Sequence

import numpy as np

from mcdsl._graph.backends.native.scalars import is_rounded
from mcdsl._graph.kinds import BENDS, COMPARISONS, STAIRS, is_discontinuous
from mcdsl._graph.node import LEAF, Node, ordered

# numpy adds up fewer numbers than this from first to last, however they are stored.
_FEWEST_SUMMED_PAIRWISE = 8
_BLIND_TO_ROUNDING = frozenset({"isnan", "isinf", "isfinite"})
_CHOOSING = frozenset({"where", "stack", "concatenate", *BENDS}) - {"absolute", "fabs"}
_KEEPS_OFF_ZERO = frozenset(
    {"multiply", "divide", "negative", "square", "sqrt", "where", "full", "index", "reshape"}
)
_FLAT = frozenset({"lookup", "interp", "full", "item", "opaque", *STAIRS})


def rounds_otherwise(node: Node) -> bool:
    """Whether this primitive's last bits may differ from numpy's."""
    if node.op.name == "sum" and node.dtype.kind == "f":
        terms = node.args[0]
        are_whole = terms.op.name == "astype" and terms.args[0].dtype.kind in "biu"
        return not are_whole and terms.size >= _FEWEST_SUMMED_PAIRWISE * node.size
    return is_rounded(node) or node.op.name in ("product", "interp")


def tipping(roots: Sequence[Node], diffuse: Sequence[Node] = ()) -> set[Node]:
    """The values with atoms whose last bit can reach a comparison, a `floor` or the like."""
    order, smooth, nonzero = ordered(roots), set(diffuse), set(diffuse)
    for node in order:
        if _has_no_atoms(node, smooth, nonzero):
            smooth.add(node)
        if node in smooth or _is_never_zero(node, nonzero):
            nonzero.add(node)
    found, signs = set[Node](), set[Node]()
    for node in reversed(order):
        args = [arg for arg in node.args if arg not in smooth and arg.dtype.kind == "f"]
        # Rounding changes no sign, and makes nothing 0, unless a difference follows.
        if _tests_sign(node) or (node in signs and node.op.name in _KEEPS_OFF_ZERO):
            signs.update(args)
        elif node in signs and node.op.name != "exp":
            found.update(args if is_rounded(node) and node.op.name != "logaddexp" else [node])
        if node in found or (_decides(node) and not _tests_sign(node)):
            found.update(args)
    return found


def _tests_sign(node: Node) -> bool:
    is_comparison = node.op.name in COMPARISONS
    return is_comparison and node.args[1].is_constant and not np.any(node.args[1].value)


def _decides(node: Node) -> bool:
    return node.is_opaque or (is_discontinuous(node) and node.op.name not in _BLIND_TO_ROUNDING)


def _has_no_atoms(node: Node, smooth: set[Node], nonzero: set[Node]) -> bool:
    name = node.op.name
    if node.op is LEAF:
        return bool(node.params["role"] == "noise")
    if node.dtype.kind != "f" or node.is_constant or name in _FLAT:
        return False
    args = node.args[name == "where" :]
    if not any(arg in smooth for arg in args):
        return False
    if name in ("multiply", "divide"):
        return all(arg in nonzero for arg in args)
    if name == "power":
        return args[0] in smooth and args[1] in nonzero
    return name not in _CHOOSING or all(arg in smooth for arg in args)


def _is_never_zero(node: Node, nonzero: set[Node]) -> bool:
    """Underflow aside."""
    name = node.op.name
    if node.is_constant:
        return node.dtype.kind in "iuf" and bool(np.all(node.value))
    args = node.args[name in ("where", "full") :]
    return name == "exp" or (name in _KEEPS_OFF_ZERO and all(arg in nonzero for arg in args))
