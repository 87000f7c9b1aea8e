"""numpy's and scipy's ufuncs on vectors, with numpy's results for NaN, ties and integers.

Each takes arguments that are already of the type in which numpy would compute.
"""

import math
import operator
from collections.abc import Callable

from mcdsl._graph.backends.native.functions import (
    circular,
    exponentials,
    gaussian,
    logarithms,
    powers,
)
from mcdsl._graph.backends.native.values import BOOL, Value, copysign, sqrt, where

Emitter = Callable[..., Value]


def maximum(a: Value, b: Value) -> Value:
    if b.is_number:
        return where(a <= b, b, a)
    larger = where(a > b, a, b)
    return where(a.is_nan(), a, larger) if a.dtype.kind == "f" and not a.is_number else larger


def minimum(a: Value, b: Value) -> Value:
    if b.is_number:
        return where(a >= b, b, a)
    smaller = where(a < b, a, b)
    return where(a.is_nan(), a, smaller) if a.dtype.kind == "f" and not a.is_number else smaller


def _sign(x: Value) -> Value:
    return where(x > 0, 1, where(x < 0, x.like(-1), abs(x)))


def _whole(name: str) -> Emitter:
    return lambda x: x.intrinsic(name) if x.dtype.kind == "f" else x


def _real_divmod(a: Value, b: Value) -> tuple[Value, Value]:
    rest = a.code.call(powers.fmod, a, b)
    quotient = (a - rest) / b
    wraps = rest.differs(0.0) & ((b < 0.0) ^ (rest < 0.0))
    quotient = where(wraps, quotient - 1.0, quotient)
    whole = quotient.intrinsic("floor")
    whole = where(quotient - whole > 0.5, whole + 1.0, whole)
    whole = where(b.equals(0.0), a / b, where(quotient.equals(0.0), copysign(0.0, a / b), whole))
    return whole, where(wraps, rest + b, where(rest.equals(0.0), copysign(0.0, b), rest))


def _integer_divmod(a: Value, b: Value) -> tuple[Value, Value]:
    """Rounded towards zero. Neither 0 nor -1 may reach the processor's division, which traps."""
    negates = b.equals(-1) if a.dtype.kind == "i" else b < 0
    divisor = where(b.equals(0) | negates, 1, b)
    quotient = a / divisor
    return where(b.equals(0), 0, where(negates, -a, quotient)), a - quotient * divisor


def _divmod(a: Value, b: Value) -> tuple[Value, Value]:
    if a.dtype.kind == "f":
        return _real_divmod(a, b)
    quotient, rest = _integer_divmod(a, b)
    wraps = rest.differs(0) & ((b < 0) ^ (rest < 0))
    return where(wraps, quotient - 1, quotient), where(wraps, rest + b, rest)


def _fmod(a: Value, b: Value) -> Value:
    return a.code.call(powers.fmod, a, b) if a.dtype.kind == "f" else _integer_divmod(a, b)[1]


def integer_power(base: Value, exponent: Value) -> Value:
    code = base.code
    result, factor, left = map(code.variable, (base.like(1), base, exponent))
    with code.repeat(lambda: left.get() > 0):
        odd = (left.get() & 1).differs(0)
        result.set(where(odd, result.get() * factor.get(), result.get()))
        factor.set(factor.get() * factor.get())
        left.set(left.get() >> 1)
    power: Value = result.get()
    return power


def _left_shift(x: Value, places: Value) -> Value:
    bits = 8 * x.dtype.itemsize
    return where((places >= 0) & (places < bits), x << (places & (bits - 1)), 0)


def _right_shift(x: Value, places: Value) -> Value:
    bits = 8 * x.dtype.itemsize
    beyond = where(x < 0, x.like(-1), 0)
    return where((places >= 0) & (places < bits), x >> (places & (bits - 1)), beyond)


def _is_infinite(x: Value) -> Value:
    return abs(x).equals(math.inf) if x.dtype.kind == "f" else x.differs(x)


def _times(logarithm: Emitter) -> Emitter:
    return lambda x, y: where(x.equals(0.0) & ~y.is_nan(), 0.0, x * logarithm(y))


EXACT: dict[str, Emitter] = {
    "add": lambda a, b: a | b if a.dtype == BOOL else a + b,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: x * x,
    "absolute": abs,
    "fabs": abs,
    "sign": _sign,
    "divide": operator.truediv,
    "sqrt": sqrt,
    "copysign": copysign,
    "signbit": lambda x: copysign(1.0, x) < 0.0,
    "heaviside": lambda x, at_zero: where(x.equals(0.0), at_zero, maximum(_sign(x), x.like(0.0))),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda a, b: where((a > b) | b.is_nan(), a, b),
    "fmin": lambda a, b: where((a < b) | b.is_nan(), a, b),
    "floor": _whole("floor"),
    "ceil": _whole("ceil"),
    "trunc": _whole("trunc"),
    "rint": _whole("roundeven"),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": Value.equals,
    "not_equal": Value.differs,
    "isnan": Value.is_nan,
    "isinf": _is_infinite,
    "isfinite": lambda x: abs(x) < math.inf if x.dtype.kind == "f" else x.equals(x),
    "logical_and": lambda a, b: a.to(BOOL) & b.to(BOOL),
    "logical_or": lambda a, b: a.to(BOOL) | b.to(BOOL),
    "logical_xor": lambda a, b: a.to(BOOL) ^ b.to(BOOL),
    "logical_not": lambda x: ~x.to(BOOL),
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "invert": operator.invert,
    "left_shift": _left_shift,
    "right_shift": _right_shift,
}
"""These give numpy's very bits, for every type."""

EXACT_ON_DOUBLES_AND_INTEGERS: dict[str, Emitter] = {
    "floor_divide": lambda a, b: _divmod(a, b)[0],
    "remainder": lambda a, b: _divmod(a, b)[1],
    "fmod": _fmod,
}

EXACT_ON_DOUBLES: dict[str, Emitter] = {
    "reciprocal": lambda x: 1.0 / x,
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
}

ROUNDED: dict[str, Emitter] = {
    **{
        name: getattr(module, name)
        for module, names in (
            (exponentials, "exp exp2 expm1 sinh cosh tanh expit"),
            (logarithms, "log log2 log10 log1p arcsinh arccosh arctanh logaddexp logit"),
            (powers, "power cbrt hypot"),
            (circular, "sin cos tan arcsin arccos arctan arctan2"),
            (gaussian, "erf erfc ndtr log_ndtr ndtri"),
        )
        for name in names.split()
    },
    "float_power": powers.power,
    "xlogy": _times(logarithms.log),
    "xlog1py": _times(logarithms.log1p),
}
"""Functions of doubles, whose last bits may differ from numpy's."""
