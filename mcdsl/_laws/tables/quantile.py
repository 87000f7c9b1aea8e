"""A fast stand-in for a slow quantile function, which keeps its accuracy in both tails.

The table is indexed by the log odds t = log(u/(1 - u)). There the logarithm of almost any
quantile function is nearly straight, so short polynomials fit it to a small *relative* error in
the tail probability. Each piece is checked, and one that fails calls the exact function instead.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._laws.base import normal_to_uniform
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._laws.tables.density import times
from mcdsl._types import Array, Function

_REACH = 40
_PIECES_PER_UNIT = 8
_PIECES = 2 * _REACH * _PIECES_PER_UNIT
_DEGREE = 5
_TOLERANCE = 1e-9
"""The largest error in log odds, which is the relative error of the smaller tail's probability."""
_ROUNDING = 16 * 2.0**-52
_MOST_TABLES = 32

_KNOTS = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_CHECKS = np.array([0.21, 0.5, 0.79])


@frozen
class Scale:
    """An increasing map of a support onto the line, which is 0 at `centre` and tames the tails."""

    low: float
    high: float
    centre: float
    spread: float

    def flatten(self, x: Array) -> Any:
        if self.low > -math.inf:
            return np.log((x - self.low) / (self.centre - self.low))
        if self.high < math.inf:
            return -np.log((self.high - x) / (self.high - self.centre))
        return np.arcsinh((x - self.centre) / self.spread)

    def restore(self, y: Array) -> Array:
        """The inverse of `flatten`, written over `y`."""
        if self.low > -math.inf:
            np.exp(y, out=y)
            factor, shift = self.centre - self.low, self.low
        elif self.high < math.inf:
            np.exp(np.negative(y, out=y), out=y)
            factor, shift = self.centre - self.high, self.high
        else:
            np.sinh(y, out=y)
            factor, shift = self.spread, self.centre
        y *= factor
        y += shift
        return y if self.high == math.inf else np.minimum(y, self.high, out=y)


@frozen(eq=False)
class QuantileTable:
    """Polynomials, one column each, with a column of NaN wherever the exact function is needed."""

    coefficients: Array
    scale: Scale

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, law: ScalarLaw) -> "QuantileTable":
        lower, centre, upper = at_log_odds(law, np.array([-1.0, 0.0, 1.0]))
        low, high = map(float, law.support)
        scale = Scale(low, high, centre, upper - lower)
        places = np.arange(_PIECES) + np.concatenate([_KNOTS, _CHECKS])[:, None]
        exact = at_log_odds(law, places / _PIECES_PER_UNIT - _REACH)
        knots, checks = exact[: _DEGREE + 1], exact[_DEGREE + 1 :]
        flat = scale.flatten(knots)
        coefficients = times(np.linalg.inv(np.vander(_KNOTS)), flat - flat[0])
        coefficients[-1] = flat[0]
        error = scale.restore(times(np.vander(_CHECKS, _DEGREE + 1), coefficients)) - checks
        slope = (knots[-1] - knots[0]) * _PIECES_PER_UNIT
        fits = np.abs(error) <= _TOLERANCE * slope + _ROUNDING * np.abs(checks)
        coefficients[:, ~fits.all(axis=0)] = np.nan
        return cls(np.pad(coefficients, [(0, 0), (1, 1)], constant_values=np.nan), scale)

    def __call__(self, noise: Array, log_odds: Function, law: ScalarLaw) -> Array:
        # One allocation: with several, the allocator hands pages back and faults them in again.
        place, term, piece = np.empty((3, len(noise)))
        piece = piece.view(np.int64)
        log_odds(noise, place)
        place *= _PIECES_PER_UNIT
        place += _REACH * _PIECES_PER_UNIT + 1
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


Columns = list[tuple[Any, Array]]
"""Each distinct marginal law, with the flat coordinates that have it."""


def distinct_marginals(law: ScalarLaw, most: int) -> Columns | None:
    """The coordinates grouped by their law, or None if there are more than `most` groups."""
    shape = law.draw_shape
    rows = [np.broadcast_to(parameter, shape).ravel() for parameter in law.parameters]
    rows = rows or [np.zeros(math.prod(shape))]
    _, firsts, groups = np.unique(rows, axis=1, return_index=True, return_inverse=True)
    if len(firsts) > most:
        return None
    return [
        (law.marginal(tuple(map(int, np.unravel_index(first, shape)))), np.flatnonzero(groups == i))
        for i, first in enumerate(firsts)
    ]


def by_marginal(
    columns: Columns, function: Callable[[Any, Array], Any], values: Any, shape: tuple[int, ...]
) -> Any:
    """`function(marginal, values)` on each group of coordinates. `values` may lack a batch axis."""
    values = np.asarray(values, dtype=float)
    values = np.broadcast_to(values, np.broadcast_shapes(values.shape, shape))
    if len(columns) == 1:
        order: Any = "F" if values.flags.f_contiguous else "C"
        result = function(columns[0][0], values.reshape(-1, order=order))
        return result.reshape(values.shape, order=order)[()]
    rows = values.reshape(-1, math.prod(shape)).T
    parts = [function(marginal, rows[group].ravel()) for marginal, group in columns]
    result = np.empty(rows.shape, np.result_type(*parts))
    for (_, group), part in zip(columns, parts, strict=True):
        result[group] = part.reshape(len(group), -1)
    return result.T.reshape(values.shape)


class TabulatedLaw(ScalarLaw):
    """A continuous law whose exact quantiles are slow, so that its transform reads a table."""

    @functools.cached_property
    def _columns(self) -> Columns | None:
        return distinct_marginals(self, _MOST_TABLES)

    @functools.cached_property
    def _table(self) -> QuantileTable:
        return QuantileTable.of(self)

    def _looked_up(self, log_odds: Function, noise: Any, exact: Function) -> Any:
        if self._columns is None:
            return exact(noise)
        with np.errstate(all="ignore"):
            return by_marginal(
                self._columns, lambda law, x: law._table(x, log_odds, law), noise, self.draw_shape
            )

    def transform(self, noise: Any) -> Any:
        return self._looked_up(_log_odds_of_uniform, noise, self.quantile)

    def from_normal(self, normal: Any) -> Any:
        return self._looked_up(_log_odds_of_normal, normal, super().from_normal)


def _log_odds_of_uniform(uniform: Array, out: Array) -> Any:
    return np.log(np.divide(uniform, np.subtract(1, uniform, out), out), out)


def _log_odds_of_normal(normal: Array, out: Array) -> Any:
    return np.copysign(_log_odds_of_uniform(normal_to_uniform(-np.abs(normal)), out), normal, out)
