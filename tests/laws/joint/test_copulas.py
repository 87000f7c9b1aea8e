"""Each copula against its own formula, in the middle, far in the tails and at extreme theta."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from mcdsl import (
    ArgumentError,
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    Importance,
    Joint,
    Map,
    Normal,
    Sample,
    StudentCopula,
    Uniform,
)
from tests.support import FALSE_ALARM, Z_LIMIT, assert_agrees

KINDS = {"clayton": ClaytonCopula, "gumbel": GumbelCopula, "frank": FrankCopula}


def cdf(kind, theta, *ranks):
    ranks, theta = [mpmath.mpf(each) for each in ranks], mpmath.mpf(theta)
    if kind == "clayton":
        return max(sum(u**-theta for u in ranks) - len(ranks) + 1, 0) ** (-1 / theta)
    if kind == "gumbel":
        return mpmath.exp(-(sum((-mpmath.log(u)) ** theta for u in ranks) ** (1 / theta)))
    product = mpmath.fprod(mpmath.expm1(-theta * u) for u in ranks)
    return -mpmath.log1p(product / mpmath.expm1(-theta) ** (len(ranks) - 1)) / theta


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(600):
        yield


def scores(copula, size, n):
    return Sample(Joint(copula, Normal(size=size))).draws(n, seed=1)


def assert_share(events, truth):
    assert stats.binomtest(int(events.sum()), len(events), float(truth)).pvalue > FALSE_ALARM


ARCHIMEDEAN = [
    *((kind, theta, size) for kind in KINDS for theta in (1.001, 3, 1000) for size in (2, 3)),
    *(("clayton", theta, size) for theta, size in [(-0.95, 2), (-0.3, 2), (1e-9, 2), (1e-9, 3)]),
    *(("frank", theta, size) for theta, size in [(-4, 2), (-1000, 2), (1e-9, 2), (1e-9, 3)]),
]


@pytest.mark.parametrize(("kind", "theta", "size"), ARCHIMEDEAN)
def test_archimedean_draws_follow_the_formula(kind, theta, size):
    ranks = special.ndtr(scores(KINDS[kind](theta), size, 20_000))
    assert stats.kstest(ranks[:, -1], "uniform").pvalue > FALSE_ALARM
    for corner in ([0.1, 0.1, 0.1], [0.5, 0.501, 0.9], [0.95, 0.9, 0.9]):
        assert_share((ranks <= corner[:size]).all(axis=1), cdf(kind, theta, *corner[:size]))


@pytest.mark.parametrize(
    ("kind", "theta"),
    [*(("clayton", t) for t in (-0.9, 1e-6, 2, 1000)), *(("frank", t) for t in (-900, 1e-6, 900))],
)
@pytest.mark.parametrize("first", [-7.1, 0.3, 7.1])
@pytest.mark.parametrize("own", [-7.1, 7.1])
def test_a_pair_inverts_its_conditional_law_in_both_tails(kind, theta, first, own):
    ((_, score),) = Joint(KINDS[kind](theta), Normal(size=2)).transform(np.array([[first, own]]))
    u, step = mpmath.ncdf(first), mpmath.mpf(10) ** -80

    def given_the_first(score):
        v = mpmath.ncdf(score)
        return (cdf(kind, theta, u + step, v) - cdf(kind, theta, u, v)) / step

    assert given_the_first(score - 1e-8) <= mpmath.ncdf(own) <= given_the_first(score + 1e-8)


@pytest.mark.parametrize(
    "copula",
    [
        GaussianCopula(kendall=-0.4),
        GaussianCopula(kendall=[[1, 0.3], [0.3, 1]]),
        StudentCopula(kendall=0.6, df=0.5),
        ClaytonCopula(kendall=0.6),
        ClaytonCopula(kendall=-0.2),
        GumbelCopula(kendall=0.6),
        GumbelCopula(kendall=0),
        FrankCopula(kendall=0.6),
        FrankCopula(kendall=-0.9),
        FrankCopula(kendall=0.001),
    ],
    ids=repr,
)
def test_kendall_is_as_given(copula):
    first, second = scores(copula, 2, 40_000).reshape(2, -1, 2)
    tau = np.ravel(copula.kendall)[np.ndim(copula.kendall) // 2]
    assert_share((first - second).prod(axis=1) > 0, (1 + tau) / 2)


def test_spearman_is_as_given():
    ranks = special.ndtr(scores(GaussianCopula(spearman=0.6), 2, 400_000)) - 0.5
    terms = 12 * ranks.prod(axis=1)
    assert abs(terms.mean() - 0.6) < Z_LIMIT * stats.sem(terms) < 0.6180 - 0.6


@pytest.mark.parametrize("correlation", [0.7, -0.4, 1, [[1, 0, 0.5], [0, 1, -0.3], [0.5, -0.3, 1]]])
def test_gaussian_scores_have_the_correlation(correlation):
    matrix = np.where(np.eye(3), 1, correlation)
    drawn = scores(GaussianCopula(correlation), 3, 20_000)
    assert np.abs(drawn.T @ drawn / len(drawn) - matrix).max() < Z_LIMIT * np.sqrt(2 / len(drawn))


@pytest.mark.parametrize("df", [0.3, 4, 1e6])
def test_student_ranks_are_those_of_a_ratio(df):
    normals = np.random.default_rng(1).normal(size=(200, 3)) * [2, 4, 4]
    divisor = np.sqrt(stats.chi2.isf(special.ndtr(normals[:, 0]), df) / df)
    divisor = np.where(
        normals[:, 0] > 0, np.sqrt(stats.chi2.ppf(special.ndtr(-normals[:, 0]), df) / df), divisor
    )
    drawn = Joint(StudentCopula(0, df), Normal(size=2)).transform(normals)
    tails = stats.t.sf(np.abs(normals[:, 1:] / divisor[:, None]), df)
    np.testing.assert_allclose(special.ndtr(-np.abs(drawn)), tails, rtol=1e-6)
    assert (np.sign(drawn) == np.sign(normals[:, 1:])).all()


def rare(copula, size, event):
    pipeline = Sample(Joint(copula, Normal(size=size))) >> Map(event) >> Importance()
    return pipeline.run(n=100_000, seed=1)


FAR = [
    pytest.param(kind, theta, size, side, marks=[] if theta == 2 == size else [pytest.mark.sweep])
    for kind in KINDS
    for theta in (2, 300)
    for size in (2, 3)
    for side in (-1, 1)
]


@pytest.mark.parametrize(("kind", "theta", "size", "side"), FAR)
def test_a_joint_tail_of_one_in_a_trillion(kind, theta, size, side):
    comes_together = (kind, side) in [("clayton", -1), ("gumbel", 1)] or theta == 300
    edge = 7.03 if comes_together and kind != "frank" else 4.8
    u = mpmath.ncdf(side * edge)
    truth = cdf(kind, theta, u, u) + (1 - 2 * u if side > 0 else 0)
    event = lambda z: np.minimum(side * z[:, 0], side * z[:, -1]) > edge  # noqa: E731
    estimate = rare(KINDS[kind](theta), size, event)
    assert_agrees(estimate, float(truth))
    assert estimate.stderr < 0.1 * estimate.value


@pytest.mark.parametrize("side", [-1, pytest.param(1, marks=pytest.mark.sweep)])
def test_a_joint_student_tail_of_one_in_a_trillion(side):
    edge, rho, df = 7.03, 0.5, 4
    cut = stats.t.isf(special.ndtr(-edge), df)

    def density(share):
        first = cut / share
        spread = np.sqrt((df + first**2) * (1 - rho**2) / (df + 1))
        second = stats.t.sf((cut - rho * first) / spread, df + 1)
        return stats.t.pdf(first, df) * second * cut / share**2

    estimate = rare(StudentCopula(rho, df), 2, lambda z: (side * z).min(axis=1) > edge)
    assert_agrees(estimate, integrate.quad(density, 0, 1, epsabs=0)[0])
    assert estimate.stderr < 0.1 * estimate.value


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (lambda: GaussianCopula([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]), "semi-definite"),
        (lambda: GaussianCopula([[1, 0.2], [0.3, 1]]), "symmetric"),
        (lambda: StudentCopula([[0.5, 0.2], [0.2, 0.5]], 3), "ones on its diagonal"),
        (lambda: GaussianCopula(1.2), "between -1 and 1"),
        (lambda: Joint(GaussianCopula(-0.9), Normal(size=3)), "semi-definite"),
        (lambda: Joint(GaussianCopula(np.eye(3)), Normal(size=2)), "3 rows"),
        (lambda: GaussianCopula(0.5, kendall=0.5), "exactly one"),
        (lambda: FrankCopula(), "exactly one"),
        (lambda: GaussianCopula(Uniform()), "same for every draw"),
        (lambda: StudentCopula(0.5), "needs df"),
        (lambda: StudentCopula(0.5, 0), "positive"),
        (lambda: GumbelCopula(0.5), "at least 1"),
        (lambda: GumbelCopula(kendall=-0.1), "at least 0"),
        (lambda: ClaytonCopula(kendall=1), "below 1"),
        (lambda: Joint(FrankCopula(-2), Normal(size=3)), "only a pair"),
    ],
)
def test_refusals(written, cause):
    with pytest.raises(ArgumentError, match=cause):
        written()


def test_a_labelled_matrix_in_another_order_is_refused():
    copula = GaussianCopula(pd.DataFrame(np.eye(2), columns=["b", "a"]))
    with pytest.raises(ArgumentError, match="same order"):
        Joint(copula, a=Normal(), b=Normal())
