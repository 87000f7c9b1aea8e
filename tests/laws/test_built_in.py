"""Edge cases and bad parameters of the built-in laws."""

import itertools
import math

import mpmath
import numpy as np
import pytest
import sympy
from scipy import special, stats

import mcdsl
from mcdsl import (
    Antithetic,
    ArgumentError,
    Bernoulli,
    Beta,
    Binomial,
    Choice,
    Gamma,
    Map,
    MultivariateNormal,
    Normal,
    Poisson,
    Sample,
    StudentT,
)
from tests.laws.table import fits
from tests.support import FALSE_ALARM, assert_agrees

NAMES = {**vars(mcdsl), "np": np}


def rng():
    return np.random.default_rng(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("Normal(std=-1)", "Normal: std must be finite and not negative"),
        ("Normal('a')", "Normal: mean must be a number"),
        ("Normal([0, 1], size=3)", "do not broadcast"),
        ("Uniform(1, 1)", "low must be below high"),
        ("LogNormal(sigma=np.nan)", "LogNormal: sigma"),
        ("Exponential(0)", "Exponential: rate must be positive"),
        ("Exponential(size=2.5)", "size must be a whole number"),
        ("Gamma(-1)", "Gamma: shape"),
        ("Beta(1, [1, 0])", "Beta: b"),
        ("Weibull(1, np.inf)", "Weibull: scale"),
        ("Pareto(0)", "Pareto: shape"),
        ("StudentT(None)", "StudentT: df"),
        ("Bernoulli(1.5)", "between 0 and 1"),
        ("Binomial(2.5, 0.5)", "trials must be a whole number"),
        ("Poisson(-1)", "Poisson: rate"),
        ("Poisson(1e20)", "use Normal"),
        ("Choice([])", "empty"),
        ("Choice(6)", r"Choice\(range\(n\)\)"),
        ("Choice({1, 2})", "sorted"),
        ("Choice({'a': 1})", "for a dict"),
        ("Choice([1, 'a'])", "all numbers or all text"),
        ("Choice([1, None])", "missing value"),
        ("Choice([[1], [1, 2]])", "one length"),
        ("Choice([1, 2], p=[0.5, 0.6])", "adds up to 1.1"),
        ("Choice([1, 2], p=[3, 1])", "divide weights by their sum"),
        ("Choice([1, 2], p=[1])", "one for each"),
        ("Choice([1, 2], size=3, replace=False)", "cannot pick 3"),
        ("Choice([1, 2], p=[1, 0], size=2, replace=False)", "from 1 possible"),
        ("Choice([1, 2], replace='no')", "True or False"),
        ("MultivariateNormal([0, 0], [1, 1])", "square matrix"),
        ("MultivariateNormal([0, 0, 0], np.eye(2))", "one mean for each row"),
        ("MultivariateNormal([0, 0], [[1, 2], [2, 1]])", "not positive semidefinite"),
        ("MultivariateNormal([0, 0], [[1e-20, 2e-20], [2e-20, 1e-20]])", "semidefinite"),
        ("MultivariateNormal([0, 0], [[0, 1e-6], [1e-6, 1]])", "semidefinite"),
        ("MultivariateNormal([0, 0], [[1, 0], [0.5, 1]])", "symmetric"),
        ("MultivariateNormal([0, 0], [[-1, 0], [0, 1]])", "negative variance"),
        ("InverseCDF(3)", "must be a function"),
        ("InverseCDF(np.sqrt, size=0)", "InverseCDF: size"),
        ("Transformed(np.exp, Normal())", "Transformed needs a law"),
        ("Rejection(Normal(), Normal())", "density must be a function"),
        ("Rejection(np.exp, Uniform(), bound=0)", "bound must be positive"),
        ("Normal() + Normal()", "does not combine two laws"),
        ("0 * Normal()", "not zero"),
        ("Normal() / 0", "divided by zero"),
        ("Normal(size=3) + [1, 2]", "do not broadcast"),
    ],
)
def test_bad_parameters(call, message):
    with pytest.raises(ArgumentError, match=message):
        eval(call, NAMES)


@pytest.mark.parametrize(
    "call",
    [
        "LogNormal(mu=1, sigma=0.2)",
        "Exponential(2, size=3)",
        "Gamma(2, scale=3)",
        "Binomial([1, 2], 0.5)",
        "Choice(['a', 'b'], p=[0.5, 0.5])",
        "Choice(range(1, 37), size=12, replace=False)",
        "MultivariateNormal([0, 0], [[1, 1], [1, 1]])",
        "InverseCDF(np.sqrt, size=2)",
        "Transformed(Normal(), np.exp)",
        "Rejection(np.exp, Uniform(), bound=3)",
        "4 + Exponential(4)",
        "2 * (1 + Poisson(3))",
        "2 * Bernoulli(0.5) - 1",
    ],
)
def test_repr_reads_as_the_call(call):
    law = eval(call, NAMES)
    assert repr(law) == call
    assert eval(repr(law), NAMES) == law


def test_symbols_are_bound_later():
    a = sympy.Symbol("a")
    cases = [
        (Gamma(a, 2), 4),
        (Binomial(5 * a, 0.5), 5),
        (Choice([a, 3 * a], p=[1 / a, 1 - 1 / a]), 4),
        (MultivariateNormal([a, 0], [[a, 1], [1, a]]), [2, 0]),
        (a * Poisson(a) + 1, 5),
    ]
    for law, mean in cases:
        with pytest.raises(ArgumentError, match=r"a is unbound.*bind\(a="):
            Sample(law).run(n=100)
        assert_agrees(Sample(law).bind(a=2).run(n=10_000, seed=1), np.array(mean))
    with pytest.raises(ArgumentError, match="Gamma: shape"):
        Sample(Gamma(a)).bind(a=-1)


def test_editing_an_argument_does_not_change_the_law():
    values, cov = np.array([1.0, 2.0]), np.eye(2)
    choice, normal = Choice(values), MultivariateNormal(values, cov)
    values[:], cov[:] = 9, 9
    assert choice == Choice(np.array([1.0, 2.0]))
    assert normal.parameters[1][0, 1] == 0


@pytest.mark.parametrize(
    ("law", "lowest", "highest"),
    [
        (Choice([1, 2, 3, 4]), 1, 4),
        (Choice([0, 1, 2, 3], p=[0, 0.5, 0.5, 0]), 1, 2),
        (Bernoulli(0), 0, 0),
        (Bernoulli(1), 1, 1),
        (Binomial(5, 0.5), 0, 5),
        (Binomial(5, 1), 5, 5),
        (Binomial(0, 0.5), 0, 0),
        (Poisson(0), 0, 0),
        (Sample(stats.randint(1, 5)).laws[0], 1, 4),
    ],
    ids=repr,
)
def test_quantiles_on_the_edge_are_possible_values(law, lowest, highest):
    assert law.transform(np.array([0.0, 1.0])).tolist() == [lowest, highest]


def test_a_huge_range_is_refused_before_it_is_listed():
    with pytest.raises(mcdsl.LimitError, match="randint"):
        Choice(range(10**12))


def test_small_integer_types_are_widened():
    assert (Choice(np.array([200], np.uint8)).sample(rng(), 1) * 2).tolist() == [400]
    assert (sum(Choice([True]).sample(rng(), 2)[:, None])).tolist() == [2]


def test_rare_outcomes_keep_their_probability():
    scores = -special.ndtri(1e-30) + np.array([-0.01, 0.01])
    assert Bernoulli(1e-30).from_normal(scores).tolist() == [0, 1]
    assert Choice([0, 1], p=[1, 1e-30]).from_normal(scores).tolist() == [0, 1]


@pytest.mark.parametrize(
    "law",
    [Gamma(0.01), Gamma(3), Gamma(1e5), Beta(0.5, 0.5), Beta(300, 2), StudentT(0.5)],
    ids=repr,
)
def test_tables_match_the_exact_quantiles(law):
    scores = rng().uniform(-8.5, 8.5, 4000)
    tails = special.ndtr(-np.abs(scores))
    ends = [
        np.where(scores < 0, law.quantile(tails * side), law.upper_quantile(tails / side))
        for side in (1 - 1e-8, 1 + 1e-8)
    ]
    draws = law.from_normal(scores)
    slack = 1e-14 * np.abs(draws) + 1e-300
    assert np.all((ends[0] - slack <= draws) & (draws <= ends[1] + slack))


@pytest.mark.parametrize("tail", [1e-20, 1e-100, 1e-290])
def test_extreme_quantiles_against_mpmath(tail):
    def beta_cdf(a, b, x):
        return float(mpmath.betainc(a, b, 0, x, regularized=True))

    assert beta_cdf(3, 5, float(Beta(3, 5).quantile(tail))) == pytest.approx(tail, 1e-9, 0)
    for df in (1.5, 30):
        t = mpmath.mpf(float(StudentT(df).upper_quantile(tail)))
        assert beta_cdf(df / 2, 0.5, df / (df + t * t)) / 2 == pytest.approx(tail, 1e-9, 0)


def test_the_series_for_wide_counts_matches_summed_masses():
    rate = 1.1e6
    counts = np.arange(int(rate) - 12_000, int(rate) + 12_000)
    masses = np.cumprod(rate / counts)
    below = np.cumsum(masses) / masses.sum()
    middles = np.sqrt(below[1:] * below[:-1])[3500:15_000]
    np.testing.assert_array_equal(Poisson(rate).quantile(middles), counts[1:][3500:15_000])


def test_singular_covariance():
    product = Sample(MultivariateNormal([0, 0], np.ones((2, 2)))) >> Map(lambda x: x.prod(axis=-1))
    assert_agrees(product.run(n=20_000, seed=1), 1)
    with pytest.raises(NotImplementedError):
        product.stages[0].laws[0].log_density(np.zeros((1, 2)))


@pytest.mark.parametrize(
    "cov",
    [
        [[1e-24, 0.5], [0.5, 1e24]],
        [[1e-24, 1], [1, 1e24]],
        [[0, 0], [0, 2]],
        [[0, 0], [0, 0]],
        [[1, 1, 2], [1, 2, 3], [2, 3, 5]],
    ],
)
def test_the_factor_gives_back_the_covariance(cov):
    factor = MultivariateNormal(0, cov).factor
    np.testing.assert_allclose(factor @ factor.T, cov, rtol=1e-12)


def test_every_order_without_replacement_is_equally_likely():
    picks = Choice(range(5), size=3, replace=False).sample(rng(), 30_000)
    seen, counts = np.unique(picks, axis=0, return_counts=True)
    assert list(map(tuple, seen)) == list(itertools.permutations(range(5), 3))
    assert stats.chisquare(counts).pvalue > FALSE_ALARM


@pytest.mark.parametrize(("count", "picks"), [(256, 256), (257, 40), (700, 700), (10**5, 5)])
def test_picks_without_replacement_are_distinct(count, picks):
    draws = Choice(range(count), size=picks, replace=False).sample(rng(), 2000)
    assert np.all(np.diff(np.sort(draws), axis=1) > 0)
    assert fits(draws[:, -1], stats.randint(0, count))


def test_a_few_weighted_picks_of_many_come_in_order():
    p = np.arange(1, 21) / 210
    draws = Choice(range(20), p=p, size=2, replace=False).sample(rng(), 40_000)
    second = p * ((p / (1 - p)).sum() - p / (1 - p))
    assert fits(draws[:, 0], stats.rv_discrete(values=(range(20), p)))
    assert fits(draws[:, 1], stats.rv_discrete(values=(range(20), second)))


def test_mass_of_picks_from_an_urn_with_repeats():
    urn = Choice(["red", "red", "blue"], size=2, replace=False)
    draws = np.array([["red", "red"], ["blue", "red"], ["blue", "blue"], ["red", "green"]])
    np.testing.assert_allclose(np.exp(urn.log_density(draws)), [1 / 3, 1 / 3, 0, 0])


def test_the_lottery():
    def prize(balls):
        score = np.where(balls <= 12, balls, 0).sum(axis=-1)
        return np.where(score >= 39, np.floor(10 * np.exp((score - 39) / 8)), 0)

    lottery = Sample(Choice(range(1, 37), size=12, replace=False)) >> Map(prize) >> Antithetic()
    assert_agrees(lottery.run(n=200_000, seed=1), 2.7416154)


def test_a_mirror_pairs_small_values_with_large_ones():
    estimate = (Sample(Choice([3, 1, 4, 2])) >> Antithetic()).run(n=1000, seed=1)
    assert estimate.value == 2.5


def test_array_shifts_give_independent_coordinates():
    draws = (Normal() + np.array([0.0, 5.0])).sample(rng(), 10_000)
    assert fits(draws[:, 1] - draws[:, 0], stats.norm(5, math.sqrt(2)))
