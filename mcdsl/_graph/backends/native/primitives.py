"""Spells a graph in the few operations that the emitter knows, where that can be done."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._graph.backends.native.axes import REDUCTIONS, SCANS, SEARCHES, VIEWS, WHOLE
from mcdsl._graph.backends.native.scalars import (
    REQUIRED,
    has_native_form,
    is_elementwise,
    is_native_type,
)
from mcdsl._graph.backends.native.values import REAL
from mcdsl._graph.expansion import expanded
from mcdsl._graph.node import (
    LEAF,
    Loop,
    Node,
    Op,
    constant,
    evaluate,
    leaf,
    ordered,
    rewrite,
    substitute,
)
from mcdsl._graph.ops import OPS, apply, make
from mcdsl._graph.rewriting.optimiser import optimised
from mcdsl._graph.tracing.traced import build

# A larger matrix does not stay in the cache, and is left to BLAS.
_LARGEST_MATRIX = 2**16
_LONGEST_SORTED = 2**10
_PRODUCT = Op("product", np.inner, "into")
_PRIMITIVE = frozenset({*REDUCTIONS, *SCANS, *SEARCHES, *VIEWS, *WHOLE, "full", "time_loop"})


def spelled(roots: Sequence[Node]) -> list[Node]:
    return rewrite(roots, _spelled)


def alone(node: Node) -> list[Node]:
    """The nodes that spell one operation, with leaves in place of its arguments."""
    if is_elementwise(node) and node.op.expansion is None:
        return [node]
    args = [
        arg if arg.is_constant else leaf(str(k), arg.shape, arg.dtype, role="argument")
        for k, arg in enumerate(node.args)
    ]
    return ordered([_spelled(Node(node.op, args, node.params, node.shape, node.dtype))])


def is_primitive(node: Node) -> bool:
    name = node.op.name
    if not is_native_type(node.dtype) or not node.size:
        return False
    if node.op is LEAF or node.is_constant:
        return True
    if node.op.loop:
        return all(map(is_primitive, ordered(node.op.loop.nexts)))
    if is_elementwise(node):
        return all(arg.size for arg in node.args) and has_native_form(node)
    if name == "lookup":
        return node.args[1].is_constant and node.args[0].dtype.kind in "bi"
    if name == "interp":
        return all(_is_table(arg) for arg in node.args[1:]) and _rises(node.args[1].value)
    if name == "sort" and node.shape[node.params["axis"] - 1] > _LONGEST_SORTED:
        return False
    return name in _PRIMITIVE and isinstance(node.params.get("axis", 0), int)


def _is_table(node: Node) -> bool:
    return node.is_constant and node.dtype == REAL and bool((np.abs(node.value) < 1e150).all())


def _rises(knots: Any) -> bool:
    return len(knots) > 1 and bool((np.diff(knots) > 1e-150).all())


def _spelled(node: Node) -> Node:
    """For a node whose arguments are spelled already."""
    if node.op.loop:
        return _loop(node, node.op.loop)
    if node.op.expansion is not None:
        args = {leaf(str(k), a.shape, a.dtype, role="given"): a for k, a in enumerate(node.args)}
        given = [arg if arg.is_constant else stand_in for stand_in, arg in args.items()]
        simpler = expanded([Node(node.op, given, node.params, node.shape, node.dtype)])
        return substitute(spelled(simpler), args)[0]
    rule = _RULES.get(node.op.name)
    is_plain = all(is_native_type(each.dtype) and each.size for each in (node, *node.args))
    return (rule(node) or node) if rule and is_plain else node


def _axis_by_axis(node: Node) -> Node | None:
    if isinstance(node.params["axis"], int):
        return None
    result = _cast(node.args[0], node.dtype)
    for axis in sorted(node.params["axis"], reverse=True):
        result = make(node.op, result, axis=int(axis))
    return result


def _mean(node: Node) -> Node:
    total = _spelled(make("sum", _cast(node.args[0], node.dtype), **node.params))
    return apply(np.divide, total, constant(node.args[0].size // node.size))


def _median(node: Node) -> Node | None:
    if not isinstance(axis := node.params["axis"], int) or node.dtype != REAL:
        return None
    length = node.args[0].shape[axis - 1]

    def middle(ranked: Any) -> Any:
        low, high, last = (ranked[(slice(None),) * axis + (k,)] for k in places)
        return np.where(np.isnan(last), last, low if length % 2 else (low + high) / 2)

    places = ((length - 1) // 2, length // 2, -1)
    return build(middle, make("sort", _cast(node.args[0], REAL), axis=axis))


def _round(node: Node) -> Node | None:
    (x,), decimals = node.args, node.params["decimals"]
    if x.dtype.kind in "iu" and decimals >= 0:
        return x
    if x.dtype != REAL or abs(decimals) > 22:
        return None
    there, back = (np.multiply, np.divide)[:: 1 if decimals >= 0 else -1]
    scale = constant(10.0 ** abs(decimals))
    return apply(back, apply(np.rint, apply(there, x, scale)), scale)


def _matmul(node: Node) -> Node | None:
    vectors, matrix = node.args
    if not matrix.is_constant or matrix.size > _LARGEST_MATRIX or node.dtype == bool:
        return None
    vectors, entries = _cast(vectors, node.dtype), matrix.value.astype(node.dtype)
    if entries.ndim == 1:
        terms = apply(np.multiply, vectors, constant(entries))
        return _cast(make("sum", terms, axis=len(terms.shape)), node.dtype)
    if node.dtype != REAL or entries.ndim != 2:
        return None
    return Node(_PRODUCT, [vectors, constant(entries.T)], {}, node.shape, REAL)


def _interp(node: Node) -> Node | None:
    x, *tables = node.args
    if not all(table.is_constant for table in tables):
        return None
    return make("interp", x, *(constant(table.value.astype(float)) for table in tables))


def _index(node: Node) -> Node | None:
    """One part of a stack is that part."""
    (whole,), key = node.args, node.params["key"]
    is_pick = len(key) == 2 and type(key[1]) is int and isinstance(key[0], slice)
    if whole.op.name == "stack" and whole.params["axis"] == 1 and is_pick:
        return _cast(whole.args[key[1]], node.dtype)
    return None


def _full(node: Node) -> Node:
    """Its first argument only tells numpy the number of draws."""
    return Node(node.op, [constant(0), node.args[1]], node.params, node.shape, node.dtype)


def _defined(node: Node) -> Node:
    return _required(node.args[0], apply(np.equal, node.args[0], node.args[0]))


def _required(node: Node, holds: Node) -> Node:
    return Node(REQUIRED, [node, holds], {}, node.shape, node.dtype)


def _cast(node: Node, dtype: np.dtype[Any]) -> Node:
    return node if node.dtype == dtype else make("astype", node, dtype=dtype.name)


def _loop(node: Node, loop: Loop) -> Node:
    """A loop with no clock, whose sequences have the steps along their first axis."""
    nexts, tables = _timed(loop)
    for place, state in enumerate(loop.states):
        if (after := nexts[place]).shape != state.shape or after.dtype != state.dtype:
            params = {"dtype": state.dtype.name}
            nexts[place] = Node(OPS["astype"], [after], params, state.shape, state.dtype)
    count = len(loop.items)
    sequences = [
        make("reshape", sequence, shape=(loop.steps, *item.shape))
        for sequence, item in zip(node.args, loop.items, strict=False)
    ]
    plain = evolve(loop, items=(*loop.items, *tables), clock={}, nexts=tuple(spelled(nexts)))
    op = evolve(node.op, name="time_loop", loop=plain)
    return Node(op, [*sequences, *tables.values(), *node.args[count:]], {}, node.shape, node.dtype)


def _timed(loop: Loop) -> tuple[list[Node], dict[Node, Node]]:
    """The step with a leaf for each part that depends on time alone, and that part's table."""
    nexts, varying = optimised(loop.nexts), {*loop.states, *loop.items}
    for node in (order := ordered(nexts)):
        if any(arg in varying for arg in node.args):
            varying.add(node)
    read = (*(arg for node in order if node in varying for arg in node.args), *nexts)
    ticks = [node for node in dict.fromkeys(read) if node not in varying and not node.is_constant]
    leaves = {t: leaf(str(k), t.shape, t.dtype, role="tick") for k, t in enumerate(ticks)}
    tables = map(constant, evaluate(ticks, loop.clock))
    return substitute(nexts, leaves), dict(zip(leaves.values(), tables, strict=True))


def checks(roots: Sequence[Node]) -> list[Node]:
    """A node for each time loop that refuses paths which blow up, to fault where one does."""
    paths = [node for node in ordered(roots) if node.op.loop and node.op.loop.check]
    ends = map(functools.partial(make, "index", key=(..., -1)), paths)
    return [_required(end, apply(np.isfinite, end)) for end in ends]


_RULES: dict[str, Callable[[Node], Node | None]] = {
    **dict.fromkeys(REDUCTIONS, _axis_by_axis),
    "mean": _mean,
    "median": _median,
    "round": _round,
    "matmul": _matmul,
    "interp": _interp,
    "index": _index,
    "full": _full,
    "in_c_order": lambda node: node.args[0],
    "require_defined": _defined,
}
