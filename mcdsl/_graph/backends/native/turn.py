"""One turn of a loop as a graph of its own, whose arrays have one axis fewer."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._graph.backends.native.axes import (
    REDUCTIONS,
    SCANS,
    SEARCHES,
    WHOLE,
    Way,
    params_of_part,
)
from mcdsl._graph.backends.native.schedule import Sweep
from mcdsl._graph.backends.native.values import INT
from mcdsl._graph.backends.native.views import without
from mcdsl._graph.node import Loop, Node, constant, leaf, substitute
from mcdsl._graph.ops import OPS, apply, make
from mcdsl._types import Shape


@frozen(eq=False)
class Carry:
    """A value that one turn hands to the next.

    Attributes:
        in_place: whether `after` may be written straight over `before`.
    """

    before: Node
    start: Node
    after: Node
    in_place: bool = False


class Turn:
    """What the members of a sweep do in one turn.

    Attributes:
        number: a leaf for the number of the turn.
        inputs: for each array and axis, a leaf for this turn's part, or past its end the last.
        parts: each member's part, if its result has the axis of the loop.
        results: for each other member, the leaf of the carry that ends as its result.
    """

    def __init__(self, sweep: Sweep, names: Iterator[int]) -> None:
        self._sweep, self._names = sweep, names
        self.number = self._leaf((), INT)
        self.inputs: dict[tuple[Node, int], Node] = {}
        self.carries: list[Carry] = []
        self.parts: dict[Node, Node] = {}
        self.results: dict[Node, Node] = {}
        for node, way in sweep.members.items():
            self._add(node, way, list(map(self._part, node.args, way.args)))

    def _leaf(self, shape: Shape, dtype: Any) -> Node:
        return leaf(str(next(self._names)), shape, dtype, role="turn")

    def _part(self, arg: Node, axis: int | None) -> Node:
        if axis is None:
            return arg
        if self._sweep.streams(arg, axis):
            return self.parts[arg]
        if (arg, axis) not in self.inputs:
            self.inputs[arg, axis] = self._leaf(without(arg.shape, axis), arg.dtype)
        return self.inputs[arg, axis]

    def _add(self, node: Node, way: Way, args: list[Node]) -> None:
        name = node.op.name
        shape = node.shape if way.own is None else without(node.shape, way.own)
        if node.op.loop:
            self.parts[node] = self._step(node.op.loop, args)
        elif name in WHOLE or node.params.get("axis") != (way.args[0] or 0) + 1:
            part = Node(node.op, args, params_of_part(node, way), shape, node.dtype)
            if way.own is None:
                self.results[node] = self._leaf(shape, node.dtype)
                self.carries.append(Carry(self.results[node], _zero(part), _own_copy(part)))
            else:
                self.parts[node] = part
        elif name in SEARCHES:
            self.results[node] = self._search(SEARCHES[name], args[0])
        else:
            join, before = {**REDUCTIONS, **SCANS}[name], self._leaf(shape, node.dtype)
            after = apply(join, before, _as(args[0], node.dtype))
            self.carries.append(Carry(before, _neutral(join, node.dtype), after, in_place=True))
            if name in SCANS:
                self.parts[node] = after
            else:
                self.results[node] = before

    def _step(self, loop: Loop, args: list[Node]) -> Node:
        """Where the start is shown, each turn shows the state before it, and the last is spare."""
        states = [self._leaf(state.shape, state.dtype) for state in loop.states]
        items, starts = args[: len(loop.items)], args[len(loop.items) :]
        given = dict(zip((*loop.states, *loop.items), (*states, *items), strict=True))
        nexts = [_own_copy(each) for each in substitute(loop.nexts, given)]
        self.carries += itertools.starmap(Carry, zip(states, starts, nexts, strict=True))
        return _own_copy(states[0]) if loop.shows_start else nexts[0]

    def _search(self, beats: np.ufunc, part: Node) -> Node:
        """The first place of the best value, or of a NaN."""
        best, place = self._leaf(part.shape, part.dtype), self._leaf(part.shape, INT)
        first_nan = apply(np.greater, apply(np.isnan, part), apply(np.isnan, best))
        wins = apply(np.logical_or, apply(beats, part, best), first_nan)
        worst = _neutral(np.maximum if beats is np.greater else np.minimum, part.dtype)
        moved = Node(OPS["where"], [wins, self.number, place], {}, part.shape, INT)
        self.carries.append(Carry(best, worst, make("where", wins, part, best)))
        self.carries.append(Carry(place, _zero(place), moved))
        return place


def _as(node: Node, dtype: np.dtype[Any]) -> Node:
    return node if node.dtype == dtype else make("astype", node, dtype=dtype.name)


def _own_copy(node: Node) -> Node:
    """An array that is no view of a carry, which might be overwritten before it is read."""
    if not node.shape or node.op.storage == "elementwise":
        return node
    return Node(OPS["astype"], [node], {"dtype": node.dtype.name}, node.shape, node.dtype)


def _zero(like: Node) -> Node:
    return constant(like.dtype.type(0))


def _neutral(join: np.ufunc, dtype: np.dtype[Any]) -> Node:
    if join.identity is not None:
        return constant(dtype.type(join.identity))
    if dtype.kind in "iu":
        ends: Any = (np.iinfo(dtype).min, np.iinfo(dtype).max)
    else:
        ends = (False, True) if dtype.kind == "b" else (-math.inf, math.inf)
    return constant(dtype.type(ends[join is np.minimum]))
