"""Coverage over hundreds of seeds.

The bands allow for the sampling error of the share, at the suite's false-alarm rate, and the
pooled share of all the well-behaved cases must itself lie between 93% and 97%.
"""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from mcdsl import (
    Antithetic,
    Condition,
    ControlVariate,
    Delta,
    Exponential,
    Importance,
    LatinHypercube,
    Map,
    Normal,
    PostStratify,
    Sample,
    Sobol,
    Stratify,
    Uniform,
    coverage,
)
from tests.problems import REFERENCES, payoff, terminal
from tests.support import FALSE_ALARM, black_scholes

RUNS = 300
Z, U = Sample(Normal()), Sample(Uniform())
CALL, CIRCLE = Z >> Map(payoff), REFERENCES["quarter circle"].plain
DARTS = Sample(x=Uniform(), y=Uniform()) >> Map(lambda x, y: x**2 + y**2 < 1)

WELL_BEHAVED = {
    "plain": (CALL, black_scholes()),
    "four stages": (CALL >> Antithetic(lambda z: -z) >> ControlVariate(terminal), black_scholes()),
    "pilot coefficient": (CALL >> ControlVariate(terminal, coefficient="pilot"), black_scholes()),
    "skewed": (Z >> Map(np.exp), math.exp(0.5)),
    "indicator": (DARTS, math.pi / 4),
    "strata": (CALL >> Stratify(), black_scholes()),
    "Neyman strata": (CIRCLE >> Stratify(10, allocation="neyman"), math.pi),
    "groups": (CALL >> PostStratify(lambda z: z > 0, {True: 0.5, False: 0.5}), black_scholes()),
    "conditioned": (DARTS >> Condition(lambda x: np.sqrt(1 - x**2)), math.pi / 4),
    "given proposal": (Z >> Map(lambda z: z > 4) >> Importance(Normal(4)), ndtr(-4)),
    "learned proposal": (Z >> Map(lambda z: z > 6) >> Importance(), ndtr(-6)),
    "Sobol, smooth": (U >> Map(np.exp) >> Sobol(), math.e - 1),
    "Sobol, kinked": (CALL >> Sobol(), black_scholes()),
    "Sobol, jump": (DARTS >> Sobol(), math.pi / 4),
    "Sobol and control": (CALL >> Sobol() >> ControlVariate(terminal), black_scholes()),
    "Latin": (DARTS >> LatinHypercube(), math.pi / 4),
    "everything": (
        CALL >> Antithetic() >> ControlVariate(terminal) >> Importance(Normal(0.8, 1.3)) >> Sobol(),
        black_scholes(),
    ),
    "ratio": (U >> Map(lambda u: (u**2, u)) >> Delta(lambda a, b: a / b), 2 / 3),
}
ILL_BEHAVED = {
    "infinite variance": (U >> Map(lambda u: u**-0.6), 2.5),
    "the same, opaque": (U >> Map(lambda u: np.asanyarray(u) ** -0.6), 2.5),
    "the same, stratified": (U >> Map(lambda u: u**-0.6) >> Stratify(), 2.5),
    "the same, Sobol": (U >> Map(lambda u: u**-0.6) >> Sobol(), 2.5),
    "a light proposal": (Sample(Exponential(1)) >> Importance(Exponential(3)), 1),
    "strata hide the spread": (Z >> Map(lambda z: z > 4) >> Stratify(), ndtr(-4)),
    "a hidden spike": (Z >> Map(lambda z: z + 1e5 * (z > 4.5)), 1e5 * ndtr(-4.5)),
    "few hits": (
        Z >> Map(lambda z: np.maximum(z - 3.3, 0)),
        stats.norm.pdf(3.3) - 3.3 * ndtr(-3.3),
    ),
}


def measured(name, runs=RUNS):
    pipeline, truth = {**WELL_BEHAVED, **ILL_BEHAVED}[name]
    return coverage(pipeline, truth, n=16_384, runs=runs, seed=1, workers=1)


def could_be_at_least(share, least):
    return stats.binom.cdf(round(share * RUNS), RUNS, least) > FALSE_ALARM


@pytest.mark.sweep
def test_the_four_stages_cover_93_to_97_per_cent():
    """A band this narrow has a false-alarm rate of 0.3%."""
    assert 0.93 <= measured("four stages", 1000).value <= 0.97


@pytest.mark.sweep
def test_well_behaved_problems_cover_and_rarely_warn():
    results = {name: measured(name) for name in WELL_BEHAVED}
    for name, result in results.items():
        print(f"{name}: {result}")
    for name, result in results.items():
        assert could_be_at_least(result.value, 0.95), name
        assert could_be_at_least(1 - result.value, 0.04), name
        assert could_be_at_least(1 - result.warned, 0.999), name
    assert np.mean([result.warned for result in results.values()]) < 0.01
    assert 0.93 <= np.mean([result.value for result in results.values()]) <= 0.97


@pytest.mark.sweep
@pytest.mark.parametrize("name", ILL_BEHAVED)
def test_ill_behaved_problems_cover_or_warn(name):
    result = measured(name)
    print(f"{name}: {result}; either {result.covered_or_warned}")
    assert result.covered_or_warned >= 0.93
