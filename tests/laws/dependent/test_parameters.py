"""Laws whose parameters are other inputs, and derived and constant inputs."""

import numpy as np
import pytest
import sympy
from scipy import stats

from mcdsl import (
    GBM,
    SDE,
    ArgumentError,
    Auto,
    Bernoulli,
    Beta,
    Binomial,
    Brownian,
    Choice,
    Exponential,
    FunctionError,
    Gamma,
    GaussianCopula,
    Heston,
    Importance,
    InverseCDF,
    Joint,
    LogNormal,
    Map,
    MultivariateNormal,
    Normal,
    Pareto,
    PipelineError,
    Poisson,
    ReliabilityWarning,
    Sample,
    StudentT,
    Transformed,
    Uniform,
    Weibull,
    expectation,
)
from mcdsl._graph.node import has_opaque
from mcdsl._run.inspection import planned
from tests.laws.table import fits
from tests.support import assert_agrees, codes

H = Uniform(1, 2)
FAMILIES = {
    "normal": (lambda h: Normal(h, 2 * h), lambda h: stats.norm(h, 2 * h)),
    "uniform": (lambda h: Uniform(h, 3 * h), lambda h: stats.uniform(h, 2 * h)),
    "lognormal": (lambda h: LogNormal(1, h), lambda h: stats.lognorm(h, 0, np.e)),
    "exponential": (lambda h: Exponential(h), lambda h: stats.expon(0, 1 / h)),
    "gamma": (lambda h: Gamma(h / 2, h), lambda h: stats.gamma(h / 2, 0, h)),
    "gamma scale": (lambda h: Gamma(3, h), lambda h: stats.gamma(3, 0, h)),
    "beta": (lambda h: Beta(h, 3), lambda h: stats.beta(h, 3)),
    "weibull": (lambda h: Weibull(h, 2), lambda h: stats.weibull_min(h, 0, 2)),
    "pareto": (lambda h: Pareto(h, h), lambda h: stats.pareto(h, 0, h)),
    "student": (lambda h: 1 - h * StudentT(h), lambda h: stats.t(h, 1, h)),
    "bernoulli": (lambda h: Bernoulli(h / 3), lambda h: stats.bernoulli(h / 3)),
    "binomial": (lambda h: Binomial(7, h / 3), lambda h: stats.binom(7, h / 3)),
    "poisson": (lambda h: Poisson(9 * h), lambda h: stats.poisson(9 * h)),
    "choice": (lambda h: Choice([0, 1], [1 - h / 3, h / 3]), lambda h: stats.bernoulli(h / 3)),
    "transformed": (lambda h: Transformed(Normal(0, h), np.exp), lambda h: stats.lognorm(h)),
    "scipy twin": (lambda h: stats.chi2(h, scale=2),) * 2,
    "scipy location": (lambda h: stats.gumbel_r(h, h),) * 2,
    "scipy shape": (lambda h: stats.fisk(h),) * 2,
    "scipy count": (lambda h: stats.nbinom(h, 0.4),) * 2,
}


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", FAMILIES)
def test_the_law_given_its_parameter(name):
    law, truth = FAMILIES[name]
    source = Sample(h=Choice([1.0, 2.5]), x=law)
    drawn = source.draws(6000, seed=1)
    for h in (1.0, 2.5):
        assert fits(drawn["x"][drawn["h"] == h], truth(h))
    cut = truth(2.5).ppf(0.3)
    below = source >> Map(lambda h, x: (h > 2) & (x <= cut))
    assert not has_opaque(planned(below.stages).integrand.nodes)
    assert_agrees(below.run(n=6000, seed=1), truth(2.5).cdf(cut) / 2)


FAR = [
    pytest.param(name, side, marks=[] if name == "gamma" else [pytest.mark.sweep])
    for name in ("normal", "gamma", "weibull", "pareto", "poisson", "scipy shape", "scipy count")
    for side in ((1,) if name in ("pareto", "poisson", "scipy count") else (-1, 1))
]


@pytest.mark.parametrize(("name", "side"), FAR)
def test_a_tail_of_one_in_a_trillion(name, side):
    law, truth = FAMILIES[name]
    both = truth(np.array([1.0, 1.1]))
    cut = (both.isf(1e-12) if side > 0 else both.ppf(1e-12))[0]
    rare = Sample(h=Choice([1.0, 1.1]), x=law) >> Map(lambda x: side * x > side * cut)
    estimate = (rare >> Importance()).run(n=50_000, seed=1)
    assert_agrees(estimate, (both.sf(cut) if side > 0 else both.cdf(cut)).mean())
    assert estimate.stderr < 0.05 * estimate.value


@pytest.mark.parametrize(
    ("law", "square"),
    [
        (Normal(0, H), 7 / 3),
        (stats.norm(0, H), 7 / 3),
        (Normal(0, stats.uniform(1, 1)), 7 / 3),
        (1 + 2 * Normal(0, H), 31 / 3),
        (Normal(Normal(Normal())), 3),
        (Poisson(Gamma(2)), 8),
        (Transformed(Normal(0, H), abs), 7 / 3),
        (Choice([Normal(), Normal(0, 2), 3], p=[0.5, 0.25, 0.25]), 3.75),
        (MultivariateNormal([H, 0], [[H, 1], [1, 1]]), [7 / 3 + 1.5, 1]),
        (Brownian(x0=H, volatility=H, T=1, steps=2), [3.5, 14 / 3]),
        (GBM(H, 0, Choice([0, 0.5]), T=1, steps=1), [7 / 6 * (1 + np.exp(0.25))]),
    ],
)
def test_a_law_as_a_parameter(law, square):
    assert_agrees((Sample(law) >> Map(np.square)).run(n=8000, seed=1), np.array(square))


@pytest.mark.parametrize(
    ("process", "growth"),
    [
        (lambda h: SDE(lambda t, x: x, lambda t, x: 0.1 * x, x0=h, T=1, steps=2), 2.25),
        (lambda h: Heston(h, 0.1, h / 30, 2, 0.04, 0.3, -0.5, T=1, steps=4), np.exp(0.1)),
    ],
)
def test_a_stepped_process_from_a_random_start(process, growth):
    end = Sample(h=H, s=process) >> Map(lambda h, s: h * s[:, -1])
    assert_agrees(end.run(n=4000, seed=1), 7 / 3 * growth)


def test_coordinates_share_their_parameter():
    for source in (Sample(x=Normal(H, 0, size=3)), Sample(h=H, x=lambda h: Normal(h, 0, size=3))):
        drawn = source.draws(3, seed=1)["x"]
        assert (drawn == drawn[:, :1]).all()
        assert len(set(drawn[:, 0])) == 3


def test_derived_and_constant_inputs_in_any_order():
    price, k = sympy.symbols("price k")
    source = Sample(
        tax=price * k,
        price=lambda cost: 1.2 * cost,
        noise=lambda k: Normal(size=k),
        cost=Normal(10, 2),
        k=3,
    )
    drawn = source.draws(5, seed=1)
    assert list(drawn) == ["tax", "price", "noise", "cost", "k"]
    np.testing.assert_allclose(drawn["tax"], 3.6 * drawn["cost"])
    assert drawn["noise"].shape == (5, 3)
    assert drawn["k"].tolist() == [3] * 5
    estimate = (source >> Map(lambda tax, noise: tax + noise.sum(axis=1))).run(n=4000, seed=1)
    assert_agrees(estimate, 36)
    assert not estimate.warnings


def test_a_function_of_one_draw():
    slow = Sample(u=Uniform(), x=lambda u: Normal(5, 0.1) if u > 0.8 else Normal(0, 1))
    estimate = (slow >> Map(lambda x: x)).run(n=500, seed=1)
    assert_agrees(estimate, 1)
    assert codes(estimate) == {"slow-function"}


def test_bind():
    top, r = sympy.symbols("top r")
    pipeline = Sample(h=Uniform(1, top), r=r, x=lambda h, m: Normal(m, h), y=Normal(top, H))
    pipeline >>= Map(lambda x, y, r: r * (x + y))
    bound = pipeline.bind(top=2, m=1, r=2)
    assert_agrees(bound.run(n=4000, seed=1), 6)
    assert_agrees(bound.bind(m=3).run(n=4000, seed=1), 10)
    with pytest.raises(FunctionError, match=r"bind\(m="):
        pipeline.bind(top=2, r=2).run(n=100)


@pytest.mark.sweep
def test_exact_means():
    inputs = {"h": H, "x": lambda h: Normal(0, h)}
    assert expectation(lambda h, x: h * x**2, inputs).expr == sympy.Rational(15, 4)
    assert expectation(np.square, Gamma(H)).value == pytest.approx(23 / 6)
    assert expectation(lambda x: x, Bernoulli(H / 2)).value == pytest.approx(0.75)


def test_notes_and_words():
    unread = Sample(h=H, x=lambda h: Normal(0, h), y=lambda h: 2 * h, k=1) >> Map(lambda x: x)
    assert "Draw h ~ Uniform(1, 2), x ~ lambda h: Normal(0, h), y = lambda h: 2 * h, k = 1." in (
        unread.explain()
    )
    assert "No function reads 'y', 'k'." in unread.explain()
    twice = Sample(h=H, x=Normal(0, H)) >> Map(lambda h, x: h * x)
    assert "The inputs h and x are made from one law" in twice.explain()


@pytest.mark.parametrize(
    "attempt",
    [
        lambda law: Sample(law).run(n=2**17, seed=1),
        lambda law: (Sample(law) >> Map(np.square) >> Auto()).run(n=2**17, seed=1),
        lambda law: Sample(law).draws(2**17, seed=1),
        lambda law: expectation(np.square, law),
    ],
)
@pytest.mark.parametrize("law", [Normal(0, Normal(1, 0.3)), Poisson(Normal(1, 0.3))])
def test_a_parameter_that_is_rarely_invalid_is_an_error(attempt, law):
    with pytest.raises(FunctionError, match=r"(std|rate) must be"):
        attempt(law)


def test_a_proposal_may_go_where_the_parameter_is_invalid():
    pipeline = Sample(h=H, x=lambda h: Normal(0, h)) >> Map(lambda x: x**2)
    assert_agrees((pipeline >> Importance({"h": Normal(1.5, 0.6)})).run(n=20_000, seed=1), 7 / 3)


@pytest.mark.parametrize(
    ("inputs", "error", "cause"),
    [
        (
            {"a": lambda b: b, "b": lambda c: c, "c": lambda a: a},
            ArgumentError,
            "a needs b needs c",
        ),
        ({"a": lambda a: Normal(a)}, ArgumentError, "circle: a needs a"),
        ({"x": lambda hh: hh}, FunctionError, "Did you mean 'h'"),
        ({"x": np.exp}, ArgumentError, "does not tell which inputs"),
        ({"x": float("nan")}, ArgumentError, "must be a number"),
        ({"x": lambda h: (h, h)}, FunctionError, "one law or one array"),
        ({"x": lambda h: Normal() if h > 1.5 else Uniform()}, FunctionError, "one kind of law"),
        ({"x": lambda h: Normal(0, h.mean())}, FunctionError, "mix draws"),
        ({"x": lambda h: InverseCDF(lambda u: u * h)}, FunctionError, "function inside it"),
        ({"x": lambda h: np.random.default_rng().normal(0, h)}, FunctionError, "not repeatable"),
        ({"x": lambda: np.random.default_rng().random()}, FunctionError, "no constant"),
        ({"x": lambda h: Uniform(h, 1.5)}, FunctionError, "high - low must be positive"),
        ({"x": lambda h: GBM(1, 0, 1, T=h, steps=2)}, FunctionError, "its times"),
    ],
)
def test_refusals(inputs, error, cause):
    with pytest.raises(error, match=cause):
        Sample(h=H, **inputs).explain()


@pytest.mark.parametrize(
    "source",
    [
        Sample(Joint(GaussianCopula(0.5), x=Beta(0.01, 0.01), h=Uniform())),
        Sample(h=Uniform(0.01, 0.02), x=lambda h: Beta(1, h)),
        Sample(h=Uniform(0.001, 0.002), x=lambda h: Gamma(h)),
    ],
    ids=repr,
)
def test_draws_that_round_to_an_end_are_a_doubt_where_it_matters(source):
    with pytest.warns(ReliabilityWarning, match="rounded-draws"):
        (source >> Map(lambda x, h: h + np.abs(x * (1 - x)) ** 0.002)).run(n=10_000, seed=1)
    harmless = source >> Map(lambda x, h: 1000 * h + np.minimum(x, 1))
    assert not harmless.run(n=10_000, seed=1).warnings


def test_a_mixture_is_no_proposal_for_want_of_a_density():
    rare = Sample(Normal()) >> Map(lambda x: abs(x) > 3)
    with pytest.raises(PipelineError, match="no known density"):
        (rare >> Importance(Choice([Normal(-3), Normal(3)]))).run(n=1000)
