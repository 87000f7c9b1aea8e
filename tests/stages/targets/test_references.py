"""Problems whose distributions are known from a formula, from quadrature, or from two routes."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from mcdsl import (
    CDF,
    GBM,
    Auto,
    Exponential,
    Importance,
    LogNormal,
    Map,
    Normal,
    Quantile,
    Sample,
    Shortfall,
    Sobol,
    StudentT,
)
from tests.stages.targets.problems import discrete_answers, lognormal_shortfall
from tests.support import assert_agrees


def risk(level):
    return Quantile(level) >> Shortfall(level)


def assert_sharp(estimate, truth, within, truth_stderr=0.0):
    assert_agrees(estimate, truth, truth_stderr)
    assert np.all(estimate.stderr < within * np.abs(truth))


def test_the_lognormal():
    levels = [0.99, 0.999]
    truth = np.append(np.exp(ndtri(levels)), lognormal_shortfall(levels))
    assert truth == pytest.approx([10.24047366, 21.98218398, 15.2279603, 30.16907408])
    assert_sharp((Sample(LogNormal()) >> risk(levels) >> Importance()).run(seed=1), truth, 0.005)


def test_student_with_three_degrees_of_freedom():
    quantile = stats.t.ppf(0.99, 3)
    truth = [quantile, (3 + quantile**2) / 2 * stats.t.pdf(quantile, 3) / 0.01]
    assert truth == pytest.approx([4.540702859, 7.003082036])
    assert_sharp((Sample(StudentT(3)) >> risk(0.99) >> Importance()).run(seed=1), truth, 0.005)


@pytest.mark.parametrize("technique", [Importance(), pytest.param(Auto(), marks=pytest.mark.sweep)])
def test_a_sum_of_exponentials_once_in_a_hundred_million(technique):
    quantile = stats.gamma.isf(1e-8, 10)
    truth = [quantile, 10 * stats.gamma.sf(quantile, 11) / 1e-8]
    assert truth == pytest.approx([38.79900751, 40.07795225])
    total = Sample(Exponential(size=10)) >> Map(lambda x: x.sum(axis=-1))
    assert_sharp((total >> risk(1 - 1e-8) >> technique).run(seed=1), truth, 0.002)


def test_the_average_of_a_path():
    average = Sample(GBM(100, 0.05, 0.2, T=1, steps=64)) >> Map(lambda s: s.mean(axis=-1))
    estimate = (average >> CDF(100) >> risk(0.99) >> Sobol()).run(2**16, seed=1)
    assert_sharp(estimate, np.array([0.4412542, 134.5949, 140.4828]), 0.003, 2e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("technique", [Importance(), Auto()])
def test_a_book_of_loans_whose_economy_is_one_input_in_a_thousand(technique):
    def defaults(economy, own):
        return (0.2**0.5 * economy[:, None] + 0.8**0.5 * own < ndtri(0.01)).sum(axis=-1)

    counts, economy = np.arange(1001), np.linspace(-9, 9, 1201)
    given = stats.binom.pmf(
        counts[:, None], 1000, ndtr((ndtri(0.01) - 0.2**0.5 * economy) / 0.8**0.5)
    )
    chances = given @ stats.norm.pdf(economy) * (economy[1] - economy[0])
    truth = discrete_answers(counts, chances, 0.999)
    assert truth == pytest.approx([147, 183.26286])
    book = Sample(economy=Normal(), own=Normal(size=1000)) >> Map(defaults)
    estimate = (book >> risk(0.999) >> technique).run(2**16, seed=1)
    assert_sharp(estimate, truth, 0.01)
    assert estimate.value[0] % 1 == 0
