"""A generator of problems whose mass lies in several places, each with a truth in closed form.

Constants are tuned on TUNING; HELD_OUT gives the published figures.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from mcdsl import Bernoulli, Exponential, Map, Normal, Sample, Uniform, integral
from tests.problems import opaque
from tests.support import assert_agrees

TUNING, HELD_OUT = 1, 2


@dataclass(frozen=True)
class Case:
    name: str
    plain: object
    truth: float


def directions(rng, dimensions, count):
    """Orthonormal columns, along the axes or oblique."""
    if rng.random() < 0.5:
        signs = rng.choice([-1, 1], count)
        return "axes", np.eye(dimensions)[:, rng.permutation(dimensions)[:count]] * signs
    return "oblique", np.linalg.qr(rng.normal(size=(dimensions, count)))[0]


def dimensions_from(rng, least):
    return int(rng.choice([each for each in (2, 3, 5, 10, 20, 50, 100) if each >= least]))


def either(chances):
    return -math.expm1(np.log1p(-np.asarray(chances)).sum())


def series(rng, wrap, far):
    count = int(rng.integers(2, 9))
    kind, axes = directions(rng, size := dimensions_from(rng, count), count)
    limits = far * (rng.uniform(3.5, 5.5) + rng.uniform(0, 0.5, count))
    units = 10 ** rng.uniform(-1, 1, count)
    event = wrap(lambda z: ((limits - z @ axes) * units).min(axis=1) < 0)
    return (
        f"{count} {kind} in {size}",
        Sample(Normal(size=size)) >> Map(event),
        either(ndtr(-limits)),
    )


def parallel_in_series(rng, wrap, far):
    groups, each = int(rng.integers(1, 4)), int(rng.integers(2, 4))
    kind, axes = directions(rng, size := dimensions_from(rng, groups * each), groups * each)
    limits = far * (-ndtri(10 ** (-rng.uniform(4, 7) / each)) + rng.uniform(0, 0.3, (groups, each)))
    event = wrap(lambda z: ((z @ axes).reshape(-1, groups, each) > limits).all(axis=2).any(axis=1))
    truth = either(ndtr(-limits).prod(axis=1))
    return f"{groups} of {each} {kind} in {size}", Sample(Normal(size=size)) >> Map(event), truth


def two_sided(rng, wrap, far):
    kind, axes = directions(rng, size := dimensions_from(rng, 2), 1)
    low, high = far * (rng.uniform(3.5, 5.5) + rng.uniform(0, 0.6, 2))
    event = wrap(lambda z: (z @ axes[:, 0] < -low) | (z @ axes[:, 0] > high))
    return f"{kind} in {size}", Sample(Normal(size=size)) >> Map(event), ndtr(-low) + ndtr(-high)


def costly_modes(rng, wrap, far):
    count = int(rng.integers(2, 5))
    kind, axes = directions(rng, size := dimensions_from(rng, count), count)
    limits = far * np.array([rng.uniform(0.5, 3.5), *rng.uniform(4, 6.5, count - 1)])
    is_excess = rng.random() < 0.4
    means = stats.norm.pdf(limits) - limits * ndtr(-limits) if is_excess else ndtr(-limits)
    costs = means[0] / means * 10 ** rng.uniform(-0.7, 0.5, count)

    def loss(z):
        gaps = z @ axes - limits
        return (costs * (np.maximum(gaps, 0) if is_excess else gaps > 0)).sum(axis=1)

    name = f"{count} {kind} {'excesses' if is_excess else 'steps'} in {size}"
    return name, Sample(Normal(size=size)) >> Map(wrap(loss)), costs @ means


def k_out_of_n(rng, wrap, far):
    size, least = int(rng.choice([5, 10, 20, 50, 100])), int(rng.integers(2, 5))
    chances = (10 ** rng.uniform(-3, -1.3) / size * rng.uniform(0.5, 2, size)) ** far
    counts = np.ones(1)
    for chance in chances:
        counts = np.convolve(counts, [1 - chance, chance])
    if is_binary := rng.random() < 0.5:
        law, event = Bernoulli(chances), lambda down: down.sum(axis=1) >= least
    else:
        ends = -np.log1p(-chances)
        law, event = Exponential(size=size), lambda life: (life < ends).sum(axis=1) >= least
    name = f"{least} of {size} {'coins' if is_binary else 'lives'}"
    return name, Sample(law) >> Map(wrap(event)), counts[least:].sum()


def peaks(rng, wrap, far):
    count, size = int(rng.integers(2, 5)), int(rng.integers(1, 7))
    centres = rng.uniform(0.15, 0.85, (count, size))
    widths = 10 ** rng.uniform(-1.8, -0.9, (count, 1)) / far**2
    masses = rng.uniform(0.3, 1, count)
    heights = masses / (math.sqrt(2 * math.pi) * widths[:, 0]) ** size

    def bumps(x):
        return sum(
            height * np.exp(-(((x - centre) / width) ** 2).sum(axis=1) / 2)
            for height, centre, width in zip(heights, centres, widths, strict=True)
        )

    inside = (ndtr((1 - centres) / widths) - ndtr(-centres / widths)).prod(axis=1)
    return f"{count} in {size}", Sample(Uniform(size=size)) >> Map(wrap(bumps)), masses @ inside


def wide_bell(rng, wrap, far):
    size, width = int(rng.integers(2, 6)), 10 ** (far**2 * rng.uniform(1, 3))
    height = (2 * math.pi * width**2) ** (-size / 2)
    bell = wrap(lambda v: height * np.exp(-(v * v).sum(axis=-1) / (2 * width**2)))
    return f"{width:.0f} wide in {size}", integral(bell, [(-np.inf, np.inf)] * size), 1.0


FAMILIES = [series, parallel_in_series, two_sided, costly_modes, k_out_of_n, peaks, wide_bell]


def case(which, family, number, far=1.0):
    """Odd numbers are opaque. A `far` below 1 brings the mass within reach of plain draws."""
    rng = np.random.default_rng([which, FAMILIES.index(family), number])
    name, plain, truth = family(rng, opaque if number % 2 else lambda function: function, far)
    return Case(f"{family.__name__} {number}: {name}{', opaque' * (number % 2)}", plain, truth)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_truths_agree_with_plain_draws(family):
    for number in range(2):
        near = case(TUNING, family, number, far=0.4)
        assert_agrees(near.plain.run(n=2**15, seed=1, workers=1), near.truth)
