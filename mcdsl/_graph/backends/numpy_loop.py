"""A time loop under numpy: its step is compiled once, and called on one row after another."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._graph.backends.numpy_code import Program, generate
from mcdsl._graph.backends.protocol import Routine
from mcdsl._graph.blocks import allocate
from mcdsl._graph.node import LEAF, Loop, Node, Op, evaluate, leaf, ordered, substitute
from mcdsl._graph.ops import OPS
from mcdsl._types import Array

_CHUNK_VALUES = 2**17
_READ = Op("read", np.asarray, "fresh", cost=0)


@frozen(eq=False)
class _CompiledStep:
    """Code for `step(*states, *items, *clock[k], *nexts, *buffers)` that overwrites no input.

    Attributes:
        clock: for each step, the values of the parts that depend on time alone.
        preparation: turns several steps' items at once into what the step takes in their place.
    """

    program: Program
    clock: tuple[tuple[Any, ...], ...]
    preparation: Program | None

    @classmethod
    def of(cls, loop: Loop) -> "_CompiledStep":
        nexts, preparation = _split_off_item(loop)
        read = {node: _read_only(node.params["name"], node) for node in (*loop.states, *loop.items)}
        moved, ticks = _without_clock(nexts, read)
        tables = evaluate(list(ticks), loop.clock)
        names = [f"{state.params['name']}_next" for state in loop.states]
        inputs = [node.args[0] for node in (*read.values(), *ticks.values())]
        routine = Routine("step", inputs, list(zip(names, moved, strict=True)), in_place=True)
        clock = tuple(zip(*tables, strict=True)) if tables else ((),) * loop.steps
        return cls(generate(routine.optimised()), clock, preparation)


@frozen(eq=False, slots=False)
class NumpyLoop:
    """The function of a loop's node. It keeps no state between calls, so threads may share it."""

    loop: Loop

    @functools.cached_property
    def _step(self) -> _CompiledStep:
        return _CompiledStep.of(self.loop)

    @property
    def listing(self) -> str:
        programs = [each for each in (self._step.preparation, self._step.program) if each]
        source = "\n".join(each.source.split("\n\n", 1)[1] for each in programs)
        return f"runs this for each of {self.loop.steps:,} steps:\n{source}"

    def __call__(self, *args: Any, out: Array | None = None) -> Array:
        if out is None:
            shape = (*self.loop.states[0].shape, self.loop.steps + self.loop.shows_start)
            out = allocate(len(args[0]), shape)
        Walk(self)(*args, out=out)
        return out


class WholePathNeededError(Exception):
    """A loop's check is due, and its path was not kept."""


class Walk:
    """A loop under way on one block. Each call takes as many more steps as `out` has room for."""

    _states: list[Array]
    _spare: list[Array]
    _buffers: list[Array]

    def __init__(self, function: NumpyLoop) -> None:
        self._loop, self._compiled = function.loop, function._step
        self._step, self._done = self._compiled.program.load(), 0

    def __call__(self, *args: Any, out: Array) -> None:
        loop, compiled, draws = self._loop, self._compiled, len(out)
        rows, is_first = np.moveaxis(out, -1, 0), not self._done
        if is_first:
            self._begin(draws, args[len(loop.items) :])
            if loop.shows_start:
                rows[0], rows = self._states[0], rows[1:]
        sequences: list[Any] = [
            sequence.reshape(draws, len(rows), *item.shape).swapaxes(0, 1)
            for sequence, item in zip(args, loop.items, strict=False)
        ]
        if compiled.preparation is not None:
            sequences = [_prepared(compiled.preparation, sequences[0], rows)]
        clocks = compiled.clock[self._done : self._done + len(rows)]
        (shown, *hidden), spare = self._states, self._spare
        step, buffers = self._step, self._buffers
        with np.errstate(all="ignore"):
            for *items, clock, row in zip(*sequences, clocks, rows, strict=True):
                step(shown, *hidden, *items, *clock, row, *spare, *buffers)
                shown, hidden, spare = row, spare, hidden
        # The caller may write over `out` before the next call.
        self._states[0][...] = shown
        self._states[1:], self._spare, self._done = hidden, spare, self._done + len(rows)
        if self._done == loop.steps and loop.check is not None and not np.isfinite(shown).all():
            if not is_first:
                raise WholePathNeededError
            loop.check(out)

    def _begin(self, draws: int, starts: Sequence[Any]) -> None:
        self._states = [allocate(draws, each.shape) for each in self._loop.states]
        for state, start in zip(self._states, starts, strict=True):
            state[...] = start
        self._spare = [np.empty_like(each) for each in self._states[1:]]
        self._buffers = self._compiled.program.allocate_buffers(draws)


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


def _split_off_item(loop: Loop) -> tuple[Sequence[Node], Program | None]:
    """A scalar step without the one function through which it reads its item, and that function.

    It can be applied to several steps in one call, which leaves fewer calls to each step.
    """
    if len(loop.states) > 1 or len(loop.items) > 1 or loop.states[0].shape or loop.items[0].shape:
        return loop.nexts, None
    order, alone = ordered(loop.nexts), set(loop.items)
    for node in order:
        fixed = all(arg in alone or (arg.is_constant and not arg.shape) for arg in node.args)
        if fixed and isinstance(node.op.function, np.ufunc) and node.dtype == np.float64:
            alone.add(node)
    used = {arg for node in order if node not in alone for arg in node.args if arg in alone}
    if len(used) != 1 or loop.items[0] in used:
        return loop.nexts, None
    (prepared,) = used
    read = _read_only(loop.items[0].params["name"], loop.items[0])
    (of_read,) = substitute([prepared], {loop.items[0]: read})
    routine = Routine("prepare", read.args, [("z_for_step", of_read)]).optimised()
    # The result may be given the items' memory, so it is a buffer only if they are read once.
    is_read_again = sum(read in node.args for node in ordered(routine.roots)) > 1
    preparation = generate(evolve(routine, in_place=is_read_again))
    return substitute(loop.nexts, {prepared: loop.items[0]}), preparation


def _prepared(program: Program, items: Array, rows: Array) -> Iterator[Array]:
    """Each step's prepared items, written a few steps ahead into the rows of the path."""
    prepare, length = program.load(), max(_CHUNK_VALUES // rows.shape[1], 1)
    buffers = [np.empty_like(rows[:length], dtype) for _, dtype in program.buffers]
    for first in range(0, len(rows), length):
        chunk = rows[first : first + length]
        prepare(items[first : first + length], chunk, *(each[: len(chunk)] for each in buffers))
        yield from chunk
