"""Sums of products of functions of one input each, whose Sobol indices follow by quadrature."""

import functools
import math
import random
from dataclasses import dataclass

import numpy as np
from scipy import stats

from mcdsl import (
    Bernoulli,
    Exponential,
    LogNormal,
    Map,
    Normal,
    Poisson,
    Sample,
    Sensitivity,
    Uniform,
)

# The name seeds the problems. Change it after tuning a constant in the light of their figures.
HELD_OUT = "held out, second set"

# The midpoint rule on normal scores errs by about 10⁻⁵ at a jump, and far less elsewhere.
SCORES = np.linspace(-8, 8, 2**17 + 1)[:-1] + 8 / 2**17
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()

LAWS = [
    (Uniform(-1, 3), stats.uniform(-1, 4)),
    (Uniform(), stats.uniform()),
    (Normal(2, 3), stats.norm(2, 3)),
    (Normal(), stats.norm()),
    (LogNormal(0, 0.25), stats.lognorm(0.25)),
    (Exponential(1), stats.expon()),
    (Poisson(6), stats.poisson(6)),
    (Bernoulli(0.4), stats.bernoulli(0.4)),
]
SMOOTH = [
    lambda t: t,
    lambda t: t,
    lambda t: np.sin(t + 0.5),
    lambda t: np.tanh(t - 0.3),
    lambda t: np.sqrt(1 + (t - 0.4) ** 2),
    lambda t: np.exp(-0.5 * (t - 0.5) ** 2),
]
ROUGH = [lambda t: np.abs(t - 0.2), lambda t: np.maximum(t, 0.1), lambda t: 1.0 * (t > 0.3)]


@functools.cache
def _standardised_grid(place):
    law = LAWS[place][1]
    if hasattr(law, "pmf"):
        values = np.arange(60)
        return (values - law.mean()) / law.std(), law.pmf(values)
    return (law.ppf(stats.norm.cdf(SCORES)) - law.mean()) / law.std(), WEIGHTS


@dataclass(frozen=True)
class Problem:
    """Σ ∏ (a + b·h(t)), where t is an input in its own standard deviations.

    Attributes:
        laws: for each input, its place in LAWS.
        terms: for each product and each input, a, b and h.
    """

    laws: tuple
    terms: tuple

    @functools.cached_property
    def pipeline(self):
        scales = [(float(LAWS[k][1].mean()), float(LAWS[k][1].std())) for k in self.laws]

        def output(*inputs):
            ts = [(x - mean) / std for x, (mean, std) in zip(inputs, scales, strict=True)]
            return sum(
                math.prod(a + b * h(t) for t, (a, b, h) in zip(ts, term, strict=True) if b)
                for term in self.terms
            )

        return Sample(*(LAWS[k][0] for k in self.laws)) >> Map(output) >> Sensitivity()

    @functools.cached_property
    def truth(self):
        """The first-order indices, and then the total ones."""
        kept, averaged = [], []
        for place, law in enumerate(self.laws):
            grid, weights = _standardised_grid(law)
            factors = [term[place] for term in self.terms]
            values = np.array([a + b * h(grid) if b else 1 + 0 * grid for a, b, h in factors])
            kept.append(values * weights @ values.T)
            averaged.append(np.outer(values @ weights, values @ weights))

        def mean_square_given(known):
            return np.where(known[:, None, None], kept, averaged).prod(axis=0).sum()

        alone = np.eye(len(self.laws), dtype=bool)
        least, most = mean_square_given(alone.all(axis=0)), mean_square_given(alone.any(axis=0))
        first = [mean_square_given(each) - least for each in alone]
        total = [most - mean_square_given(~each) for each in alone]
        return np.array(first + total) / (most - least)


@functools.cache
def problems(which, count):
    """Every other one is smooth. `which` is TUNING or HELD_OUT."""
    return [
        _problem(random.Random(f"indices, {which}, {k}"), SMOOTH + ROUGH * (k % 2))
        for k in range(count)
    ]


def _problem(rng, shapes):
    inputs = range(rng.randint(2, 4))

    def factor(is_used):
        return rng.choice([0, 1, 2]), is_used * rng.uniform(0.3, 1.5), rng.choice(shapes)

    pairs = [{k, rng.choice(inputs)} for k in inputs]
    terms = tuple(tuple(factor(k in pair) for k in inputs) for pair in pairs)
    return Problem(tuple(rng.randrange(len(LAWS)) for _ in inputs), terms)
