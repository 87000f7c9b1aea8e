"""Few calls of a skewed output give an interval that holds, or a doubt."""

import math

import pytest
from scipy import stats

from mcdsl import Auto, Gamma, LogNormal, Map, Model, Normal, Quantile, Sample, Uniform, Weibull
from tests.support import FALSE_ALARM, codes, covers, doubts_allowed, over_seeds

GROWTH = Sample(a=Normal(), b=Uniform(0, 2)) >> Model(lambda a, b: b * math.exp(1.3 * a))
PROBLEMS = {
    "growth": (GROWTH, math.exp(1.3**2 / 2)),
    "damage": (
        Sample(a=Weibull(2), b=LogNormal(0, 0.3)) >> Model(lambda a, b: -((a * b) ** 3)),
        -math.gamma(2.5) * math.exp(0.9**2 / 2),
    ),
    "ratio": (Sample(a=Gamma(3), b=Gamma(4)) >> Model(lambda a, b: a / b), 1.0),
    "mild": (Sample(a=Gamma(30), b=Normal(5, 1)) >> Model(lambda a, b: a * b), 150.0),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", PROBLEMS)
def test_few_runs_miss_with_no_doubt(name):
    """Fails with probability FALSE_ALARM if 7% of runs do, or if 2% of mild ones are doubted."""
    (plain, truth), runs = PROBLEMS[name], 200
    with doubts_allowed():
        estimates = over_seeds(plain >> Auto(), runs, n=50)
    missed = [not covers(each, truth) for each in estimates]
    doubted = [any(note.doubt for note in each.warnings) for each in estimates]
    silent = sum(miss and not doubt for miss, doubt in zip(missed, doubted, strict=True))
    print(f"\n{name}: {sum(missed)} missed, {silent} of them silently, {sum(doubted)} doubted")
    assert silent <= stats.binom.isf(FALSE_ALARM, runs, 0.07)
    assert name != "mild" or sum(doubted) <= stats.binom.isf(FALSE_ALARM, runs, 0.02)


def test_the_doubt_is_about_a_mean_that_is_no_probability():
    def count(pipeline):
        with doubts_allowed():
            estimates = over_seeds(pipeline, 12, n=100)
        return sum("unseen-tail" in codes(each) for each in estimates)

    assert count(GROWTH >> Auto()) > 0
    assert count(GROWTH >> Quantile(0.85)) == count(GROWTH >> Map(lambda y: y > 4)) == 0
