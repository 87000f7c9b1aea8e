"""Randomised Sobol points."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from attrs import field, frozen

from mcdsl._errors import LimitError
from mcdsl._kernel.points import Filler
from mcdsl._kernel.random_draws import Supply
from mcdsl._kernel.streams import Stream
from mcdsl._kernel.tools import DIGITS, NUMPY_TOOLS, Tools
from mcdsl._laws.base import Noise, Placement
from mcdsl._limits import check_limit
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._stages.techniques.points.directions import aligned
from mcdsl._stages.techniques.points.replicates import (
    Replicates,
    by_replicate,
    checked_replicates,
    noises,
    power_of_two_below,
    require_free_points,
)
from mcdsl._stages.techniques.points.sobol_numbers import direction_numbers
from mcdsl._types import Array
from mcdsl._values import snapshot, value_class

_INDEX_BITS = 32
_EXPONENT_OF_ONE = np.uint64(1023 << DIGITS)
# The last digit is always 1, which puts each point in the middle of its cell and off 0.
_LAST_DIGIT = np.uint64(1)
_FITTED_DIRECTIONS = 8
_NESTED_DIMENSIONS = 4
_NESTED_DIGITS = 14


@value_class
class Sobol(Stage):
    """Replaces random points by `replicates` independent scrambles of the Sobol sequence.

    The estimate is the mean of the replicates' means, with Student's interval over them. Each
    replicate holds a power of two of units, so `n` is rounded down. The law must be a transform
    of base noise.

    Args:
        along: as in `Stratify`, the direction that gets the first and most even coordinate.
            "fitted" finds the several that matter most from a pilot.

    >>> import numpy as np
    >>> from mcdsl import Map, Sample, Uniform
    >>> estimate = (Sample(Uniform()) >> Map(np.exp) >> Sobol()).run(n=100_000, seed=1)
    >>> estimate.n, round(estimate.value, 5)
    (65536, 1.71828)
    """

    replicates: Any = 16
    along: Any = field(default=None, converter=snapshot)
    phase: ClassVar[Phase] = Phase.POINTS
    placement: ClassVar[Placement] = "even"

    def __attrs_post_init__(self) -> None:
        checked_replicates(self.replicates, "Sobol")

    def apply(self, plan: Plan, context: Context) -> Plan:
        label, count = repr(self), int(self.replicates)
        require_free_points(plan, label)
        plan = plan.changed(sampling=plan.sampling.in_base_noise(label))
        dimensions = sum(feed.leaf.size for feed in plan.sampling.feeds)
        check_limit("Sobol dimensions", dimensions, label, "Use LatinHypercube or Stratify.")
        sampling, first = aligned(plan, self.along, context, label, _FITTED_DIRECTIONS)
        return plan.changed(
            f"Place the points as {count} independent scrambles of the Sobol sequence in "
            f"{dimensions} dimension(s). The independent unit is a replicate's mean.",
            sampling=sampling,
            points=SobolPoints(count, first),
        )


@frozen(eq=False)
class SobolPoints(Replicates):
    """`first` is the input and coordinate that take the sequence's first dimension."""

    first: tuple[int, int] = (0, 0)

    def cells(self, units: int) -> int:
        return math.gcd(units // self.count, 2**_INDEX_BITS)

    def round_down(self, units: int) -> int:
        if units // self.count > 2**_INDEX_BITS:
            return self.count << _INDEX_BITS
        return self.count * power_of_two_below(units // self.count)

    def round_up(self, units: int) -> int:
        return self.count << (-(-units // self.count) - 1).bit_length()

    def filler(
        self, supplies: Sequence[Supply], stream: Stream, block: int, tools: Tools = NUMPY_TOOLS
    ) -> Filler:
        kinds = noises(supplies)
        dimensions = _dimensions(kinds, self.first)
        directions, shifts = _scrambled(sum(map(len, dimensions)), self.count, stream.generator())
        each = block // self.count
        parts = [_Sequence(directions[:, rows], shifts[rows], each) for rows in dimensions]

        nested = [np.flatnonzero(rows < _NESTED_DIMENSIONS) for rows in dimensions]

        def fill(inputs: Sequence[Array], start: int) -> Array:
            for kind, part, values, rows in zip(kinds, parts, inputs, nested, strict=True):
                out = by_replicate(values, self.count)
                opening, offset = part.factors(start // self.count, out.shape[2])
                tools.net(kind.kind, opening, offset, rows, _nested_flips(), out)
            return np.full(self.count, len(inputs[0]) // self.count)

        return fill


class _Sequence:
    """Some dimensions of the scrambled sequences. A point is the XOR of its index's directions."""

    def __init__(self, directions: Array, shifts: Array, length: int) -> None:
        self._directions, self._length = directions, length
        self._opening = shifts[:, :, None] | _EXPONENT_OF_ONE

    def factors(self, start: int, count: int) -> tuple[Array, Array]:
        """Opening points and an offset, whose XOR is the `count` points from `start` on."""
        within = start % self._length
        stop = within + count
        opening = self._opening
        if opening.shape[2] < stop:
            self._opening = opening = self._doubled(opening, stop)
        if start >> _INDEX_BITS:
            raise LimitError(
                f"Sobol has 2^{_INDEX_BITS} points in a replicate. Use more replicates."
            )
        bits = [bit for bit in range(_INDEX_BITS) if (start - within) >> bit & 1]
        offset = np.bitwise_xor.reduce(self._directions[bits], axis=0)
        return opening[:, :, within:stop], offset

    def _doubled(self, known: Array, needed: int) -> Array:
        points = np.empty((*known.shape[:2], 1 << (needed - 1).bit_length()), np.uint64)
        points[:, :, 0] = known[:, :, 0]
        for bit in range((needed - 1).bit_length()):
            size = 1 << bit
            np.bitwise_xor(
                points[:, :, :size],
                self._directions[bit, :, :, None],
                out=points[:, :, size : 2 * size],
            )
        return points


def _dimensions(kinds: Sequence[Noise], first: tuple[int, int]) -> list[Array]:
    """For each input, the Sobol dimension of each stored row. Leading coordinates come first."""
    places = [(index, place) for place, kind in enumerate(kinds) for index in range(kind.size)]
    ranked = sorted(places, key=lambda each: (each[::-1] != first, each))
    rank = {each: dimension for dimension, each in enumerate(ranked)}
    return [
        np.array([rank[index, place] for index in range(kind.size)]).reshape(kind.shape).ravel("F")
        for place, kind in enumerate(kinds)
    ]


@functools.lru_cache(maxsize=8)
def _direction_digits(dimensions: int) -> Array:
    """Whether each direction number has each digit, shape (digit, direction, dimension).

    The numbers are scipy's. Its own generator cannot jump to a block's first point in less time
    than it takes to get there, and takes milliseconds to scramble each replicate.
    """
    numbers = direction_numbers(dimensions, _INDEX_BITS)
    places = np.arange(_INDEX_BITS - 1, -1, -1, dtype=np.uint64)
    digits: Array = (numbers >> places[:, None, None] & np.uint64(1)).astype(bool)
    return digits


def _scrambled(dimensions: int, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Direction numbers under a random linear matrix scramble, and a random digital shift."""
    digits = _direction_digits(dimensions)
    directions = np.zeros((_INDEX_BITS, dimensions, count), np.uint64)
    random = rng.integers(2**DIGITS, size=(_INDEX_BITS + 1, dimensions, count), dtype=np.uint64)
    for digit in range(_INDEX_BITS):
        column = (random[digit] | np.uint64(2 ** (DIGITS - 1))) >> np.uint64(digit)
        directions[digit:] ^= digits[digit, digit:, :, None] * column
    return directions & ~_LAST_DIGIT, random[-1] | _LAST_DIGIT


@functools.cache
def _nested_flips() -> Array:
    """For each value of the leading digits, which digits one fixed Owen scramble flips.

    That makes the error of few-dimensional integrands close to normal, as Student's t assumes.
    Under a linear scramble alone it is nearly always tiny and now and then huge.
    """
    rng = np.random.Generator(np.random.SFC64(_NESTED_DIGITS))
    flips: Array = rng.integers(2 ** (DIGITS - _NESTED_DIGITS), size=2**_NESTED_DIGITS)
    for known in range(_NESTED_DIGITS):
        choices = rng.integers(2, size=2**known) << (DIGITS - 1 - known)
        flips |= np.repeat(choices, 2 ** (_NESTED_DIGITS - known))
    return flips & ~1
