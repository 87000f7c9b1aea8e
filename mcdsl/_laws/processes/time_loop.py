"""One step of a scheme, compiled once and run along the grid as a single node of the graph."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import FunctionError
from mcdsl._graph.backends.numpy_code import Program, generate
from mcdsl._graph.blocks import allocate
from mcdsl._graph.node import LEAF, Node, Op, cost, evaluate, has_opaque, leaf, ordered, substitute
from mcdsl._graph.ops import OPS
from mcdsl._laws.processes.grid import Grid
from mcdsl._types import Array, Shape

TIME = leaf("t", role="clock")
WIDTH = leaf("dt", role="clock")

# A step is a few calls of numpy on one row each, and threads share the interpreter between calls.
_LEAST_DRAWS = 2**15
_MOST_NANOSECONDS = 2e8
_CHUNK_VALUES = 2**17
_READ = Op("read", np.asarray, "fresh", cost=0)


@frozen(eq=False)
class CompiledStep:
    """A compiled step.

    Attributes:
        clock: for each step, the values of the parts that depend on time alone.
        identity: tells apart steps that compute different things.
        cost: rough nanoseconds for one draw and one step.
        is_opaque: whether it calls a function as it is, whose globals `identity` cannot see.
    """

    program: Program
    clock: tuple[tuple[Any, ...], ...]
    identity: tuple[Any, ...]
    cost: float
    is_opaque: bool

    @classmethod
    def of(
        cls, inputs: Sequence[Node], outputs: Sequence[tuple[str, Node]], grid: Grid
    ) -> "CompiledStep":
        """Code for `step(*inputs, *clock[k], *outputs, *buffers)` that overwrites no input."""
        roots = [node for _, node in outputs]
        read = {node: _read_only(node.params["name"], node) for node in inputs}
        moved, ticks = _without_clock(roots, read)
        tables = evaluate(list(ticks), {TIME: grid.starts, WIDTH: grid.widths})
        program = generate(
            [node.args[0] for node in (*read.values(), *ticks.values())],
            [(name, node) for (name, _), node in zip(outputs, moved, strict=True)],
            "step",
        )
        clock = tuple(zip(*tables, strict=True)) if tables else ((),) * grid.steps
        identity = (*(node.key for node in roots), grid.times.tobytes())
        is_opaque = has_opaque(roots)
        return cls(program, clock, identity, cost(moved), is_opaque)


def _read_only(name: str, like: Node) -> Node:
    """An argument that the code generator takes for a temporary, and so never reuses."""
    return Node(_READ, [leaf(name, (), object, role="step")], {}, like.shape, like.dtype)


def _without_clock(
    roots: Sequence[Node], read: dict[Node, Node]
) -> tuple[list[Node], dict[Node, Node]]:
    """`roots` with an argument in place of each part that is the same for every draw."""
    varying, ticks = dict(read), dict[Node, Node]()

    def operand(arg: Node, broadcasts: bool) -> Node:
        if arg in varying or arg.is_constant:
            return varying.get(arg, arg)
        if arg not in ticks:
            ticks[arg] = _read_only(
                arg.params["name"] if arg.op is LEAF else f"of_t{len(ticks)}", arg
            )
        if broadcasts:
            return ticks[arg]
        batch = next(iter(read.values()))
        return Node(OPS["full"], [batch, ticks[arg]], {"shape": arg.shape}, arg.shape, arg.dtype)

    for node in ordered(roots):
        if any(arg in varying for arg in node.args):
            broadcasts = isinstance(node.op.function, np.ufunc) or node.op.name == "where"
            args = [operand(arg, broadcasts) for arg in node.args]
            varying[node] = Node(node.op, args, node.params, node.shape, node.dtype)
    return [operand(root, True) for root in roots], ticks


def split_off_noise(after: Node, normals: Node) -> tuple[Node, Program | None]:
    """The step without the one function through which it reads its normal, and that function.

    It can be applied to several steps in one call, which leaves fewer calls to each step.
    """
    order, alone = ordered([after]), {normals}
    for node in order:
        fixed = all(arg in alone or (arg.is_constant and not arg.shape) for arg in node.args)
        if fixed and isinstance(node.op.function, np.ufunc) and node.dtype == np.float64:
            alone.add(node)
    used = {arg for node in order if node not in alone for arg in node.args if arg in alone}
    if after.shape or len(used) != 1 or normals in used:
        return after, None
    (prepared,) = used
    program = generate([normals], [("z_for_step", prepared)], "prepare")
    return substitute([after], {prepared: normals})[0], program


def _node(name: str, loop: Any, argument: Node, shape: Shape, *identity: Any) -> Node:
    step: CompiledStep = loop.step
    programs = [each for each in (getattr(loop, "preparation", None), step.program) if each]
    source = "\n".join(each.source.split("\n\n", 1)[1] for each in programs)
    each_draw = step.cost * len(step.clock)
    identity = (name, source, *identity)
    name = "opaque" if step.is_opaque else name
    op = Op(
        name,
        loop,
        # A step reads its normals before it writes the state, so a path may take their place.
        "elementwise" if isinstance(loop, PathLoop) else "into",
        each_draw / max(argument.size, int(np.prod(shape))),
        (*step.identity, *identity),
        f"{name} runs this for each of {len(step.clock):,} steps:\n{source}",
        _LEAST_DRAWS,
        max(int(_MOST_NANOSECONDS / each_draw), 16),
    )
    return Node(op, [argument], {}, shape, np.float64)


@frozen(eq=False)
class PathLoop:
    """Paths from the steps' normals. It keeps no state, so threads may share it.

    The step takes the shown state, any hidden ones and its normals, and gives the next states.
    A shown state that is not finite must stay so.

    Attributes:
        starts: the states at time 0, the shown one first.
        drivers: the shape of one step's normals.
        advice: what to do about a path that stops being finite; None lets such paths through.
        preparation: turns a scalar process's normals into what the step takes in their place.
    """

    step: CompiledStep
    grid: Grid
    starts: tuple[Any, ...]
    drivers: Shape
    name: str
    advice: str | None
    preparation: Program | None = None

    def node(self, normals: Node) -> Node:
        shape = (*np.shape(self.starts[0]), len(self.grid.times))
        starts = np.hstack(self.starts).tobytes()
        return _node("time_loop", self, normals, shape, starts)

    def __call__(self, normals: Array, out: Array | None = None) -> Array:
        draws, grid, shape = len(normals), self.grid, np.shape(self.starts[0])
        if out is None:
            out = allocate(draws, (*shape, len(grid.times)))
        rows = np.moveaxis(out, -1, 0)
        state = rows[0] if grid.shows_start else allocate(draws, shape)
        state[...] = self.starts[0]
        hidden = [np.full(draws, start) for start in self.starts[1:]]
        spare = [allocate(draws, ()) for _ in hidden]
        step, buffers = self.step.program.load(), self.step.program.allocate_buffers(draws)
        by_step = normals.reshape(draws, grid.steps, *self.drivers).swapaxes(0, 1)
        rows = rows[int(grid.shows_start) :]
        with np.errstate(all="ignore"):
            noises = (
                by_step if self.preparation is None else _prepared(self.preparation, by_step, rows)
            )
            for noise, clock, row in zip(noises, self.step.clock, rows, strict=True):
                step(state, *hidden, noise, *clock, row, *spare, *buffers)
                state, hidden, spare = row, spare, hidden
        if self.advice is not None and not np.isfinite(state).all():
            raise FunctionError(self._describe_failure(rows))
        return out

    def _describe_failure(self, rows: Array) -> str:
        broken = np.any(~np.isfinite(rows).reshape(*rows.shape[:2], -1), axis=2)
        place = int(broken.any(axis=1).argmax())
        draw = int(broken[place].argmax())
        before = rows[place - 1, draw] if place else self.starts[0]
        shown = [
            np.array2string(np.asarray(each), precision=4, threshold=8, separator=", ")
            for each in (before, rows[place, draw])
        ]
        return (
            f"{self.name}: a path blew up at step {place + 1:,} of {len(rows):,} "
            f"(t = {self.grid.ends[place]:.6g}), going from {shown[0]} to {shown[1]}; "
            f"{broken[-1].sum():,} of {rows.shape[1]:,} paths did so in the end. {self.advice}"
        )


def _prepared(program: Program, normals: Array, rows: Array) -> Iterator[Array]:
    """Each step's prepared normals, written a few steps ahead into the rows of the path."""
    prepare, length = program.load(), max(_CHUNK_VALUES // rows.shape[1], 1)
    buffers = [np.empty_like(rows[:length], dtype) for _, dtype in program.buffers]
    for first in range(0, len(rows), length):
        chunk = rows[first : first + length]
        # This costs nothing where the path already takes the place of its normals.
        chunk[...] = normals[first : first + length]
        prepare(chunk, chunk, *(each[: len(chunk)] for each in buffers))
        yield from chunk


@frozen(eq=False)
class TransitionLoop:
    """A value for each step of given paths. The step takes the states before and after it.

    Attributes:
        shape: that of one step's value. The result is flat, the first step's values first.
        refusal: the message for a step that gives NaN on a finite path.
    """

    step: CompiledStep
    grid: Grid
    start: Any
    shape: Shape
    refusal: str

    def node(self, paths: Node) -> Node:
        size = self.grid.steps * int(np.prod(self.shape))
        return _node("transitions", self, paths, (size,), np.asarray(self.start).tobytes())

    def __call__(self, paths: Array, out: Array | None = None) -> Array:
        draws, grid = len(paths), self.grid
        if out is None:
            out = allocate(draws, (grid.steps * int(np.prod(self.shape)),))
        results = out.reshape(draws, grid.steps, *self.shape).swapaxes(0, 1)
        rows = np.moveaxis(paths, -1, 0)[int(grid.shows_start) :]
        step, buffers = self.step.program.load(), self.step.program.allocate_buffers(draws)
        state = np.broadcast_to(self.start, rows.shape[1:])
        with np.errstate(all="ignore"):
            for row, clock, result in zip(rows, self.step.clock, results, strict=True):
                step(state, row, *clock, result, *buffers)
                state = row
        undefined = np.isnan(out).any(axis=1)
        if undefined.any() and np.isfinite(paths[undefined]).all():
            raise FunctionError(self.refusal)
        return out
