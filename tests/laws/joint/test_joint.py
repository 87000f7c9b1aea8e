"""`Joint` as a source of inputs, and the means that its marginals give."""

import numpy as np
import pytest
import sympy
from scipy import stats

from mcdsl import (
    ArgumentError,
    Choice,
    ClaytonCopula,
    Exponential,
    Gamma,
    GaussianCopula,
    GumbelCopula,
    InverseCDF,
    Joint,
    Map,
    MeanError,
    MultivariateNormal,
    Normal,
    Poisson,
    Sample,
    StudentCopula,
    Transformed,
    Uniform,
    expectation,
)
from tests.support import FALSE_ALARM, assert_agrees, codes

HALF = GaussianCopula(0.5)
PAIR = Joint(HALF, a=Normal(), b=Normal())


def test_it_brings_its_names_or_its_positions():
    assert list(Sample(PAIR, Joint(HALF, v=Normal(size=3)), c=2).draws(1)) == ["a", "b", "v", "c"]
    drawn = Sample(Uniform(), Joint(HALF, Normal(size=(2, 3)), Poisson(3))).draws(4)
    assert [(each.shape, each.dtype.kind) for each in drawn] == [
        ((4,), "f"),
        ((4, 2, 3), "f"),
        ((4,), "i"),
    ]
    assert Sample(v=PAIR).draws(4)["v"].shape == (4, 2)
    assert (
        repr(Sample(PAIR, c=2)) == "Sample(Joint(GaussianCopula(0.5), a=Normal(), b=Normal()), c=2)"
    )


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (Exponential(2), stats.expon(0, 0.5)),
        (1 - Uniform(), stats.uniform()),
        (Gamma(0.3), stats.gamma(0.3)),
        (stats.gumbel_r(), stats.gumbel_r()),
        (Transformed(Normal(), lambda z: np.exp(-z)), stats.lognorm(1)),
        (InverseCDF(lambda u: -np.log(u)), stats.expon()),
    ],
)
@pytest.mark.parametrize("copula", [HALF, ClaytonCopula(2)], ids=repr)
def test_a_marginal_is_its_quantile_at_the_rank(copula, law, truth):
    ranks, drawn = (Sample(Joint(copula, Normal(), x)).draws(99, 1)[1] for x in (Uniform(), law))
    np.testing.assert_allclose(drawn, truth.ppf(ranks), rtol=1e-7)


def test_numbers_to_choose_from_are_ranked_by_size():
    z, chosen = Sample(Joint(GaussianCopula(1), Normal(), Choice([3, 1, 2]))).draws(999, 1)
    assert (np.diff(chosen[np.argsort(z)]) >= 0).all()
    assert stats.chisquare(np.bincount(chosen)[1:]).pvalue > FALSE_ALARM


def test_bind_reaches_the_copula_the_marginals_and_later_arguments():
    rho, s = sympy.symbols("rho s")
    for joint in (
        Joint(GaussianCopula(rho), a=Normal(0, s), b=Normal()),
        Joint(GaussianCopula(rho), Normal(0, s), Normal()),
    ):
        pipeline = Sample(joint) >> Map(lambda a, b, w: w * a * b)
        assert_agrees(pipeline.bind(rho=0.5, s=2, w=3).run(n=4000, seed=1), 3)


def test_notes():
    law = Uniform()
    inside = Sample(Joint(HALF, a=law, b=2 * law), c=Normal()) >> Map(lambda a, c: a + c)
    assert codes(inside.run(n=999, seed=1)) == {"unused-input"}
    beside = Sample(Joint(HALF, a=law, b=Normal()), c=Normal(law)) >> Map(lambda a, b, c: a + b + c)
    assert "The inputs a and c are made from one law" in beside.explain()


VECTOR = Joint(GumbelCopula(3), x=Gamma(2, size=4), y=Poisson(3))


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda y: y**2, 12),
        (lambda x, y: (x**2).sum(axis=-1) - 2 * y, 18),
        (lambda x: x[:, 0] * x[:, 0] + x @ np.ones(4), 14),
        (lambda x: (x > 1).mean(axis=-1), 2 / np.e),
    ],
)
def test_a_sum_over_marginals_has_their_mean(function, truth):
    assert expectation(function, VECTOR).value == pytest.approx(truth)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: x[:, 0] * y,
        lambda x: x[:, 0] * x[:, 1],
        lambda x: x.sum(axis=-1) ** 2,
        lambda x: x.max(axis=-1),
        lambda x: x * x[:, ::-1],
        lambda x: x * x[:, :1],
        lambda x: np.cumsum(x, axis=-1) ** 2,
        lambda x: np.cumprod(x, axis=-1),
        lambda x: (x[:, 0] > 1) + (x[:, 1] > 1),
        lambda x, y: np.where(y > 1, x[:, 0], 0),
    ],
)
def test_no_other_mean_takes_the_marginals_for_independent(function):
    with pytest.raises(MeanError, match="could not be derived"):
        expectation(function, VECTOR)


def test_quadrature_is_not_tried_on_a_wide_copula():
    with pytest.raises(MeanError, match="cannot cover its 3 dimensions"):
        expectation(lambda a, b: a * b, Joint(StudentCopula(0.5, 4), a=Gamma(2), b=Normal()))


def test_a_gaussian_copula_of_normals_has_exact_products():
    assert expectation(lambda a, b: a * b, PAIR).value == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (lambda: Joint(Normal(), Normal()), "copula first"),
        (lambda: Joint(HALF, Normal(), b=Normal()), "all by name or all by position"),
        (lambda: Joint(HALF, a=Normal()), "two or more"),
        (lambda: Joint(HALF, MultivariateNormal(0, np.eye(2))), "needs a quantile function"),
        (lambda: Joint(HALF, Normal(), Transformed(Normal(), np.square)), "rises and falls"),
        (lambda: Joint(StudentCopula(0, 3), Normal(), Normal(Uniform())), "same for every draw"),
        (lambda: Sample(PAIR, a=Normal()), "two inputs named 'a'"),
        (lambda: Sample(PAIR, Normal()), "all by position or all by name"),
    ],
)
def test_refusals(written, cause):
    with pytest.raises(ArgumentError, match=cause):
        written()
