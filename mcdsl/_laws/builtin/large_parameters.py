"""Densities and tails that keep their digits where the parameters are large.

The usual log densities subtract terms of size x·log x; these work with the distance from the mode.
scipy's incomplete gamma function cuts a series short for a large shape, and is then off by a
factor of up to 4 from 4.5 standard deviations below the mean. Temme's expansions stand in there.
"""

import math
from typing import Any

import numpy as np

LARGE = 1e4
"""Up to here the usual formulas lose no more than 1e-11."""
_SERIES_FROM = 50.0
_HUGE_SHAPE = 1e5
_FAR_SCORE = -4.0
_FARTHEST_ETA = 0.13
"""With a huge shape, tails underflow before Temme's variable η gets this far from 0."""
# Power series in η, from the highest power down.
_TAIL_TERMS = (
    (-139 / 777600, 1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3),
    (1 / 378, -1 / 288, -1 / 540),
)
_INVERSE_TERMS = (
    (-11 / 382725, 5 / 18144, -7 / 6480, 1 / 1620, 1 / 36, -1 / 3),
    (533 / 204120, -7 / 2592, -7 / 405),
)
_RATIO_TO_SHAPE = (1 / 204120, -139 / 5443200, 1 / 17010, 1 / 4320, -1 / 270, 1 / 36, 1 / 3, 1, 1)


def log_poisson(x: Any, rate: Any) -> Any:
    """log(rate^x·exp(-rate)/x!), for a real x above -1."""
    from scipy.special import gammaln, xlogy

    inverse = 1 / np.maximum(x, _SERIES_FROM)
    square = np.square(inverse)
    stirling = inverse * (1 / 12 - square * (1 / 360 - square / 1260))
    near = (x - rate) - x * np.log1p((x - rate) / rate) - np.log(2 * math.pi * x) / 2 - stirling
    is_near = (x >= _SERIES_FROM) & (x > rate / 4) & (x < 4 * rate)
    return np.where(is_near, near, xlogy(x, rate) - rate - gammaln(x + 1.0))


def log_binomial(successes: Any, failures: Any, p: Any) -> Any:
    """The log mass, as that of two Poisson counts given their sum, which must be positive."""
    trials = successes + failures
    both = log_poisson(successes, trials * p) + log_poisson(failures, trials * (1 - p))
    return both - log_poisson(trials, trials)


@np.errstate(all="ignore")
def gamma_tail(shape: Any, x: Any, upper: bool) -> Any:
    """P(X ≤ x) for a gamma variable of scale 1, or if `upper` P(X > x)."""
    from scipy.special import gammainc, gammaincc, ndtr

    tail = (gammaincc if upper else gammainc)(shape, x)
    if not np.any(shape > _HUGE_SHAPE):
        return tail
    excess = (x - shape) / shape
    eta = -np.sqrt(2 * (excess - np.log1p(excess)))
    score = eta * np.sqrt(shape)
    first, second = (np.polyval(each, np.maximum(eta, -_FARTHEST_ETA)) for each in _TAIL_TERMS)
    bell = np.exp(-np.square(score) / 2) / np.sqrt(2 * math.pi * shape)
    below = ndtr(score) - bell * (first + second / shape)
    is_far = (shape > _HUGE_SHAPE) & (excess < 0) & (score < _FAR_SCORE)
    return np.where(is_far, 1 - below if upper else below, tail)[()]


@np.errstate(all="ignore")
def gamma_quantile(shape: Any, tail: Any, upper: bool) -> Any:
    """The inverse of `gamma_tail`."""
    from scipy.special import gammainccinv, gammaincinv, ndtri

    x = (gammainccinv if upper else gammaincinv)(shape, tail)
    if not np.any(shape > _HUGE_SHAPE):
        return x
    score = ndtri(tail) * (-1 if upper else 1)
    eta = score / np.sqrt(shape)
    first, second = (np.polyval(each, eta) for each in _INVERSE_TERMS)
    far = shape * np.polyval(_RATIO_TO_SHAPE, eta + (first + second / shape) / shape)
    return np.where((shape > _HUGE_SHAPE) & (score < _FAR_SCORE) & (score > -np.inf), far, x)[()]
