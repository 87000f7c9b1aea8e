"""Which operations compare, jump or bend, and which are linear."""

from collections.abc import Sequence

from mcdsl._graph.node import Node, ordered

COMPARISONS = frozenset({"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"})

STAIRS = frozenset({"floor", "ceil", "rint", "round", "trunc", "sign", "floor_divide", "heaviside"})
"""Real functions that are constant between their jumps."""

SAWS = frozenset({"remainder", "fmod", "copysign", "arctan2"})
"""Real functions that jump, and have a slope between their jumps."""

BENDS = frozenset(
    {"maximum", "minimum", "fmax", "fmin", "clip", "absolute", "fabs", "interp"}
    | {"max", "min", "cummax", "cummin", "sort", "median"}
)
"""Continuous functions whose slope jumps."""

REARRANGING = frozenset({"index", "reshape", "transpose", "stack", "concatenate"})
MIXING = frozenset({"sum", "mean", "cumsum", "matmul"})

FEWEST_ADDED_PAIRWISE = 8
"""From this many terms on, numpy adds a contiguous row pairwise and a strided one in turn."""


def near_ties(roots: Sequence[Node]) -> set[Node]:
    """Every value that later meets a comparison or the like, or a function that may hold one."""
    deciding = [node for node in ordered(roots) if node.is_opaque or is_discontinuous(node)]
    return set(ordered(arg for node in deciding for arg in node.args))


def is_linear(node: Node, varies: Sequence[bool]) -> bool:
    """Whether `node` is affine in the arguments that vary, while the others are held fixed."""
    name = node.op.name
    if name in ("multiply", "matmul"):
        return not all(varies)
    if name == "divide":
        return not varies[1]
    return name in ("add", "subtract", "negative", "positive") or name in REARRANGING | MIXING


def is_discontinuous(node: Node) -> bool:
    """Whether the least change in a real argument can move `node` by a whole step.

    `where` and table look-ups jump only because their condition or index does.
    """
    if not any(arg.dtype.kind in "fc" and not arg.is_constant for arg in node.args):
        return False
    if node.op.loop:
        return any(map(is_discontinuous, ordered(node.op.loop.nexts)))
    if node.op.name == "where":
        return node.args[0].dtype.kind in "fc"
    if node.op.name == "full":
        return False
    return node.dtype.kind in "biu" or node.op.name in STAIRS or node.op.name in SAWS
