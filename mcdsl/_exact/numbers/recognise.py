"""Reading a float as the exact number that it stands for.

numpy has already turned `np.exp(-0.05)` or `0.05 - 0.2**2 / 2` into a float when a function is
traced. Taking a simple number within rounding of it changes nothing but the look of the formula.
"""

import functools
import math
from fractions import Fraction
from typing import Any

import numpy as np

from mcdsl._exact.errors import OutOfReachError
from mcdsl._exact.numbers.reals import IMAGINARY_UNIT, PI, Real, exp, log, real, sqrt

_ROUNDING = 5e-16
_ROUNDING_OF_SUMS = 4e-15
_ROUNDING_OF_LONG_SUMS = 1e-13
_SHORT_DIGITS = 11
_LARGEST_DENOMINATOR = 10**6
_SIMPLE = 10**8


def exact(number: Any) -> Real:
    """The exact number for a constant of the graph or a parameter of a law."""
    expr = getattr(number, "expr", None)
    if expr is not None and expr.is_Rational:
        return real(Fraction(int(expr.p), int(expr.q)))
    if isinstance(number, int | np.integer | np.bool_):
        return real(int(number))
    if isinstance(number, complex | np.complexfloating):
        return exact(number.real) + exact(number.imag) * IMAGINARY_UNIT
    if not isinstance(number, float | np.floating) or not math.isfinite(number):
        raise OutOfReachError(f"it holds the constant {number}")
    # What lies just beside 1 was put there on purpose, as in 1 - 2**-53.
    plain = float(number)
    found = _recognised(plain, 0.0 if abs(abs(plain) - 1) < 1e-12 else _ROUNDING)
    if expr is not None and found.rational is not None and not expr.is_Float:
        return Real("sympy", expr)
    return found


def exact_sum(number: float) -> Real:
    """The exact number for a sum that numpy has made, such as a variance."""
    if not math.isfinite(number):
        raise OutOfReachError("a coefficient overflows")
    found = _recognised(float(number), _ROUNDING_OF_SUMS)
    if found.rational is not None and found.rational.denominator > _SIMPLE * 1000:
        return _recognised(float(number), _ROUNDING_OF_LONG_SUMS)
    return found


def roughly(number: float) -> Real:
    """The same with more slack, for a formula that is only shown."""
    return _recognised(float(number), 1e-11)


@functools.lru_cache(maxsize=4096)
def _recognised(number: float, rounding: float) -> Real:
    size = abs(number)
    if number.is_integer() and size < 2**53:
        return real(int(number))
    short = f"{number:.{_SHORT_DIGITS}g}"
    if float(short) == number:
        return real(Fraction(short))
    if 1e-9 < size < 1e6:
        slack = rounding * size
        if abs(float(short) - number) <= slack and (rounding < 1e-13 or len(short) < 9):
            return real(Fraction(short))
        if ratio := _ratio(number, slack, _SIMPLE * 1000 if rounding < 1e-13 else _SIMPLE):
            return real(ratio)
        sign = 1 if number > 0 else -1
        for rough, spread, rebuild in (
            (size * size, 2 * size, sqrt),
            (size / math.pi, 1 / math.pi, lambda x: x * PI),
            (math.log(size), 1 / size, exp),
            (math.exp(min(size, 20)), math.exp(min(size, 20)), log),
            (size * size * math.pi, 2 * size * math.pi, lambda x: sqrt(x / PI)),
            (size * size / math.pi, 2 * size / math.pi, lambda x: sqrt(x * PI)),
        ):
            if ratio := _ratio(rough, slack * spread, _SIMPLE):
                return rebuild(real(ratio)) * sign
    return real(Fraction(repr(number)))


def _ratio(number: float, slack: float, most: int) -> Fraction | None:
    """A fraction within `slack`, whose two parts multiply to at most `most`."""
    top, last_top, bottom, last_bottom, rest = 1, 0, 0, 1, abs(number)
    while True:
        whole = math.floor(rest)
        top, last_top = whole * top + last_top, top
        bottom, last_bottom = whole * bottom + last_bottom, bottom
        if bottom > _LARGEST_DENOMINATOR or top * bottom > most:
            return None
        if abs(top / bottom - abs(number)) <= slack:
            return Fraction(top if number > 0 else -top, bottom)
        if rest - whole < 1e-12:
            return None
        rest = 1 / (rest - whole)
