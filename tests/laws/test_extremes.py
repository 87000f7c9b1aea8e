"""Laws at extreme parameters and in far tails, against exact values and mpmath."""

import mpmath
import numpy as np
import pytest
from scipy import special, stats

from mcdsl import (
    ArgumentError,
    Beta,
    Binomial,
    Choice,
    Gamma,
    Importance,
    InverseCDF,
    Map,
    Normal,
    Poisson,
    Sample,
    StudentT,
    Transformed,
    Uniform,
)
from mcdsl._laws.adapters.adapt import as_law
from tests.support import assert_agrees, codes, doubts_allowed

LEVELS = np.linspace(0.002, 0.998, 499)


def run(pipeline):
    with doubts_allowed():
        return pipeline.run(n=2**13, seed=1, workers=1)


@mpmath.workdps(40)
def lower_gamma_tail(shape, x):
    """For an x several standard deviations below the mean, by quadrature."""
    shape, x = mpmath.mpf(shape), mpmath.mpf(float(x))
    constant, width = mpmath.loggamma(shape), shape / (shape - x)

    def log_pdf(y):
        return (shape - 1) * mpmath.log(y) - y - constant

    area = mpmath.quad(
        lambda t: mpmath.exp(log_pdf(x - t * width) - log_pdf(x)),
        [0, 1, 4, 15, 60],
        method="gauss-legendre",
        maxdegree=3,
    )
    return float(mpmath.exp(log_pdf(x)) * width * area)


@pytest.mark.parametrize("shape", [1.1e5, 1e7, 1e10])
@pytest.mark.parametrize("score", [-4.7, -9, -30])
def test_the_lower_tail_of_a_narrow_gamma(shape, score):
    (x,) = Gamma(shape).from_normal(np.array([score]))
    truth = lower_gamma_tail(shape, x)
    assert truth == pytest.approx(special.ndtr(score), rel=1e-8, abs=0)
    assert Gamma(shape).cdf(x) == pytest.approx(truth, rel=1e-8, abs=0)


def test_the_upper_tail_of_many_wide_counts():
    count = Poisson(1e8 + np.arange(70)).upper_quantile(1e-6)[0]
    assert lower_gamma_tail(int(count) + 1, 1e8) <= 1e-6 < lower_gamma_tail(int(count), 1e8)


@pytest.mark.parametrize(
    ("law", "x"),
    [
        (Poisson(1e12), 10**12 + 2 * 10**6),
        (Binomial(1e9, 1e-4), 100_300),
        (Binomial(1e12, 1e-11), 7),
        (Gamma(1e12), 10**12 - 10**6),
        (Beta(1e9, 3e9), 0.25001),
        (Beta(0.5, 1e5), 1e-5),
        (StudentT(1), 1e200),
    ],
)
def test_log_densities_keep_their_digits(law, x):
    log, log_gamma = mpmath.log, mpmath.loggamma
    formulas = {
        Poisson: lambda x, rate: x * log(rate) - rate - log_gamma(x + 1),
        Binomial: lambda x, n, p: log(mpmath.binomial(n, x)) + x * log(p) + (n - x) * log(1 - p),
        Gamma: lambda x, shape, _: (shape - 1) * log(x) - x - log_gamma(shape),
        Beta: lambda x, a, b: (a - 1) * log(x) + (b - 1) * log(1 - x) - log(mpmath.beta(a, b)),
        StudentT: lambda x, _: -log(mpmath.pi * (1 + x * x)),
    }
    with mpmath.workdps(50):
        truth = float(formulas[type(law)](*map(mpmath.mpf, (x, *law.parameters))))
    assert law.log_density(np.array([x])) == pytest.approx(truth, abs=2e-9)


@pytest.mark.parametrize(
    ("given", "cdf", "most"),
    [
        (stats.arcsine(-1, 2), lambda x: 0.5 + np.arcsin(x) / np.pi, 1e-9),
        (stats.truncate(stats.Uniform(a=0, b=1e12), 0.25, 2), lambda x: (x - 0.25) / 1.75, 1e-9),
        (stats.truncnorm(-1e-9, 1e-9), lambda x: 0.5 + x / 2e-9, 1e-5),
        (StudentT(2), lambda x: 0.5 + x / np.sqrt(2 + x * x) / 2, 1e-9),
        (Transformed(Beta(3, 1), lambda x: x**3), lambda x: x, 1e-9),
        (Beta(2, 1e9), lambda x: 1 - np.exp(1e9 * np.log1p(-x)) * (1 + 1e9 * x), 1e-6),
    ],
)
def test_the_stated_error_is_small_and_bounds_the_real_one(given, cdf, most):
    law = as_law(given, "law")
    error = np.abs(cdf(law.transform(LEVELS)) - LEVELS).max()
    assert error <= law.inexactness + 1e-14
    assert law.inexactness < most


def test_a_formula_states_no_error():
    assert Normal().inexactness == (2 * Uniform()).inexactness == 0


@pytest.mark.parametrize(
    ("law", "f", "truth"),
    [
        (2**30 * Poisson(1e10), lambda x: x, 2**30 * 1e10),
        (Choice(np.array([2**63, 0], np.uint64)), lambda x: x, 2.0**62),
        # Beyond x, the tail is (x/√df)^-df over (df/2)·B(df/2, 1/2).
        (
            StudentT(0.005),
            lambda x: np.abs(x) > 1e200,
            (1e200 / 0.005**0.5) ** -0.005 / (0.0025 * special.beta(0.0025, 0.5)),
        ),
    ],
)
def test_large_draws_neither_wrap_round_nor_overflow_early(law, f, truth):
    assert_agrees(run(Sample(law) >> Map(f)), truth)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(
    ("law", "is_cut"),
    [
        (stats.zipf(1.05), True),
        (stats.zipf(1.05, loc=2), True),
        (stats.yulesimon(0.05), True),
        (stats.geom(1e-20), True),
        (stats.zipf(2), False),
        (stats.yulesimon(1.5), False),
    ],
)
def test_counts_too_large_for_64_bits_are_a_doubt(law, is_cut):
    assert ("rounded-draws" in codes(run(Sample(law) >> Map(lambda k: k > 3)))) == is_cut
    assert Sample(law).draws(1000, seed=1).min() >= 1


@pytest.mark.parametrize(("limit", "is_cut"), [(36, True), (20, False)])
def test_a_tail_beyond_the_last_uniform_is_a_doubt(limit, is_cut):
    exponential = InverseCDF(lambda u: -np.log1p(-u))
    estimate = run(Sample(exponential) >> Map(lambda x: x > limit) >> Importance())
    assert ("rounded-draws" in codes(estimate)) == is_cut
    if not is_cut:
        assert_agrees(estimate, np.exp(-limit))


def test_a_uniform_reaches_an_upper_end_at_zero():
    assert_agrees(run(Sample(Uniform(-1, 0)) >> Map(lambda x: x > -1e-20) >> Importance()), 1e-20)


def test_a_uniform_too_wide_for_floats_is_refused():
    with pytest.raises(ArgumentError, match="overflows"):
        Uniform(-1e308, 1e308)
