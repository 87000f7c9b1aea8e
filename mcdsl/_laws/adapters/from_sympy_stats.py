"""sympy.stats variables, and expressions of them, as laws."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy
from sympy.stats import density
from sympy.stats.rv import random_symbols

from mcdsl._errors import ArgumentError
from mcdsl._graph.tracing.from_sympy import to_numpy
from mcdsl._laws.adapters.foreign import foreign_law
from mcdsl._laws.adapters.sympy_density import Symbolic, variable_text
from mcdsl._laws.base import Law, Noise, unbound_error
from mcdsl._laws.builtin.choice import Choice
from mcdsl._laws.builtin.closed_form import Exponential, LogNormal, Pareto, Weibull
from mcdsl._laws.builtin.counts import Bernoulli, Binomial, Poisson
from mcdsl._laws.builtin.gamma_family import Beta, Gamma, StudentT
from mcdsl._laws.builtin.normal import Normal
from mcdsl._laws.builtin.uniform import Uniform
from mcdsl._laws.from_functions.pushforward import Pushforward
from mcdsl._laws.joint.independent import Independent
from mcdsl._laws.joint.multivariate_normal import MultivariateNormal
from mcdsl._types import Array, Shape
from mcdsl._values import Value, exact_number, value_class

_X = sympy.Symbol("x", real=True)


def _scipy(name: str, *parameters: Any) -> Law | None:
    from scipy import stats

    from mcdsl._laws.adapters.from_scipy import scipy_law

    numbers = (np.array(each, dtype=float)[()] for each in parameters)
    return scipy_law(getattr(stats, name)(*numbers), name)


def _binomial(trials: Any, p: Any, success: Any, failure: Any) -> Law | None:
    return Binomial(trials, p) if (success, failure) == (1, 0) else None


def _hermite(counts: Any) -> Any:
    return counts[:, 0] + 2 * counts[:, 1]


def _normal_gamma(mean: Any, weight: Any, shape: Any, rate: Any) -> Law:
    def normal_gamma(parts: Any) -> Any:
        return float(mean) + parts[:, 0] / np.sqrt(float(weight) * parts[:, 1]), parts[:, 1]

    return Pushforward(Independent((Normal(), Gamma(shape, 1 / rate))), normal_gamma)


def _multivariate_laplace(skew: Any, cov: Any) -> Law:
    shift, factor = np.array(list(skew), dtype=float), MultivariateNormal(0, cov).factor

    def multivariate_laplace(parts: Any) -> Any:
        return parts[:, :1] * shift + np.sqrt(parts[:, :1]) * (parts[:, 1:] @ factor.T)

    return Pushforward(
        Independent((Exponential(), *[Normal()] * len(cov.row(0)))), multivariate_laplace
    )


_TAKE_ARRAYS: dict[str, Callable[..., Law | None]] = {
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
}
_KNOWN: dict[str, Callable[..., Law | None]] = {
    **_TAKE_ARRAYS,
    "MultivariateNormal": lambda mean, cov: MultivariateNormal(list(mean), cov.tolist()),
    # sympy's densities for these are series, overflow, or have tails too long to tabulate.
    "BetaNoncentral": lambda a, b, shift: Pushforward(
        _scipy("ncf", 2 * a, 2 * b, shift), sympy.Lambda(_X, a * _X / (a * _X + b))
    ),
    "ChiNoncentral": lambda k, shift: Pushforward(_scipy("ncx2", k, shift**2), np.sqrt),
    "LogCauchy": lambda mu, sigma: Pushforward(StudentT(1) * sigma + mu, np.exp),
    "LogitNormal": lambda mu, s: Pushforward(
        Normal(mu, s), sympy.Lambda(_X, 1 / (1 + sympy.exp(-_X)))
    ),
    "Arcsin": lambda a, b: Beta(sympy.S.Half, sympy.S.Half) * (b - a) + a,
    "UniformSum": lambda n: _scipy("irwinhall", n),
    "Hermite": lambda first, second: Pushforward(Poisson([first, second]), _hermite),
    "NormalGamma": _normal_gamma,
    "MultivariateLaplace": _multivariate_laplace,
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


def sympy_law(given: Any, label: str) -> Law | None:
    """The law of a sympy.stats variable or expression, or None if nothing in it is random."""
    if not (variables := sorted(random_symbols(given), key=sympy.default_sort_key)):
        return None
    if given in variables:
        return _variable_law(given, label)
    return Pushforward(_joint_law(variables, label), _Expression(given, tuple(variables)))


def _parents(variable: Any) -> list[Any]:
    """The random variables in the parameters of a compound variable."""
    if type(variable.pspace).__name__ != "CompoundPSpace":
        return []
    parameters = sympy.Tuple(*variable.pspace.distribution.args[0].args)
    return sorted(random_symbols(parameters), key=sympy.default_sort_key)


def _ancestry(variable: Any) -> set[Any]:
    return {variable.symbol}.union(*map(_ancestry, _parents(variable)))


def variables_behind(expression: Any) -> list[str]:
    """The variables in `expression` and in their parameters, each as "name ~ distribution"."""
    found = set()
    for variable in random_symbols(expression):
        found.add(f"{variable} ~ {variable.pspace}")
        found.update(*map(variables_behind, _parents(variable)))
    return sorted(found)


def _joint_law(variables: list[Any], label: str) -> Law:
    laws = tuple(_variable_law(each, label) for each in variables)
    if len(laws) == 1:
        return laws[0]
    pairs = itertools.combinations(map(_ancestry, variables), 2)
    vectors = any(not law._symbols() and law.draw_shape for law in laws)
    if vectors or any(first & second for first, second in pairs):
        raise ArgumentError(
            f"{label}: the variables {variables} are not independent numbers. "
            "Sample independent inputs, and combine them in a Map."
        )
    return Independent(laws)


def _variable_law(variable: Any, label: str) -> Law:
    space = variable.pspace
    distribution: Any = getattr(space, "distribution", None)
    if parents := _parents(variable):
        return _Compound(variable, _joint_law(parents, label))
    kind = type(space).__name__
    if kind == "RandomMatrixPSpace":
        raise ArgumentError(f"{label}: build the ensemble from Normal(size=...) with Transformed.")
    if kind == "StochasticPSpace" or (distribution is None and len(space.symbols) > 1):
        raise ArgumentError(
            f"{label}: {variable} belongs to a process, or is conditional on other variables. "
            "Use a process such as Brownian, or sample independent inputs and combine them."
        )
    if _name(distribution) == "Bernoulli" and distribution.args[1:] == sympy.symbols("H T"):
        return Choice(["H", "T"], [distribution.p, 1 - distribution.p])
    if (waiting := _Unbound(variable))._symbols():
        return waiting
    name = _name(distribution)
    if name in _KNOWN and (law := _KNOWN[name](*distribution.args)) is not None:
        return law
    if getattr(space, "is_Finite", False):
        masses = density(variable)
        masses = getattr(masses, "dict", masses)
        values = sorted(masses, key=sympy.default_sort_key)
        p = [masses[each] for each in values]
        return Choice(values, None if set(p) == {sympy.Rational(1, len(p))} else p)
    if getattr(space, "is_Continuous", False) or getattr(space, "is_Discrete", False):
        return foreign_law(Symbolic(variable))
    raise ArgumentError(
        f"{label}: there is no sampler for sympy's {name}. "
        "Build it from simpler laws with Transformed."
    )


def _name(distribution: Any) -> str:
    return type(distribution).__name__.removesuffix("Distribution")


@value_class
class _Compound(Law):
    """A variable whose parameters are themselves random, with the law `parents`."""

    variable: Any
    parents: Law

    def __repr__(self) -> str:
        return f"{self.variable} given {self.parents!r}"

    def _symbols(self) -> set[str]:
        return {str(each) for each in self._parameters}

    @property
    def _parameters(self) -> set[Any]:
        return set(self.variable.atoms(sympy.Symbol) - _ancestry(self.variable))

    def _bound(self, values: Mapping[str, Any]) -> Any:
        filled = {each: exact_number(values.get(str(each), each)) for each in self._parameters}
        return _variable_law(self.variable.xreplace(filled), "bind")

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        distribution = self.variable.pspace.distribution.args[0]
        parents, draws = tuple(_parents(self.variable)), self.parents.sample(rng, n)
        parameters = [_Expression(each, parents)(draws) for each in distribution.args]
        name = _name(distribution)
        law = _KNOWN[name](*parameters) if name in _TAKE_ARRAYS else None
        if law is None:
            raise ArgumentError(
                f"{self.variable}: a {name} variable cannot have random parameters here. "
                "Sample independent inputs, and build it from them in a Map."
            )
        return np.asarray(law.sample(rng, 1)[0])


@value_class
class _Unbound(Law):
    """A variable whose parameters hold symbols. Binding them gives its law."""

    variable: Any

    def __repr__(self) -> str:
        return variable_text(self.variable)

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
        if unbound := sorted(
            map(str, plain.atoms(sympy.Symbol) & plain.free_symbols - set(symbols))
        ):
            raise unbound_error(self, unbound)
        columns = [draws] if len(symbols) == 1 else [draws[:, i] for i in range(len(symbols))]
        return to_numpy(plain, dict(zip(symbols, columns, strict=True)))
