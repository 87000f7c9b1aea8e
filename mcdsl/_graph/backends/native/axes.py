"""The ways to compute an array operation as a loop along one axis, a part at a time."""

from math import prod
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._graph.backends.native.scalars import is_elementwise
from mcdsl._graph.backends.native.views import without
from mcdsl._graph.node import Node

REDUCTIONS = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "any": np.logical_or,
    "all": np.logical_and,
}
SCANS = {"cumsum": np.add, "cumprod": np.multiply, "cummax": np.maximum, "cummin": np.minimum}
SEARCHES = {"argmax": np.greater, "argmin": np.less}
VIEWS = frozenset({"index", "reshape", "transpose", "real"})
WHOLE = frozenset({"stack", "concatenate", "product", "sort"})
"""These need all of one axis at once."""


@frozen
class Way:
    """A loop of `length` turns. Axes are those of one draw, without the batch axis.

    Attributes:
        own: the result's axis along which it runs, or None if the result comes at the end.
        args: each argument's, or None for one that every turn takes whole.
    """

    length: int
    own: int | None
    args: tuple[int | None, ...]


def ways(node: Node) -> list[Way]:
    """None for an operation on single numbers, or on whole arrays in memory."""
    name, shape = node.op.name, node.shape
    if loop := node.op.loop:
        sequences = (0,) * len(loop.items) + (None,) * len(loop.states)
        return [Way(shape[-1], len(shape) - 1, sequences)]
    if is_elementwise(node):
        offsets = [len(shape) - len(arg.shape) for arg in node.args]
        return [
            Way(size, axis, tuple(axis - each if axis >= each else None for each in offsets))
            for axis, size in enumerate(shape)
        ]
    if name == "lookup":
        rank = len(node.args[0].shape)
        return [
            Way(size, axis, (axis, None) if axis < rank else (None, axis - rank + 1))
            for axis, size in enumerate(shape)
        ]
    if name == "interp" or name in SCANS:
        tables = (None,) * (len(node.args) - 1)
        return [Way(size, axis, (axis, *tables)) for axis, size in enumerate(shape)]
    if name in WHOLE:
        fixed = node.params.get("axis", len(shape)) - 1
        return [
            Way(size, axis, _across(node, axis - (name == "stack" and axis > fixed)))
            for axis, size in enumerate(shape)
            if axis != fixed
        ]
    if name in REDUCTIONS or name in SEARCHES:
        reduced = node.params["axis"] - 1
        return [
            Way(size, None if axis == reduced else axis - (axis > reduced), (axis,))
            for axis, size in enumerate(node.args[0].shape)
        ]
    return _ways_of_view(node) if name in VIEWS else []


def _across(node: Node, axis: int) -> tuple[int | None, ...]:
    return (axis, None) if node.op.name == "product" else (axis,) * len(node.args)


def _ways_of_view(node: Node) -> list[Way]:
    """Those that take the argument's parts in their order, or only its last part."""
    name, before, after = node.op.name, node.args[0].shape, node.shape
    if name == "transpose":
        axes = node.params["axes"][1:]
        return [Way(after[own], own, (axis - 1,)) for own, axis in enumerate(axes)]
    if name != "index":
        return [
            Way(size, own, (axis,))
            for axis, size in enumerate(before)
            for own in range(len(after))
            if after[own] == size and prod(after[:own]) == prod(before[:axis])
        ]
    found, axis, own = [], 0, 0
    for part in _plain_key(node) or ():
        if isinstance(part, slice) and part.indices(before[axis]) == (0, before[axis], 1):
            found.append(Way(before[axis], own, (axis,)))
        elif isinstance(part, int) and part in (-1, before[axis] - 1):
            found.append(Way(before[axis], None, (axis,)))
        axis, own = axis + (part is not None), own + (not isinstance(part, int))
    return found


def _plain_key(node: Node) -> tuple[Any, ...] | None:
    """The key for one draw with an entry for every axis, unless it holds an array."""
    key = [int(part) if isinstance(part, np.integer) else part for part in node.params["key"]]
    if not all(type(part) in (int, slice, type(None), type(...)) for part in key):
        return None
    key += [] if ... in key else [...]
    named = sum(part is not None and part is not ... for part in key)
    place = key.index(...)
    key[place : place + 1] = [slice(None)] * (len(node.args[0].shape) + 1 - named)
    return tuple(key[1:])


def params_of_part(node: Node, way: Way) -> dict[str, Any]:
    """The node's parameters, for arguments that lack the axis of the loop."""
    params, axis, own = dict(node.params), way.args[0] or 0, way.own or 0
    if "axis" in params:
        params["axis"] -= params["axis"] > (own if node.op.name == "stack" else axis) + 1
    elif "axes" in params:
        params["axes"] = tuple(k - (k > axis + 1) for k in params["axes"] if k != axis + 1)
    elif "shape" in params:
        params["shape"] = without(node.shape, own)
    elif "key" in params:
        key = _plain_key(node) or ()
        place = [k for k, part in enumerate(key) if part is not None][axis]
        params["key"] = (slice(None), *without(key, place))
    return params
