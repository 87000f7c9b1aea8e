"""The circular functions and their inverses."""

import math
from collections.abc import Callable

from mcdsl._graph.backends.native.code import mended
from mcdsl._graph.backends.native.functions.arithmetic import ROUNDER, flipped, horner, polynomial
from mcdsl._graph.backends.native.functions.coefficients import ARCTAN, COS, SIN
from mcdsl._graph.backends.native.values import INT, WORD, Value, copysign, fma, sqrt, where

_QUARTER_TURN = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
# Larger angles need more digits of π than those, and go to the C library.
_LARGEST_ANGLE = 2.0**30


def _quadrant(x: Value) -> tuple[Value, Value, Value]:
    """For x = kπ/2 + r: an integer that ends as k does, sin r and cos r."""
    rounded = fma(x, 2 / math.pi, ROUNDER)
    k, r = rounded - ROUNDER, x
    for part in _QUARTER_TURN:
        r = fma(k, -part, r)
    square = r * r
    sine = fma(r * square, horner(square, SIN), r)
    return rounded.view(WORD), sine, fma(square, horner(square, COS), 1.0)


def _sine(k: Value, sine: Value, cosine: Value) -> Value:
    return flipped(where((k << 63).view(INT) < 0, cosine, sine), k << 62)


def _any_angle(x: Value, usual: Value, careful: Callable[[], Value]) -> Value:
    return mended(usual, abs(x) > _LARGEST_ANGLE, careful)


def sin(x: Value) -> Value:
    usual = flipped(_sine(*_quadrant(abs(x))), x.view(WORD))
    return _any_angle(x, usual, lambda: x.intrinsic("sin"))


def cos(x: Value) -> Value:
    k, sine, cosine = _quadrant(x)
    return _any_angle(x, _sine(k + 1, sine, cosine), lambda: x.intrinsic("cos"))


def tan(x: Value) -> Value:
    k, sine, cosine = _quadrant(abs(x))
    odd = (k << 63).view(INT) < 0
    usual = flipped(where(odd, -cosine, sine) / where(odd, sine, cosine), x.view(WORD))
    return _any_angle(x, usual, lambda: x.intrinsic("tan"))


def arctan2(y: Value, x: Value) -> Value:
    rise, run = abs(y), abs(x)
    steep = rise > run
    r = where(steep, run, rise) / where(steep, rise, run)
    r = where(rise.equals(run), where(run.equals(0.0), 0.0, 1.0), r)
    square = r * r
    angle = fma(r * square, polynomial(square, ARCTAN), r)
    angle = where(steep, _QUARTER_TURN[0] - (angle - _QUARTER_TURN[1]), angle)
    angle = where(x.view(INT) < 0, math.pi - (angle - 2 * _QUARTER_TURN[1]), angle)
    return copysign(angle, y)


def arctan(x: Value) -> Value:
    return arctan2(x, x.like(1.0))


def arcsin(x: Value) -> Value:
    return arctan2(x, sqrt(fma(-x, x, 1.0)))


def arccos(x: Value) -> Value:
    return arctan2(sqrt(fma(-x, x, 1.0)), x)
