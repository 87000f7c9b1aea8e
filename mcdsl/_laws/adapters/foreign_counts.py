"""Another library's law of a whole number."""

import functools
from typing import Any

import numpy as np

from mcdsl._errors import Note
from mcdsl._laws.adapters.foreign_base import MASS_SLACK, RANGE_IN_STDS, Foreign
from mcdsl._laws.base import Noise
from mcdsl._laws.tables.mass import MassTable, first_reached
from mcdsl._laws.tables.operation import digest
from mcdsl._laws.tables.tabulated import TabledCounts
from mcdsl._types import Array
from mcdsl._values import value_class

_MOST_MASSES = 2**20
_LARGEST_COUNT = 2**61
_HARMLESS_LOSS = 1e-6


@value_class
class ForeignCounts(Foreign, TabledCounts):
    """Quantiles come from a table of masses, or by bisection where the law is too wide for one."""

    @property
    def _table_content(self) -> bytes | None:
        return None if self._table is None else digest(self._table[0], self._table[1]._content)

    @property
    def _own_inexactness(self) -> float:
        """How far the masses are from adding up to 1 shows how exact the library's are."""
        if self._columns is None or self._table is None:
            return 0.0
        first, table = self._table
        counts = first + table.first + np.arange(len(table.below))
        return RANGE_IN_STDS * abs(float(np.exp(self.log_pdf(counts)).sum()) - 1)

    @property
    def _reachable(self) -> list[Any]:
        return [
            np.clip(end, -_LARGEST_COUNT, _LARGEST_COUNT).astype(np.int64) for end in self.support
        ]

    @functools.cached_property
    @np.errstate(all="ignore")
    def caveats(self) -> tuple[Any, ...]:
        """Samplers drop or clip the counts that 64 bits cannot hold."""
        if np.all(self.support[1] <= _LARGEST_COUNT) or self._tabulated:
            return ()
        if self.distribution.has("cdf"):
            beyond = self.distribution.tail(float(_LARGEST_COUNT), upper=True)
        elif self.distribution.has("log_pdf"):
            # A tail that falls as a power holds this much.
            near, far = (self.log_pdf(_LARGEST_COUNT * each) for each in (1.0, 2.0))
            beyond = np.exp(near) * _LARGEST_COUNT / ((near - far) / np.log(2) - 1)
        else:
            return ()
        if (lost := np.fmax.reduce(np.ravel(beyond), initial=0)) < _HARMLESS_LOSS:
            return ()
        text = (
            f"About {100 * lost:.2g}% of {self!r} lies beyond what 64-bit counts can hold, and is "
            "left out or cut short. Use a continuous law, such as Pareto, for so long a tail."
        )
        return (Note("rounded-draws", text),)

    @functools.cached_property
    def _tabulated(self) -> bool:
        return self._columns is not None and all(law._table is not None for law, _ in self._columns)

    @property
    def noise(self) -> Noise | None:
        known = self.distribution.has("cdf") or self._tabulated
        return Noise("uniform", self.draw_shape) if known else None

    @property
    def has_sampler(self) -> bool:
        return self.noise is None or (self.distribution.has("sample") and not self._tabulated)

    @functools.cached_property
    def _table(self) -> tuple[int, MassTable] | None:
        if not self.distribution.has("log_pdf") and not self.distribution.has("cdf"):
            return None
        low, high = self.support
        centre, reach, total = int(np.clip(self.distribution.hints()[0], *self._reachable)), 64, 0.0
        while reach <= _MOST_MASSES:
            first, last = int(max(centre - reach, low)), int(min(centre + reach, high))
            masses = np.exp(self.log_pdf(np.arange(first, last + 1)))
            total = float(masses.sum())
            # Two masses at each end, because some laws skip every other count.
            cut = max(masses[:2].max() * (first > low), masses[-2:].max() * (last < high))
            if abs(total - 1) <= MASS_SLACK and cut * reach < (1e-130 if reach < 2**12 else 1e-24):
                return first, MassTable.of(masses)
            if (first, last) == (low, high):
                break
            reach *= 4
        if self.distribution.has("cdf") or self.distribution.has("sample"):
            return None
        raise self._refuse_total(total)

    @np.errstate(invalid="ignore")
    def sample(self, rng: np.random.Generator, n: int) -> Array:
        draws = super().sample(rng, n)
        if self.has_sampler:
            # A count too large for 64 bits comes back as the most negative one.
            draws[draws == np.iinfo(np.int64).min] = _LARGEST_COUNT
        return draws

    def _one_inverse(self, tail: Array, upper: bool) -> Any:
        if self._table is None:
            return self._source_inverse(tail, upper)
        first, table = self._table
        return (table.upper_quantile if upper else table.quantile)(tail) + first

    def _source_inverse(self, tail: Array, upper: bool) -> Any:
        if not self.distribution.has("cdf"):
            raise NotImplementedError
        reached = self._reached(tail, upper)
        least, most = self._reachable
        if self.distribution.has("quantile"):
            guess = np.nan_to_num(self.distribution.inverse(np.maximum(tail, 2**-53), upper))
            guess = np.clip(guess, least, most).astype(np.int64)
            right = reached(guess) & ((guess == least) | ~reached(guess - 1))
            if right.all():
                return guess
            if not self.distribution.shape and right.any():
                guess[~right] = self._source_inverse(tail[~right], upper)
                return guess
        # Some libraries add up every mass below a count, so look no further out than needed.
        reach = np.full(tail.shape, 16)
        start = np.clip(0, least, most)
        while (short := (start + reach < most) & ~reached(np.minimum(start + reach, most))).any():
            reach[short] *= 2
        high = np.minimum(start + reach, most)
        return first_reached(reached, least + np.zeros(tail.shape, np.int64), high)

    def cdf(self, x: Any) -> Any:
        if self.distribution.shape or self.distribution.has("cdf") or self._table is None:
            return self.distribution.tail(np.floor(np.asarray(x)), upper=False)
        first, table = self._table
        return table.cdf(np.asarray(x) - first)
