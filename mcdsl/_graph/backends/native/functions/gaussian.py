"""The error function, and the normal law's distribution and quantile functions."""

import math

from mcdsl._graph.backends.native.code import mended
from mcdsl._graph.backends.native.functions.arithmetic import exact_product, horner, polynomial
from mcdsl._graph.backends.native.functions.coefficients import (
    ERF,
    ERFC,
    QUANTILE_CENTRE,
    QUANTILE_TAIL,
)
from mcdsl._graph.backends.native.functions.exponentials import exp_of_sum
from mcdsl._graph.backends.native.functions.logarithms import log, log1p
from mcdsl._graph.backends.native.values import Value, at_most, copysign, fma, sqrt, where

_MILLS_RATIO = (1.0, -1.0, 3.0, -15.0, 105.0, -945.0, 10395.0)
"""Its asymptotic series, times x, in 1/x²."""


def _tail(size: Value, rate: float, share: float) -> Value:
    """share·erfc(√rate·size). The exponent is kept exact, since its error would be magnified."""
    size = at_most(size, 28 / math.sqrt(rate))
    x = size * math.sqrt(rate)
    # Near 0 this form of (x - 4)/(x + 4) rounds only once.
    fitted = polynomial(fma(x / (x + 4.0), 2.0, -1.0), ERFC)
    high, low = exact_product(size * -rate, size)
    tail = exp_of_sum(high, low, fma(fitted, share, share) / fma(x, 2.0, 1.0))
    return where(size.equals(0.0), share, tail)


def erfc(x: Value) -> Value:
    tail = _tail(abs(x), 1.0, 1.0)
    return where(x < 0.0, 2.0 - tail, tail)


def erf(x: Value) -> Value:
    near = fma(x, polynomial(x * x, ERF), x)
    return where(abs(x) < 1.0, near, copysign(1.0 - _tail(abs(x), 1.0, 1.0), x))


def ndtr(x: Value) -> Value:
    tail = _tail(abs(x), 0.5, 0.5)
    return where(x > 0.0, 1.0 - tail, tail)


def log_ndtr(x: Value) -> Value:
    def far() -> Value:
        series = horner(1.0 / (x * x), _MILLS_RATIO)
        return fma(x * -0.5, x, log(series / -x) - math.log(math.tau) / 2)

    tail = _tail(abs(x), 0.5, 0.5)
    return mended(where(x > 0.0, log1p(-tail), log(tail)), x < -30.0, far)


def ndtri(p: Value) -> Value:
    """A polynomial in w = -log(4p(1 - p)), the variable of Giles's inverse error function."""
    centred, w = p - 0.5, -log(fma(-p, p, p) * 4.0)

    def far() -> Value:
        depth = -log(where(p < 0.5, p, 1.0 - p))
        size = sqrt(depth) * polynomial(log(depth * math.exp(-4.25)), QUANTILE_TAIL)
        return copysign(where(depth < math.inf, size, depth), centred)

    return mended(centred * polynomial(w - 3.125, QUANTILE_CENTRE), w > 6.25, far)
