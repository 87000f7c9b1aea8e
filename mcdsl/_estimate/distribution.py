"""What an estimate keeps of its outputs' distribution, so that runs pool to one quantile."""

import enum
import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from attrs import evolve, frozen

from mcdsl._estimate.crossing import Crossing, error_of_sum
from mcdsl._kernel.accumulators.base import Sums
from mcdsl._kernel.accumulators.ranked import ROWS, Focus, Ranked
from mcdsl._kernel.accumulators.sections import packed, unpacked
from mcdsl._types import Array

SECTIONS = 64
_FOR_EACH_OUTPUT = ("kinds", "levels", "sources", "limits", "shifts")


class Kind(enum.IntEnum):
    """What an output estimates. Saved runs hold these numbers."""

    MEAN = 0
    STD = 1
    QUANTILE = 2
    UPPER_SHORTFALL = 3
    LOWER_SHORTFALL = 4


def tails_of(kinds: Array) -> Array:
    """1 for the upper shortfall, -1 for the lower one, and else 0."""
    tails: Array = (kinds == Kind.UPPER_SHORTFALL).astype(int) - (kinds == Kind.LOWER_SHORTFALL)
    return tails


@frozen(eq=False, slots=False, kw_only=True)
class Distribution:
    """The first five fields have an entry for each output of the estimate.

    Attributes:
        sources: which of the `samples` a quantile or a shortfall is read from.
        limits: the value that no draw of a shortfall can pass, as far as that is proved.
        shifts: what controls add to each section's count and to its excess: (outputs, 2, sections).
        sizes: the weight that each section has on average.
        freedom: the degrees of freedom that the sections leave.
        is_plain: whether the draws are independent and alike.
        unseen: each output's `Crossing.unseen`. Pooling finds it afresh, so it is not saved.
    """

    kinds: Array
    levels: Array
    sources: Array
    limits: Array
    shifts: Array
    samples: tuple[Ranked, ...]
    sizes: Array
    freedom: float
    is_plain: bool
    unseen: Array | None = None

    @functools.cached_property
    def crossings(self) -> dict[int, Crossing]:
        """For each output that is a quantile or a shortfall."""
        return {
            k: Crossing(
                self.samples[self.sources[k]],
                float(self.levels[k]),
                self.sizes,
                self.shifts[k, 0],
                self.is_plain,
                0.0 if self.unseen is None else float(self.unseen[k]),
            )
            for k in np.flatnonzero(self.kinds >= Kind.QUANTILE).tolist()
        }

    def excess(self, output: int, place: int) -> tuple[Array, float]:
        """Each section's excess over a value, after its controls, and the error of their sum."""
        totals = self.crossings[output].excess(place, int(tails_of(self.kinds)[output]))[0]
        totals = totals + self.shifts[output, 1]
        return totals, error_of_sum(totals, self.sizes)

    def pick(self, positions: Array) -> Self:
        own = {name: getattr(self, name)[positions] for name in _FOR_EACH_OUTPUT}
        ranked = own["kinds"] >= Kind.QUANTILE
        used = np.unique(own["sources"][ranked])
        own["sources"] = used.searchsorted(own["sources"]) * ranked
        unseen = None if self.unseen is None else self.unseen[positions]
        return evolve(self, samples=tuple(self.samples[k] for k in used), unseen=unseen, **own)

    def encode(self) -> Sums:
        own = {name: getattr(self, name) for name in (*_FOR_EACH_OUTPUT, "sizes")}
        return {**own, **packed(self.samples), "design": np.array([self.freedom, self.is_plain])}

    @classmethod
    def decode(cls, sums: Sums, outputs: int) -> Self:
        """Raises ValueError if the arrays do not fit together."""
        own, sizes = {name: sums[name] for name in _FOR_EACH_OUTPUT}, sums["sizes"]
        samples, (freedom, is_plain) = unpacked(sums), sums["design"].tolist()
        sources = own["sources"][own["kinds"] >= Kind.QUANTILE]
        shapes = [(outputs,)] * 4 + [(outputs, 2, len(sizes))]
        fits = [each.shape for each in own.values()] == shapes and sources.dtype.kind == "i"
        fits = fits and bool(np.isin(sources, np.arange(len(samples))).all())
        if not fits or not all(_is_sound(each.table, len(sizes)) for each in samples):
            raise ValueError("the draws of the distribution do not fit its outputs")
        return cls(**own, samples=samples, sizes=sizes, freedom=freedom, is_plain=bool(is_plain))


def _is_sound(table: Array, sections: int) -> bool:
    is_whole = table.ndim == 2 and len(table) == ROWS and table.size > 0
    return is_whole and bool(np.isin(table[-1], np.arange(sections)).all())


def joined(distributions: Sequence[Distribution]) -> Distribution:
    """The draws of independent runs together. Each section of theirs goes whole into one."""
    first, count = distributions[0], max(SECTIONS, *(len(each.sizes) for each in distributions))
    if len(distributions) == 1 or not first.samples:
        return first
    sizes, shifts = np.zeros(count), np.zeros((len(first.kinds), 2, count))
    moved, start = [], 0
    for each in distributions:
        places = (start + np.arange(len(each.sizes))) % count
        sizes[places] += each.sizes
        shifts[:, :, places] += each.shifts
        moved.append([_moved(sample, places) for sample in each.samples])
        start += len(places)
    shares = np.array([each.sizes.sum() for each in distributions]) / sizes.sum()
    with np.errstate(divide="ignore"):
        freedom = 1 / (np.square(shares) / [each.freedom for each in distributions]).sum()
    return evolve(
        first,
        samples=tuple(map(Ranked.joined, zip(*moved, strict=True))),
        sizes=sizes,
        shifts=shifts,
        freedom=min(float(freedom) or math.inf, 1 / np.square(sizes / sizes.sum()).sum() - 1),
        is_plain=all(each.is_plain for each in distributions),
    )


def _moved(sample: Ranked, places: Array) -> Ranked:
    return Ranked(np.vstack([sample.table[:-1], places[sample.table[-1].astype(int)]]))


def folded(distributions: Sequence[Distribution]) -> Distribution:
    """The same, thinned to a size that does not grow with the number of runs."""
    whole = joined(distributions)
    if whole is distributions[0]:
        return whole
    samples = []
    for source, sample in enumerate(whole.samples):
        own = (whole.kinds >= Kind.QUANTILE) & (whole.sources == source)
        focus = Focus.of(whole.levels[own], tails_of(whole.kinds[own]), len(whole.sizes), care=2)
        samples.append(sample.thinned(focus, float(whole.sizes.sum())))
    return evolve(whole, samples=tuple(samples))
