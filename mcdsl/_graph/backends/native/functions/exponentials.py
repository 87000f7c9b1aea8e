"""The exponential and its kin. Each writes x as k·log 2 + r, with r small."""

import math

from mcdsl._graph.backends.native.code import mended
from mcdsl._graph.backends.native.functions.arithmetic import (
    LOG_2,
    ROUNDER,
    polynomial,
    power_of_two,
    small_to_integer,
)
from mcdsl._graph.backends.native.functions.coefficients import EXP
from mcdsl._graph.backends.native.values import (
    INT,
    REAL,
    Value,
    at_least,
    at_most,
    copysign,
    fma,
    where,
)

# Within this, the result is a normal number.
_ORDINARY = 700.0
_BEYOND_DOUBLES = 760.0


def _reduced(x: Value) -> tuple[Value, Value]:
    """k + ROUNDER, and r."""
    rounded = fma(x, 1 / math.log(2), ROUNDER)
    k = rounded - ROUNDER
    return rounded, fma(k, -LOG_2[1], fma(k, -LOG_2[0], x))


def _near_zero(r: Value) -> Value:
    return polynomial(r, (1.0, 1.0, *EXP))


def _scaled(x: Value, k: Value) -> Value:
    """x·2^k in two steps, so that it overflows and underflows as it should."""
    half = k >> 1
    return x * power_of_two(half) * power_of_two(k - half)


def exp_of_sum(high: Value, low: Value | float, factor: Value | float = 1.0) -> Value:
    """factor·exp(high + low) over the whole range, for a tiny `low` and a moderate factor."""
    within = at_least(at_most(high, _BEYOND_DOUBLES), -_BEYOND_DOUBLES)
    rounded, r = _reduced(within)
    if isinstance(low, Value):
        r = r + where(within.equals(high), low, 0.0)
    return _scaled(_near_zero(r) * factor, small_to_integer(rounded - ROUNDER))


def exp(x: Value) -> Value:
    rounded, r = _reduced(x)
    usual = (_near_zero(r).view(INT) + (rounded.view(INT) << 52)).view(REAL)
    return mended(usual, ~(abs(x) < _ORDINARY), lambda: exp_of_sum(x, 0.0))


def exp2(x: Value) -> Value:
    x = at_least(at_most(x, 1100.0), -1100.0)
    k = (x + ROUNDER) - ROUNDER
    return _scaled(_near_zero((x - k) * LOG_2[0]), small_to_integer(k))


def expm1(x: Value) -> Value:
    rounded, r = _reduced(at_least(x, -40.0))
    scale = power_of_two(rounded.view(INT))
    usual = copysign(fma(fma(r * r, polynomial(r, EXP), r), scale, scale - 1.0), x)
    return mended(usual, x > _ORDINARY, lambda: exp_of_sum(x, 0.0))


def sinh(x: Value) -> Value:
    size = abs(x)
    rise = expm1(size)
    usual = (rise + rise / (rise + 1.0)) * 0.5
    return copysign(mended(usual, size > _ORDINARY, lambda: exp_of_sum(size, 0.0, 0.5)), x)


def cosh(x: Value) -> Value:
    half = exp_of_sum(abs(x), 0.0, 0.5)
    return half + 0.25 / half


def tanh(x: Value) -> Value:
    rise = expm1(at_most(abs(x), 20.0) * 2.0)
    return copysign(rise / (rise + 2.0), x)


def expit(x: Value) -> Value:
    return 1.0 / (1.0 + exp(-x))
