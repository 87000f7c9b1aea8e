"""The four things that an accumulator does: it is measured, merged, encoded and read.

Reading belongs to the plan, in a `Watch`. The rest happens on workers, and knows no plan.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, Self

import attrs
import numpy as np
from attrs import frozen

from mcdsl._types import Array

Sums = Mapping[str, Array]

_VALUES_IN_CACHE = 2**16


class Accumulator:
    """What some units showed, in a size that does not grow with their number."""

    def merge(self, other: Self) -> Self:
        """The accumulator of these units and the later ones in `other`."""
        raise NotImplementedError

    def encode(self) -> Sums:
        """The arrays that a saved run keeps: by default, the attrs fields."""
        return attrs.asdict(self, recurse=False)  # type: ignore[arg-type]

    @classmethod
    def decode(cls, sums: Sums) -> Self:
        return cls(**sums)


@frozen(eq=False)
class Block:
    """A computed block. Its arrays are reused for the next one.

    Attributes:
        start: the number of its first unit.
        count: how many of its units fall in each group.
        rows: the units' columns, of shape (columns, units).
        inputs_of: gives the inputs of a few of its units, which a back end need not have kept.
        recompute: gives the rows of some of its units again, as a short block of their own.
        ends: gives the least and the greatest values of some outputs, as two rows.
        extremes: gives the units at which an output is least and greatest.
        input_extremes: does so for an input of numbers, in a run's first block.
        memory: what gauges keep, by name, between one thread's blocks of this kernel and stream.
        invalid_lines: where a function that is called as it is first made NaN, if it did.
    """

    start: int
    count: Array
    rows: Array
    inputs_of: Callable[[Array], Sequence[Array]]
    recompute: Callable[[Array], Array]
    ends: Callable[[range], Array]
    extremes: Callable[[int], tuple[int, int]]
    input_extremes: Callable[[int], tuple[int, int]]
    memory: dict[str, Any]
    invalid_lines: Sequence[str] = ()


def ends_of(rows: Array, places: range) -> Array:
    """The least and the greatest value in each of these rows."""
    part = rows[places.start : places.stop : places.step]
    return np.array([part.min(axis=1), part.max(axis=1)])


def extreme_rows(block: Array) -> tuple[int, int]:
    """The rows that hold the least and the greatest value."""
    flat = block.reshape(-1, order="F")
    # A piece at a time, so that a wide block is fetched from memory only once.
    firsts = range(0, len(flat), _VALUES_IN_CACHE)
    pieces = [(first, flat[first : first + _VALUES_IN_CACHE]) for first in firsts]
    lows, highs = np.array([(k + each.argmin(), k + each.argmax()) for k, each in pieces]).T
    least, greatest = lows[flat[lows].argmin()], highs[flat[highs].argmax()]
    return int(least) % len(block), int(greatest) % len(block)


class Gauge(Protocol):
    """Measures one kind of accumulator. It goes to workers with the kernel."""

    @property
    def name(self) -> str: ...

    @property
    def kind(self) -> type[Accumulator]: ...

    @property
    def takes(self) -> int:
        """How many outputs the kernel computes for it."""

    def measure(self, block: Block, values: Sequence[Array]) -> Accumulator:
        """`values` are those outputs, each with a row for each unit."""
