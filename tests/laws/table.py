"""One row here enrols a law in every common check."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy
import sympy.stats as ss
from scipy import stats

from mcdsl import (
    Bernoulli,
    Beta,
    Binomial,
    Choice,
    Exponential,
    Gamma,
    InverseCDF,
    LogNormal,
    MultivariateNormal,
    Normal,
    Pareto,
    Poisson,
    Rejection,
    StudentT,
    Transformed,
    Uniform,
    Weibull,
)
from mcdsl._laws.adapters.adapt import as_law
from mcdsl._laws.builtin.domain import Domain
from tests.support import FALSE_ALARM

x = sympy.Symbol("x")
COV = np.array([[4.0, 1.2, 0.0], [1.2, 1.0, -0.3], [0.0, -0.3, 2.0]])
MEAN = np.array([1.0, -2.0, 3.0])
RATES = np.linspace(0.1, 4, 70)


class Row(NamedTuple):
    """`statistic` of a draw of `given` has the scipy law `truth`; by default it is the draw."""

    given: Any
    truth: Any
    statistic: Callable | None = None
    joint: Any = None
    """The log density of whole draws, for a row with a statistic."""

    @property
    def law(self):
        return as_law(self.given, "Sample")


def finite(values, masses):
    return stats.rv_discrete(values=(values, masses))


def total(draws):
    return draws.sum(axis=-1)


def column(place):
    return lambda draws: draws[:, place]


def mahalanobis(draws):
    return total((draws - MEAN) @ np.linalg.inv(COV) * (draws - MEAN))


def same(frozen):
    return Row(frozen, frozen)


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


_Z = ss.Normal("Z", 0, 1)
_WEIGHTS = [0.5, 0.3, 0.2]
_ORDERED_PAIRS = {
    3 * i + j: _WEIGHTS[i] * _WEIGHTS[j] / (1 - _WEIGHTS[i])
    for i in range(3)
    for j in range(3)
    if i != j
}

ROWS = {
    "normal": Row(Normal(1, 2), stats.norm(1, 2)),
    "normal vector": Row(Normal([1, 2], [3, 4]), stats.norm(3, 5), total),
    "uniform": Row(Uniform(-1, 3), stats.uniform(-1, 4)),
    "lognormal": Row(LogNormal(0.5, 0.7), stats.lognorm(0.7, scale=math.exp(0.5))),
    "exponential": Row(Exponential(4), stats.expon(scale=0.25)),
    "exponential vector": Row(Exponential(2, size=5), stats.gamma(5, scale=0.5), total),
    "weibull": Row(Weibull(0.7, 3), stats.weibull_min(0.7, scale=3)),
    "pareto": Row(Pareto(2.5, 3), stats.pareto(2.5, scale=3)),
    "gamma": Row(Gamma(2.5, 3), stats.gamma(2.5, scale=3)),
    "gamma with a pole": Row(Gamma(0.2), stats.gamma(0.2)),
    "gamma narrow": Row(Gamma(1e4), stats.gamma(1e4)),
    "gamma vector": Row(Gamma([1, 2, 1], 2), stats.gamma(4, scale=2), total),
    "gamma many shapes": Row(Gamma(RATES[:34] + 1), stats.gamma(RATES[:34].sum() + 34), total),
    "beta": Row(Beta(2, 5), stats.beta(2, 5)),
    "beta with a pole": Row(Beta(0.4, 3), stats.beta(0.4, 3)),
    "student": Row(StudentT(3), stats.t(3)),
    "cauchy": Row(StudentT(1), stats.cauchy()),
    "bernoulli": Row(Bernoulli(0.3), stats.bernoulli(0.3)),
    "bernoulli vector": Row(Bernoulli(0.3, size=9), stats.binom(9, 0.3), total),
    "binomial": Row(Binomial(20, 0.3), stats.binom(20, 0.3)),
    "binomial wide": Row(Binomial(10**8, 0.2), stats.binom(10**8, 0.2)),
    "binomial vector": Row(Binomial([3, 9], 0.6), stats.binom(12, 0.6), total),
    "poisson": Row(Poisson(3.5), stats.poisson(3.5)),
    "poisson large": Row(Poisson(5000), stats.poisson(5000)),
    "poisson many rates": Row(Poisson(RATES), stats.poisson(RATES.sum()), total),
    "choice": Row(Choice([7, 2, 5, 2]), finite([2, 5, 7], [0.5, 0.25, 0.25])),
    "choice weighted": Row(Choice([3, 1, 2], p=[0.5, 0, 0.5]), finite([2, 3], [0.5, 0.5])),
    "choice text": Row(
        Choice(["a", "bb"], p=[0.2, 0.8]),
        stats.bernoulli(0.8),
        lambda draws: 1 * (draws == "bb"),
        lambda draws: np.log(np.where(draws == "bb", 0.8, 0.2)),
    ),
    "choice rows": Row(
        Choice([[0, 1], [2, 3], [0, 1]]),
        finite([1, 5], [2 / 3, 1 / 3]),
        total,
        lambda draws: np.log(np.where(draws[:, 0] == 0, 2 / 3, 1 / 3)),
    ),
    "lottery": Row(
        Choice(range(1, 37), size=12, replace=False),
        stats.hypergeom(36, 12, 12),
        lambda balls: total(balls <= 12),
        lambda balls: np.full(len(balls), -math.log(math.perm(36, 12))),
    ),
    "lottery's last ball": Row(
        Choice(range(36), size=12, replace=False), stats.randint(0, 36), column(-1)
    ),
    "weighted picks": Row(
        Choice(range(3), p=_WEIGHTS, size=2, replace=False),
        finite(list(_ORDERED_PAIRS), list(_ORDERED_PAIRS.values())),
        lambda picks: picks @ [3, 1],
        lambda picks: np.log([_ORDERED_PAIRS[key] for key in picks @ [3, 1]]),
    ),
    "multivariate normal": Row(
        MultivariateNormal(MEAN, COV),
        stats.chi2(3),
        mahalanobis,
        stats.multivariate_normal(MEAN, COV).logpdf,
    ),
    "singular normal": Row(MultivariateNormal(1, np.ones((2, 2))), stats.norm(2, 2), total),
    "inverse cdf": Row(InverseCDF(lambda u: np.log(u / (1 - u))), stats.logistic()),
    "inverse cdf of one number": Row(InverseCDF(lambda u: math.sqrt(u)), stats.powerlaw(2)),
    "inverse cdf vector": Row(
        InverseCDF(-sympy.log(1 - x), size=3), stats.gamma(3), total, lambda draws: -total(draws)
    ),
    "transformed": Row(Transformed(Normal(), np.exp), stats.lognorm(1)),
    "transformed falling": Row(Transformed(Gamma(3), 1 / x), stats.invgamma(3)),
    "transformed vector": Row(
        Transformed(Normal(size=4), lambda z: total(z**2)), stats.chi2(4), lambda draws: draws
    ),
    "rejection": Row(Rejection(lambda x: np.exp(-(x**2) / 2), Exponential()), stats.halfnorm()),
    "rejection with a bound": Row(Rejection(x * (1 - x) ** 2, Uniform(), 0.2), stats.beta(2, 3)),
    "rejection of counts": Row(Rejection(lambda k: 0.5**k, stats.geom(0.25)), stats.geom(0.5)),
    "rejection in a disc": Row(
        Rejection(lambda point: total(point**2) < 1, Uniform(-1, 1, size=2)),
        stats.uniform(),
        lambda point: total(point**2),
    ),
    "shifted": Row(4 + Exponential(4), stats.expon(4, 0.25)),
    "reflected": Row(1 - Weibull(2), stats.weibull_max(2, loc=1)),
    "signs": Row(2 * Bernoulli(0.3) - 1, finite([-1, 1], [0.7, 0.3])),
    "negated count": Row(3 - Binomial(3, 0.3), stats.binom(3, 0.7)),
    "half-line": Row(
        Domain(0, np.inf), stats.uniform(), lambda x: 2 * x / (1 + np.sqrt(1 + 4 * x * x))
    ),
    "scipy built in": same(stats.gamma(2, loc=1, scale=3)),
    "scipy": same(stats.gumbel_r(2, 3)),
    "scipy with no quantile": same(stats.exponnorm(1.5)),
    "scipy with no upper quantile": same(stats.moyal()),
    "scipy truncated": same(stats.truncnorm(1, 3)),
    "scipy with a density only": Row(Ramp(a=0, b=1), stats.powerlaw(2)),
    "scipy histogram": same(stats.rv_histogram(([1, 3, 2], [0, 1, 2, 4]), density=False)),
    "scipy array loc": Row(stats.cauchy(loc=[1, 2]), stats.cauchy(3, 2), total),
    "scipy array shapes": Row(stats.ncx2([1, 2], [3, 4]), stats.ncx2(3, 7), total),
    "scipy counts": same(stats.nbinom(3, 0.2)),
    "scipy counts shifted": same(stats.randint(1, 5, loc=-7)),
    "scipy counts on both sides": same(stats.skellam(3, 8)),
    "scipy wide counts": same(stats.geom(1e-7)),
    "scipy array counts": Row(stats.nbinom([1, 4], 0.4), stats.nbinom(5, 0.4), total),
    "scipy listed values": same(finite([1, 4], [0.25, 0.75])),
    "scipy new normal": Row(stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
    "scipy new class": Row(
        2 * stats.make_distribution(stats.fisk)(c=3.0), stats.burr12(3, 1, 0, 2)
    ),
    "scipy new truncated": Row(stats.truncate(stats.Normal(), 1, 3), stats.truncnorm(1, 3)),
    "scipy new arrays": Row(
        stats.exp(stats.Normal(mu=[0.0, 1.0])), stats.norm(1, 2**0.5), lambda x: total(np.log(x))
    ),
    "scipy mixture": Row(
        stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=1, b=3)], weights=[0.5, 0.5]),
        stats.rv_histogram(([1, 1], [0, 1, 3]), density=False),
    ),
    "scipy multivariate normal": Row(
        stats.multivariate_normal(MEAN, COV), stats.chi2(3), mahalanobis
    ),
    "scipy multivariate t": Row(
        stats.multivariate_t(MEAN, COV, df=5),
        stats.f(3, 5, scale=3),
        mahalanobis,
        stats.multivariate_t(MEAN, COV, df=5).logpdf,
    ),
    "scipy dirichlet": Row(
        stats.dirichlet([2, 3]),
        stats.beta(2, 3),
        column(0),
        lambda shares: stats.beta(2, 3).logpdf(shares[:, 0]),
    ),
    "scipy multinomial": Row(
        stats.multinomial(8, [0.25, 0.75]),
        stats.binom(8, 0.25),
        column(0),
        lambda counts: stats.binom(8, 0.25).logpmf(counts[:, 0]),
    ),
    "sympy built in": Row(ss.Weibull("W", 3, 2), stats.weibull_min(2, scale=3)),
    "sympy": Row(ss.Laplace("L", 1, 2), stats.laplace(1, 2)),
    "sympy piecewise": Row(ss.Triangular("T", 0, 4, 1), stats.triang(0.25, 0, 4)),
    "sympy by hand": Row(ss.ContinuousRV(x, 2 * x, sympy.Interval(0, 1)), stats.powerlaw(2)),
    "sympy counts": Row(ss.DiscreteRV(x, 2**-x, sympy.S.Naturals), stats.geom(0.5)),
    "sympy die": Row(ss.Die("D"), stats.randint(1, 7)),
    "sympy conditional": Row(ss.given(_Z, _Z > 0), stats.halfnorm()),
    "sympy expression": Row(_Z**2 + ss.ChiSquared("C", 2), stats.chi2(3), lambda draws: draws),
    "sympy compound": Row(
        ss.Poisson("N", ss.Gamma("G", 2, 3)), stats.nbinom(2, 0.25), lambda draws: draws
    ),
}


def is_discrete(truth):
    return isinstance(getattr(truth, "dist", truth), stats.rv_discrete)


def fits(draws, truth):
    """Kolmogorov's test, which ties are spread for. Its false-alarm rate is FALSE_ALARM."""
    distinct, places = np.unique(draws, return_inverse=True)
    levels = truth.cdf(distinct)[places]
    if is_discrete(truth):
        levels -= truth.pmf(distinct)[places] * np.random.default_rng(0).random(len(draws))
    return stats.kstest(levels, "uniform", method="asymp").pvalue > FALSE_ALARM
