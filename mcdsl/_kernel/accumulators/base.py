"""The four things that an accumulator does: it is measured, merged, encoded and read.

Reading belongs to the plan, in a `Watch`. The rest happens on workers, and knows no plan.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, Self

import attrs
from attrs import frozen

from mcdsl._types import Array

Sums = Mapping[str, Array]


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
        extremes: gives the units at which an output is least and greatest.
        input_extremes: does so for an input of numbers, in a run's first block.
        invalid_lines: where a function that is called as it is first made NaN, if it did.
    """

    start: int
    count: Array
    rows: Array
    inputs_of: Callable[[Array], Sequence[Array]]
    recompute: Callable[[Array], Array]
    extremes: Callable[[int], tuple[int, int]]
    input_extremes: Callable[[int], tuple[int, int]]
    invalid_lines: Sequence[str] = ()


def extreme_rows(block: Array) -> tuple[int, int]:
    """The rows that hold the least and the greatest value."""
    flat = block.reshape(-1, order="F")
    return int(flat.argmin()) % len(block), int(flat.argmax()) % len(block)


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
