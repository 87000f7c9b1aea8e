"""Laws of one number that another library defines, completed from whatever it has formulas for."""

import functools
from typing import Any, ClassVar, Self

import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._laws.adapters.distribution import Distribution
from mcdsl._laws.base import Noise
from mcdsl._laws.parameters import size_shape
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._laws.tables.density import DensityTable
from mcdsl._laws.tables.marginals import Columns, by_marginal, distinct_marginals
from mcdsl._laws.tables.mass import MassTable, first_reached, first_real_reached
from mcdsl._laws.tables.operation import digest
from mcdsl._laws.tables.tabulated import TabledCounts, TabledLaw, TabulatedLaw
from mcdsl._types import Array, Shape
from mcdsl._values import value_class

_MASS_SLACK = 1e-7
_NEAR = 1e-4
_FAR = np.array([1e-6, 1e-10, 1e-15, 1e-20, 1e-30, 1e-60, 1e-120])
_USUAL = np.array([1.3e-4, 1.7e-3, 0.011, 0.073, 0.19, 0.31, 0.43, 0.497, 0.63, 0.89])
_AGREEMENT = 1e-11
"""How far two sound routes to a probability may differ."""
_LEAST_COMPLEMENT = 1e-8
"""The smallest tail that is worth finding from 1 minus it."""
_RANGE_IN_STDS = 8
"""An absolute error in probability biases a mean by that share of the function's range."""
_MOST_MASSES = 2**20
_LARGEST_COUNT = 2**61


@value_class
class _Foreign(TabledLaw):
    distribution: Distribution
    size: Any = None

    def __repr__(self) -> str:
        return (
            repr(self.distribution)
            if self.size is None
            else f"{self.distribution!r} × {self.draw_shape}"
        )

    @functools.cached_property
    def parameters(self) -> tuple[Any, ...]:
        return self.distribution.parameters or ()

    @functools.cached_property
    def draw_shape(self) -> Shape:
        return size_shape(self.size, repr(self.distribution)) or self.distribution.shape

    @functools.cached_property
    def support(self) -> tuple[Any, Any]:
        return self.distribution.support

    @functools.cached_property
    def _columns(self) -> Columns | None:
        if not self.draw_shape:
            return [(self, np.array([0]))]
        if self.distribution.parameters is None:
            return None
        return distinct_marginals(self, self._most_tables)

    @functools.cached_property
    def _content(self) -> bytes | None:
        tables = [law._table_content for law, _ in self._columns or ()]
        if self._columns is None or None in tables:
            return None
        return digest(repr(self), self.draw_shape, *tables, *(group for _, group in self._columns))

    def marginal(self, index: tuple[int, ...]) -> Self:
        if not self.draw_shape:
            return self
        return type(self)(self.distribution.picked(self.draw_shape, index))

    def quantile(self, below: Any) -> Any:
        return self._inverse(below, upper=False)

    def upper_quantile(self, above: Any) -> Any:
        return self._inverse(above, upper=True)

    @np.errstate(all="ignore")
    def _inverse(self, tail: Any, upper: bool) -> Any:
        if self._columns is None:
            tail = np.asarray(tail, dtype=float) + np.zeros(self.draw_shape)
            return self._source_inverse(tail, upper)
        return by_marginal(
            self._columns, lambda law, p: law._one_inverse(p, upper), tail, self.draw_shape
        )

    def _source_inverse(self, tail: Array, upper: bool) -> Any:
        raise NotImplementedError

    def _reached(self, tail: Array, upper: bool) -> Any:
        if upper:
            return lambda x: self.distribution.tail(x, upper) <= tail
        return lambda x: self.distribution.tail(x, upper) >= tail

    @np.errstate(all="ignore")
    def log_pdf(self, x: Any) -> Any:
        x = np.asarray(x)
        low, high = self.support
        log_pdf = self.distribution.log_pdf(x)
        inside = (x >= low) & (x <= high) & np.isfinite(x) & ~np.isnan(log_pdf)
        return np.where(inside, log_pdf, -np.inf)

    def symbolic_density(self, x: Any) -> Any:
        return self.distribution.symbolic_density(x)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        if not self.has_sampler:
            return super().sample(rng, n)
        draws = self.distribution.sample(rng, (n, *self.draw_shape))
        return np.asarray(draws, np.int64 if self.discrete else float)

    def _refuse_total(self, total: float) -> ArgumentError:
        return ArgumentError(
            f"{self!r}: the probability found adds up to {total:.8g}, not 1. Check its parameters, "
            "its support and its normalising constant. Rejection takes an unnormalised density."
        )


@value_class
class ForeignContinuous(_Foreign, TabulatedLaw):
    """Quantiles come from the library's formula, or else by integrating its density."""

    has_traceable_density: ClassVar[bool] = False

    @property
    def _table_content(self) -> bytes:
        return self._table.content

    @property
    def noise(self) -> Noise | None:
        known = any(self.distribution.has(each) for each in ("quantile", "cdf", "log_pdf"))
        return Noise("uniform", self.draw_shape) if known else None

    @property
    def has_sampler(self) -> bool:
        return self.noise is None or (self._columns is None and self.distribution.has("sample"))

    @functools.cached_property
    def _density_table(self) -> DensityTable | None:
        if self.distribution.shape or not self.distribution.has("log_pdf"):
            return None
        low, high = map(float, self.support)
        table = DensityTable.of(
            lambda x: np.exp(self.log_pdf(x)), low, high, self.distribution.hints()
        )
        if abs(table.total - 1) <= _MASS_SLACK:
            return table
        if not self.distribution.has("cdf") and not self.distribution.has("quantile"):
            raise self._refuse_total(table.total)
        return None

    @functools.cached_property
    def _sound_tails(self) -> list[bool]:
        """Whether each quantile formula holds far out, where many lose every digit."""
        table, sound = self._density_table, [True, True]
        for upper in (False, True):
            if table is not None and self.distribution.has(
                "upper_quantile" if upper else "quantile"
            ):
                first, second = table.quantile(np.outer([1 - 1e-6, 1 + 1e-6], _FAR), upper)
                slack = np.abs(first - second) + 4 * np.spacing(np.abs(first))
                # Each in turn, because a failing formula can be slow and noisy further out.
                sound[upper] = all(
                    abs(self.distribution.inverse(tail, upper) - x) <= allowed
                    for tail, x, allowed in zip(_FAR, first, slack, strict=True)
                )
        return sound

    @property
    def _lost_mass(self) -> float:
        """What the integral of the density misses, such as the mass within rounding of a pole."""
        return 0.0 if self._density_table is None else abs(self._density_table.total - 1)

    @np.errstate(all="ignore")
    def _disagreement(self, x: Array, cdf: Any, upper: bool) -> float:
        """How far `cdf` puts the quantiles `x` from the `_USUAL` tails, beyond their rounding."""
        below = (1 - _USUAL if upper else _USUAL).reshape(-1, *[1] * (x.ndim - 1))
        rounding = 4 * np.spacing(np.abs(x))
        gaps = np.fmax(cdf(x - rounding) - below, below - cdf(x + rounding))
        return float(np.fmax.reduce(gaps, axis=None, initial=0))

    @functools.cached_property
    def _sound_formulas(self) -> list[bool]:
        """Whether the library's quantiles beat the density's integral, for each tail.

        They do unless the integral shows them to be off by more than it can be itself.
        """
        table, has = self._density_table, self.distribution.has
        needed = self._lost_mass > _AGREEMENT and (has("quantile") or has("cdf"))
        sound = [has("quantile") or needed, has("upper_quantile") or needed]
        for upper in (False, True):
            if sound[upper] and table is not None:
                gap = self._disagreement(self._by_formula(_USUAL, upper), table.cdf, upper)
                sound[upper] = gap <= _AGREEMENT + 4 * self._lost_mass
        return sound

    def _by_formula(self, tail: Array, upper: bool) -> Any:
        if self.distribution.has("upper_quantile" if upper else "quantile"):
            return self.distribution.inverse(tail, upper)
        if self.distribution.has("quantile"):
            return self.distribution.inverse(1 - tail, upper=False)
        return first_real_reached(self._reached(tail, upper), *self.support, tail.shape)

    @property
    def _own_inexactness(self) -> float:
        """The table's, and what the closer of two witnesses finds in the quantiles behind it."""
        witnesses = [(self.cdf, 0.0)] if self.distribution.has("cdf") else []
        if self._density_table is not None:
            witnesses.append((self._density_table.cdf, self._lost_mass))
        tails = _USUAL.reshape(-1, *[1] * len(self.draw_shape))
        sides = [(self._inverse(tails, upper), upper) for upper in (False, True)]
        gaps = [
            doubt + max(self._disagreement(x, cdf, upper) for x, upper in sides)
            for cdf, doubt in witnesses
        ]
        return super()._own_inexactness + _RANGE_IN_STDS * min(gaps, default=0.0)

    def _one_inverse(self, tail: Array, upper: bool) -> Any:
        if not self._sound_formulas[upper]:
            return self._solved(tail, upper)
        is_own = self.distribution.has("upper_quantile" if upper else "quantile")
        direct = tail >= (_LEAST_COMPLEMENT if self._lost_mass > _AGREEMENT else _NEAR)
        if is_own and not direct.all() and self._sound_tails[upper]:
            direct[:] = True
        x = np.full(tail.shape, np.nan)
        x[direct] = self._by_formula(tail[direct], upper)
        low, high = self.support
        if (lost := ~(np.isfinite(x) & (x >= low) & (x <= high))).any():
            x[lost] = self._solved(tail[lost], upper)
        return x

    def _solved(self, tail: Array, upper: bool) -> Any:
        if self._density_table is not None:
            return self._density_table.quantile(tail, upper)
        if not self.distribution.has("cdf"):
            return self.distribution.inverse(np.maximum(tail, 2**-53) if upper else tail, upper)
        return first_real_reached(self._reached(tail, upper), *self.support, tail.shape)

    def _source_inverse(self, tail: Array, upper: bool) -> Any:
        if self.distribution.has("upper_quantile" if upper else "quantile"):
            return self.distribution.inverse(tail, upper)
        if not self.distribution.has("quantile"):
            return self._solved(tail, upper)
        x = self.distribution.inverse(np.maximum(tail, 2**-53), upper)
        return np.where(tail < 1e-8, self._solved(tail, upper), x) if (tail < 1e-8).any() else x

    @np.errstate(all="ignore")
    def cdf(self, x: Any) -> Any:
        if self.distribution.has("cdf") or self._density_table is None:
            return self.distribution.tail(np.asarray(x), upper=False)
        return self._density_table.cdf(np.asarray(x))


@value_class
class ForeignCounts(_Foreign, TabledCounts):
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
        return _RANGE_IN_STDS * abs(float(np.exp(self.log_pdf(counts)).sum()) - 1)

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
        centre, reach, total = int(np.clip(self.distribution.hints()[0], low, high)), 64, 0.0
        while reach <= _MOST_MASSES:
            first, last = int(max(centre - reach, low)), int(min(centre + reach, high))
            masses = np.exp(self.log_pdf(np.arange(first, last + 1)))
            total = float(masses.sum())
            # Two masses at each end, because some laws skip every other count.
            cut = max(masses[:2].max() * (first > low), masses[-2:].max() * (last < high))
            if abs(total - 1) <= _MASS_SLACK and cut * reach < (1e-130 if reach < 2**12 else 1e-24):
                return first, MassTable.of(masses)
            if (first, last) == (low, high):
                break
            reach *= 4
        if self.distribution.has("cdf") or self.distribution.has("sample"):
            return None
        raise self._refuse_total(total)

    def _one_inverse(self, tail: Array, upper: bool) -> Any:
        if self._table is None:
            return self._source_inverse(tail, upper)
        first, table = self._table
        return (table.upper_quantile if upper else table.quantile)(tail) + first

    def _source_inverse(self, tail: Array, upper: bool) -> Any:
        if not self.distribution.has("cdf"):
            raise NotImplementedError
        reached = self._reached(tail, upper)
        least, most = (
            np.clip(end, -_LARGEST_COUNT, _LARGEST_COUNT).astype(np.int64) for end in self.support
        )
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


def foreign_law(distribution: Distribution) -> ScalarLaw:
    return ForeignCounts(distribution) if distribution.discrete else ForeignContinuous(distribution)
