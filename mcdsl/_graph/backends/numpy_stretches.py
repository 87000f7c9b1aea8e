"""Paths that are only reduced, computed a stretch of steps at a time and never stored.

A block of paths has long rows, so that threads seldom queue for the interpreter, and is then far
larger than the cache. A stretch keeps the long rows and fits. The bits are those of the whole path.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from attrs import define, frozen

from mcdsl._graph import runtime
from mcdsl._graph.backends.numpy_code import Program, generate
from mcdsl._graph.backends.numpy_loop import NumpyLoop, Walk, WholePathNeededError
from mcdsl._graph.backends.protocol import Routine
from mcdsl._graph.blocks import allocate
from mcdsl._graph.node import Node, Op, leaf, ordered, remembered, substitute
from mcdsl._graph.ops import OPS
from mcdsl._types import Array, Function

_STRETCH_VALUES = 2**18
_FEWEST_STEPS = 16
_RUNNING = {"cumsum": np.add, "cumprod": np.multiply, "cummax": np.maximum, "cummin": np.minimum}
_TOTALS = {"sum": np.add, "mean": np.add, "prod": np.multiply, "max": np.maximum}
_TOTALS |= {"min": np.minimum, "any": np.logical_or, "all": np.logical_and}
_POINTWISE = frozenset({"astype", "clip", "round", "where"})


def generate_in_stretches(routine: Routine) -> Program:
    """As `generate`, for a routine that keeps its inputs."""
    what = (generate_in_stretches, routine.name, *(name for name, _ in routine.outputs))
    return remembered(
        what,
        [*routine.inputs, *routine.roots],
        lambda: generate(routine.with_roots(_fused(routine.roots))),
    )


def _fused(roots: Sequence[Node]) -> Sequence[Node]:
    """`roots` with one node in place of all the paths that need not be stored."""
    order = ordered(roots)
    paths = _unstored(order, roots)
    if not any(map(_runs_along, paths)):
        return roots
    nodes = [node for node in order if node in paths or not paths.isdisjoint(node.args)]
    outside = dict.fromkeys(arg for node in nodes for arg in node.args if arg not in paths)
    taken = [node for node in outside if not node.is_constant]
    taken += [node for node in outside if node.is_constant and node.size > 1]
    steps = math.gcd(*(node.size for node in paths))
    # A path that depends on another's total must wait for the end of that one.
    if steps < _FEWEST_STEPS or not paths.isdisjoint(ordered(taken)):
        return roots
    function = _Stretches.of(nodes, taken, steps)
    together = Node(
        Op("along_paths", function, "fresh", identity=id(function)), taken, {}, (), object
    )
    results = {
        node: Node(OPS["item"], [together], {"position": place}, (), node.dtype)
        for place, node in enumerate(node for node in nodes if node not in paths)
    }
    return substitute(roots, results)


def _unstored(order: Sequence[Node], roots: Sequence[Node]) -> set[Node]:
    """The paths that are made from left to right, and only read so."""
    paths, stored = set(), set(roots)
    for node in reversed(order):
        if node not in stored and _is_made_in_order(node):
            paths.add(node)
        elif not _is_reduction(node):
            stored.update(node.args)
    return paths


def _runs_along(node: Node) -> bool:
    if node.op.name == "time_loop" and (loop := node.op.loop):
        return not (loop.shows_start or any(state.shape for state in loop.states))
    return node.op.name in _RUNNING


def _is_made_in_order(node: Node) -> bool:
    is_ufunc = isinstance(node.op.function, np.ufunc) and node.op.storage == "elementwise"
    return (
        (is_ufunc or node.op.name in _POINTWISE or _runs_along(node))
        and node.size >= _FEWEST_STEPS
        and node.dtype in (np.float64, np.int64, np.bool_)
        and all(len(each.shape) <= 1 for each in (node, *node.args))
    )


def _is_reduction(node: Node) -> bool:
    if node.op.name == "index" and not node.shape:
        key = node.params["key"]
        return len(key) == 2 and isinstance(key[1], int | np.integer)
    return node.op.name in _TOTALS and not node.shape and set(node.params) == {"axis"}


@frozen(eq=False)
class _Stretches:
    """The function of the fused node. It gives the reductions, and threads may share it.

    Attributes:
        program: takes a stretch of each argument, the progress of each operation that reads along
            a path, and the reductions so far.
        are_paths: for each argument, whether it is cut into stretches.
        beginnings: make that progress afresh.
        steps: divides the length of every path. `width` is the greatest of those lengths.
    """

    program: Program
    are_paths: tuple[bool, ...]
    beginnings: tuple[Callable[[], Function], ...]
    dtypes: tuple[np.dtype[Any], ...]
    steps: int
    width: int
    listing: str

    @classmethod
    def of(cls, nodes: Sequence[Node], taken: Sequence[Node], steps: int) -> "_Stretches":
        parts = {
            node: leaf(node.params.get("name", "given"), node.shape, node.dtype, f"stretch {place}")
            for place, node in enumerate(taken)
        }
        inputs, beginnings = list(parts.values()), []
        for node in nodes:
            op, params = node.op, node.params
            args = [parts.get(arg, arg) for arg in node.args]
            if _runs_along(node) or not node.shape:
                inputs.append(leaf(f"{op.name}_so_far", (), object, f"progress {len(inputs)}"))
                beginnings.append(_beginning(node))
                op = Op("carry_on", runtime.carry_on, op.storage if node.shape else "into")
                args, params = [inputs[-1], *args], {}
            parts[node] = Node(op, args, params, node.shape, node.dtype)
        outputs = [(f"{node.op.name}_of_path", parts[node]) for node in nodes if not node.shape]
        program = generate(Routine("stretch", inputs, outputs))
        body = program.source.split("\n\n", 1)[1]
        loops = dict.fromkeys(node.op.function for node in nodes if node.op.loop)
        listings = [f"calls this on a few steps at a time, and stores no path:\n{body}"]
        listings += [f"time_loop {loop.listing}" for loop in loops if isinstance(loop, NumpyLoop)]
        return cls(
            program,
            are_paths=tuple(node.size > 1 for node in taken),
            beginnings=tuple(beginnings),
            dtypes=tuple(node.dtype for _, node in outputs),
            steps=steps,
            width=max(node.size for node in nodes),
            listing="\n".join(listings),
        )

    def __call__(self, *args: Array) -> tuple[Array, ...]:
        length = math.ceil(_STRETCH_VALUES * self.steps / (len(args[0]) * self.width))
        try:
            return self._reductions(args, length)
        except WholePathNeededError:
            return self._reductions(args, self.steps)

    def _reductions(self, args: Sequence[Array], length: int) -> tuple[Array, ...]:
        draws, steps, length = len(args[0]), self.steps, min(length, self.steps)
        stretch, progress = self.program.load(), [begin() for begin in self.beginnings]
        results = tuple(allocate(draws, (), dtype) for dtype in self.dtypes)
        forms = [(shape[0] // steps, dtype) for shape, dtype in self.program.buffers]
        buffers = [allocate(draws, (each * length,), dtype) for each, dtype in forms]
        for first in range(0, steps, length):
            stop = min(first + length, steps)
            given = [
                _cut(arg, first, stop, steps) if is_path else arg
                for arg, is_path in zip(args, self.are_paths, strict=True)
            ]
            spare = [_cut(each, 0, stop - first, length) for each in buffers]
            stretch(*given, *progress, *results, *spare)
        return results


def _cut(path: Array, first: int, stop: int, steps: int) -> Array:
    each = path.shape[-1] // steps
    return path[..., first * each : stop * each]


def _beginning(node: Node) -> Callable[[], Function]:
    name, function = node.op.name, node.op.function
    if isinstance(function, NumpyLoop):
        return functools.partial(Walk, function)
    if name in _RUNNING:
        return functools.partial(_Running, _RUNNING[name], function)
    if name == "index":
        return functools.partial(_Entry, int(node.params["key"][1]) % node.args[0].size)
    return functools.partial(_Total, _TOTALS[name], node.args[0].size if name == "mean" else 0)


@define
class _Running:
    join: np.ufunc
    accumulate: Function
    last: Array | None = None

    def __call__(self, values: Array, out: Array) -> None:
        if out is not values:
            out[...] = values
        if self.last is not None:
            self.join(self.last, out[:, 0], out=out[:, 0])
        self.last = self.accumulate(out, axis=1, out=out)[:, -1].copy()


@define
class _Entry:
    place: int

    def __call__(self, values: Array, out: Array) -> None:
        if 0 <= self.place < values.shape[1]:
            out[...] = values[:, self.place]
        self.place -= values.shape[1]


@define
class _Total:
    """`divisor` is the length of the path for a mean, and otherwise 0."""

    join: np.ufunc
    divisor: int
    seen: int = 0

    def __call__(self, values: Array, out: Array) -> None:
        if not self.seen:
            self.join.reduce(values, 1, out.dtype, out)
        elif out.dtype == values.dtype:
            # The total goes in with the first value, so that a sum keeps its order.
            first, kept = values[:, 0], values[:, 0].copy()
            self.join(out, kept, out=first)
            self.join.reduce(values, 1, out.dtype, out)
            first[...] = kept
        else:
            self.join(out, self.join.reduce(values, 1, out.dtype), out=out)
        self.seen += values.shape[1]
        if self.seen == self.divisor:
            out /= self.divisor
