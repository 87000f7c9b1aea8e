"""The outputs' draws in independent sections, whose differences show the error of any level."""

import functools
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import FunctionError
from mcdsl._kernel.accumulators.base import Accumulator, Block, Sums
from mcdsl._kernel.accumulators.ranked import Focus, Ranked
from mcdsl._kernel.accumulators.sifting import sifted
from mcdsl._types import Array


@frozen(eq=False)
class Sections(Accumulator):
    """Every section is a whole design of its own, and an image has the weight 1 on average.

    Attributes:
        samples: the draws of each output.
        sizes: the images in each section.
        sums: for some of the units' columns, each section's sum over its images.
    """

    samples: tuple[Ranked, ...]
    sizes: Array
    sums: Array
    focus: Focus

    def merge(self, other: "Sections") -> "Sections":
        samples = tuple(map(Ranked.joined, zip(self.samples, other.samples, strict=True)))
        both = Sections(samples, self.sizes + other.sizes, self.sums + other.sums, self.focus)
        return both.thinned()

    def thinned(self) -> "Sections":
        total = float(self.sizes.sum())
        return evolve(self, samples=tuple(each.thinned(self.focus, total) for each in self.samples))

    def encode(self) -> Sums:
        focus = self.focus
        return {
            **packed(self.samples),
            "sizes": self.sizes,
            "sums": self.sums,
            "levels": np.array([focus.levels, focus.tails]),
            "care": np.array([focus.fineness, focus.exact]),
        }

    @classmethod
    def decode(cls, sums: Sums) -> "Sections":
        try:
            (levels, tails), care = sums["levels"], sums["care"].tolist()
            return cls(unpacked(sums), sums["sizes"], sums["sums"], Focus(levels, tails, *care))
        except KeyError as error:
            raise TypeError(f"The sections lack {error}.") from None


def packed(samples: Sequence[Ranked]) -> Sums:
    lengths = np.array([each.table.shape[1] for each in samples], np.int64)
    return {"entries": Ranked.joined(samples).table, "lengths": lengths} if samples else {}


def unpacked(sums: Sums) -> tuple[Ranked, ...]:
    if "entries" not in sums:
        return ()
    return tuple(map(Ranked, np.split(sums["entries"], sums["lengths"].cumsum()[:-1], axis=1)))


@frozen(eq=False, kw_only=True)
class Dealer:
    """The gauge of the sections. It takes each image's outputs, and then its weight if it has one.

    Attributes:
        count: how many sections there are.
        period: the units that make one whole design; 0 where each group is a replicate.
        probabilities: those of the groups, where they are strata.
        columns: the columns to sum.
    """

    label: str
    focus: Focus
    count: int
    period: int
    probabilities: Array | None
    images: int
    takes: int
    weighted: bool
    columns: tuple[int, ...]
    name: ClassVar[str] = "sections"
    kind: ClassVar[type[Accumulator]] = Sections

    def measure(self, block: Block, values: Sequence[Array]) -> Sections:
        units, each = block.rows.shape[1], self.takes // self.images
        first = block.start // self.period % self.count if self.period else 0
        sections, sizes = _dealt(units, first, self.period, len(block.count), self.count)
        shares = self._shares(block.count)
        sums = np.empty((self.count, len(self.columns)))
        for place, column in enumerate(self.columns):
            row = block.rows[column] if shares is None else block.rows[column] * shares
            sums[:, place] = np.bincount(sections, row, self.count) * self.images
        sections, sizes = _joined([sections] * self.images), sizes * self.images
        weights = None if shares is None else _joined([shares] * self.images)
        if self.weighted:
            own = _joined(values[each - 1 :: each])
            weights = own if weights is None else own * weights
        samples = tuple(
            self._ranked(_joined(images), weights, sections, sizes)
            for part in range(each - self.weighted)
            for images in zip(*(v.reshape(units, -1).T for v in values[part::each]), strict=True)
        )
        return Sections(samples, sizes, sums, self.focus)

    def _shares(self, count: Array) -> Array | None:
        """Each unit's weight, where strata are not drawn in proportion."""
        if self.probabilities is None:
            return None
        shares = self.probabilities * count.sum() / count
        return None if np.ptp(shares) < 1e-12 else np.repeat(shares, count)

    def _ranked(
        self, values: Array, weights: Array | None, sections: Array, sizes: Array
    ) -> Ranked:
        # A proposal may go where the law does not, and the function is undefined.
        if weights is not None and not (counts := weights > 0).all():
            values, weights, sections = values[counts], weights[counts], sections[counts]
        if not (finite := np.isfinite(values)).all():
            raise FunctionError(
                f"{self.label} gave NaN or infinity for {len(values) - finite.sum():,} of "
                f"{len(values):,} draws in a block. Make it finite for every draw that can occur, "
                "for example with np.where or np.minimum. Run it with no target to see such a draw."
            )
        if weights is None:
            ranked = sifted(values, sections, sizes, self.focus, self.images)
        else:
            ranked = Ranked.of(values, weights, sections)
        return ranked.thinned(self.focus, float(sizes.sum()))


def _joined(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


@functools.lru_cache(maxsize=4)
def _dealt(units: int, first: int, period: int, groups: int, count: int) -> tuple[Array, Array]:
    """The section of each unit of a block, and the units in each section.

    A group's units are adjacent and alike, so dealing them round gives each design its share.
    """
    if period:
        sections = np.tile((first + np.arange(units // period)) % count, period)
    else:
        sections = np.repeat(np.arange(groups) % count, units // groups)
    return sections, np.bincount(sections, minlength=count).astype(float)
