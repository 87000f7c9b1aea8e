"""The number that a sympy expression stands for, where it may hold integrals and expectations."""

import contextlib
import functools
import math
import sys
from typing import Any

import sympy

from mcdsl._errors import ArgumentError, McdslError
from mcdsl._exact.errors import NoMeanError, UnderivedError
from mcdsl._exact.public import expectation
from mcdsl._exact.sympy_process import TIME_LIMIT, evaluated
from mcdsl._laws import StudentT, Uniform
from mcdsl._values import _parameters


@functools.lru_cache(maxsize=256)
def number_of(expr: Any, label: str) -> tuple[float, float]:
    """The value and a bound on its error."""
    if not isinstance(expr, sympy.Expr):
        raise ArgumentError(f"{label}: mean must be a number, not {expr}.")
    if unbound := sorted(map(str, _parameters(expr))):
        raise ArgumentError(
            f"{label}: {', '.join(unbound)} in the mean is unbound. "
            f"Give it a value with pipeline.bind({unbound[0]}=...)."
        )
    if stats := sys.modules.get("sympy.stats"):
        for kind in (stats.Variance, stats.Covariance):
            expr = expr.replace(
                lambda e, kind=kind: isinstance(e, kind), lambda e: e.rewrite(stats.Expectation)
            )
    # sympy's own integrals can hang or be wrong, so they are the last resort.
    found = {part: mean for part in _outermost(expr) if (mean := _mean(part, label)) is not None}
    filled = expr.xreplace({part: sympy.Float(value, 30) for part, (value, _) in found.items()})
    value = _number(filled, expr, label)
    error = 0.0
    for part, (_, doubt) in found.items():
        if doubt:
            moved = {p: sympy.Float(v, 30) + doubt * (p == part) for p, (v, _) in found.items()}
            error += abs(_number(expr.xreplace(moved), expr, label) - value)
    return value, error


def _unevaluated_kinds() -> tuple[Any, ...]:
    stats: Any = sys.modules.get("sympy.stats")
    names = ("Expectation", "Probability", "Variance", "Covariance") if stats else ()
    return (
        sympy.Integral,
        sympy.Sum,
        sympy.Product,
        sympy.Limit,
        *(getattr(stats, n) for n in names),
    )


def _outermost(expr: Any) -> list[Any]:
    if isinstance(expr, _unevaluated_kinds()):
        return [expr]
    return [] if hasattr(expr, "pspace") else [p for arg in expr.args for p in _outermost(arg)]


def _number(filled: Any, expr: Any, label: str) -> float:
    if _outermost(filled):
        found = evaluated(filled, "value") or evaluated(filled, "number")
        if found is None:
            raise UnderivedError(
                f"{label}: sympy could not evaluate the mean {expr} within {TIME_LIMIT:g} s. "
                "Give mean= a number, or leave it out to have it derived."
            )
        filled = found[1]
    with contextlib.suppress(TypeError):
        value = complex(filled.evalf(20))
        if math.isfinite(value.real) and abs(value.imag) <= 1e-15 * abs(value):
            return value.real
    advice = (
        " For the mean of a random variable X, write Expectation(X)." if filled.free_symbols else ""
    )
    raise ArgumentError(f"{label}: the mean {expr} is not a finite real number.{advice}")


def _mean(part: Any, label: str) -> tuple[float, float] | None:
    try:
        mean = _of_integral(part) if isinstance(part, sympy.Integral) else _of_random(part)
    except NoMeanError:
        if isinstance(part, sympy.Integral):
            return None
        raise NoMeanError(f"{label}: {part}, in the given mean, does not exist.") from None
    except (McdslError, TypeError):
        return None
    return None if mean is None else (float(mean.value), float(mean.error))


def _of_random(part: Any) -> Any:
    name = type(part).__name__
    if (
        name not in ("Expectation", "Probability")
        or len(part.args) != 1
        or _outermost(part.args[0])
    ):
        return None
    variables = sorted(sympy.stats.rv.random_symbols(part.args[0]), key=str)
    symbols = sympy.symbols(f"x:{len(variables)}", real=True, cls=sympy.Dummy)
    body = part.args[0].xreplace(dict(zip(variables, symbols, strict=True)))
    if not variables or any(
        each.pspace.free_symbols - set(each.pspace.symbols) for each in variables
    ):
        return None
    return expectation(sympy.Lambda(symbols, body), variables)


def _of_integral(part: Any) -> Any:
    """An integral over a box, as a mean under uniform laws and, on infinite sides, Cauchy's."""
    body, symbols = part.function, []
    laws: list[Any] = []
    if _outermost(body) or any(len(limit) != 3 for limit in part.limits):
        return None
    for symbol, start, stop in part.limits:
        low, high = sorted((float(start), float(stop)))
        t = sympy.Dummy(real=True)
        if math.isfinite(high - low):
            laws.append(Uniform(low, high))
            x, weight = t, stop - start
        else:
            laws.append(StudentT(1))
            weight = sympy.pi * (1 + t**2) * (1 if start < stop else -1)
            x = (
                t
                if math.isinf(low) and math.isinf(high)
                else low + abs(t)
                if math.isfinite(low)
                else high - abs(t)
            )
            weight = weight if x == t else weight / 2
        body = body.xreplace({symbol: x}) * weight
        symbols.append(t)
    mean = expectation(sympy.Lambda(tuple(symbols), body), laws)
    return mean if mean.value and mean.error <= 1e-8 * abs(mean.value) else None
