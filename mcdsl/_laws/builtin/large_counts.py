"""Log masses and densities that keep their digits where the parameters are large.

The usual formulas subtract terms of size x·log x. These work with the distance from the mode.
"""

import math
from typing import Any

import numpy as np

LARGE = 1e4
"""Up to here the usual formulas lose no more than 1e-11."""
_SERIES_FROM = 50.0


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
