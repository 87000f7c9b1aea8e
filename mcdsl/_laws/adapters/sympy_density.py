"""A sympy.stats variable of one number, read through its density."""

import functools
from typing import Any

import mpmath
import numpy as np
import sympy

from mcdsl._errors import ArgumentError
from mcdsl._laws.adapters.distribution import Distribution
from mcdsl._types import Function
from mcdsl._values import exact_number, value_class

_X = sympy.Symbol("x", real=True)
_MOST_HINTS = 24
_WHOLE_NUMBERS = (sympy.S.Naturals, sympy.S.Naturals0, sympy.S.Integers)


def variable_text(variable: Any) -> str:
    distribution = getattr(variable.pspace, "distribution", None)
    name = type(distribution).__name__
    if distribution is None or name.endswith("Handmade"):
        return str(variable)
    arguments = ", ".join([repr(str(variable)), *map(str, distribution.args)])
    return f"sympy.stats.{name.removesuffix('Distribution')}({arguments})"


def _with_exact_numbers(expression: Any) -> Any:
    """Floats would make sympy split exp(a - b·x) into factors that overflow."""
    floats = expression.atoms(sympy.Float)
    return expression.xreplace({each: exact_number(float(each)) for each in floats})


@value_class
class Symbolic(Distribution):
    """A variable of which sympy gives the density and the domain."""

    variable: Any

    def __repr__(self) -> str:
        return variable_text(self.variable)

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return bool(self.variable.pspace.is_Discrete)

    @property
    def _distribution(self) -> Any:
        return getattr(self.variable.pspace, "distribution", None)

    @functools.cached_property
    def _domain(self) -> Any:
        # sympy states the wrong domain for these two.
        name = type(self._distribution).__name__
        if name == "KumaraswamyDistribution":
            return sympy.Interval(0, 1)
        if name == "FrechetDistribution":
            return sympy.Interval(self._distribution.m, sympy.oo)
        return self.variable.pspace.domain.set

    @functools.cached_property
    def support(self) -> tuple[Any, Any]:
        if self.discrete and not self._domain.is_subset(sympy.S.Integers):
            raise ArgumentError(f"{self!r}: its values must be whole numbers, or finitely many.")
        return float(self._domain.inf), float(self._domain.sup)

    def symbolic_density(self, x: Any) -> Any:
        if self._distribution is None:
            formula = self.variable.pspace.density(x)
        else:
            formula = _with_exact_numbers(self._distribution).pdf(x)
        # The constant of a conditional law is left as an integral.
        constants = (each for each in formula.atoms(sympy.Integral) if not each.free_symbols)
        formula = formula.xreplace({each: each.evalf(20) for each in constants})
        domain = self._domain
        gapless = isinstance(domain, sympy.Interval | sympy.Range) or domain in _WHOLE_NUMBERS
        if gapless and getattr(domain, "step", 1) == 1:
            return formula
        return sympy.Piecewise((formula, domain.as_relational(x)), (0, True))

    @functools.cached_property
    def _formula(self) -> Any:
        return self.symbolic_density(_X)

    def hints(self) -> list[float]:
        given = getattr(self._distribution, "args", ())
        numbers = [each for each in given if getattr(each, "is_number", False)]
        numbers += sorted(self._formula.atoms(sympy.Number))
        places = [sign * float(each) for each in numbers if each.is_real for sign in (1, -1)]
        return [0.0, *list(dict.fromkeys(places))[:_MOST_HINTS]]

    def log_pdf(self, x: Any) -> Any:
        x = np.asarray(x, dtype=float)
        log_pdf = _log_function(self._formula)(x) + np.zeros(x.shape)
        return np.where(x == np.floor(x), log_pdf, -np.inf) if self.discrete else log_pdf


@functools.lru_cache(maxsize=256)
def _log_function(formula: Any) -> Function:
    """The logarithm of `formula` on arrays: in numpy if it can be, and else point by point."""
    logarithm = _logarithm(formula)
    if not logarithm.has(sympy.Sum, sympy.Integral):
        try:
            function: Function = sympy.lambdify(_X, logarithm, ["scipy", "numpy"])
            with np.errstate(all="ignore"):
                if not np.iscomplexobj(function(np.array([0.5, 1.0]))):
                    return function
        except Exception:
            pass
    precise = sympy.lambdify(_X, formula, "mpmath")

    def at(x: float) -> float:
        try:
            return float(mpmath.log(precise(mpmath.mpf(x))))
        except (ArithmeticError, TypeError, ValueError):
            return -np.inf

    def everywhere(x: Any) -> Any:
        distinct, places = np.unique(x, return_inverse=True)
        return np.array([at(each) for each in distinct.tolist()])[places]

    return everywhere


def _logarithm(formula: Any) -> Any:
    """The logarithm, with positive factors taken apart so that none of them overflows."""
    gamma = sympy.gamma
    formula = formula.replace(
        sympy.binomial, lambda n, k: gamma(n + 1) / (gamma(k + 1) * gamma(n - k + 1))
    ).replace(sympy.factorial, lambda n: gamma(n + 1))
    terms, rest = [], sympy.S.One
    for factor in sympy.Mul.make_args(formula):
        base, power = factor.as_base_exp()
        if factor.is_number and factor.is_positive:
            terms.append(sympy.log(factor.evalf(20)))
        elif isinstance(base, gamma):
            terms.append(power * sympy.Function("gammaln")(base.args[0]))
        elif base.is_positive:
            terms.append(power * sympy.log(base))
        else:
            rest *= factor
    return sympy.Add(*terms, sympy.log(rest, evaluate=False))
