"""Counting the units of which something is true."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from attrs import frozen

from mcdsl._graph.tracing.agreement import REPEATS_WITHIN, SHARE_OF_SPREAD
from mcdsl._kernel.accumulators.base import Accumulator, Block
from mcdsl._kernel.accumulators.specimens import extreme_units, gaps
from mcdsl._types import Array

_FEWEST_FOR_A_SHARE = 3
_LARGEST_SHARE = 1 / 32
_REPEATS_FOR_EACH_ROOT = 8


@frozen(eq=False)
class Count(Accumulator):
    """`found` of the units that were `looked` at. `densest` is their largest share in a block."""

    found: Array
    looked: Array
    densest: Array

    @classmethod
    def of(cls, flags: Array) -> "Count":
        found = np.count_nonzero(flags)
        share = found / len(flags) if found >= _FEWEST_FOR_A_SHARE else 0.0
        return cls(np.array(found), np.array(len(flags)), np.array(share))

    def merge(self, other: "Count") -> "Count":
        densest = np.maximum(self.densest, other.densest)
        return Count(self.found + other.found, self.looked + other.looked, densest)


@frozen
class Flags:
    """Counts the units whose one extra output is true."""

    name: str
    kind: ClassVar[type[Accumulator]] = Count
    takes: ClassVar[int] = 1

    def measure(self, block: Block, values: Sequence[Array]) -> Count:
        return Count.of(values[0])


@frozen
class Repeats:
    """Counts the units that come out otherwise when computed again, in another batch.

    That shows a function that shares its scratch space with another thread, or mixes draws. Of n
    units about 16√n are repeated, so a fault that goes unseen moves the mean by little beside its
    standard error. The first block is left to the audit.
    """

    outputs: int
    name: ClassVar[str] = "repeats"
    kind: ClassVar[type[Accumulator]] = Count
    takes: ClassVar[int] = 0

    def measure(self, block: Block, values: Sequence[Array]) -> Count:
        if not block.start:
            return Count.of(np.zeros(0))
        units = block.rows.shape[1]
        share = min(_LARGEST_SHARE, _REPEATS_FOR_EACH_ROOT / math.sqrt(block.start + units))
        spaced = np.linspace(0, units - 1, math.ceil(share * units)).astype(int)
        picked = np.union1d(spaced, extreme_units(block.rows, self.outputs))
        return Count.of(unrepeated(block.rows[:, picked].T, block.recompute(picked).T))


def unrepeated(first: Array, second: Array, size: Any = 0.0) -> Array:
    """The units that differ between two batches by more than an iteration's tolerance explains."""
    with np.errstate(all="ignore"):
        spread = np.nan_to_num(np.abs(first - first.mean(axis=0)).mean(axis=0), posinf=0)
    return gaps(first, second, size + spread * SHARE_OF_SPREAD / REPEATS_WITHIN) > REPEATS_WITHIN
