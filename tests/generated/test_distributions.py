"""How often the intervals of each target of the distribution hold, under each kind of unit.

An output is a rising function of one direction of normal noise, so its truths are integrals on a
line. A problem is planned once and its kernel run on many seeds, since planning takes longer.
"""

import math

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit, ndtri

from mcdsl import (
    CDF,
    Antithetic,
    ControlVariate,
    Importance,
    LatinHypercube,
    Map,
    Normal,
    Quantile,
    Sample,
    Shortfall,
    Sobol,
    Std,
    Stratify,
)
from mcdsl._estimate.intervals import interval
from mcdsl._kernel.streams import Stream
from mcdsl._plan.average import Average
from mcdsl._plan.planning import make_plan
from mcdsl._run.inspection import planning_context
from tests.support import FALSE_ALARM

HELD_OUT, PROBLEMS, SEEDS_OF_EACH, N = 1000, 20, 50, 2**13
TARGETS = ("Quantile, middle", "Quantile, tail", "Shortfall", "CDF", "Std")
SHAPES = (
    lambda x: 3 + x,
    lambda x: np.exp(0.4 * x),
    lambda x: -np.exp(-0.3 * x),
    expit,
    lambda x: x + 0.5 * np.abs(x - 0.3),
)
UNITS = {
    "plain": lambda size: [],
    "mirrors": lambda size: [Antithetic()],
    "controls": lambda size: [ControlVariate(lambda z: z, mean=np.zeros(size))],
    "weights": lambda size: [Importance(Normal(0.1, 1.25, size=size))],
    "learned weights": lambda size: [Importance()],
    "strata": lambda size: [Stratify()],
    "uneven strata": lambda size: [Stratify(8, allocation="neyman")],
    "sobol": lambda size: [Sobol()],
    "latin": lambda size: [LatinHypercube()],
    "stack": lambda size: [
        stage
        for name in ("mirrors", "controls", "weights", "strata")
        for stage in UNITS[name](size)
    ],
}


def problem(number):
    """A pipeline with all the targets, its number of inputs, and the truths."""
    rng = np.random.default_rng(number)
    shape, direction = SHAPES[number % len(SHAPES)], rng.normal(size=rng.integers(2, 6))
    direction /= np.linalg.norm(direction)
    middle, far, point = rng.uniform(0.2, 0.8), rng.uniform(0.02, 0.08), rng.uniform(-1.5, 1.5)
    is_upper = bool(rng.integers(2))
    level = 1 - far if is_upper else far

    def mean(f, low=-10.0, high=10.0):
        return integrate.quad(lambda x: f(x) * math.exp(-x * x / 2), low, high)[0] / math.tau**0.5

    tail = {"low" if is_upper else "high": ndtri(level)}
    truths = [*shape(ndtri([middle, level])), mean(shape, **tail) / far, stats.norm.cdf(point)]
    truths.append(math.sqrt(mean(lambda x: shape(x) ** 2) - mean(shape) ** 2))
    output = Sample(Normal(size=len(direction))) >> Map(lambda z: shape(z @ direction))
    levels = Quantile([middle, level]) >> Shortfall(level, "upper" if is_upper else "lower")
    return output >> levels >> CDF(shape(point)) >> Std(), len(direction), np.array(truths)


def held(unit, first, n=N, seeds=SEEDS_OF_EACH):
    """For each seed and target, whether the 95% interval held the truth."""
    for number in range(first, first + PROBLEMS):
        pipeline, size, truths = problem(number)
        with planning_context(n, number) as context:
            estimator = Average(make_plan([*pipeline.stages, *UNITS[unit](size)], context))
            for seed in range(number * seeds, (number + 1) * seeds):
                tally = context.run_pilot(
                    estimator.kernel(), Stream(seed), estimator.units_within(n)
                )
                low, high = interval(estimator.read([tally]).summary, 0.95)
                yield (low <= truths) & (truths <= high)


@pytest.mark.sweep
@pytest.mark.parametrize("unit", UNITS)
def test_coverage_is_between_93_and_97_per_cent(unit):
    assert_covers(unit, np.array(list(held(unit, HELD_OUT))))


@pytest.mark.sweep
@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("unit", ["plain", "sobol"])
def test_so_is_that_of_runs_whose_draws_are_thinned_again_and_again(unit):
    assert_covers(f"{unit}, long", np.array(list(held(unit, HELD_OUT, 2**16, seeds=12))))


def assert_covers(unit, table):
    print(f"\n| {unit} |", " | ".join(f"{share:.1%}" for share in table.mean(axis=0)), "|")
    risk = FALSE_ALARM / 2 / len(TARGETS)
    least, most = stats.binom.ppf(risk, len(table), 0.93), stats.binom.isf(risk, len(table), 0.97)
    assert np.all((least <= table.sum(axis=0)) & (table.sum(axis=0) <= most))
    # All the targets together know their share far better than each does.
    shares = table.mean(axis=1)
    slack = stats.norm.isf(FALSE_ALARM) * stats.sem(shares)
    assert 0.94 - slack <= shares.mean() <= 0.96 + slack
