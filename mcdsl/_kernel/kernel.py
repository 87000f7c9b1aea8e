"""A compiled plan, and the worker that runs its blocks."""

import functools
import itertools
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import FunctionError
from mcdsl._graph.backends.protocol import Code, Routine
from mcdsl._graph.blocks import allocate
from mcdsl._graph.node import Node
from mcdsl._graph.tracing.error_modes import Modes, under
from mcdsl._kernel.accumulators.base import Block, Gauge, ends_of, extreme_rows
from mcdsl._kernel.accumulators.invalid_values import noticing_nan
from mcdsl._kernel.accumulators.moments import WATCHED_UNITS, Columns, Moments, measure
from mcdsl._kernel.accumulators.tally import MOMENTS, Tally
from mcdsl._kernel.points import Points
from mcdsl._kernel.random_draws import Supply
from mcdsl._kernel.streams import Stream
from mcdsl._kernel.tools import NUMPY_TOOLS, Tools
from mcdsl._types import Array, Shape

_MOST_OUTPUTS_WATCHED_FOR_TAILS = 64

Form = tuple[Shape, np.dtype[Any]]


@frozen(eq=False)
class Graphs:
    """What a kernel was made from. A copy sent to a worker arrives as None.

    Attributes:
        columns: as they were before any rewrite.
        routine: what the program computes, for another back end.
        cost: numpy's rough nanoseconds for one unit.
        samplers_cost, moments_cost: the parts of it that go on laws' own samplers, and on moments.
        images: for each evaluation within a unit, each input's draw.
    """

    feeds: Sequence[Node]
    columns: Sequence[Node]
    routine: Routine
    cost: float
    samplers_cost: float
    moments_cost: float
    images: Sequence[Mapping[Node, Node]]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


@frozen(eq=False, kw_only=True)
class Kernel:
    """It holds no state, so it can be pickled and sent to any worker.

    Attributes:
        program: computes a unit's columns from the inputs.
        inputs: the shape and type of each input, which `supplies` and `points` fill.
        widths: the shape of each of the program's outputs: () for one column, or (k,).
        labels: the stage behind each of those outputs.
        scales: a power of two for each column, where squares would overflow or underflow.
        witness: computes the draws from the inputs, to show one that gives no finite value.
        witnessed: the name, shape and type of each of the witness's outputs.
        block: the units in a whole block.
        is_opaque: whether the program calls a function as it is.
        gauges: what is measured beside the moments. Their values are further outputs.
        gauged: the shape and type of each of those outputs.
    """

    program: Code
    inputs: tuple[Form, ...]
    supplies: tuple[Supply, ...]
    points: Points
    widths: tuple[Shape, ...]
    labels: tuple[str, ...]
    columns: Columns
    scales: Array | None
    witness: Code
    witnessed: tuple[tuple[str, Shape, np.dtype[Any]], ...]
    block: int
    gauges: tuple[Gauge, ...] = ()
    gauged: tuple[Form, ...] = ()
    graphs: Graphs | None = None
    error_modes: Modes | None = None
    is_opaque: bool = False
    backend: str = "numpy"

    def worker(self, stream: Stream) -> "Worker":
        return Worker(self, stream)


@frozen(eq=False)
class _Space:
    """The arrays for a block of some length. `arguments` are all that the program takes."""

    inputs: list[Array]
    rows: Array
    gauged: list[Array]
    arguments: list[Array]

    @classmethod
    def of(cls, kernel: Kernel, units: int) -> "_Space":
        inputs = [allocate(units, *form) for form in kernel.inputs]
        table = allocate(units, (kernel.columns.total,))
        outputs = column_groups(table, kernel.widths)
        gauged = [allocate(units, *form) for form in kernel.gauged]
        buffers = kernel.program.allocate_buffers(units)
        return cls(inputs, table.T, gauged, [*inputs, *outputs, *gauged, *buffers])

    def inputs_of(self, units: Array) -> list[Array]:
        return [each[units] for each in self.inputs]


def column_groups(table: Array, widths: Sequence[Shape]) -> list[Array]:
    """The program's outputs, as views of a table of shape (units, columns)."""
    ends = np.cumsum([shape[0] if shape else 1 for shape in widths])
    parts = zip(np.split(table, ends[:-1], axis=1), widths, strict=True)
    return [part if shape else part[:, 0] for part, shape in parts]


class Worker:
    """Runs one kernel's blocks on one stream. Threads share it, and each has its own buffers."""

    def __init__(self, kernel: Kernel, stream: Stream, tools: Tools = NUMPY_TOOLS) -> None:
        self.kernel = kernel
        self._program = kernel.program.load()
        self._fill = kernel.points.filler(kernel.supplies, stream, kernel.block, tools)
        self._local = threading.local()

    def run(self, start: int, stop: int) -> Tally:
        """The tally of the units from `start` up to `stop`, which lie within one block."""
        space = self._workspace(stop - start)
        with np.errstate(all="ignore"):
            count = self._fill(space.inputs, start)
            invalid_lines: list[str] = []
            rows = self._compute(space, invalid_lines)
            block = Block(
                start,
                count,
                rows,
                space.inputs_of,
                recompute=lambda units: self._recompute(space.inputs_of(units)),
                ends=functools.cache(functools.partial(ends_of, rows)),
                extremes=lambda output: extreme_rows(rows[output]),
                input_extremes=lambda place: extreme_rows(space.inputs[place]),
                memory=self._memory,
                invalid_lines=invalid_lines,
            )
            return self._tally(block, space.gauged)

    def _tally(
        self, block: Block, gauged: Sequence[Array], moments: Moments | None = None
    ) -> Tally:
        kernel, values, start, rows = self.kernel, iter(gauged), block.start, block.rows
        measured = {
            gauge.name: gauge.measure(block, list(itertools.islice(values, gauge.takes)))
            for gauge in kernel.gauges
        }
        # The moments come last, since they overwrite the rows.
        if moments is None:
            columns, keep_tail = kernel.columns, self._keeps_tail(start)
            ends = None if columns.plain.start else block.ends(range(columns.outputs))
            moments = measure(rows, block.count, columns, keep_tail, start == 0, ends)
        if moments is None:
            raise FunctionError(self._describe_non_finite(rows, start))
        return Tally({MOMENTS: moments, **measured})

    @property
    def _memory(self) -> dict[str, Any]:
        memory: dict[str, Any] = vars(self._local).setdefault("memory", {})
        return memory

    def _keeps_tail(self, start: int) -> bool:
        is_narrow = self.kernel.columns.outputs <= _MOST_OUTPUTS_WATCHED_FOR_TAILS
        return is_narrow and start < WATCHED_UNITS

    def _compute(self, space: _Space, invalid_lines: list[str]) -> Array:
        with under(noticing_nan(self.kernel.error_modes, invalid_lines)):
            self._program(*space.arguments)
        return self._scaled(space.rows)

    def _scaled(self, rows: Array) -> Array:
        if self.kernel.scales is not None:
            np.multiply(rows, self.kernel.scales[:, None], out=rows)
        return rows

    def _recompute(self, inputs: Sequence[Array]) -> Array:
        short = _Space.of(self.kernel, len(inputs[0]))
        for block, given in zip(short.inputs, inputs, strict=True):
            block[...] = given
        return self._compute(short, [])

    def draws(self, start: int, stop: int) -> dict[str, Array]:
        """The draws of these units of one block, by name. No Map is called."""
        kernel, units = self.kernel, stop - start
        inputs = [allocate(units, *form) for form in kernel.inputs]
        draws = {name: allocate(units, shape, dtype) for name, shape, dtype in kernel.witnessed}
        with np.errstate(all="ignore"):
            self._fill(inputs, start)
            kernel.witness.load()(*inputs, *draws.values(), *kernel.witness.allocate_buffers(units))
        return draws

    def _workspace(self, units: int) -> _Space:
        if getattr(self._local, "units", None) != units:
            self._local.units = self._local.space = None
            self._local.units, self._local.space = units, _Space.of(self.kernel, units)
        space: _Space = self._local.space
        return space

    def _describe_non_finite(self, rows: Array, start: int) -> str:
        kernel = self.kernel
        bad = ~np.isfinite(rows)
        if not bad.any():
            return f"{kernel.labels[0]} gave values too large to add up. Scale them down."
        column = int(bad.any(axis=1).argmax())
        unit = int(bad[column].argmax())
        widths = [shape[0] if shape else 1 for shape in kernel.widths]
        label = np.repeat(np.array(kernel.labels, object), widths)[column]
        shown = ", ".join(
            f"{name} = {np.array2string(draws[unit, ...], threshold=12, separator=', ')}"
            for name, draws in self.draws(start, start + rows.shape[1]).items()
        )
        return (
            f"{label} gave NaN or infinity for {bad[column].sum():,} of {rows.shape[1]:,} draws "
            "in a block. "
            f"One is {rows[column, unit]} at {shown}. Make it finite for every draw that can "
            "occur, for example with np.where."
        )
