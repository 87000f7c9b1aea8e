"""The law with which `integral` samples a box that may be unbounded."""

import functools
from typing import Any, ClassVar

import numpy as np

from mcdsl._laws.base import Law
from mcdsl._laws.builtin.uniform import Uniform
from mcdsl._laws.parameters import NUMBER, Rule
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._values import value_class


@value_class
class Domain(ScalarLaw):
    """Uniform between finite ends, and otherwise the law of c + T/(1 - T²) for a uniform T.

    The centre c is the point of the interval nearest to 0. The density falls as 1/x², so the
    variance is finite for any integrand that falls faster than |x|^-1.5. Its core is tighter than
    Cauchy's, which matters because the waste multiplies over dimensions. The ends may come in
    either order.
    """

    start: Any
    end: Any
    size: Any = None
    _rules: ClassVar[dict[str, Rule]] = {"start": NUMBER, "end": NUMBER}

    @functools.cached_property
    def support(self) -> tuple[Any, Any]:
        low, high = np.minimum(*self.parameters), np.maximum(*self.parameters)
        # An empty interval has no law, and whatever stands in for it counts for nothing.
        return np.where(low == high, 0, low)[()], np.where(low == high, 1, high)[()]

    @functools.cached_property
    def _bounded(self) -> Any:
        return np.isfinite(self.support).all(axis=0)

    @functools.cached_property
    def _box(self) -> Uniform:
        low, high = self.support
        return Uniform(np.where(self._bounded, low, 0)[()], np.where(self._bounded, high, 1)[()])

    @functools.cached_property
    def _span(self) -> tuple[Any, Any, Any]:
        """The centre, and the ends of T."""
        low, high = self.support
        centre = np.clip(0.0, low, high)
        return centre, _flattened(low - centre), _flattened(high - centre)

    def _either(self, bounded: Any, unbounded: Any) -> Any:
        return np.where(self._bounded, bounded, unbounded) if self._bounded.any() else unbounded

    def _point(self, below: Any, above: Any) -> Any:
        centre, first, last = self._span
        width = last - first
        room = (below * width + (1 + first)) * (above * width + (1 - last))
        x = self._either(self._box.quantile(below), (below * width + first) / room + centre)
        return np.clip(x, *self.support) if np.isfinite(self.support).any() else x

    def equivalent(self) -> Law:
        return self._box if self._bounded.all() else self

    def quantile(self, below: Any) -> Any:
        return self._point(below, 1 - below)

    def upper_quantile(self, above: Any) -> Any:
        return self._point(1 - above, above)

    def cdf(self, x: Any) -> Any:
        centre, first, last = self._span
        unbounded = np.clip((_flattened(x - centre) - first) / (last - first), 0, 1)
        return self._either(self._box.cdf(x), unbounded)

    @np.errstate(all="ignore")
    def log_pdf(self, x: Any) -> Any:
        centre, first, last = self._span
        low, high = self.support
        root = np.sqrt(np.square(x - centre) * 4 + 1)
        log_pdf = -np.log(root * (root + 1) * ((last - first) / 2))
        if np.any(np.isfinite(low) | np.isfinite(high)):
            log_pdf = np.where((x >= low) & (x <= high), log_pdf, -np.inf)
        return self._either(self._box.log_pdf(x), log_pdf)


def _flattened(x: Any) -> Any:
    """The t between -1 and 1 with t/(1 - t²) = x."""
    x = np.clip(x, -1e100, 1e100)
    return 2 * x / (1 + np.sqrt(1 + 4 * np.square(x)))
