"""Arrays in memory, as one vector of draws sees them."""

import functools
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._graph.backends.native.code import Memory
from mcdsl._graph.backends.native.values import Value
from mcdsl._types import Array, Shape


@frozen(eq=False, slots=False)
class View:
    """An array whose elements are rows of memory, with one number for each lane.

    Attributes:
        strides: the rows from one element to the next along each axis. `first` is a row too.
        pitch: the numbers from one row to the next.
        lanes: 0 for a constant, whose rows hold one number for all draws.
    """

    memory: Memory
    shape: Shape
    strides: Shape
    pitch: Value | int
    lanes: int
    first: int = 0

    @classmethod
    def packed(
        cls, memory: Memory, shape: Shape, pitch: Value | int, lanes: int, order: str = "C"
    ) -> "View":
        sizes = shape[::-1] if order == "C" else shape
        strides = tuple(np.cumprod((1, *sizes))[:-1].tolist())
        return cls(memory, shape, strides[::-1] if order == "C" else strides, pitch, lanes)

    @functools.cached_property
    def rows(self) -> Array:
        """The row of each element."""
        steps = map(np.multiply, np.indices(self.shape, sparse=True), self.strides)
        return np.asarray(sum(steps, self.first))

    def rearranged(self, rows: Array) -> "View | None":
        """The view of these rows, if they are evenly spaced along each axis."""
        corner = (0,) * rows.ndim
        first = int(rows[corner])
        strides = tuple(
            int(rows[(*corner[:axis], min(size - 1, 1), *corner[axis + 1 :])]) - first
            for axis, size in enumerate(rows.shape)
        )
        view = evolve(self, shape=rows.shape, strides=strides, first=first)
        return view if rows.size <= 2 or np.array_equal(view.rows, rows) else None

    def broadcast(self, shape: Shape) -> "View":
        own = [stride * (size > 1) for size, stride in zip(self.shape, self.strides, strict=True)]
        return evolve(self, shape=shape, strides=(*(0,) * len(shape), *own)[len(own) :])

    def part(self, axis: int, place: Any) -> "View":
        """What stands at `place` along an axis."""
        rest = evolve(self, shape=without(self.shape, axis), strides=without(self.strides, axis))
        if isinstance(place, int):
            return evolve(rest, first=self.first + place * self.strides[axis])
        return evolve(rest, memory=self.memory.shifted(place * (self.pitch * self.strides[axis])))

    def run(self, first: int, length: int) -> "View":
        """Adjacent elements of a vector."""
        return evolve(self, shape=(length,), first=self.first + first * self.strides[0])

    def load(self, rows_on: Any = 0) -> Value:
        return self.memory.load(self.pitch * (rows_on + self.first), self.lanes)

    def store(self, value: Value, rows_on: Any = 0) -> None:
        self.memory.store(self.pitch * (rows_on + self.first), value.spread(self.lanes))


def without(items: tuple[Any, ...], place: int) -> tuple[Any, ...]:
    return items[:place] + items[place + 1 :]
