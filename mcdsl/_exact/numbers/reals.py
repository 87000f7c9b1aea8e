"""Exact numbers: small formulas that mpmath evaluates, sympy prints and the graph compiles.

The rules compute with these rather than with sympy's, which are far slower to import and to
build. A number is *known* unless it holds a graph node, as it does when other inputs are given.
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, TypeAlias

from mcdsl._exact.errors import OutOfReachError
from mcdsl._exact.numbers.precision import settled_value

Number: TypeAlias = "Real | Fraction | int"
_LARGEST_FOLDED_BITS = 20_000
_POSITIVE = ("exp", "pi", "positive node")


class Real:
    """An immutable formula. Operands keep their order, so equal runs give equal bits."""

    __slots__ = ("_hash", "_key", "_value", "args", "known", "memo", "op", "rational")

    def __init__(self, op: str, *args: Any) -> None:
        self.op = op
        self.args = args
        self.rational: Fraction | None = args[0] if op == "rational" else None
        self._key: Any
        if op == "rational":
            self._key = args[0].as_integer_ratio()
            self.known = True
        else:
            self._key = (op, frozenset(args) if op in ("add", "mul") else args)
            self.known = not op.endswith("node") and all(getattr(a, "known", True) for a in args)
        self._hash = hash(self._key)
        self._value: Any = None
        self.memo: dict[int, Any] = {}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Real) and self._hash == other._hash and self._key == other._key

    def __repr__(self) -> str:
        return str(self.rational) if self.op == "rational" else f"{self.op}{self.args}"

    @property
    def precise(self) -> Any:
        """The value as an mpmath number, right to more digits than a float has."""
        if not self.known:
            raise OutOfReachError("the form of the answer depends on the other inputs")
        if self._value is None:
            self._value = settled_value(self)
        return self._value

    @property
    def value(self) -> Any:
        """The nearest float, or complex number."""
        if self.rational is not None and abs(self.rational.numerator) < 2**1000:
            return float(self.rational)
        number = complex(self.precise)
        return number if number.imag else number.real

    @property
    def is_complex(self) -> bool:
        if self.rational is not None:
            return False
        if self.known:
            return bool(self.precise.imag)
        return any(arg.is_complex for arg in self.args if isinstance(arg, Real))

    @property
    def whole(self) -> int | None:
        """The integer that this is, if it is one."""
        ratio = self.rational
        return ratio.numerator if ratio is not None and ratio.denominator == 1 else None

    @property
    def sign(self) -> int | None:
        """-1, 0 or 1; None where it depends on the other inputs."""
        if self.rational is not None:
            return (self.rational.numerator > 0) - (self.rational.numerator < 0)
        if self.is_complex:
            raise OutOfReachError("it orders complex numbers")
        if self.op in _POSITIVE:
            return 1
        if self.known:
            return int(self.precise.real > 0) - int(self.precise.real < 0)
        signs = [arg.sign for arg in self.args if isinstance(arg, Real)]
        if self.op == "mul" and None not in signs:
            return math.prod(sign or 0 for sign in signs)
        if self.op == "add" and len(set(signs)) == 1:
            return signs[0]
        if self.op == "pow" and signs[0] == 1:
            return 1
        return 1 if self.op == "max" and 1 in signs else None

    def __add__(self, other: Number) -> "Real":
        return total((self, real(other)))

    def __mul__(self, other: Number) -> "Real":
        return product((self, real(other)))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Real":
        return self * MINUS_ONE

    def __sub__(self, other: Number) -> "Real":
        return self + -real(other)

    def __rsub__(self, other: Number) -> "Real":
        return -self + other

    def __truediv__(self, other: Number) -> "Real":
        return self * real(other) ** MINUS_ONE

    def __rtruediv__(self, other: Number) -> "Real":
        return self**MINUS_ONE * other

    def __pow__(self, other: Number) -> "Real":
        return _power(self, real(other))


def real(number: Number) -> Real:
    if isinstance(number, Real):
        return number
    return Real("rational", number if isinstance(number, Fraction) else Fraction(number))


ZERO, ONE, MINUS_ONE, HALF = real(0), real(1), real(-1), real(Fraction(1, 2))
PI = Real("pi")
IMAGINARY_UNIT = Real("pow", MINUS_ONE, HALF)


def _flattened(op: str, parts: Iterable[Real]) -> list[Real]:
    return [each for part in parts for each in (part.args if part.op == op else (part,))]


def _joined(op: str, parts: list[Real], empty: Real) -> Real:
    return Real(op, *parts) if len(parts) > 1 else parts[0] if parts else empty


def total(parts: Iterable[Real]) -> Real:
    parts = [part for part in parts if part.rational != 0]
    if len(parts) < 2:
        return parts[0] if parts else ZERO
    constant = Fraction(0)
    multiples: dict[Real, Any] = {}
    for part in _flattened("add", parts):
        if part.rational is not None:
            constant += part.rational
        elif part.op == "mul" and part.args[0].rational is not None:
            rest = _joined("mul", list(part.args[1:]), ONE)
            multiples[rest] = multiples.get(rest, 0) + part.args[0].rational
        else:
            multiples[part] = multiples.get(part, 0) + 1
    kept = [_scaled(part, times) for part, times in multiples.items() if times]
    return _joined("add", [*kept, real(constant)] if constant else kept, ZERO)


def _scaled(part: Real, times: Fraction | int) -> Real:
    return part if times == 1 else Real("mul", real(times), *_flattened("mul", [part]))


def product(parts: Iterable[Real]) -> Real:
    parts = [part for part in parts if part.rational != 1]
    if len(parts) < 2:
        return parts[0] if parts else ONE
    constant = Fraction(1)
    powers: dict[Real, list[Real]] = {}
    exponents = []
    for part in _flattened("mul", parts):
        if part.rational is not None:
            constant *= part.rational
        elif part.op == "exp":
            exponents.append(part)
        else:
            powers.setdefault(part.args[0] if part.op == "pow" else part, []).append(part)
    if not constant:
        return ZERO
    if len(exponents) > 1:
        exponents = [exp(total(each.args[0] for each in exponents))]
    merged = [
        base ** total(each.args[1] if each.op == "pow" else ONE for each in same)
        if len(same) > 1
        else same[0]
        for base, same in powers.items()
    ]
    kept = []
    for part in _flattened("mul", merged + exponents):
        if part.rational is None:
            kept.append(part)
        else:
            constant *= part.rational
    if len(set(kept)) < len(kept):
        return product([real(constant), *kept])
    if len(kept) == 1 and kept[0].op == "add" and constant != 1:
        return total(each * constant for each in kept[0].args)
    return _joined("mul", kept if constant == 1 else [real(constant), *kept], ONE)


def _power(base: Real, exponent: Real) -> Real:
    if exponent == ONE:
        return base
    if exponent == ZERO or base == ONE:
        return ONE
    if base == ZERO:
        if exponent.sign != 1:
            raise OutOfReachError("it divides by zero")
        return ZERO
    whole = exponent.whole
    if base.rational is not None and exponent.rational is not None:
        top, bottom = base.rational.as_integer_ratio()
        if whole is not None and abs(whole) * (top * bottom).bit_length() < _LARGEST_FOLDED_BITS:
            return real(base.rational**whole)
        order = exponent.rational.denominator
        if (
            whole is None
            and top > 0
            and (root := Fraction(_root(top, order), _root(bottom, order))) != 1
            and root**order == base.rational
        ):
            return real(root) ** exponent.rational.numerator
    if base.op == "exp" and (whole is not None or not base.is_complex):
        return exp(base.args[0] * exponent)
    if base.op in ("pow", "mul"):
        inner = base.args[:1] if base.op == "pow" else base.args
        if whole is not None or all(not each.is_complex and each.sign == 1 for each in inner):
            if base.op == "pow":
                return _power(base.args[0], base.args[1] * exponent)
            return product(each**exponent for each in base.args)
    return Real("pow", base, exponent)


def _root(number: int, order: int) -> int:
    """The root, if it is whole and not huge."""
    if order == 2:
        return math.isqrt(number)
    return round(math.exp(min(math.log(number) / order, 30))) if order < 10_000 else 1


def sqrt(x: Real) -> Real:
    return x**HALF


def exp(x: Real) -> Real:
    if x == ZERO:
        return ONE
    parts = _flattened("add", [x])
    for place, part in enumerate(parts):
        *scale, last = _flattened("mul", [part])
        if last.op == "log" and last.known and all(each.rational for each in scale):
            return last.args[0] ** product(scale) * exp(total(parts[:place] + parts[place + 1 :]))  # type: ignore[no-any-return]
    return Real("exp", x)


def log(x: Real) -> Real:
    """The logarithm of a number that is positive wherever the result is used."""
    if x == ONE:
        return ZERO
    if x.op == "exp":
        return x.args[0]  # type: ignore[no-any-return]
    if x.op == "mul" and all(each.sign == 1 for each in x.args):
        return total(log(each) for each in x.args)
    if x.op == "pow" and x.args[0].sign == 1:
        return log(x.args[0]) * real(x.args[1])
    return Real("log", x)


def larger(a: Real, b: Real) -> Real:
    sign = (a - b).sign
    return Real("max", a, b) if sign is None else a if sign > 0 else b


def smaller(a: Real, b: Real) -> Real:
    sign = (a - b).sign
    return Real("min", a, b) if sign is None else b if sign > 0 else a


def floor(x: Real) -> Real:
    if not x.known:
        return Real("floor", x)
    if x.rational is not None:
        return real(math.floor(x.rational))
    nearest = round(x.value)
    return real(nearest - ((x - nearest).sign == -1))


def if_positive(test: Real, then: Real, otherwise: Real) -> Real:
    sign = test.sign
    return Real("where", test, then, otherwise) if sign is None else then if sign > 0 else otherwise


def normal_cdf(x: Real) -> Real:
    return HALF if x == ZERO else Real("ndtr", x)


def gamma(x: Real) -> Real:
    whole = x.whole
    return real(math.factorial(whole - 1)) if whole and 0 < whole < 30 else Real("gamma", x)


def rising(x: Real, steps: Real) -> Real:
    """Γ(x + steps) / Γ(x)."""
    whole = steps.whole
    if whole is None or abs(whole) > 200:
        return gamma(x + steps) / gamma(x)
    if whole < 0:
        return 1 / rising(x + steps, -steps)
    return product(x + each for each in range(whole))


def real_or_complex(number: complex) -> Real:
    """A computed float, digit for digit."""
    return real(Fraction(number.real)) + real(Fraction(number.imag)) * IMAGINARY_UNIT
