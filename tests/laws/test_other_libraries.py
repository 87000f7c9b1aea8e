"""scipy.stats and sympy.stats distributions as laws."""

import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
import sympy
import sympy.stats as ss
from scipy import special, stats
from scipy.stats._distr_params import distcont, distdiscrete

from mcdsl import ArgumentError, Choice, Gamma, Map, Normal, Poisson, Sample, Weibull
from mcdsl._laws.adapters.adapt import as_law
from tests.laws.table import fits
from tests.support import Z_LIMIT, assert_agrees

x, a = sympy.symbols("x a")
EYE = [[1, 0], [0, 1]]
Z = ss.Normal("Z", 0, 1)


def law_of(given):
    return as_law(given, "Sample")


def draws_of(given, n=20_000):
    return law_of(given).sample(np.random.default_rng(4), n)


def assert_mean(draws, mean):
    limit = (Z_LIMIT + 0.5) * draws.std(axis=0) / math.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(axis=0) - mean) <= limit + 1e-12)


def test_built_in_laws_need_neither_library():
    code = (
        "import sys, mcdsl; mcdsl.Sample(mcdsl.Gamma(2), mcdsl.Choice([1, 2])).draws(5);"
        "print([name for name in ('scipy', 'sympy') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_twins_become_built_in_laws():
    assert law_of(stats.norm) == law_of(stats.norm()) == law_of(Z) == Normal()
    assert law_of(stats.poisson(mu=3)) == Poisson(3)
    assert law_of(stats.chi2(4)) == Gamma(2, 2)
    assert law_of(ss.Weibull("W", 3, 2)) == Weibull(2, 3)
    assert law_of(ss.Die("D", 3)) == Choice([1, 2, 3])
    assert repr(law_of(stats.gumbel_r(1, scale=2))) == "scipy.stats.gumbel_r(1, scale=2)"


class Unnormalised(stats.rv_continuous):
    def _pdf(self, x):
        return x


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.gamma, r"scipy.stats.gamma\(a\)"),
        (stats.dirichlet, r"scipy.stats.dirichlet\(...\)"),
        (stats.Normal, "not its class"),
        (stats.gamma(-1), "does not allow"),
        (stats.gumbel_r(scale=-1), "scale must be positive"),
        (stats.Normal(sigma=-1), "does not allow"),
        (Unnormalised(a=0, b=1), "adds up to 0.5"),
        (ss.ContinuousRV(x, x, sympy.Interval(0, 1)), "adds up to 0.5"),
        (ss.Normal("Y", Z, 1) - Z, "not independent"),
        (ss.WienerProcess("W")(1), "belongs to a process"),
        (ss.MultivariateEwens("E", 3, 1), "no sampler"),
        (ss.GaussianOrthogonalEnsemble("G", 2), "build the ensemble"),
        (stats.fisk("a"), "c must be a number"),
        (x, "needs a law"),
        ([1, 2], "Choice"),
        (np.exp, "InverseCDF"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(ArgumentError, match=message):
        Sample(given).draws(5)


@pytest.mark.parametrize(
    ("given", "mean"),
    [
        (ss.Normal("X", a, 1), 2),
        (ss.Laplace("X", a, 1), 2),
        (ss.FiniteRV("X", {0: 1 / a, 4: 1 - 1 / a}), 2),
        (a * Z**2, 2),
        (ss.Normal("Y", Z + a, a), 2),
    ],
    ids=str,
)
def test_symbols_in_sympy_variables(given, mean):
    with pytest.raises(ArgumentError, match="a is unbound"):
        Sample(given).run(n=100)
    assert_agrees(Sample(given).bind(a=2).run(n=10_000, seed=1), mean)


def test_a_coin_lands_as_text():
    heads = Sample(ss.Coin("C", 0.25)) >> Map(lambda side: side == "H")
    assert_agrees(heads.run(n=10_000, seed=1), 0.25)


def test_mass_far_from_zero_is_found():
    assert fits(draws_of(ss.Logistic("L", 10**6, 0.001)), stats.logistic(10**6, 0.001))


def test_modes_far_apart_are_both_found():
    mixture = stats.Mixture([stats.Normal(mu=-3000), stats.Normal(mu=500, sigma=0.01)])
    assert fits(1 * (draws_of(mixture) > 0), stats.bernoulli(0.5))


def test_a_quantile_formula_that_fails_far_out_is_not_used_there():
    class Lossy(type(stats.logistic)):
        def _isf(self, q):
            return self._ppf(1 - q)

    assert law_of(Lossy()).upper_quantile(1e-15) == pytest.approx(math.log(1e15), rel=1e-9)


def test_von_mises_is_one_period_around_its_centre():
    assert fits(draws_of(stats.vonmises(2, loc=3)) - 3, stats.vonmises_line(2))


@pytest.mark.parametrize("parameterization", ["S0", "S1"])
def test_stable_laws_keep_their_parameterization(parameterization):
    frozen = stats.levy_stable(1, 0.9, loc=1, scale=5)
    frozen.parameterization = parameterization
    own = frozen.rvs(100, random_state=np.random.default_rng(4))
    np.testing.assert_allclose(draws_of(frozen, 100), own)


def test_a_fractional_shift_of_counts_is_kept():
    law = law_of(stats.poisson(2, loc=0.1))
    draws = draws_of(law, 100)
    counts = np.rint(draws - 0.1)
    np.testing.assert_allclose(draws, counts + 0.1)
    np.testing.assert_allclose(law.log_density(draws), stats.poisson(2).logpmf(counts))


def test_many_array_parameters():
    shapes = np.linspace(2, 5, 40)
    for family in (stats.fisk(shapes + 3), stats.foldnorm(shapes), stats.nbinom(shapes, 0.5)):
        law, scores = law_of(family), np.array([[-2.0], [0.3], [3.0]]) + np.zeros(40)
        assert_mean(draws_of(law, 2000), family.mean())
        below = special.ndtr(scores)
        for draws in (law.from_normal(scores), law.transform(below)):
            assert np.all(family.cdf(draws * (1 + 1e-9)) >= below)
            assert np.all(family.cdf(draws * (1 - 1e-9) - 1e-9) <= below)


VECTORS = [
    (stats.wishart(4, [[2, 1], [1, 2]]), [[8, 4], [4, 8]], True),
    (stats.invwishart(13, EYE), np.eye(2) / 10, True),
    (stats.matrix_normal([[1, 2, 3]]), [[1, 2, 3]], True),
    (stats.dirichlet([0.01, 0.03]), [0.25, 0.75], False),
    (stats.multinomial([2, 4], [0.5, 0.5]), [[1, 1], [2, 2]], True),
    (stats.dirichlet_multinomial([1, 3], 8), [2, 6], True),
    (stats.multivariate_hypergeom([2, 6], 4), [1, 3], True),
    (stats.random_table([2, 2], [1, 3]), [[0.5, 1.5], [0.5, 1.5]], True),
    (stats.normal_inverse_gamma(1, 1, 9, 8), [1, 1], True),
    (stats.vonmises_fisher([0, 0, 1], 2), [0, 0, 1 / math.tanh(2) - 0.5], True),
    (stats.multivariate_t([3], df=9), [3], True),
    (stats.multivariate_t([3, 4], df=np.inf), [3, 4], True),
    (stats.gaussian_kde([0, 1, 5]), 2, True),
    (stats.gaussian_kde([[0, 1, 5], [3, 0, 0]]), [2, 1], True),
    (stats.uniform_direction(3), [0, 0, 0], False),
    (stats.ortho_group(2), np.zeros((2, 2)), False),
    (stats.special_ortho_group(3), np.zeros((3, 3)), False),
    (stats.unitary_group(2), np.zeros((2, 2)), False),
    (stats.random_correlation([0.5, 1.5]), EYE, False),
    (ss.MultivariateT("T", [1, 2], EYE, 9), [1, 2], True),
    (ss.Dirichlet("D", [1, 3]), [0.25, 0.75], True),
    (ss.Multinomial("M", 4, 0.25, 0.75), [1, 3], True),
    (ss.Wishart("W", 3, EYE), 3 * np.eye(2), True),
    (ss.MatrixGamma("G", 2, 3, EYE), 6 * np.eye(2), True),
    (ss.NormalGamma("N", 1, 1, 6, 3), [1, 2], False),
    (ss.MultivariateLaplace("L", [1, 2], EYE), [1, 2], False),
]


if hasattr(stats, "matrix_t"):
    VECTORS.append((stats.matrix_t([[1.0, 2.0]], df=9), [[1, 2]], True))


@pytest.mark.parametrize(("given", "mean", "has_density"), VECTORS)
def test_vectors_and_matrices(given, mean, has_density):
    law, draws = law_of(given), draws_of(given, 1000)
    assert law.draw_shape == draws.shape[1:] == np.shape(mean)
    assert draws_of(given, 1).shape == (1, *np.shape(mean))
    assert_mean(draws, mean)
    if has_density:
        together = law.log_density(draws[:3])
        assert np.all(np.isfinite(together))
        np.testing.assert_allclose(together, [law.log_density(draws[[i]])[0] for i in range(3)])


def test_one_draw_outside_the_support_does_not_spoil_the_rest():
    log_density = law_of(stats.dirichlet([1, 1])).log_density(np.array([[0.5, 0.5], [2, 0.5]]))
    assert log_density.tolist() == [0, -np.inf]


SYMPY_TWINS = [
    (ss.Arcsin("X", 1, 3), stats.arcsine(1, 2)),
    (ss.BetaPrime("X", 2, 3), stats.betaprime(2, 3)),
    (ss.Cauchy("X", 1, 2), stats.cauchy(1, 2)),
    (ss.Erlang("X", 3, 2), stats.gamma(3, scale=0.5)),
    (ss.ExGaussian("X", 1, 2, 0.5), stats.exponnorm(1, 1, 2)),
    (ss.Exponential("X", 4), stats.expon(scale=0.25)),
    (ss.FDistribution("X", 3, 7), stats.f(3, 7)),
    (ss.Frechet("X", 3, 2, 1), stats.invweibull(3, 1, 2)),
    (ss.Gamma("X", 2, 3), stats.gamma(2, scale=3)),
    (ss.Gumbel("X", 2, 1), stats.gumbel_r(1, 2)),
    (ss.Kumaraswamy("X", 1, 3), stats.beta(1, 3)),
    (ss.Levy("X", 1, 2), stats.levy(1, 2)),
    (ss.LogLogistic("X", 2, 3), stats.fisk(3, scale=2)),
    (ss.LogNormal("X", 1, 0.5), stats.lognorm(0.5, scale=math.e)),
    (ss.Pareto("X", 2, 3), stats.pareto(3, scale=2)),
    (ss.ChiNoncentral("X", 2, 3), stats.rice(3)),
    (ss.UniformSum("X", 2), stats.triang(0.5, 0, 2)),
    (ss.WignerSemicircle("X", 2), stats.semicircular(scale=2)),
    (ss.BetaBinomial("X", 5, 2, 3), stats.betabinom(5, 2, 3)),
    (ss.Hypergeometric("X", 10, 5, 3), stats.hypergeom(10, 5, 3)),
    (ss.FlorySchulz("X", 0.25), stats.nbinom(2, 0.25, loc=1)),
]


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(("given", "truth"), SYMPY_TWINS)
def test_sympy_parameters_keep_their_meaning(given, truth):
    assert fits(draws_of(given), truth)


@pytest.mark.parametrize(
    "given",
    [ss.Hermite("X", 1, 2), ss.Geometric("X", 0.25), ss.NegativeBinomial("X", 3, 0.3)],
    ids=repr,
)
def test_sympy_counts_have_sympy_masses(given):
    assert_mean(draws_of(given) == 2, float(ss.density(given)(2).doit()))


# scipy takes seconds for each handful of values of these.
_SLOW = {"studentized_range", "kstwo", "levy_stable"}


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "shapes"),
    [(name, shapes) for name, shapes in distcont + distdiscrete if isinstance(name, str)],
)
def test_every_scipy_distribution(name, shapes):
    if name in _SLOW:
        pytest.skip("too slow")
    frozen = getattr(stats, name)(*shapes, loc=2)
    law, scores = law_of(frozen), np.linspace(-24, 24, 97)
    levels = np.linspace(0.011, 0.989, 12)
    draws = draws_of(law)
    cuts = np.quantile(draws, levels, method="lower")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        below = frozen.cdf(cuts)
        density = frozen.logpmf(cuts) if law.discrete else frozen.logpdf(cuts)
    # The bound of Dvoretzky, Kiefer and Wolfowitz, at a false-alarm rate under 1e-5.
    assert np.abs((draws[:, None] <= cuts).mean(axis=0) - below).max() < 2.5 / len(draws) ** 0.5
    np.testing.assert_allclose(law.log_density(cuts), density, atol=1e-8)
    if law.noise is not None:
        far = law.from_normal(scores)
        assert np.all(np.isfinite(far) & (far >= law.support[0]) & (far <= law.support[1]))
        assert np.all(np.diff(far) >= -1e-13 * np.abs(far[1:]))
        points = law.from_normal(special.ndtri(levels))
        assert np.all(frozen.cdf(points) >= levels - 1e-7)
        assert np.all(frozen.cdf(points - law.discrete) <= levels + 1e-7)
