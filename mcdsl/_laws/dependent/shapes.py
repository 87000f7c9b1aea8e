"""Broadcasting parameters, of which some are nodes and the others the same for every draw."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcdsl._graph.node import Node
from mcdsl._graph.ops import make
from mcdsl._graph.tracing.traced import build
from mcdsl._laws.parameters import broadcast_shape
from mcdsl._types import Function, Shape


def common_shape(parameters: Sequence[Any], label: str, size: Any = None) -> Shape:
    """The shape of one draw."""
    shapes = [each.shape if isinstance(each, Node) else np.shape(each) for each in parameters]
    return broadcast_shape(shapes, size, label)


def combined(formula: Function, *operands: Any) -> Node:
    """`formula` of operands whose shapes for one draw line up from the right."""
    ndim = max(len(each.shape) if isinstance(each, Node) else np.ndim(each) for each in operands)
    return build(formula, *(_with_axes(each, ndim) for each in operands))


def _with_axes(operand: Any, ndim: int) -> Any:
    if not isinstance(operand, Node) or len(operand.shape) == ndim:
        return operand
    return make("reshape", operand, shape=(1,) * (ndim - len(operand.shape)) + operand.shape)


def broadcast(node: Node, shape: Shape) -> Node:
    return node if node.shape == shape else combined(operator.add, node, np.zeros(shape))


def affine(node: Node, factor: Any, shift: Any) -> Node:
    """factor·node + shift, without the steps that change nothing."""
    if type(factor) not in (int, float) or factor != 1:
        node = combined(operator.mul, node, factor)
    if type(shift) not in (int, float) or shift != 0:
        node = combined(operator.add, node, shift)
    return node
