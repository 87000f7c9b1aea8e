"""The source that reads observed rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError
from mcdsl._graph.tracing.capture import Values, batch_length
from mcdsl._kernel.points import Filler, Points
from mcdsl._kernel.streams import Stream
from mcdsl._kernel.tools import NUMPY_TOOLS, Tools
from mcdsl._laws.inputs import Inputs, input_leaves
from mcdsl._laws.probes import fixed_rng
from mcdsl._pipeline.binding import binding_notes
from mcdsl._pipeline.pipeline import Source
from mcdsl._plan.context import Context
from mcdsl._plan.plan import Plan
from mcdsl._plan.sampling import Sampling
from mcdsl._stages.sources.sample import positional_or_named
from mcdsl._types import Array
from mcdsl._values import snapshot, value_class

_PROBE_ROWS, _FAR_ROWS = 23, 1025


@value_class
class Data(Source):
    """Observed rows, taken as independent draws and each used once.

    Columns are arrays, lists or pandas columns, and may hold text. A lone dict or data frame
    stands for its named columns. With an `n` below the number of rows, a random `n` are used.

    >>> Data(range(101)).run().value
    50.0
    """

    columns: tuple[Array, ...]
    names: tuple[str, ...] | None

    def __init__(self, /, *columns: Any, **named: Any) -> None:
        if (
            len(columns) == 1
            and not named
            and (isinstance(columns[0], dict) or hasattr(columns[0], "columns"))
        ):
            named = {str(name): column for name, column in columns[0].items()}
            columns = columns[1:]
        given, names = positional_or_named(columns, named, "Data", "column")
        labels = [f"Data: {name!r}" for name in names] if names else ["Data"] * len(given)
        arrays = tuple(map(_column, given, labels))
        if len({len(array) for array in arrays}) > 1:
            lengths = ", ".join(f"{len(array):,}" for array in arrays)
            raise ArgumentError(
                f"Data: the columns must be of one length, and they have {lengths} rows."
            )
        self.__attrs_init__(arrays, names)  # type: ignore[attr-defined]

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (
            (self.columns, {})
            if self.names is None
            else ((), dict(zip(self.names, self.columns, strict=True)))
        )

    def _symbols(self) -> set[str]:
        return set()

    def start(self, context: Context) -> Plan:
        rows, shapes = len(self.columns[0]), [column.shape[1:] for column in self.columns]

        def some(count: int) -> tuple[Array, ...]:
            picked = fixed_rng().integers(rows, size=batch_length(shapes, count))
            return tuple(column[picked] for column in self.columns)

        nodes = input_leaves(self.columns, self.names)
        draw = Values(nodes, self.names, some(_PROBE_ROWS), lambda: some(_FAR_ROWS))
        columns = self.columns
        partial = (context.goal.n or rows) < rows or context.goal.max_seconds is not None
        if context.remember("shuffled", lambda: partial):
            order = context.generator("rows").permutation(rows)
            columns = tuple(column[order] for column in columns)
        sampling = Sampling.of(dict.fromkeys(nodes))
        plan = Plan(
            inputs=Inputs({}, draw),
            integrand=draw,
            sampling=sampling,
            points=Rows(columns),
            label="Data",
        )
        return plan.changed(f"Take {rows:,} observed rows as independent draws.")

    def tune(self, plan: Plan, context: Context) -> Plan:
        return plan.changed(notes=binding_notes(context.stages))

    def look(self, n: int, rng: np.random.Generator) -> tuple[Sequence[str] | None, list[Array]]:
        return self.names, [np.array(column[:n]) for column in self.columns]


def _column(given: Any, label: str) -> Array:
    try:
        array = np.asarray(given)
    except ValueError:
        raise ArgumentError(f"{label}: the rows must all have the same shape.") from None
    if array.ndim == 0 or not array.size:
        raise ArgumentError(f"{label} needs an array, list or column with at least one row.")
    if hasattr(given, "isna"):
        missing = np.asarray(given.isna())
    elif array.dtype.kind in "OUS":
        # A NaN among text would otherwise be read as the word "nan".
        cells = np.asarray(given, dtype=object)
        missing = np.frompyfunc(_is_missing, 1, 1)(cells).astype(bool)
    else:
        missing = np.ma.getmaskarray(given) | (array != array)
    if missing.any():
        rows = np.flatnonzero(missing.reshape(len(array), -1).any(axis=1))
        raise ArgumentError(
            f"{label} has missing values (NaN or None) in {len(rows):,} of {len(array):,} rows, "
            "the "
            f"first at position {rows[0]}. Drop or fill them first, as suits the question."
        )
    if array.dtype == object and len({isinstance(cell, str) for cell in array.flat}) == 1:
        array = np.array(array.tolist())
    # Narrow types would overflow or lose digits in users' arithmetic.
    wide = {"i": np.int64, "u": np.int64, "f": np.float64}.get(array.dtype.kind)
    column: Array = snapshot(array.astype(wide) if wide and array.dtype.itemsize < 8 else array)
    return column


def _is_missing(cell: Any) -> bool:
    try:
        return cell is None or bool(cell != cell)
    except TypeError:
        return True


@frozen(eq=False)
class Rows(Points):
    columns: tuple[Array, ...]

    @property
    def capacity(self) -> int:
        return len(self.columns[0])

    def in_whole_designs(self, budget: int) -> Points:
        # Rows may be sorted, or in groups.
        order = fixed_rng(9).permutation(self.capacity)
        return Rows(tuple(column[order] for column in self.columns))

    def filler(
        self, supplies: Sequence[Any], stream: Stream, block: int, tools: Tools = NUMPY_TOOLS
    ) -> Filler:
        def fill(inputs: Sequence[Array], start: int) -> Array:
            rows, counts = self.pick(start, start + len(inputs[0]))
            for values, column in zip(inputs, self.columns, strict=True):
                values[...] = column[rows]
            return counts

        return fill

    def pick(self, start: int, stop: int) -> tuple[Any, Array]:
        """The rows of a block in the order of their groups, and how many each group has."""
        return slice(start, stop), np.array([stop - start])
