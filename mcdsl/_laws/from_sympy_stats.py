"""sympy.stats variables, and expressions of them, as laws."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import mpmath
import numpy as np
import sympy
from sympy.stats import density
from sympy.stats.rv import random_symbols

from mcdsl._errors import ArgumentError
from mcdsl._graph.from_sympy import to_numpy
from mcdsl._laws.base import Law, Noise
from mcdsl._laws.choice import Choice
from mcdsl._laws.closed_form import Exponential, LogNormal, Pareto, Weibull
from mcdsl._laws.counts import Bernoulli, Binomial, Poisson
from mcdsl._laws.foreign import Source, foreign_law
from mcdsl._laws.gamma_family import Beta, Gamma, StudentT
from mcdsl._laws.independent import Independent
from mcdsl._laws.multivariate_normal import MultivariateNormal
from mcdsl._laws.normal import Normal
from mcdsl._laws.transformed import Transformed
from mcdsl._laws.uniform import Uniform
from mcdsl._types import Shape
from mcdsl._values import Value, value_class

_MOST_HINTS = 24


def _scipy(name: str, *parameters: Any) -> Law:
    from scipy import stats

    from mcdsl._laws.adapt import as_law

    numbers = (np.array(each, dtype=float)[()] for each in parameters)
    return as_law(getattr(stats, name)(*numbers), name)


def _binomial(trials: Any, p: Any, success: Any, failure: Any) -> Law | None:
    return Binomial(trials, p) if (success, failure) == (1, 0) else None


_KNOWN: dict[str, Callable[..., Law | None]] = {
    "Normal": Normal,
    "Uniform": Uniform,
    "LogNormal": LogNormal,
    "Exponential": Exponential,
    "Gamma": Gamma,
    "ChiSquared": lambda k: Gamma(k / 2, 2),
    "Beta": Beta,
    "Weibull": lambda scale, shape: Weibull(shape, scale),
    "Pareto": lambda scale, shape: Pareto(shape, scale),
    "StudentT": StudentT,
    "Poisson": Poisson,
    "Binomial": _binomial,
    "Bernoulli": lambda p, success, failure: Bernoulli(p) if (success, failure) == (1, 0) else None,
    "MultivariateNormal": lambda mean, cov: MultivariateNormal(list(mean), cov.tolist()),
    # sympy's densities for these are series, overflow, or have tails too long to tabulate.
    "BetaNoncentral": lambda a, b, shift: Transformed(
        _scipy("ncf", 2 * a, 2 * b, shift), sympy.Lambda(_X, a * _X / (a * _X + b))
    ),
    "ChiNoncentral": lambda k, shift: Transformed(_scipy("ncx2", k, shift**2), np.sqrt),
    "LogCauchy": lambda mu, sigma: Transformed(StudentT(1) * sigma + mu, np.exp),
    "LogitNormal": lambda mu, s: Transformed(
        Normal(mu, s), sympy.Lambda(_X, 1 / (1 + sympy.exp(-_X)))
    ),
    "Arcsin": lambda a, b: Beta(sympy.S.Half, sympy.S.Half) * (b - a) + a,
    "UniformSum": lambda n: _scipy("irwinhall", n),
    "Geometric": lambda p: _scipy("geom", p),
    "Logarithmic": lambda p: _scipy("logser", p),
    "Skellam": lambda first, second: _scipy("skellam", first, second),
    "YuleSimon": lambda rho: _scipy("yulesimon", rho),
    "Zeta": lambda s: _scipy("zipf", s),
    "MultivariateT": lambda mean, shape, df: _scipy("multivariate_t", list(mean), shape, df),
    "MultivariateBeta": lambda alpha: _scipy("dirichlet", list(alpha)),
    "Multinomial": lambda trials, p: _scipy("multinomial", trials, list(p)),
    "Wishart": lambda df, scale: _scipy("wishart", df, scale),
    "MatrixNormal": lambda mean, rows, columns: _scipy("matrix_normal", mean, rows, columns),
    "MatrixGamma": lambda alpha, beta, scale: _scipy("wishart", 2 * alpha, scale * beta / 2),
}
_X = sympy.Symbol("x", real=True)


def sympy_law(given: Any, label: str) -> Law | None:
    """The law of a sympy.stats variable or expression, or None if nothing in it is random."""
    if not (variables := sorted(random_symbols(given), key=sympy.default_sort_key)):
        return None
    if given in variables:
        return _variable_law(given, label)
    if len(variables) == 1 and not given.has(sympy.Indexed):
        return Transformed(_variable_law(variables[0], label), _Expression(given, (variables[0],)))
    laws = tuple(_variable_law(each, label) for each in variables)
    spaces = [set(each.pspace.symbols) for each in variables]
    if any(not isinstance(each, sympy.Symbol) for each in set().union(*spaces)) or any(
        first & second for first, second in itertools.combinations(spaces, 2)
    ):
        raise ArgumentError(
            f"{label}: the variables in {given} are vectors, or are not independent. "
            "Sample them as they are, and write the expression in a Map."
        )
    return Transformed(Independent(laws), _Expression(given, tuple(variables)))


def _variable_law(variable: Any, label: str) -> Law:
    space = variable.pspace
    distribution = getattr(space, "distribution", None)
    kind = type(space).__name__
    if kind in ("CompoundPSpace", "StochasticPSpace") or len(space.values) > 1 + (
        kind == "JointPSpace"
    ) * len(space.values):
        raise ArgumentError(
            f"{label}: {variable} depends on other random variables, or belongs to a process. "
            "Sample independent inputs, and build it from them in a Map."
        )
    if (waiting := _Unbound(variable))._symbols():
        return waiting
    name = type(distribution).__name__.removesuffix("Distribution")
    if name in _KNOWN and (law := _KNOWN[name](*distribution.args)) is not None:  # type: ignore[union-attr]
        return law
    if getattr(space, "is_Finite", False):
        masses = density(variable)
        masses = getattr(masses, "dict", masses)
        values = sorted(masses, key=sympy.default_sort_key)
        shown = [each if each.is_number else str(each) for each in values]
        return Choice(shown, [masses[each] for each in values])
    if getattr(space, "is_Continuous", False) or getattr(space, "is_Discrete", False):
        return foreign_law(Symbolic(variable))
    raise ArgumentError(
        f"{label}: there is no sampler for sympy's {name}. "
        "Build it from simpler laws with Transformed."
    )


@value_class
class _Unbound(Law):
    """A variable whose parameters hold symbols. Binding them gives its law."""

    variable: Any

    def __repr__(self) -> str:
        return _variable_text(self.variable)

    def _bound(self, values: Mapping[str, Any]) -> Any:
        return _variable_law(super()._bound(values).variable, "bind")

    @property
    def draw_shape(self) -> Shape:
        self.require_bound()
        return ()

    @property
    def noise(self) -> Noise | None:
        self.require_bound()
        return None


def _variable_text(variable: Any) -> str:
    distribution = getattr(variable.pspace, "distribution", None)
    name = type(distribution).__name__
    if distribution is None or name.endswith("Handmade"):
        return str(variable)
    arguments = ", ".join([repr(str(variable)), *map(str, distribution.args)])
    return f"sympy.stats.{name.removesuffix('Distribution')}({arguments})"


@value_class
class _Expression(Value):
    """An expression as a function of the draw of its variables."""

    expression: Any
    variables: tuple[Any, ...]

    def __repr__(self) -> str:
        return str(self.expression)

    def __call__(self, draws: Any) -> Any:
        symbols = [sympy.Dummy(real=True) for _ in self.variables]
        plain = self.expression.xreplace(dict(zip(self.variables, symbols, strict=True)))
        if unbound := sorted(map(str, plain.free_symbols - set(symbols))):
            raise ArgumentError(
                f"{self!r}: {', '.join(unbound)} is unbound. "
                f"Give it a value with pipeline.bind({unbound[0]}=...)."
            )
        columns = [draws] if len(symbols) == 1 else [draws[:, i] for i in range(len(symbols))]
        return to_numpy(plain, dict(zip(symbols, columns, strict=True)))


@value_class
class Symbolic(Source):
    """A variable of which sympy gives the density and the domain."""

    variable: Any

    def __repr__(self) -> str:
        return _variable_text(self.variable)

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return bool(self.variable.pspace.is_Discrete)

    @functools.cached_property
    def _domain(self) -> Any:
        return self.variable.pspace.domain.set

    @functools.cached_property
    def support(self) -> tuple[Any, Any]:
        if self.discrete and not self._domain.is_subset(sympy.S.Integers):
            raise ArgumentError(f"{self!r}: its values must be whole numbers, or finitely many.")
        return float(self._domain.inf), float(self._domain.sup)

    def symbolic_density(self, x: Any) -> Any:
        space = self.variable.pspace
        formula = space.distribution.pdf(x) if hasattr(space, "distribution") else space.density(x)
        # The constant of a conditional law is left as an integral.
        constants = (each for each in formula.atoms(sympy.Integral) if not each.free_symbols)
        formula = formula.xreplace({each: each.evalf(20) for each in constants})
        gapless = isinstance(self._domain, sympy.Interval | sympy.Range) or self._domain in (
            sympy.S.Naturals,
            sympy.S.Naturals0,
            sympy.S.Integers,
        )
        if gapless and getattr(self._domain, "step", 1) == 1:
            return formula
        return sympy.Piecewise((formula, self._domain.as_relational(x)), (0, True))

    @functools.cached_property
    def _formula(self) -> Any:
        return self.symbolic_density(_X)

    def hints(self) -> list[float]:
        given = getattr(getattr(self.variable.pspace, "distribution", None), "args", ())
        numbers = [each for each in given if getattr(each, "is_number", False)]
        numbers += sorted(self._formula.atoms(sympy.Number))
        places = [sign * float(each) for each in numbers if each.is_real for sign in (1, -1)]
        return [0.0, *list(dict.fromkeys(places))[:_MOST_HINTS]]

    @functools.cached_property
    def _numpy_log_pdf(self) -> Any:
        """The log density in floats, or None where numpy cannot evaluate it."""
        # Logarithms of positive factors are taken apart, so that none of them overflows.
        terms, rest = [], sympy.S.One
        for factor in sympy.Mul.make_args(self._formula):
            base, power = factor.as_base_exp()
            if factor.is_number and factor.is_positive:
                terms.append(sympy.log(factor).evalf(20))
            elif isinstance(base, sympy.gamma | sympy.factorial):
                shift = isinstance(base, sympy.factorial)
                terms.append(power * sympy.loggamma(base.args[0] + int(shift)))
            elif base.is_positive:
                terms.append(power * sympy.log(base))
            else:
                rest *= factor
        logarithm = sympy.Add(*terms, sympy.log(rest, evaluate=False))
        if logarithm.has(sympy.Sum, sympy.Integral, sympy.binomial):
            return None
        try:
            function = sympy.lambdify(_X, logarithm.evalf(20), ["scipy", "numpy"])
            with np.errstate(all="ignore"):
                function(np.array([0.5, 1.0]))
        except Exception:
            return None
        return function

    @functools.cached_property
    def _mpmath_pdf(self) -> Any:
        return sympy.lambdify(_X, self._formula, "mpmath")

    def _slow_log_pdf(self, x: float) -> float:
        try:
            if self._formula.has(sympy.Sum):
                return float(sympy.log(self._formula.subs(_X, sympy.Rational(x)).doit().evalf()))
            return float(mpmath.log(self._mpmath_pdf(mpmath.mpf(x))))
        except (ArithmeticError, TypeError, ValueError):
            return -np.inf

    def log_pdf(self, x: Any) -> Any:
        x = np.asarray(x, dtype=float)
        if self._numpy_log_pdf is not None:
            log_pdf = np.real(self._numpy_log_pdf(x)) + np.zeros(x.shape)
        else:
            distinct, places = np.unique(x, return_inverse=True)
            log_pdf = np.array([self._slow_log_pdf(each) for each in distinct.tolist()])[places]
        return np.where(x == np.floor(x), log_pdf, -np.inf) if self.discrete else log_pdf
