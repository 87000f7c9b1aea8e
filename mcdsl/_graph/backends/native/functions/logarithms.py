"""The logarithm and its kin. Each writes x as 2^e·(1 + f), with 1 + f between √½ and √2."""

import math
import struct
from collections.abc import Callable

from mcdsl._graph.backends.native.code import mended
from mcdsl._graph.backends.native.functions.arithmetic import (
    LOG_2,
    TINY,
    exact_product,
    exact_sum,
    horner,
    polynomial,
)
from mcdsl._graph.backends.native.functions.coefficients import LOG, LONG_LOG
from mcdsl._graph.backends.native.functions.exponentials import exp
from mcdsl._graph.backends.native.values import (
    REAL,
    WORD,
    Value,
    at_most,
    copysign,
    fma,
    sqrt,
    where,
)

_ROOT_HALF_BITS = int.from_bytes(struct.pack(">d", math.sqrt(0.5)))
_TWO_THIRDS = (2 / 3, 3.700743415417188e-17)
_HUGE = 2.0**500


def split(x: Value) -> tuple[Value, Value]:
    """e and f, for a positive normal number."""
    moved = x.view(WORD) + ((1023 << 52) - _ROOT_HALF_BITS)
    e = ((moved >> 52) | (1075 << 52)).view(REAL) - (2.0**52 + 1023)
    return e, ((moved & (2**52 - 1)) + _ROOT_HALF_BITS).view(REAL) - 1.0


def split_any(x: Value) -> tuple[Value, Value]:
    """e and f, for a positive number that may be subnormal."""
    e, f = split(where(x < TINY, x * 2.0**54, x))
    return where(x < TINY, e - 54.0, e), f


def _near_one(f: Value) -> Value:
    """log(1 + f) is 2 atanh(s) for s = f/(2 + f), and 2s is f - sf."""
    s = f / (f + 2.0)
    square = s * s
    return fma(s, fma(square, horner(square, LOG), -f), f)


def _logarithm(x: Value, join: Callable[[Value, Value], Value]) -> Value:
    def careful() -> Value:
        e, f = split_any(x)
        edge = where(x.equals(0.0), -math.inf, where(x < 0.0, math.nan, x))
        return where((x > 0.0) & (x < math.inf), join(e, _near_one(f)), edge)

    e, f = split(x)
    return mended(join(e, _near_one(f)), ~((x >= TINY) & (x < math.inf)), careful)


def log(x: Value) -> Value:
    return _logarithm(x, lambda e, rest: fma(e, LOG_2[0], rest))


def log2(x: Value) -> Value:
    return _logarithm(x, lambda e, rest: fma(rest, 1 / math.log(2), e))


def log10(x: Value) -> Value:
    return _logarithm(x, lambda e, rest: fma(e, math.log10(2), rest * math.log10(math.e)))


def log1p(x: Value) -> Value:
    whole = x + 1.0
    e, f = split(whole)
    # What 1 + x lost in rounding goes back into f, scaled by 2^-e.
    exponent = (f + 1.0).view(WORD) - at_most(whole, _HUGE).view(WORD)
    lost = where(x < _HUGE, (x - (whole - 1.0)) * (exponent + (1023 << 52)).view(REAL), 0.0)
    usual = copysign(fma(e, LOG_2[0], _near_one(f + lost)), x)
    edge = ~((x > -1.0) & (x < math.inf))
    return mended(usual, edge, lambda: where(x.equals(-1.0), -math.inf, where(x < 0, math.nan, x)))


def long_log(x: Value) -> tuple[Value, Value]:
    """The logarithm of a positive finite number to about 64 bits, as a sum of two doubles."""
    e, f = split_any(x)
    below, below_low = exact_sum(f.like(2.0), f)
    inverse = 1.0 / below
    s = f * inverse
    s_low = fma(-s, below_low, fma(-s, below, f)) * inverse
    square, square_low = exact_product(s, s)
    cube, cube_low = exact_product(square, s)
    cube_low = fma(square_low, s, fma(square * 3.0, s_low, cube_low))
    factor, factor_low = exact_sum(f.like(_TWO_THIRDS[0]), square * polynomial(square, LONG_LOG))
    # The slope of the factor in s² is near 2/5.
    factor_low = fma(fma(s * 2.0, s_low, square_low), 0.4, factor_low + _TWO_THIRDS[1])
    term, term_low = exact_product(cube, factor)
    term_low = fma(cube, factor_low, fma(cube_low, factor, term_low))
    rest, rest_low = exact_sum(s * 2.0, term)
    whole, whole_low = exact_product(e, LOG_2[0])
    high, low = exact_sum(whole, rest)
    return exact_sum(high, low + fma(e, LOG_2[1], whole_low) + fma(s_low, 2.0, rest_low + term_low))


def arcsinh(x: Value) -> Value:
    size = abs(x)
    usual = log1p(size + size * (size / (1.0 + sqrt(fma(size, size, 1.0)))))
    return copysign(mended(usual, size > _HUGE, lambda: log(size) + LOG_2[0]), x)


def arccosh(x: Value) -> Value:
    above = where(x < 1.0, math.nan, x - 1.0)
    usual = log1p(above + sqrt(above * (x + 1.0)))
    return mended(usual, x > _HUGE, lambda: log(x) + LOG_2[0])


def arctanh(x: Value) -> Value:
    size = abs(x)
    return copysign(log1p(where(size > 1.0, math.nan, size * 2.0 / (1.0 - size))) * 0.5, x)


def logaddexp(x: Value, y: Value) -> Value:
    gap = where(x.equals(y), 0.0, abs(x - y))
    return where(x > y, x, y) + log1p(exp(-gap))


def logit(p: Value) -> Value:
    gap, tail = fma(p, 2.0, -1.0), where(p < 0.5, p, 1.0 - p)
    usual = copysign(log1p(abs(gap) / tail), gap)
    return mended(usual, tail < TINY, lambda: log(p) - log(1.0 - p))
