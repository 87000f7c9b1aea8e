"""Another library's law of a real number."""

import functools
from typing import Any, ClassVar

import numpy as np

from mcdsl._laws.adapters.distribution import Distribution
from mcdsl._laws.adapters.foreign_base import MASS_SLACK, RANGE_IN_STDS, Foreign
from mcdsl._laws.adapters.foreign_counts import ForeignCounts
from mcdsl._laws.base import Noise
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._laws.tables.density import DensityTable
from mcdsl._laws.tables.mass import first_real_reached
from mcdsl._laws.tables.tabulated import TabulatedLaw
from mcdsl._types import Array
from mcdsl._values import value_class

_NEAR = 1e-4
_FAR = np.array([1e-6, 1e-10, 1e-15, 1e-20, 1e-30, 1e-60, 1e-120])
_USUAL = np.array([1.3e-4, 1.7e-3, 0.011, 0.073, 0.19, 0.31, 0.43, 0.497, 0.63, 0.89])
_AGREEMENT = 1e-11
"""How far two sound routes to a probability may differ."""
_LEAST_COMPLEMENT = 1e-8
"""The smallest tail that is worth finding from 1 minus it."""


@value_class
class ForeignContinuous(Foreign, TabulatedLaw):
    """Quantiles come from the library's formula, or else by integrating its density."""

    _has_traceable_density: ClassVar[bool] = False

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
        if abs(table.total - 1) <= MASS_SLACK:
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
        return super()._own_inexactness + RANGE_IN_STDS * min(gaps, default=0.0)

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


def foreign_law(distribution: Distribution) -> ScalarLaw:
    return ForeignCounts(distribution) if distribution.discrete else ForeignContinuous(distribution)
