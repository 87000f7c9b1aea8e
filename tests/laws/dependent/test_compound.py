"""Random sums, by their sampler and as a transform of noise."""

import functools
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    Antithetic,
    ArgumentError,
    Bernoulli,
    Binomial,
    Choice,
    Compound,
    Exponential,
    Gamma,
    Importance,
    LogNormal,
    Map,
    Normal,
    PipelineError,
    Poisson,
    Rejection,
    Sample,
    Sobol,
    Transformed,
    Uniform,
    Weibull,
    load,
)
from mcdsl._laws.base import draw_noise
from tests.laws.table import fits
from tests.support import assert_agrees

# An exponential law, for which no closed form of the sum is looked up.
HIDDEN = Weibull(1)


def both_routes(law, n):
    rng = np.random.default_rng(1)
    return law.sample(rng, n), law.transform(draw_noise(law.noise, rng, n))


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(
    ("law", "truth"),
    [
        *((Compound(n, HIDDEN), stats.gamma(n)) for n in (1, 2, 7, 15, 16)),
        pytest.param(Compound(300, HIDDEN), stats.gamma(300), marks=pytest.mark.sweep),
        *((Compound(n, stats.levy()), stats.levy(0, n**2)) for n in (1, 2, 40)),
        (Compound(5, 1 + 2 * Exponential(4)), stats.gamma(5, 5, 0.5)),
        (Compound(4, Gamma(0.5, 2)), stats.gamma(2, 0, 2)),
        (Compound(4, Normal(1, 3)), stats.norm(4, 6)),
        (Compound(4, Poisson(2)), stats.poisson(8)),
        (Compound(4, Binomial(3, 0.2)), stats.binom(12, 0.2)),
        (Compound(Poisson(6), Bernoulli(0.3)), stats.poisson(1.8)),
        (Compound(Poisson(20), Choice([0, 1], [0.7, 0.3])), stats.poisson(6)),
        (Compound(20, Normal(Normal())), stats.norm(0, 40**0.5)),
    ],
    ids=lambda each: repr(each) if isinstance(each, Compound) else "",
)
def test_the_sum_has_its_law(law, truth):
    for drawn in both_routes(law, 4000):
        assert fits(drawn, truth)


@pytest.mark.parametrize("term", [HIDDEN, Exponential(), Normal()], ids=repr)
def test_no_terms_make_zero(term):
    for drawn in both_routes(Compound(Poisson(1), term), 6000):
        assert fits((drawn == 0).astype(int), stats.bernoulli(np.exp(-1)))


@pytest.mark.parametrize("term", [lambda h: Weibull(1, h), lambda h: Exponential(1 / h)])
def test_the_terms_share_a_named_parameter_and_the_count_is_an_input(term):
    source = Sample(h=Uniform(1, 2), n=Poisson(3), total=lambda n, h: Compound(n, term(h)))
    pipeline = source >> Map(lambda total, n: {"square": total**2, "product": total * n})
    estimate = pipeline.run(n=20_000, seed=1)
    assert_agrees(estimate["square"], 7 / 3 * 15)
    assert_agrees(estimate["product"], 1.5 * 12)


def tail(rate, cut, side):
    counts = np.arange(1, 4 * rate + 100)
    given = stats.gamma(counts)
    return stats.poisson(rate).pmf(counts) @ (given.sf(cut) if side > 0 else given.cdf(cut))


@pytest.mark.parametrize(
    ("term", "rate", "cut", "side"),
    [
        (Exponential(), 3, 48, 1),
        (Exponential(), 100, 25, -1),
        (HIDDEN, 3, 48, 1),
        pytest.param(HIDDEN, 100, 225, 1, marks=pytest.mark.sweep),
        pytest.param(HIDDEN, 100, 25, -1, marks=pytest.mark.sweep),
    ],
)
def test_a_tail_of_one_in_a_trillion(term, rate, cut, side):
    rare = Sample(Compound(Poisson(rate), term)) >> Map(lambda total: side * total > side * cut)
    estimate, truth = (rare >> Importance()).run(n=50_000, seed=1), tail(rate, cut, side)
    assert truth < 1e-11
    assert_agrees(estimate, truth)
    assert estimate.stderr < 0.05 * truth


@pytest.mark.sweep
def test_a_tail_that_either_one_term_or_all_of_them_reach():
    rate, size, term = 20, 2500, stats.lognorm(0.5, scale=np.exp(2))
    moments = np.arange(size) * -np.diff(term.sf(np.arange(-1, size)))
    masses = [np.exp(-rate)]
    for total in range(1, size):
        # Panjer's recursion.
        masses.append(rate / total * moments[total:0:-1] @ masses)
    whole = Sample(Compound(Poisson(rate), Transformed(LogNormal(2, 0.5), np.ceil)))
    estimate = (whole >> Map(lambda total: total >= 580) >> Importance()).run(n=40_000, seed=1)
    assert_agrees(estimate, sum(masses[580:]))


@pytest.mark.parametrize(
    ("total", "truth"),
    [
        (lambda h: Compound(3, Transformed(Uniform(h, h + 0.001), np.square)), 7.004501),
        (lambda h: Compound(2, Compound(Poisson(h), Transformed(Uniform(0, h), np.abs))), 7 / 3),
        (lambda h: Compound(Poisson(Gamma(2)), Uniform()), 1),
    ],
)
def test_sums_with_random_parameters_are_saved_and_resumed(total, truth, tmp_path):
    pipeline = Sample(h=Uniform(1, 2), total=total) >> Map(lambda total: total)
    pipeline.run(n=500, seed=1).save(tmp_path / "run.json")
    assert_agrees(pipeline.run(n=1000, resume=load(tmp_path / "run.json")), truth)


@pytest.mark.parametrize(
    "techniques", [[], pytest.param([Antithetic()], marks=pytest.mark.sweep)], ids=repr
)
def test_memory_does_not_grow_with_the_count(techniques):
    def peak(rate):
        source = Sample(Compound(Poisson(rate), LogNormal(0, 0.5)))
        pipeline = functools.reduce(lambda a, b: a >> b, techniques, source)
        tracemalloc.start()
        try:
            estimate = pipeline.run(n=4096, seed=1, workers=1)
            used = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert_agrees(estimate, rate * np.exp(0.125))
        return used

    # All the terms at once would take 32 MB.
    assert peak(1000) < peak(30) + 4e6


def test_terms_with_no_noise_are_summed_but_take_no_points():
    law = Compound(Poisson(3), Rejection(lambda x: x, Uniform()))
    assert_agrees(Sample(law).run(n=4000, seed=1), 2)
    with pytest.raises(PipelineError, match="base noise"):
        (Sample(law) >> Sobol()).run(n=4096)


@pytest.mark.parametrize(
    ("count", "term", "cause"),
    [
        (Normal(), Poisson(3), "count comes first"),
        (Poisson(3) - 1, Normal(), "0 or more"),
        (2.5, Normal(), "whole number"),
        (3, Choice(["a", "b"]), "adds up numbers"),
        (3, 1.0, "needs a law"),
    ],
)
def test_refusals(count, term, cause):
    with pytest.raises(ArgumentError, match=cause):
        Sample(Compound(count, term)).explain()
