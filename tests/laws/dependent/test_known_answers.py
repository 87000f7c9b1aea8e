"""Problems from the literature on dependent risks."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from mcdsl import (
    Auto,
    Binomial,
    ClaytonCopula,
    Compound,
    Gamma,
    GaussianCopula,
    Importance,
    Joint,
    LogNormal,
    Map,
    Normal,
    Pareto,
    Poisson,
    Quantile,
    Sample,
    Shortfall,
    StudentCopula,
    StudentT,
    Uniform,
)
from tests.support import assert_agrees


def assert_sharp(estimate, truth, share):
    assert_agrees(estimate, truth, truth_stderr=1e-7 * truth)
    assert estimate.stderr < share * truth


def test_a_normal_with_a_uniform_spread():
    moment = Sample(h=Uniform(1, 2), x=lambda h: Normal(0, h)) >> Map(lambda h, x: h * x**2)
    assert_sharp(moment.run(n=2**18, seed=1), 3.75, 0.01)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("limit", "truth"), [(1, 0.684164959), (100, 0.016309601), (1e6, 3.981092e-6)]
)
def test_a_sum_of_two_paretos(limit, truth):
    """The values are those of Arbenz, Embrechts and Puccetti."""
    risks = Sample(Joint(ClaytonCopula(1.2), a=Pareto(0.9) - 1, b=Pareto(1.8) - 1))
    over = risks >> Map(lambda a, b: a + b > limit) >> Auto()
    assert_sharp(over.run(n=2**16, seed=1), truth, 0.01)


THRESHOLD, LOADING, OWN = 0.5 * 250**0.5, 0.25, 3 * (1 - 0.25**2) ** 0.5
DEFAULTS = [(4, 8.124915e-3), (12, 1.070119e-5)]


@pytest.mark.parametrize(("df", "truth"), DEFAULTS)
def test_defaults_given_a_common_shock(df, truth):
    def defaults(z, w):
        return Binomial(250, special.ndtr((LOADING * z - THRESHOLD * np.sqrt(w)) / OWN))

    book = Sample(z=Normal(), w=Gamma(df / 2, 2 / df), lost=defaults)
    assert_sharp((book >> Map(lambda lost: lost >= 63) >> Auto()).run(n=2**16, seed=1), truth, 0.01)


@pytest.mark.sweep
@pytest.mark.parametrize(("df", "truth"), DEFAULTS)
def test_the_same_defaults_under_a_student_copula(df, truth):
    variance = LOADING**2 + OWN**2
    names = Joint(StudentCopula(LOADING**2 / variance, df), x=StudentT(df, size=250))
    lost = Map(lambda x: (x > THRESHOLD / variance**0.5).sum(axis=-1) >= 63)
    assert_sharp((Sample(names) >> lost >> Importance()).run(n=2**16, seed=1), truth, 0.05)


@pytest.mark.sweep
def test_five_high_uniforms():
    def given_the_factor(z):
        return stats.norm.pdf(z) * special.ndtr(z - special.ndtri(0.99) * 2**0.5) ** 5

    truth = integrate.quad(given_the_factor, -9, 12)[0]
    assert truth == pytest.approx(7.47951e-5)
    five = Sample(Joint(GaussianCopula(0.5), u=Uniform(size=5)))
    high = five >> Map(lambda u: (u > 0.99).all(axis=-1)) >> Auto()
    assert_sharp(high.run(n=2**16, seed=1), truth, 0.03)


@pytest.mark.sweep
def test_the_worst_year_in_a_thousand():
    year = Sample(Compound(Poisson(100), LogNormal(0, 2)))
    estimate = (year >> Quantile(0.999) >> Shortfall(0.999) >> Auto()).run(n=2**17, seed=1)
    assert_sharp(estimate["quantile"], 5853.06, 0.005)
    assert_sharp(estimate["shortfall"], 9470.71, 0.005)
