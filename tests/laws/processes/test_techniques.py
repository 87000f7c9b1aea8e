"""Every technique works on paths, and the published path problems come out right."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    GBM,
    SDE,
    Antithetic,
    Brownian,
    ControlVariate,
    FunctionError,
    Heston,
    Importance,
    LatinHypercube,
    Map,
    MeanError,
    PipelineError,
    Sample,
    Sobol,
    Stratify,
    expectation,
)
from tests.support import assert_agrees, black_scholes, doubts_allowed

DISCOUNT = math.exp(-0.05)


def terminal(s):
    return s[..., -1]


def call(s, strike=100):
    return DISCOUNT * np.maximum(s[:, -1] - strike, 0)


def asian(s):
    return DISCOUNT * np.maximum(s.mean(axis=-1) - 100, 0)


def geometric(s):
    return DISCOUNT * np.maximum(np.exp(np.log(s).mean(axis=-1)) - 100, 0)


def stock(steps, volatility=0.2, drift=0.05, **options):
    return GBM(100, drift, volatility, T=1, steps=steps, **options)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(
    ("technique", "least_gain"),
    [
        (Antithetic(), 1.5),
        (Stratify(), 2),
        (LatinHypercube(), 20),
        (Sobol(), 1000),
        (ControlVariate(geometric), 1000),
        (ControlVariate(terminal) >> ControlVariate(call), 3),
        (Importance(stock(64, drift=0.2)), 2),
        (Importance(), 3),
        (Antithetic() >> ControlVariate(geometric) >> Sobol(), 20_000),
    ],
    ids=repr,
)
def test_asian_call(technique, least_gain):
    estimate = (Sample(stock(64)) >> Map(asian) >> technique).run(n=2**16, seed=1)
    assert_agrees(estimate, 5.836846, 1.3e-6)
    assert estimate.variance_ratio > least_gain


def test_twelve_fixings_with_forward_sobol_points():
    pipeline = Sample(stock(12, 0.5, construction="forward")) >> Map(asian)
    assert pipeline.run(n=2**20, seed=1).variance == pytest.approx(515, rel=0.03)
    estimate = (pipeline >> Sobol()).run(n=2**20, seed=1)
    assert_agrees(estimate, 13.12199, 1e-5)
    assert estimate.variance_ratio > 60


@pytest.mark.parametrize("steps", [1, 5, 200])
def test_baskets(steps):
    pair = GBM([100, 105], [-0.01, -0.04], [0.11, 0.16], T=0.5, steps=steps, correlation=0.63)
    best = Map(lambda s: math.exp(-0.025) * np.maximum(s[..., -1].max(axis=1) - 98, 0))
    assert_agrees((Sample(pair) >> best >> Sobol()).run(n=2**15, seed=1), 8.0701, 2e-5)
    pair = GBM([100, 96], 0.05, [0.2, 0.1], T=1, steps=steps, correlation=[[1, 0.5], [0.5, 1]])
    spread = Map(lambda s: math.exp(-0.1) * np.maximum(s[:, 0, -1] - s[:, 1, -1] - 4, 0))
    assert_agrees((Sample(pair) >> spread >> Sobol()).run(n=2**15, seed=1), 6.653065, 1e-6)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("construction", ["forward", "bridge", "pca"])
@pytest.mark.parametrize("times", [[0, 0.1, 0.7, 1], np.arange(1, 10_001) / 10_000], ids=len)
def test_derived_means_do_not_depend_on_the_construction(times, construction):
    law = GBM(100, 0.05, 0.2, times=times, construction=construction)
    count = len(times)
    variance = 0.04 * np.dot(times, 2 * np.arange(count, 0, -1) - 1) / count**2
    forward = 100 * math.exp(0.03 * np.mean(times) + variance / 2)
    truths = {
        terminal: 100 / DISCOUNT,
        call: black_scholes(),
        geometric: DISCOUNT * black_scholes(forward, rate=0, volatility=math.sqrt(variance)),
    }
    for control, truth in truths.items():
        mean = expectation(control, law)
        assert (mean.method, mean.value) == ("symbolic", pytest.approx(truth, rel=1e-11))


def test_a_learned_drift_prices_a_far_option():
    pipeline = Sample(stock(32)) >> Map(lambda s: call(s, 300)) >> Importance()
    estimate = pipeline.run(n=100_000, seed=1)
    assert_agrees(estimate, black_scholes(strike=300))
    assert estimate.stderr < 0.03 * estimate.value


def test_a_mirror_of_paths_is_carried_over_to_a_proposal():
    walk = Sample(Brownian(times=[0, 0.3, 1])) >> Map(lambda w: w[:, -1] > 4)
    proposal = Importance(Brownian(times=[0, 0.3, 1], drift=4))
    for mirror in (lambda w: -w, lambda w: w[:, -1:] * [0, 0.6, 2] - w):
        assert_agrees((walk >> proposal >> Antithetic(mirror)).run(seed=1), stats.norm.sf(4))


def reverting(level=0.0, noise=1.0):
    return SDE(lambda t, x: level - x, noise, 0, T=1, steps=10)


EULER_STD = math.sqrt(0.1 * (1 - 0.9**20) / (1 - 0.81))


@pytest.mark.parametrize(
    "technique",
    [
        Antithetic(),
        Antithetic(lambda x: -x),
        Stratify(),
        Stratify(along=-1),
        Sobol(),
        LatinHypercube(),
        ControlVariate(terminal, mean=0),
        Importance(),
        Importance(reverting(level=1.5)) >> Antithetic() >> Sobol(),
    ],
    ids=repr,
)
def test_techniques_on_an_sde(technique):
    pipeline = Sample(reverting()) >> Map(lambda x: np.maximum(x[:, -1], 0)) >> technique
    estimate = pipeline.run(n=2**15, seed=1)
    assert_agrees(estimate, EULER_STD / math.sqrt(2 * math.pi))
    assert estimate.variance_ratio > 1.3


@pytest.mark.parametrize("technique", [Stratify(), Sobol(), Importance()], ids=repr)
def test_techniques_on_heston(technique):
    law = Heston(100, -0.01, 0.04, 4, 0.25, 1, -0.5, T=1, steps=24)
    payoff = Map(lambda s: math.exp(-0.01) * np.maximum(s[:, -1] - 100, 0))
    with doubts_allowed():
        estimate = (Sample(law) >> payoff >> technique).run(n=2**15, seed=1)
    assert_agrees(estimate, 16.070155, 0.005)
    assert estimate.variance_ratio > 2


def test_an_sde_control_needs_its_mean():
    with pytest.raises(MeanError, match="mean="):
        (Sample(reverting()) >> Map(terminal) >> ControlVariate(terminal)).run()


def test_proposals_with_no_density_are_refused():
    with pytest.raises(PipelineError, match="no known density"):
        (Sample(reverting()) >> Map(terminal) >> Importance(reverting(noise=0))).run()
    floored = SDE(0.1, lambda t, x: np.sqrt(np.maximum(x, 0)), 0.1, T=1, steps=10)
    with pytest.raises(FunctionError, match="have no density"):
        (Sample(floored) >> Map(terminal) >> Importance(floored)).run()


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(
    "law",
    [
        stock(10_000),
        stock(10_000, construction="bridge"),
        GBM([100, 100], 0.05, 0.2, times=np.linspace(0, 1, 10_000) ** 2, construction="pca"),
        SDE(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, 100, T=1, steps=10_000),
    ],
    ids=["forward", "bridge", "uneven basket by pca", "SDE"],
)
def test_memory_is_bounded_at_ten_thousand_steps(law):
    tracemalloc.start()
    try:
        estimate = (Sample(law) >> Map(terminal)).run(n=2000, seed=1, workers=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_agrees(estimate, 100 / DISCOUNT)
    assert peak < 200e6
