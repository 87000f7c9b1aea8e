"""Laws that hold a user's function: InverseCDF, Transformed and Rejection."""

import math

import numpy as np
import pytest
import sympy
from scipy import stats

from mcdsl import (
    Antithetic,
    ArgumentError,
    Bernoulli,
    Exponential,
    FunctionError,
    Gamma,
    InverseCDF,
    Map,
    Normal,
    PipelineError,
    Rejection,
    Sample,
    Transformed,
    Uniform,
)
from tests.laws.table import COV, fits
from tests.support import assert_agrees, codes

x, a = sympy.symbols("x a")
HOLDERS = {
    "InverseCDF": InverseCDF,
    "Transformed": lambda f: Transformed(Uniform(), f),
    "Transformed sampler": lambda f: Transformed(Gamma(2), f),
    "Rejection": lambda f: Rejection(f, Uniform()),
}


def mean_of(law, n=20_000):
    return Sample(law).run(n=n, seed=1)


def half_normal(x):
    return math.sqrt(2 / math.pi) * np.exp(-(x**2) / 2)


def box_muller(u):
    radius, angle = np.sqrt(-2 * np.log(u[:, 0])), 2 * np.pi * u[:, 1]
    return radius * np.cos(angle), radius * np.sin(angle)


@pytest.mark.parametrize(
    ("law", "mean", "square"),
    [
        (InverseCDF(lambda u: -np.log(1 - u) / 2), 1 / 2, 1 / 2),
        (InverseCDF(lambda u: 3 * (-np.log(1 - u)) ** (1 / 2)), 3 * math.gamma(1.5), 9),
        (Transformed(Bernoulli(0.3, size=10), lambda coins: coins.sum(axis=-1)), 3, 11.1),
        (Transformed(Uniform(size=2), box_muller), [0, 0], [1, 1]),
        (Transformed(Normal(size=3), lambda z: z @ np.linalg.cholesky(COV).T), 0, np.diag(COV)),
        (Rejection(half_normal, Exponential(1)), math.sqrt(2 / math.pi), 1),
    ],
    ids=["exponential", "weibull", "binomial", "box-muller", "cholesky", "half-normal"],
)
def test_the_classic_generators(law, mean, square):
    moments = Sample(law) >> Map(lambda x: {"mean": x, "square": x**2})
    estimate = moments.run(n=100_000, seed=1)
    assert_agrees(estimate["mean"], np.array(mean))
    assert_agrees(estimate["square"], np.array(square))


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda u: u / u.mean(), "mixes draws"),
        (lambda u: np.sort(u), "mixes draws"),
        (lambda u: u + np.random.default_rng().random(len(u)), "not repeatable"),
        (lambda u: {"named": u}, "one array"),
        (lambda u: None, "returned None"),
        (a * x, "unbound"),
    ],
)
def test_unsound_functions_are_refused(holder, f, message):
    with pytest.raises(FunctionError, match=message):
        mean_of(HOLDERS[holder](f))


@pytest.mark.parametrize("holder", HOLDERS)
def test_building_calls_nothing(holder):
    calls = []
    law = HOLDERS[holder](calls.append)
    assert "append" in repr(Sample(law) >> Antithetic())
    assert law in {law}
    assert not calls


@pytest.mark.parametrize(
    ("holder", "mean"), [("InverseCDF", 1 / 3), ("Transformed sampler", 6), ("Rejection", 3 / 4)]
)
def test_sympy_and_one_number_functions(holder, mean):
    assert_agrees(Sample(HOLDERS[holder](x**a)).bind(a=2).run(n=20_000, seed=1), mean)
    slow = mean_of(HOLDERS[holder](lambda u: math.pow(u, 2)), n=5000)
    assert_agrees(slow, mean)
    assert "slow-function" in codes(slow)


@pytest.mark.parametrize("power", [np.power, math.pow], ids=["traced", "looped"])
@pytest.mark.parametrize(
    ("holder", "mean"),
    [
        ("InverseCDF", lambda k: 1 / (k + 1)),
        ("Transformed sampler", lambda k: math.gamma(k + 2)),
        ("Rejection", lambda k: (k + 1) / (k + 2)),
    ],
)
def test_an_edited_global_takes_effect(holder, mean, power):
    settings = {}
    law = HOLDERS[holder](lambda u: power(u, settings["k"]))
    for settings["k"] in (1, 0.25):
        assert_agrees(mean_of(law, 5000), mean(settings["k"]))


def test_the_bound_and_the_density_follow_an_edited_global():
    settings = {"end": 1.0}
    law = Rejection(lambda x: np.where(x < settings["end"], x, 0), Uniform(0, 4))
    for end in (1.0, 1.01, 3.0):
        settings["end"] = end
        assert law.bound == pytest.approx(4 * end, rel=1e-5)
        assert law.log_density(np.array([0.5])) == pytest.approx(-2 * math.log(end))


def test_a_function_may_change_its_argument():
    def doubled(x):
        x *= 2
        return x

    assert_agrees(mean_of(Rejection(doubled, Uniform())), 2 / 3)
    assert_agrees(mean_of(InverseCDF(doubled)), 1)


@pytest.mark.parametrize(
    "f", [np.abs, np.floor, lambda z: np.maximum(z, -3), lambda z: z + (z > 1), lambda z: z > 0]
)
def test_a_transform_that_folds_jumps_or_sticks_claims_no_density(f):
    with pytest.raises(NotImplementedError):
        Transformed(Normal(), f).log_density(np.array([0.5]))


def test_the_best_bound_is_found_and_reported():
    law, best = Rejection(half_normal, Exponential(1)), math.sqrt(2 * math.e / math.pi)
    assert best <= law.bound <= best * (1 + 1e-5)
    assert law.acceptance_rate == pytest.approx(1 / best, rel=1e-5)
    (note,) = mean_of(law).warnings
    assert (note.code, note.doubt) == ("acceptance-rate", False)
    assert "76%" in note.message
    assert Rejection(half_normal, Exponential(1), 2).acceptance_rate == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("density", "proposal", "best"),
    [
        (lambda x: x**3, Uniform(0, 2), 16),
        (lambda x: x < 0.3, Exponential(), math.exp(0.3)),
        (lambda x: 1 + 9 * np.exp(-(((x - 0.7) / 1e-3) ** 2)), Uniform(), 10),
        (lambda x: 1e-200 * np.exp(-(x**2) / 2), Normal(), 1e-200 * math.sqrt(2 * math.pi)),
        (lambda x: np.exp(-((x - 0.5) ** 2).sum(axis=-1)), Uniform(size=10), 1),
        (lambda x: x.sum(axis=-1), Uniform(size=5), 5),
        (lambda x: 1.0, Uniform(), 1),
    ],
)
def test_bounds_on_edges_spikes_and_vectors(density, proposal, best):
    assert best * (1 - 1e-12) <= Rejection(density, proposal).bound <= best * 1.02


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (Rejection(half_normal, Exponential(1), bound=1.3), "exceeds the bound 1.3"),
        (Rejection(lambda x: 1 / (1 + x**2), Normal()), "no bound will do"),
        (Rejection(lambda x: np.exp(-x), Exponential(3), bound=100), "no bound will do"),
        (Rejection(lambda x: x**-0.5, Uniform()), "no bound will do"),
        (Rejection(lambda x: x > 2, Uniform()), "zero wherever"),
        (Rejection(lambda x: 0 * x, Uniform(), bound=1), "zero wherever"),
        (Rejection(half_normal, Exponential(1), bound=1e12), "would keep only 1e-12"),
        (Rejection(np.exp, Transformed(Normal(), np.abs)), "no known density"),
    ],
    ids=repr,
)
def test_hopeless_rejection_is_refused(law, message):
    with pytest.raises(ArgumentError, match=message):
        mean_of(law)


@pytest.mark.parametrize("density", [np.sin, np.sqrt, lambda x: -(x**2) / 2])
def test_a_negative_or_undefined_density_is_refused(density):
    with pytest.raises(FunctionError, match="not negative"):
        mean_of(Rejection(density, Normal()))


@pytest.mark.parametrize("exp", [np.exp, math.exp])
def test_a_density_may_overflow_where_it_has_died_away(exp):
    law = Rejection(lambda x: exp(x) / (1 + exp(x)) ** 2, stats.cauchy())
    assert fits(law.sample(np.random.default_rng(1), 10_000), stats.logistic())


def test_a_density_that_overflows_where_it_matters_is_refused():
    with pytest.raises(FunctionError, match="the density is nan"):
        mean_of(Rejection(lambda x: np.exp(x) * np.exp(-1.001 * x), Exponential(1e-3)))


def test_a_spike_that_the_search_missed_is_refused_when_a_draw_hits_it():
    law = Rejection(lambda x: 1 + 5 * (np.abs(x - 0.5001) < 5e-5), Uniform())
    assert law.bound < 2
    with pytest.raises(ArgumentError, match=r"exceeds the bound .* that was found"):
        mean_of(law, 500_000)


def test_a_proposal_with_no_base_noise():
    inner = Rejection(half_normal, Exponential(1))
    law = Rejection(lambda x: np.exp(-2 * x**2), inner)
    assert fits(law.sample(np.random.default_rng(1), 20_000), stats.halfnorm(scale=0.5))


def test_rejection_has_no_mirror_of_its_own():
    with pytest.raises(PipelineError, match="not a transform of base noise"):
        (Sample(Rejection(np.exp, Uniform())) >> Antithetic()).run(n=100)
