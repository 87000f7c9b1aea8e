"""General sympy integration, for a function of one variable that no rule covers."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import sympy

from mcdsl._exact.algebra.terms import Applied, Exp, Indicator, Log, Sum, Term
from mcdsl._exact.algebra.variables import Gaussian, Variable
from mcdsl._exact.errors import OutOfReachError
from mcdsl._exact.numbers.printing import to_sympy
from mcdsl._exact.numbers.recognise import exact
from mcdsl._exact.rules.standard_integral import interval_of
from mcdsl._exact.sympy_process import evaluated
from mcdsl._graph.tracing.sympy_functions import SYMPY_FUNCTIONS

_LONGEST_FORMULA = 300


def closed_form(x: Sum, confirmed: Callable[[float], bool]) -> Any:
    """A formula for the mean of `x` whose value is `confirmed`, or None."""
    try:
        integrals = _integrals(x)
    except (OutOfReachError, NotImplementedError):
        return None
    found = evaluated(integrals, "formula")
    if found is None or len(str(found[0])) > _LONGEST_FORMULA:
        return None
    formula, number = found
    with contextlib.suppress(TypeError):
        value = complex(number)
        if abs(value.imag) <= 1e-20 * abs(value) and confirmed(value.real):
            return formula
    return None


def _integrals(x: Sum) -> Any:
    if len(x.variables) != 1:
        raise OutOfReachError
    (variable,) = x.variables
    symbol = sympy.Symbol("x", integer=True) if variable.discrete else sympy.Symbol("x", real=True)
    if isinstance(variable, Gaussian):
        density = sympy.exp(-(symbol**2) / 2) / sympy.sqrt(2 * sympy.pi)
    elif hasattr(variable.law, "symbolic_density"):
        density = variable.law.symbolic_density(symbol)
    else:
        raise OutOfReachError
    pieces: dict[tuple[Any, Any], Any] = {}
    for term, scale in x.terms.items():
        if (interval := interval_of(term, variable)) is None:
            continue
        low, high = (
            sympy.sympify(own) if end is None and math.isinf(own) else to_sympy(end or exact(own))
            for end, own in zip(interval.ends, variable.support, strict=True)
        )
        limits = (low, high - 1 if variable.discrete and interval.high is not None else high)
        part = to_sympy(scale) * _written(term.without(*term.indicators), symbol)
        pieces[limits] = pieces.get(limits, 0) + part
    kind = sympy.Sum if variable.discrete else sympy.Integral
    return sympy.Add(*(kind(f * density, (symbol, *limits)) for limits, f in pieces.items()))


def _written(part: Any, symbol: Any) -> Any:
    if isinstance(part, Variable):
        return symbol
    if isinstance(part, Sum):
        return sympy.Add(*(to_sympy(c) * _written(term, symbol) for term, c in part.terms.items()))
    if isinstance(part, Term):
        return sympy.Mul(
            *(
                sympy.exp(_written(factor.inner, symbol) * to_sympy(power))
                if isinstance(factor, Exp)
                else _written(factor, symbol) ** to_sympy(power)
                for factor, power in part.powers.items()
            )
        )
    if isinstance(part, Indicator) or (
        isinstance(part, Applied) and part.name not in SYMPY_FUNCTIONS
    ):
        raise OutOfReachError
    if isinstance(part, Applied):
        return SYMPY_FUNCTIONS[part.name](*(_written(arg, symbol) for arg in part.args))
    inner = _written(part.inner, symbol)
    return sympy.log(inner) if isinstance(part, Log) else inner
