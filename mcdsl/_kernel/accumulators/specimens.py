"""Some real units of a run, the most extreme among them, kept to be computed again."""

import math
import operator
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from attrs import frozen

from mcdsl._kernel.accumulators.base import Accumulator, Block, Sums
from mcdsl._types import Array

_MOST_OUTPUTS = 8
_MOST_INPUTS = 8
_FEWEST_UNITS, _MOST_UNITS, _MOST_VALUES = 2, 256, 2**12


@frozen(eq=False)
class Specimens(Accumulator):
    """The inputs and the columns of some units, a row for each.

    The first rows are those of `extreme_units`, over all the blocks. The others are the earliest
    block's.
    """

    inputs: tuple[Array, ...]
    columns: Array
    outputs: int

    def merge(self, other: "Specimens") -> "Specimens":
        if not (self.outputs and other.outputs):
            return self if self.outputs else other
        places = np.repeat(_watched(self.outputs), 2)
        rows = np.arange(len(places))
        rise = other.columns[rows, places] - self.columns[rows, places]
        if not (beaten := np.flatnonzero(np.where(rows % 2, rise > 0, rise < 0))).size:
            return self
        merged = [each.copy() for each in (*self.inputs, self.columns)]
        for ours, theirs in zip(merged, (*other.inputs, other.columns), strict=True):
            ours[beaten] = theirs[beaten]
        return Specimens(tuple(merged[:-1]), merged[-1], self.outputs)

    def encode(self) -> Sums:
        """A run is audited as it goes, so a saved one needs none."""
        return {}

    @classmethod
    def decode(cls, sums: Sums) -> "Specimens":
        return _NONE


_NONE = Specimens((), np.zeros((0, 0)), 0)


@frozen
class Collector:
    """The gauge of the specimens."""

    outputs: int
    name: ClassVar[str] = "specimens"
    kind: ClassVar[type[Accumulator]] = Specimens
    takes: ClassVar[int] = 0

    def measure(self, block: Block, values: Sequence[Array]) -> Specimens:
        if not self._may_hold_a_record(block):
            return _NONE
        units = block.rows.shape[1]
        picked: list[Any] = [unit for k in _watched(self.outputs) for unit in block.extremes(k)]
        ordinary = _FEWEST_UNITS
        if not block.start:
            # A rare input may take a branch that leaves the output ordinary.
            first = block.inputs_of(np.arange(1))
            for place, each in enumerate(first[:_MOST_INPUTS]):
                picked += block.input_extremes(place) if each.dtype.kind in "iuf" else ()
            width = sum(each.size for each in first)
            ordinary = min(max(_MOST_VALUES // width, ordinary), _MOST_UNITS)
        rows = np.concatenate([picked, np.arange(0, units, max(units // ordinary, 1))[:ordinary]])
        return Specimens(tuple(block.inputs_of(rows)), block.rows[:, rows].T, self.outputs)

    def _may_hold_a_record(self, block: Block) -> bool:
        """If an earlier block went as far both ways, merging would keep nothing of this one."""
        lows, highs = block.ends(_watched(self.outputs)).tolist()
        reach = [*(-low for low in lows), *highs]
        start, farthest = block.memory.get(self.name, (math.inf, reach))
        if start < block.start and all(map(operator.le, reach, farthest)):
            return False
        if start < block.start:
            reach = list(map(max, reach, farthest))
        block.memory[self.name] = block.start, reach
        return True


def _watched(outputs: int) -> range:
    return range(0, outputs, -(-outputs // _MOST_OUTPUTS))


def extreme_units(rows: Array, outputs: int) -> list[Any]:
    """Where each of a few outputs is least and greatest."""
    return [unit for k in _watched(outputs) for unit in (rows[k].argmin(), rows[k].argmax())]


def gaps(first: Array, second: Array, size: Any = 0.0) -> Array:
    """For each unit, the largest difference between two tables of its values.

    A difference is relative to the value, and to the typical size of its column, at least `size`.
    """
    with np.errstate(all="ignore"):
        a, b = (np.reshape(each, (len(first), -1)) * 1.0 for each in (first, second))
        differ = (a != b) & ~(np.isnan(a) & np.isnan(b))
        if not differ.any():
            return np.zeros(len(a))
        sizes = np.where(np.isfinite(a), np.abs(a), 0.0)
        relative = np.abs(a - b) / (sizes + sizes.mean(axis=0) + size)
        largest: Array = np.where(differ, np.where(np.isnan(relative), np.inf, relative), 0).max(1)
    return largest
