"""Kriging: a Gaussian process that predicts a margin from its values at some points, with an error.

Points are rows of standard normal noise. The process is a plane, plus a Matérn 5/2 field, plus
noise. It models asinh(margin/knee), which has the margin's sign and tames values of wild sizes.
"""

import math
from typing import Self

import numpy as np
from attrs import frozen
from scipy import linalg, optimize, special

from mcdsl._types import Array, Json

_MOST_SEPARATE_LENGTHS = 12
_USUAL_LENGTH, _DOUBT_OF_LOG_LENGTH = 3.0, 1.0
# Fitted errors are too hopeful where the margin has a kink, or has not been tried.
_CAUTION = 1.5
_JITTER = 1e-9
_FIRST_STEPS, _LATER_STEPS = 40, 12
_ROWS_AT_ONCE = 1024
_WILD_ERRORS, _LARGE_SHARE = 5.5, 0.25


@frozen(eq=False)
class Kriging:
    """A fitted process.

    Attributes:
        margins: finite, and divided by their typical size.
        settings: the logarithms of the knee, the field's variance, the noise's and the lengths.
    """

    points: Array
    margins: Array
    settings: Array
    _whitening: Array
    _white_values: Array

    @classmethod
    def of(cls, points: Array, margins: Array, settings: Array) -> Self:
        factor = linalg.cholesky(_among(points, settings), lower=True)
        whitening = linalg.solve_triangular(factor, np.eye(len(points)), lower=True)
        values = whitening @ np.arcsinh(margins / math.exp(settings[0]))
        # In units of the process's own size, so that its covariance needs no factor.
        size = max(math.sqrt(np.mean(values**2)), 1e-300)
        return cls(points, margins, settings, whitening, values / size)

    @classmethod
    def fitted(cls, points: Array, margins: Array, start: Array | None = None) -> Self:
        """With the likeliest settings near `start`. Infinite margins count as typical ones."""
        finite = np.abs(margins[np.isfinite(margins) & (margins != 0)])
        size = float(np.median(finite)) if len(finite) else 1.0
        margins = np.where(np.isinf(margins), np.sign(margins), margins / size).clip(-1e12, 1e12)
        dimensions = points.shape[1]
        count = dimensions if dimensions <= _MOST_SEPARATE_LENGTHS else 1
        usual = math.log(_USUAL_LENGTH * math.sqrt(dimensions))
        bounds = [(-4, 7), (-12, 9), (-18, 0), *[(usual - 3, usual + 3.5)] * count]
        found = optimize.minimize(
            _surprise,
            np.array([1, 0, -9, *[usual] * count]) if start is None else start,
            args=(points, margins, usual),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": _FIRST_STEPS if start is None else _LATER_STEPS, "ftol": 1e-4},
        )
        return cls.of(points, margins, found.x)

    def predicted(self, points: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation at each point."""
        means, variances = [], []
        for first in range(0, len(points), _ROWS_AT_ONCE):
            some = points[first : first + _ROWS_AT_ONCE]
            white = self._white(some)
            means.append(white @ self._white_values)
            own = 1 + np.square(some).mean(axis=1) + math.exp(self.settings[1])
            variances.append(np.maximum(own - np.einsum("ij,ij->i", white, white), 0))
        spread = np.sqrt(np.concatenate(variances) + _noise(self.settings))
        return np.concatenate(means), _CAUTION * spread

    def log_chance(self, points: Array) -> Array:
        """The logarithm of the probability that the margin is negative at each point."""
        mean, spread = self.predicted(points)
        chance: Array = special.log_ndtr(-mean / spread)
        return chance

    def covariance(self, points: Array) -> Array:
        """That of the errors at these points."""
        white = self._white(points)
        covariance: Array = _among(points, self.settings) - white @ white.T
        return covariance

    @property
    def is_rough(self) -> bool:
        """Whether some call lies far from what the others predict, as at a jump or a sharp kink."""
        precisions = np.square(self._whitening).sum(axis=0)
        gaps = np.abs(self._white_values @ self._whitening) / precisions
        spread = linalg.solve_triangular(self._whitening, self._white_values, lower=True).std()
        is_wild = gaps * np.sqrt(precisions) > _WILD_ERRORS
        return bool((is_wild & (gaps > _LARGE_SHARE * spread)).any())

    def _white(self, points: Array) -> Array:
        white: Array = _between(points, self.points, self.settings) @ self._whitening.T
        return white

    def to_json(self) -> Json:
        return [each.tolist() for each in (self.points, self.margins, self.settings)]

    @classmethod
    def from_json(cls, saved: Json) -> Self:
        return cls.of(*map(np.array, saved))


def squared_distances(first: Array, second: Array) -> Array:
    squares: Array = np.square(first).sum(axis=1)[:, None] - 2 * first @ second.T
    squares += np.square(second).sum(axis=1)
    return np.maximum(squares, 0, out=squares)


def _reach(first: Array, second: Array, settings: Array) -> Array:
    scale = math.sqrt(5) * np.exp(-settings[3:])
    return np.sqrt(squared_distances(first * scale, second * scale))


def _field(reach: Array, settings: Array) -> Array:
    field: Array = (1 + reach * (1 + reach / 3)) * np.exp(settings[1] - reach)
    return field


def _between(first: Array, second: Array, settings: Array) -> Array:
    plane: Array = 1 + first @ (second.T / first.shape[1])
    plane += _field(_reach(first, second, settings), settings)
    return plane


def _noise(settings: Array) -> float:
    return math.exp(settings[2]) + _JITTER * math.exp(settings[1])


def _among(points: Array, settings: Array) -> Array:
    return _between(points, points, settings) + _noise(settings) * np.eye(len(points))


def _surprise(settings: Array, points: Array, margins: Array, usual: float) -> tuple[float, Array]:
    """Minus the log posterior of the settings, at the process's best size, and its gradient."""
    count, knee = len(points), math.exp(settings[0])
    factor = linalg.cholesky(_among(points, settings), lower=True, check_finite=False)
    inverse = linalg.lapack.dpotri(factor, lower=True)[0]
    inverse += np.tril(inverse, -1).T
    values, squares = np.arcsinh(margins / knee), knee**2 + margins**2
    weights = inverse @ values
    size = max(float(values @ weights) / count, 1e-300)
    strays = (settings[3:] - usual) / _DOUBT_OF_LOG_LENGTH
    surprise = count * math.log(size) + np.log(squares).sum() + strays @ strays
    pull = (inverse - np.outer(weights, weights) / size) / 2
    reach = _reach(points, points, settings)
    along = pull * (1 + reach) * np.exp(settings[1] - reach) * (10 / 3)
    by_input = along.sum(axis=1) @ points**2 - np.einsum("ij,ij->j", points, along @ points)
    by_length = by_input if len(strays) > 1 else by_input.sum()
    gradient = [
        (knee**2 / squares).sum() - weights @ (margins / np.sqrt(squares)) / size,
        (pull * _field(reach, settings)).sum() + np.trace(pull) * _JITTER * math.exp(settings[1]),
        np.trace(pull) * math.exp(settings[2]),
        *(by_length * np.exp(-2 * settings[3:]) + strays / _DOUBT_OF_LOG_LENGTH),
    ]
    return surprise / 2 + np.log(np.diag(factor)).sum(), np.array(gradient)
