import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from mcdsl import (
    ArgumentError,
    Bernoulli,
    Choice,
    ControlVariate,
    Exponential,
    Gamma,
    Importance,
    Map,
    Normal,
    PipelineError,
    Poisson,
    ReliabilityWarning,
    Sample,
    Uniform,
)
from tests.problems import OTHERS, RARE_EVENTS, REFERENCES, normals, opaque
from tests.support import assert_agrees, doubts_allowed

Z = Sample(Normal())
BEYOND_FOUR = Z >> Map(lambda z: z > 4)


def run(pipeline, n=100_000):
    return pipeline.run(n=n, seed=1)


@pytest.mark.parametrize(
    ("pipeline", "truth"),
    [
        (BEYOND_FOUR >> Importance(Normal(4)), ndtr(-4)),
        (BEYOND_FOUR >> Importance(stats.expon(4, 0.25)), ndtr(-4)),
        (BEYOND_FOUR >> Importance(Normal(4)) >> ControlVariate(lambda z: z > 3.9), ndtr(-4)),
        (BEYOND_FOUR >> Importance(Normal(4)) >> ControlVariate(np.exp), ndtr(-4)),
        (Z >> Map(lambda z: z > 30) >> Importance(Normal(30)), ndtr(-30)),
        (
            Sample(Poisson(2)) >> Map(lambda k: k >= 15) >> Importance(Poisson(15)),
            stats.poisson.sf(14, 2),
        ),
        (
            Sample(Choice([1, 2, 9], [0.5, 0.49, 0.01]))
            >> Importance(Choice([9, 2, 1], [0.1, 0.6, 0.3])),
            1.57,
        ),
        (
            Sample(Exponential()) >> Map(np.sqrt) >> Importance(stats.t(3, 1)),
            math.sqrt(math.pi) / 2,
        ),
        (
            Sample(a=Normal(), b=Normal())
            >> Map(lambda a, b: a + b / 9 > 5)
            >> Importance({"a": Normal(5)}),
            ndtr(-45 / math.sqrt(82)),
        ),
        (
            Sample(Normal(), Normal())
            >> Map(lambda a, b: a + b > 6)
            >> Importance((Normal(3), None))
            >> Importance((None, Normal(3))),
            ndtr(-6 / math.sqrt(2)),
        ),
        (
            normals(400)
            >> Map(lambda z: z.mean(axis=1) > 0.25)
            >> Importance(Normal(0.25, size=400)),
            ndtr(-5),
        ),
    ],
)
def test_given_proposals(pipeline, truth):
    estimate = run(pipeline, 40_000)
    assert_agrees(estimate, truth)
    assert estimate.stderr < 0.04 * truth


def test_the_plain_variance_is_measured_under_the_law():
    estimate = run(BEYOND_FOUR >> Importance(Normal(4)))
    assert estimate.variance * estimate.variance_ratio == pytest.approx(ndtr(-4), rel=0.04)


@pytest.mark.parametrize(
    "pipeline",
    [
        Z >> Map(np.square) >> Importance(Uniform(-1, 1)),
        BEYOND_FOUR >> Importance(stats.expon(4.001, 0.25)),
        BEYOND_FOUR >> Importance(Uniform(4, 6)),
        BEYOND_FOUR >> Importance(stats.expon(4, 0.25)) >> ControlVariate(lambda z: z),
        Sample(Choice([1, 2, 3])) >> Importance(Choice([1, 3])),
        Sample(Poisson(1)) >> Importance(stats.binom(9, 0.2)),
        Sample(Uniform(size=3)) >> Importance(Uniform([0, 0.01, 0], 1)),
    ],
)
def test_a_proposal_that_misses_part_of_the_law_is_refused(pipeline):
    with pytest.raises(PipelineError, match="misses part of the law"):
        run(pipeline)


@pytest.mark.parametrize(
    ("pipeline", "error", "message"),
    [
        (Z >> Importance(Poisson(1)), PipelineError, "one is discrete"),
        (normals(2) >> Importance(Normal(1)), ArgumentError, "same size"),
        (
            Sample(load=Normal()) >> Importance({"lod": Normal()}),
            ArgumentError,
            "Did you mean 'load'",
        ),
        (Sample(Normal(), Normal()) >> Importance(Normal()), ArgumentError, "there are 2 inputs"),
        (
            Z >> Importance(Normal(1)) >> Importance(Normal(2)),
            PipelineError,
            "has a proposal already",
        ),
    ],
)
def test_bad_proposals(pipeline, error, message):
    with pytest.raises(error, match=message):
        run(pipeline)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(
    "problem",
    [*RARE_EVENTS.values(), REFERENCES["peak"], OTHERS["3 of 10 fail"], OTHERS["opaque, rare"]],
)
def test_learning_gets_to_five_per_cent_with_no_hints(problem):
    with doubts_allowed():
        estimate = run(problem.plain >> Importance())
    assert_agrees(estimate, problem.truth, problem.truth_stderr)
    assert 1.96 * estimate.stderr < 0.05 * problem.truth
    assert estimate.n <= 100_000


AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 6)))[0]


def either(tail, count):
    return -math.expm1(count * math.log1p(-tail))


HARD = {
    "1e-12 in 100 dimensions": (normals(100), lambda z: z.sum(axis=1) > 70, ndtr(-7)),
    "the same, opaque": (normals(100), opaque(lambda z: z.sum(axis=1) > 70), ndtr(-7)),
    "two sides in 100": (normals(100), lambda z: np.abs(z.sum(axis=1)) > 60, 2 * ndtr(-6)),
    "six regions in 100": (
        normals(100),
        lambda z: (z @ AXES).max(axis=1) > 5.5,
        either(ndtr(-5.5), 6),
    ),
    "100 regions": (normals(100), lambda z: z.max(axis=1) > 5.5, either(ndtr(-5.5), 100)),
    "ten regions, opaque": (
        normals(10),
        opaque(lambda z: z.max(axis=1) > 5.5),
        either(ndtr(-5.5), 10),
    ),
    "a margin that points away": (
        normals(2),
        lambda z: np.minimum(0.1 * (7 - z[:, 0]), 30 * (5 + z[:, 1])) < 0,
        ndtr(-5) + ndtr(-7),
    ),
    "a shell": (normals(100), lambda z: (z**2).sum(axis=1) > 200, stats.chi2.sf(200, 100)),
    "a small ball": (
        normals(3),
        lambda z: ((z - [3, 2, 1]) ** 2).sum(axis=1) < 0.01,
        stats.ncx2.cdf(0.01, 3, 14),
    ),
    "a gamma tail": (Sample(Gamma(3)), lambda x: x > 33, stats.gamma.sf(33, 3)),
    "a lower tail": (
        Sample(Exponential(size=10)),
        lambda x: x.sum(axis=1) < 0.5,
        stats.gamma.cdf(0.5, 10),
    ),
    "many coins": (
        Sample(Bernoulli(0.1, size=50)),
        lambda x: x.sum(axis=1) >= 22,
        stats.binom.sf(21, 50, 0.1),
    ),
    "a coin and a normal": (
        Sample(Bernoulli(1e-3), Normal()),
        lambda b, z: z + 2 * b > 6,
        1e-3 * ndtr(-4) + 0.999 * ndtr(-6),
    ),
    "a far payoff": (Z, lambda z: np.maximum(z - 5, 0), stats.norm.pdf(5) - 5 * ndtr(-5)),
    "two events": (Z, lambda z: {"high": z > 6, "low": z < -5}, ndtr(np.array([-6, -5]))),
}


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", HARD)
def test_learning_on_hard_shapes(name):
    source, function, truth = HARD[name]
    with doubts_allowed():
        estimate = run(source >> Map(function) >> Importance())
    assert_agrees(estimate, truth)
    assert np.all(estimate.stderr < 0.05 * truth)


def test_a_given_margin_leads_to_an_event_that_nothing_else_would_find():
    def distance(z):
        return ((np.asanyarray(z) - 1) ** 2).sum(axis=1)

    with doubts_allowed():
        estimate = run(
            normals(8)
            >> Map(lambda z: distance(z) < 0.05)
            >> Importance(margin=lambda z: distance(z) - 0.05)
        )
    assert_agrees(estimate, stats.ncx2.cdf(0.05, 8, 8))
    assert estimate.stderr < 0.05 * estimate.value


@pytest.mark.parametrize(
    ("event", "value", "code"),
    [(lambda z: z < 5000, 1, "no-spread"), (lambda z: np.sin(z) + np.cos(z) > 1.5, 0, "no-hits")],
)
def test_a_pilot_that_sees_everything_or_nothing(event, value, code):
    with pytest.warns(ReliabilityWarning, match=code):
        assert run(Z >> Map(event) >> Importance()).value == value


def test_pilots_count_in_n():
    sizes = []

    def counted(z):
        sizes.append(len(np.asanyarray(z)))
        return np.asanyarray(z) > 5

    estimate = run(Z >> Map(counted) >> Importance(), 50_000)
    assert estimate.n == 50_000
    # The audit repeats a thirty-second of the draws, beside n.
    assert 0 <= sum(sizes) - estimate.n < 1500 + estimate.n / 32
