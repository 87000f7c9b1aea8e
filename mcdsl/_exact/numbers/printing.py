"""Exact numbers as sympy expressions that read as a textbook's would."""

import functools
from collections.abc import Sequence
from typing import Any

import sympy

from mcdsl._exact.numbers.reals import Real
from mcdsl._graph.tracing.sympy_functions import SYMPY_FUNCTIONS
from mcdsl._types import Shape

_LONGEST_FRACTION = 10**24
_MOST_OPERATIONS_TO_TIDY = 60
_DIGITS = 15


def expression(numbers: Sequence[Real], shape: Shape) -> Any:
    parts = [_checked(number) for number in numbers]
    if not shape:
        return parts[0]
    return (
        sympy.ImmutableMatrix(parts)
        if len(shape) == 1
        else sympy.ImmutableDenseNDimArray(parts, shape)
    )


def _checked(number: Real) -> Any:
    """Long fractions are shown as decimals, with as many digits as the formula needs."""
    wanted = complex(number.value).real
    for digits in (_DIGITS, 40, 400):
        expr = tidy(to_sympy(number, digits))
        if not expr.has(sympy.Float) or len(expr.args) > _MOST_OPERATIONS_TO_TIDY:
            break
        if abs(complex(expr.evalf(20)) - wanted) <= 1e-12 * abs(wanted):
            break
    return expr


def tidy(expr: Any) -> Any:
    if expr.has(sympy.I):
        expr = sympy.re(sympy.expand_complex(expr))
    if expr.is_Atom or sympy.count_ops(expr) > _MOST_OPERATIONS_TO_TIDY:
        return expr
    spread = sympy.expand_mul(expr)
    return min((expr, spread, sympy.factor_terms(spread)), key=lambda each: len(str(each)))


def to_sympy(number: Real, digits: int = 400) -> Any:
    @functools.cache
    def convert(part: Real) -> Any:
        if part.rational is not None:
            ratio = sympy.Rational(*part.rational.as_integer_ratio())
            is_long = ratio.q > 1 and min(abs(ratio.p), ratio.q) ** 2 > _LONGEST_FRACTION // 100
            return sympy.Float(ratio, digits) if is_long else ratio
        if part.op == "sympy":
            return part.args[0]
        written = _FUNCTIONS[part.op](*map(convert, part.args))
        return _folded(written, digits)

    return convert(number)


def _folded(expr: Any, digits: int) -> Any:
    """Once a decimal is in it, an elementary number is shorter as one decimal."""
    special = any(
        not isinstance(each, sympy.exp | sympy.log) for each in expr.atoms(sympy.Function)
    )
    return expr.evalf(digits) if not special and expr.has(sympy.Float) else expr


def _normal_cdf(x: Any) -> Any:
    # Left to itself, sympy would write erfc(-x) as 2 - erfc(x).
    scaled = (
        -x / sympy.sqrt(2).evalf(int(x._prec * 0.3))
        if x.is_Float
        else sympy.expand_mul(-x / sympy.sqrt(2))
    )
    return sympy.erfc(scaled, evaluate=False) / 2


def _incomplete_beta(a: Any, b: Any, x: Any) -> Any:
    if a.is_Integer and b.is_Integer and a + b < 200:
        n = a + b - 1
        return sympy.Add(
            *(sympy.binomial(n, k) * x**k * (1 - x) ** (n - k) for k in range(a, n + 1))
        )
    return sympy.betainc_regularized(a, b, 0, x)


def _incomplete_gamma(function: Any, shape: Any, x: Any) -> Any:
    # For a large whole shape, sympy would write out the whole series.
    if shape > 12:
        return function(shape, x, evaluate=False) / sympy.gamma(shape, evaluate=False)
    return function(shape, x) / sympy.gamma(shape)


_FUNCTIONS: dict[str, Any] = {
    **SYMPY_FUNCTIONS,
    "add": sympy.Add,
    "mul": sympy.Mul,
    "pow": sympy.Pow,
    "pi": lambda: sympy.pi,
    "gamma": lambda x: sympy.gamma(x, evaluate=bool(x < 30)),
    "polygamma": lambda m, x: sympy.polygamma(m, x, evaluate=bool(x.is_Integer and x < 9)),
    "ndtr": _normal_cdf,
    "gammainc": functools.partial(_incomplete_gamma, sympy.lowergamma),
    "gammaincc": functools.partial(_incomplete_gamma, sympy.uppergamma),
    "betainc": _incomplete_beta,
}
