"""The table of operations, and making nodes from them."""

import functools
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from mcdsl._graph import runtime
from mcdsl._graph.memo import MEMO
from mcdsl._graph.node import Node, Op, constant, content, weight
from mcdsl._types import Shape
from mcdsl._values import function_identity

_ROW_LOOP_DRAWS = 16384
_PRODUCT_DRAWS = 8192
_UFUNC_COSTS = {
    **dict.fromkeys(("exp", "log", "sqrt", "expm1", "log1p", "exp2", "log2", "log10"), 1.3),
    **dict.fromkeys(("tan", "tanh", "arctan", "arcsin", "arccos", "sinh", "cosh", "power"), 3.0),
    **dict.fromkeys(("sin", "cos", "remainder", "floor_divide", "hypot", "logaddexp"), 10.0),
    "divide": 0.5,
}
_SPECIAL_FUNCTION_COST = 20.0
# While a function is traced, each Python frame is watched, and so is each turn of a generator.
_IS_LASTING, _KEY = attrgetter("is_lasting"), attrgetter("key")

OPS = {
    op.name: op
    for op in [
        Op("where", np.where, "fresh", cost=2.0),
        Op("astype", runtime.astype, "elementwise"),
        Op("round", np.round, "fresh", cost=1.0),
        Op("real", np.real, "view", cost=0),
        Op("imag", np.imag, "view", cost=0),
        *(Op(name, getattr(np, name), "into") for name in ("sum", "mean", "prod", "any", "all")),
        Op("max", np.max, "into"),
        Op("min", np.min, "into"),
        *(
            Op(name, getattr(runtime, name), "elementwise", 0.5, least_draws=_ROW_LOOP_DRAWS)
            for name in ("cumsum", "cumprod", "cummax", "cummin")
        ),
        *(
            Op(name, getattr(np, name), "fresh", cost=8.0)
            for name in ("argmax", "argmin", "sort", "argsort", "median", "interp")
        ),
        Op("matmul", runtime.matmul, "into", cost=1.5, least_draws=_PRODUCT_DRAWS),
        Op("in_c_order", np.ascontiguousarray, "fresh", cost=2.0),
        Op("lookup", runtime.lookup, "fresh", cost=1.0),
        Op("index", runtime.index, "view", cost=0),
        Op("reshape", runtime.reshape, "view", cost=0),
        Op("transpose", np.transpose, "view", cost=0),
        Op("full", runtime.full, "fresh", cost=0),
        Op("stack", runtime.stack, "into"),
        Op("concatenate", runtime.concatenate, "into"),
        Op("item", runtime.item, "fresh", cost=0),
    ]
}


@functools.cache
def ufunc_op(ufunc: np.ufunc) -> Op:
    name = ufunc.__name__
    if getattr(np, name, None) is ufunc:
        return Op(name, ufunc, "elementwise", _UFUNC_COSTS.get(name, 0.3))
    return Op(name, ufunc, "elementwise", _SPECIAL_FUNCTION_COST, identity=function_identity(ufunc))


def make(op: Op | str, *args: Node, **params: Any) -> Node:
    """A node whose shape and type are found by trying the operation on one draw of zeros."""
    op = OPS[op] if isinstance(op, str) else op
    if not op.is_lasting or not all(map(_IS_LASTING, args)):
        return _tried(op, args, params)
    key = (op, *map(_KEY, args), *params, *map(content, params.values()))
    return MEMO.recall(key, lambda: _tried(op, args, params), lambda _: sum(map(weight, args)))


def _tried(op: Op, args: Sequence[Node], params: Mapping[str, Any]) -> Node:
    examples = [
        arg.value if arg.is_constant else np.zeros((1, *arg.shape), arg.dtype) for arg in args
    ]
    with np.errstate(all="ignore"):
        result = op.function(*examples, **params)
    if all(arg.is_constant for arg in args):
        return constant(result)
    return Node(op, args, params, result.shape[1:], result.dtype)


def apply(function: np.ufunc, *args: Node) -> Node:
    return make(ufunc_op(function), *args)


def full(like: Node, value: Any, shape: Shape | None = None) -> Node:
    """A constant with a batch axis."""
    fixed = constant(value)
    return make("full", like, fixed, shape=fixed.shape if shape is None else shape)


def as_float(node: Node) -> Node:
    return node if node.dtype == np.float64 else make("astype", node, dtype="float64")


def flat(node: Node) -> Node:
    """`node` with one axis after the batch axis."""
    return node if len(node.shape) == 1 else make("reshape", node, shape=(node.size,))
