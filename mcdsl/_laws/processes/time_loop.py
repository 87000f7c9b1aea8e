"""A scheme's step, run along the grid as one node of the graph."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import FunctionError
from mcdsl._graph.loops import loop_node, loop_op
from mcdsl._graph.node import Loop, Node, Op, constant, evaluate, leaf
from mcdsl._graph.tracing.traced import Traced, build
from mcdsl._laws.processes.grid import Grid
from mcdsl._types import Array

TIME = leaf("t", role="clock")
WIDTH = leaf("dt", role="clock")


def _op(
    grid: Grid, states: Sequence[Node], item: Node, nexts: Sequence[Node], **options: Any
) -> Op:
    clock = {TIME: grid.starts, WIDTH: grid.widths}
    return loop_op(
        Loop(
            states=tuple(states),
            items=(item,),
            clock=clock,
            nexts=tuple(nexts),
            steps=grid.steps,
            **options,
        )
    )


def run_loop(loop: "PathLoop | TransitionLoop", values: Any) -> Any:
    """The loop's result for an array, or for its stand-in."""
    if isinstance(values, Traced):
        return Traced(loop.node(values.node))
    given = leaf("values", np.shape(values)[1:])
    return evaluate([loop.node(given)], {given: np.asarray(values, dtype=float)})[0]


@frozen(eq=False, slots=False)
class PathLoop:
    """Paths from the steps' normals.

    Attributes:
        states: leaves for the shown state and any hidden ones. A shown state that is not finite
            must stay so.
        normals: the leaf for one step's normals.
        nexts: the states after a step. `starts` has them at time 0.
        advice: what to do about a path that stops being finite; None lets such paths through.
    """

    states: Sequence[Node]
    normals: Node
    nexts: Sequence[Node]
    starts: Sequence[Any]
    grid: Grid
    name: str
    advice: str | None

    @functools.cached_property
    def _op(self) -> Op:
        refuse = functools.partial(_refuse_blown_up, self.grid, self.starts[0], self.name)
        check = None if self.advice is None else functools.partial(refuse, self.advice)
        grid, shows_start = self.grid, bool(self.grid.shows_start)
        return _op(
            grid, self.states, self.normals, self.nexts, shows_start=shows_start, check=check
        )

    def node(self, normals: Node) -> Node:
        return loop_node(self._op, [normals], [constant(start) for start in self.starts])

    def __call__(self, normals: Any) -> Any:
        return run_loop(self, normals)


def _refuse_blown_up(grid: Grid, start: Any, name: str, advice: str, paths: Array) -> None:
    rows = np.moveaxis(paths, -1, 0)[int(grid.shows_start) :]
    broken = np.any(~np.isfinite(rows).reshape(*rows.shape[:2], -1), axis=2)
    place = int(broken.any(axis=1).argmax())
    draw = int(broken[place].argmax())
    shown = [
        np.array2string(np.asarray(each), precision=4, threshold=8, separator=", ")
        for each in (rows[place - 1, draw] if place else start, rows[place, draw])
    ]
    raise FunctionError(
        f"{name}: a path blew up at step {place + 1:,} of {len(rows):,} "
        f"(t = {grid.ends[place]:.6g}), going from {shown[0]} to {shown[1]}; "
        f"{broken[-1].sum():,} of {rows.shape[1]:,} paths did so in the end. {advice}"
    )


@frozen(eq=False)
class TransitionLoop:
    """A value for each step of given paths, in a flat row with the first step's values first.

    Attributes:
        value: a graph over the leaves `before` and `after`, the states around the step.
        refusal: the message for a step that gives NaN on a finite path.
    """

    before: Node
    after: Node
    value: Node
    start: Any
    grid: Grid
    refusal: str

    def node(self, paths: Node) -> Node:
        first, value = int(self.grid.shows_start), self.value
        states = [leaf("result", value.shape, role="state"), self.before]
        op = _op(self.grid, states, self.after, [value, self.after])
        by_step = build(lambda each: np.swapaxes(each[..., first:], 1, -1), paths)
        values = loop_node(op, [by_step], [constant(0.0), constant(self.start)])
        flat = build(lambda each: np.swapaxes(each, 1, -1).reshape(len(each), -1), values)
        defined = Op(
            "require_defined",
            _RequireDefined(self.refusal),
            "view",
            partials=(lambda tangent, *_: tangent, None),
        )
        return Node(defined, [flat, paths], {}, flat.shape, flat.dtype)


@frozen
class _RequireDefined:
    refusal: str

    def __call__(self, values: Array, paths: Array) -> Array:
        undefined = np.isnan(values).any(axis=1)
        if undefined.any() and np.isfinite(paths[undefined]).all():
            raise FunctionError(self.refusal)
        return values
