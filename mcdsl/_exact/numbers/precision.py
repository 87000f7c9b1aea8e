"""Evaluating an exact number with as many digits as its cancellations need."""

import functools
import threading
from fractions import Fraction
from typing import Any, Protocol

from mcdsl._exact.errors import OutOfReachError

_PRECISIONS = (128, 192, 384, 768, 1536, 3072)
_AGREEING_BITS = 70
# Beyond these, mpmath's series take seconds or fail.
_LARGEST_SHAPE = {"gammainc": 20_000, "gammaincc": 20_000, "betainc": 3_000}
_LARGEST_EXPONENT_BITS = 64
# mpmath changes a context's precision while it works.
_lock = threading.RLock()


class Formula(Protocol):
    """An operation on other formulas, or a fraction. `memo` keeps its value at each precision."""

    op: str
    args: tuple[Any, ...]
    rational: Fraction | None
    memo: dict[int, Any]


@functools.cache
def _context() -> Any:
    import mpmath

    return mpmath.MPContext()


def settled_value(number: Formula) -> Any:
    """The value on which two precisions agree; 0 for one that only shrinks as digits are added."""
    with _lock:
        context = _context()
        previous = None
        for bits in _PRECISIONS:
            context.prec = bits
            try:
                value = _at(number, context, bits)
            except ZeroDivisionError:
                previous = None
                continue
            except (ValueError, OverflowError, context.NoConvergence) as error:
                raise OutOfReachError("its formula cannot be evaluated") from error
            if not context.isfinite(value):
                previous = None
                continue
            if previous and abs(value - previous) <= context.ldexp(abs(value), -_AGREEING_BITS):
                is_real = abs(value.imag) <= context.ldexp(abs(value), -_AGREEING_BITS)
                return value.real if is_real else value
            previous = value
        if previous is None or abs(previous) > context.ldexp(1, -1100):
            raise OutOfReachError("its formula cannot be evaluated")
        return context.zero


def _at(number: Formula, context: Any, bits: int) -> Any:
    if bits not in number.memo:
        if number.rational is not None:
            value = context.mpf(number.rational.numerator) / number.rational.denominator
        elif number.op == "sympy":
            value = context.mpf(number.args[0].evalf(bits // 3 + 5)._to_mpmath(bits))
        else:
            value = _apply(number.op, [_at(arg, context, bits) for arg in number.args], context)
        number.memo[bits] = value
    return number.memo[bits]


def _apply(op: str, args: list[Any], context: Any) -> Any:
    if op not in ("add", "mul", "pow", "exp"):
        args = [arg.real for arg in args]
    if op in _LARGEST_SHAPE and max(args[:-1]) > _LARGEST_SHAPE[op]:
        raise OutOfReachError("a parameter is too large for its formula")
    if op in ("exp", "ndtr", "pow") and context.mag(args[-1]) > _LARGEST_EXPONENT_BITS:
        raise OutOfReachError("an exponent is too large for its formula")
    match op:
        case "add":
            return context.fsum(args)
        case "mul":
            return context.fprod(args)
        case "pow":
            return context.power(*args)
        case "pi":
            return +context.pi
        case "polygamma":
            return context.psi(int(args[0]), args[1])
        case "ndtr":
            return context.ncdf(args[0])
        case "gammainc":
            return context.gammainc(args[0], 0, args[1], regularized=True)
        case "gammaincc":
            return context.gammainc(args[0], args[1], regularized=True)
        case "betainc":
            return context.betainc(args[0], args[1], 0, args[2], regularized=True)
    return getattr(context, op)(*args)
