"""The density of f(X) for a smooth monotone f, found from values of f alone."""

from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._laws.base import Law
from mcdsl._types import Array, Function

_SCORES = np.concatenate([np.arange(-37.0, -9), np.linspace(-9, 9, 2**12 + 1), np.arange(10.0, 38)])
_CORE = 5.0
_RESOLVED = 1e7
"""How many roundings wide a difference must be to give a slope."""


@frozen(eq=False)
class Monotone:
    """f on a grid of quantiles of `law`. Where f falls, `sign` is -1 and `y` holds -f."""

    law: Law
    f: Function
    sign: float
    x: Array
    y: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, law: Law, f: Function) -> "Monotone":
        """Raises NotImplementedError unless f(X) is one number with a smooth density."""
        if law.discrete or law.draw_shape or law.noise is None or law.noise.shape:
            raise NotImplementedError
        x, firsts = np.unique(law.from_normal(_SCORES), return_index=True)
        core = np.abs(_SCORES[firsts]) <= _CORE
        try:
            y = f(x)
        except ValueError:
            raise NotImplementedError from None
        if y.shape != x.shape or y.dtype.kind != "f" or not np.isfinite(y[core]).all():
            raise NotImplementedError
        x, y, core = (each[np.isfinite(y) & np.isfinite(x)] for each in (x, y, core))
        sign = 1.0 if y[-1] > y[0] else -1.0
        found = cls(law, f, sign, x, sign * y)
        rises, steps = np.diff(found.y), np.diff(x)
        if len(x) < 2 or (rises < -4 * np.spacing(np.abs(y[1:]))).any():
            raise NotImplementedError
        # A jump, a kink or a flat stretch shows as a cell whose rise belies its slope.
        cells = np.flatnonzero(core[1:] & core[:-1])
        slopes = found._slope(x[cells] + steps[cells] / 2, steps[cells])
        slack = 1e-3 * rises[cells] + 64 * np.spacing(np.abs(y[cells]))
        if not (np.abs(slopes * steps[cells] - rises[cells]) <= slack).all() or not slopes.all():
            raise NotImplementedError
        return found

    @property
    @np.errstate(all="ignore")
    def support(self) -> tuple[float, float]:
        """The values at the law's ends, or infinity where f has not settled by then."""
        ends = []
        for last, inner, side in ((0, 1, -1), (-1, -2, 1)):
            end = np.array([self.law.support[side > 0]], dtype=float)
            try:
                limit = self.sign * float(self.f(end)[0])
            except ValueError:
                limit = np.nan
            if not side * limit >= side * self.y[last]:
                settled = abs(self.y[last] - self.y[inner]) <= 1e-12 * np.ptp(self.y[1000:-1000])
                limit = float(self.y[last]) if settled else side * np.inf
            ends.append(self.sign * limit)
        return min(ends), max(ends)

    def _rising(self, x: Array) -> Any:
        return self.sign * self.f(x)

    def _slope(self, x: Array, cell: Array) -> Any:
        """A central difference, widened where rounding would spoil it."""
        step = np.maximum(cell * 1e-2, 2 * np.spacing(np.abs(x)))
        slope, rows = np.empty(len(x)), np.arange(len(x))
        for _ in range(64):
            low = np.maximum(x[rows] - step[rows], self.x[0])
            high = np.minimum(x[rows] + step[rows], self.x[-1])
            first, second = self._rising(low), self._rising(high)
            slope[rows] = (second - first) / (high - low)
            rows = rows[second - first < _RESOLVED * np.spacing(np.abs(second))]
            if not len(rows):
                break
            step[rows] *= 8
        return slope

    @np.errstate(all="ignore")
    def inverse(self, draws: Any) -> tuple[Array, Array]:
        """For each draw the x that gives it, and the width of the grid's cell there."""
        from scipy.optimize.elementwise import find_root

        y = self.sign * np.asarray(draws, dtype=float)
        cell = np.clip(np.searchsorted(self.y, y), 1, len(self.y) - 1)
        low, high = self.x[cell - 1], self.x[cell]
        sought = np.clip(y, self.y[cell - 1], self.y[cell])
        exactly = {"xatol": 0.0, "xrtol": 2.0**-51, "fatol": 0.0}
        found = find_root(
            lambda x, y: self._rising(x) - y, (low, high), args=(sought,), tolerances=exactly
        )
        return np.where(found.success, found.x, high), high - low

    @np.errstate(all="ignore")
    def log_density(self, draws: Any) -> Any:
        y = self.sign * np.asarray(draws, dtype=float)
        x, cell = self.inverse(draws)
        log_density = self.law.log_density(x) - np.log(self._slope(x, cell))
        inside = (y >= self.y[0]) & (y <= self.y[-1]) & ~np.isnan(log_density)
        return np.where(inside, log_density, -np.inf)
