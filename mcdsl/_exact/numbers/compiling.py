"""Exact numbers that hold graph nodes, as graphs again."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcdsl._exact.numbers.reals import Real
from mcdsl._graph.node import Node
from mcdsl._graph.ops import as_float, full
from mcdsl._graph.tracing.capture import formula
from mcdsl._graph.tracing.traced import Traced, build


def compiled(numbers: Sequence[Real], node: Node, like: Node) -> Node:
    """The numbers in the shape of `node`. Known ones take their batch length from `like`."""

    @functools.cache
    def value(number: Real) -> Any:
        if number.known:
            return number.value
        if number.op.endswith("node"):
            return Traced(as_float(number.args[0]))
        if number.op == "call":
            return Traced(
                formula(number.args[1], "a distribution function", value(number.args[0]).node)
            )
        return _apply(number.op, [value(arg) for arg in number.args])

    def function() -> Any:
        columns = [value(number) for number in numbers]
        columns = [
            each.real if isinstance(each, Traced) and each.dtype.kind == "c" else each
            for each in columns
        ]
        columns = [c if isinstance(c, Traced) else Traced(full(like, np.real(c))) for c in columns]
        return np.stack(columns, axis=1).reshape(-1, *node.shape) if node.shape else columns[0]

    return build(function)


def _apply(op: str, args: list[Any]) -> Any:
    from scipy import special

    if op not in ("add", "mul", "pow", "exp"):
        args = [
            arg.real if np.result_type(getattr(arg, "dtype", arg)).kind == "c" else arg
            for arg in args
        ]
    match op:
        case "add" | "mul":
            return functools.reduce(operator.add if op == "add" else operator.mul, args)
        case "pow" if isinstance(args[1], float) and args[1] in (-1, 0.5, -0.5):
            root = args[0] if args[1] == -1 else np.sqrt(args[0])
            return root if args[1] > 0 else 1.0 / root
        case "where":
            return np.where(args[0] > 0, *args[1:])
    name = {"pow": "power", "max": "maximum", "min": "minimum"}.get(op, op)
    return (getattr(np, name, None) or getattr(special, name))(*args)
