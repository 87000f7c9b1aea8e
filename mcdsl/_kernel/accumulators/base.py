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
        inputs: as the points filled them.
        rows: the units' columns, of shape (columns, units).
        recompute: gives the rows of some of its units again, as a short block of their own.
    """

    start: int
    count: Array
    inputs: Sequence[Array]
    rows: Array
    recompute: Callable[[Array], Array]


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
