"""Powers, roots and remainders."""

import math

from mcdsl._graph.backends.native.code import mended
from mcdsl._graph.backends.native.functions.arithmetic import exact_product
from mcdsl._graph.backends.native.functions.exponentials import exp_of_sum
from mcdsl._graph.backends.native.functions.logarithms import long_log
from mcdsl._graph.backends.native.values import INT, Value, copysign, fma, sqrt, where

_THIRD = (1 / 3, 1.850371707708594e-17)


def _is_ordinary(x: Value) -> Value:
    return (x > 0.0) & (x < math.inf)


def _of_positive(x: Value, y: Value, y_low: float = 0.0) -> Value:
    high, low = long_log(x)
    product, lost = exact_product(high, y)
    lost = fma(low, y, lost)
    return exp_of_sum(product, fma(high, y_low, lost) if y_low else lost)


def power(x: Value, y: Value) -> Value:
    size = abs(x)
    usual = _of_positive(size, y)

    def careful() -> Value:
        limit = where((size > 1.0) ^ (y < 0.0), math.inf, 0.0)
        result = where(_is_ordinary(size) & (abs(y) < math.inf), usual, limit)
        result = where(size.equals(1.0), 1.0, result)
        whole = y.intrinsic("trunc").equals(y)
        odd = whole & (y * 0.5).intrinsic("trunc").differs(y * 0.5)
        result = where(odd & (x.view(INT) < 0), -result, result)
        undefined = x.is_nan() | y.is_nan() | (_is_ordinary(-x) & ~whole)
        return where(x.equals(1.0) | y.equals(0.0), 1.0, where(undefined, math.nan, result))

    return mended(usual, ~(_is_ordinary(x) & (abs(y) < math.inf)), careful)


def cbrt(x: Value) -> Value:
    root = _of_positive(abs(x), x.like(_THIRD[0]), _THIRD[1])
    return where(_is_ordinary(abs(x)), copysign(root, x), x)


def hypot(x: Value, y: Value) -> Value:
    def careful() -> Value:
        scale = where(squares < 1.0, 2.0**600, 2.0**-600)
        a, b = x * scale, y * scale
        endless = abs(x).equals(math.inf) | abs(y).equals(math.inf)
        return where(endless, math.inf, sqrt(fma(a, a, b * b)) / scale)

    squares = fma(x, x, y * y)
    return mended(sqrt(squares), ~((squares > 2.0**-900) & (squares < math.inf)), careful)


def fmod(x: Value, y: Value) -> Value:
    """Exact, as C's is, to which a quotient beyond the whole doubles is left."""
    a, b = abs(x), abs(y)
    quotient = (a / b).intrinsic("trunc")
    # The division may have rounded up to a whole number.
    quotient = where(fma(-quotient, b, a) < 0.0, quotient - 1.0, quotient)
    usual = copysign(fma(-quotient, b, a), x)
    return mended(usual, ~((quotient < 2.0**52) & (b < math.inf)), lambda: x % y)
