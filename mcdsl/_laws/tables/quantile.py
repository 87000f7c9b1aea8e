"""A fast stand-in for a slow quantile function, which keeps its accuracy in both tails.

The table is indexed by the log odds t = log(u/(1 - u)). There the logarithm of almost any
quantile function is nearly straight, so short polynomials fit it to a small *relative* error in
the tail probability. Each piece is checked, and one that fails calls the exact function instead.
"""

import math
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._laws.scalar import ScalarLaw
from mcdsl._laws.tables.density import times
from mcdsl._laws.tables.operation import digest
from mcdsl._types import Array, Function

REACH = 40
PIECES_PER_UNIT = 8
TOLERANCE = 1e-9
"""The largest error in log odds, which is the relative error of the smaller tail's probability."""
_PIECES = 2 * REACH * PIECES_PER_UNIT
_DEGREE = 5
_ROUNDING = 16 * 2.0**-52
_UNDERFLOW = 1e-300
_BETWEEN_CHECKS = 2
"""By how much the error may be larger where it was not measured."""

_KNOTS = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_CHECKS = np.array([0.21, 0.5, 0.79])
PLACES = np.concatenate([_KNOTS, _CHECKS])
"""Where in a piece, from 0 to 1, the exact quantiles are needed."""


@frozen
class Scale:
    """An increasing map of a support onto the line, which is 0 at `centre` and tames the tails."""

    low: float
    high: float
    centre: float
    spread: float

    @classmethod
    def of(cls, law: ScalarLaw) -> "Scale":
        lower, centre, upper = at_log_odds(law, np.array([-1.0, 0.0, 1.0]))
        low, high = map(float, law.support)
        return cls(low, high, centre, upper - lower)

    @property
    def terms(self) -> tuple[float, float, float]:
        """(sign, factor, shift): x is factor·exp(sign·y) + shift, with sinh y for a sign of 0."""
        if self.low > -math.inf:
            return 1.0, self.centre - self.low, self.low
        if self.high < math.inf:
            return -1.0, self.centre - self.high, self.high
        return 0.0, self.spread, self.centre

    def is_underflow(self, x: Array) -> Any:
        """Where x is so near an end at 0 that it has lost digits."""
        return (np.abs(x) < _UNDERFLOW) & (0 in (self.low, self.high))

    def flatten(self, x: Array) -> Any:
        if self.low > -math.inf:
            return np.log((x - self.low) / (self.centre - self.low))
        if self.high < math.inf:
            return -np.log((self.high - x) / (self.high - self.centre))
        return np.arcsinh((x - self.centre) / self.spread)

    def restore(self, y: Array) -> Array:
        """The inverse of `flatten`, written over `y`."""
        sign, factor, shift = self.terms
        (np.exp if sign else np.sinh)(np.negative(y, out=y) if sign < 0 else y, out=y)
        y *= factor
        y += shift
        return y if self.high == math.inf else np.minimum(y, self.high, out=y)


def fitted(scale: Scale, flat: Array, exact: Array, widths: Any) -> tuple[Array, Array]:
    """Polynomials through the flattened quantiles, and each one's error in log odds.

    Rows stand for `PLACES` and columns for pieces. An error within rounding counts as 0.
    """
    knots, checks = exact[: _DEGREE + 1], exact[_DEGREE + 1 :]
    coefficients = times(np.linalg.inv(np.vander(_KNOTS)), flat[: _DEGREE + 1] - flat[0])
    coefficients[-1] = flat[0]
    found = scale.restore(times(np.vander(_CHECKS, _DEGREE + 1), coefficients))
    excess = np.abs(found - checks) - _ROUNDING * np.abs(checks)
    right = (excess <= 0) | (found == checks) | (scale.is_underflow(found + checks))
    rise = np.maximum(np.minimum(knots[-1] - knots[0], np.finfo(float).max), 0)
    return coefficients, np.where(right, 0, excess * widths / rise).max(axis=0)


@frozen(eq=False)
class QuantileTable:
    """Polynomials, one column each, with a column of NaN wherever the exact function is needed.

    Attributes:
        error: a bound on the error in log odds, from the pieces' checks.
        content: a digest of the exact quantiles behind it.
    """

    coefficients: Array
    scale: Scale
    error: float
    content: bytes

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, law: ScalarLaw) -> "QuantileTable":
        scale = Scale.of(law)
        exact = at_log_odds(law, (np.arange(_PIECES) + PLACES[:, None]) / PIECES_PER_UNIT - REACH)
        coefficients, errors = fitted(scale, scale.flatten(exact), exact, 1 / PIECES_PER_UNIT)
        fits = (errors <= TOLERANCE) & ~scale.is_underflow(exact).any(axis=0)
        coefficients[:, ~fits] = np.nan
        padded = np.pad(coefficients, [(0, 0), (1, 1)], constant_values=np.nan)
        error = _BETWEEN_CHECKS * float(errors[fits].max(initial=0))
        return cls(padded, scale, error, digest(exact))

    def __call__(self, noise: Array, log_odds: Function, law: ScalarLaw) -> Array:
        # One allocation: with several, the allocator hands pages back and faults them in again.
        place, term, piece = np.empty((3, len(noise)))
        piece = piece.view(np.int64)
        log_odds(noise, place)
        place *= PIECES_PER_UNIT
        place += REACH * PIECES_PER_UNIT + 1
        piece[:] = np.floor(place, out=term)
        place -= term
        total = self.coefficients[0].take(piece, mode="clip")
        for row in self.coefficients[1:]:
            total *= place
            total += row.take(piece, mode="clip", out=term)
        x = self.scale.restore(total)
        if len(missed := np.flatnonzero(np.isnan(x))):
            x[missed] = at_log_odds(law, log_odds(noise[missed], np.empty(len(missed))))
        return x


def at_log_odds(law: ScalarLaw, log_odds: Array) -> Array:
    """The exact quantiles of a law of one number, each from its nearer tail."""
    odds = np.exp(-np.abs(log_odds))
    tail, lower = odds / (1 + odds), log_odds < 0
    x = np.empty(log_odds.shape)
    for side, quantile in ((lower, law.quantile), (~lower, law.upper_quantile)):
        if side.any():
            x[side] = quantile(tail[side])
    return x
