"""Derived means of generated functions, against truths that owe nothing to mcdsl.

Products of statistics that share their inputs are held to plain numpy draws. Windows, tables and
waves are held to sums over their own pieces, closely enough to test `.error`.
"""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import mcdsl as mc
from mcdsl._exact import UnderivedError, cache, integrate_out, witness
from mcdsl._graph.node import evaluate
from tests.exact.support import derived, traced
from tests.generated.problems import TUNING, problems
from tests.support import Z_LIMIT

DRAWS = 2**17
VECTORS = {
    "normal": (lambda k: mc.Normal(size=k), lambda rng, shape: rng.normal(size=shape)),
    "shifted": (lambda k: mc.Normal(0.4, 0.7, k), lambda rng, shape: rng.normal(0.4, 0.7, shape)),
    "uniform": (lambda k: mc.Uniform(size=k), lambda rng, shape: rng.random(shape)),
    "gamma": (lambda k: mc.Gamma(3, 0.25, k), lambda rng, shape: rng.gamma(3, 0.25, shape)),
    "waits": (lambda k: mc.Exponential(2, k), lambda rng, shape: rng.exponential(0.5, shape)),
    "counts": (lambda k: mc.Poisson(0.8, k), lambda rng, shape: rng.poisson(0.8, shape)),
    "coins": (lambda k: mc.Binomial(1, 0.4, k), lambda rng, shape: rng.binomial(1, 0.4, shape)),
    "walk": (
        lambda k: mc.Brownian(T=1, steps=k),
        lambda rng, shape: rng.normal(0, shape[1] ** -0.5, shape).cumsum(axis=1),
    ),
    "urn": (
        lambda k: mc.Choice(range(-2, 5), size=k, replace=False),
        lambda rng, shape: rng.random((shape[0], 7)).argsort()[:, : shape[1]] - 2,
    ),
}
LAWS = ("normal", "normal", "normal", *VECTORS)
PARTS = ("x", "x", "x", "x[:, :2]", "x[:, 1:]", "x[:, -3:]", "(1 - x)")
STATISTICS = (
    *("{0}.sum(-1)", "{0}.mean(-1)", "{0}[:, 0]", "({0}[:, 0] - {0}[:, -1])", "({0} ** 2).sum(-1)"),
    *("{0}.max(-1)", "{0}.min(-1)", "np.median({0}, axis=-1)", "np.sort({0})[:, -1]"),
)
CURVES = (
    *("{}", "{}", "{}", "{} ** 2", "np.abs({})", "np.cos({})", "np.maximum({} - 0.4, 0)"),
    *(
        "(1.0 * ({} > 0.7))",
        "(1.0 * (np.abs({} - 1) < 0.6))",
        "np.interp({}, [0, 1, 3], [1, 2, 0])",
    ),
)


def pick(rng, options):
    return options[rng.integers(len(options))]


def dependent_factors(seed):
    """The text of a function of x, its law, and numpy's draws of that."""
    rng = np.random.default_rng([11, seed])
    (law, sample), size = VECTORS[pick(rng, LAWS)], pick(rng, (2, 4, 5, 6))
    first, second, third = (
        pick(rng, CURVES).format(pick(rng, STATISTICS).format(pick(rng, PARTS))) for _ in range(3)
    )
    forms = ("{} * {}", "{} * {}", "({} - {}) ** 2", "{} * {} + {}", "{} * ({} + {})")
    return pick(rng, forms).format(first, second, third), law(size), sample(rng, (DRAWS, size))


@pytest.fixture
def unconfirmed(monkeypatch):
    """The derivation is on trial here, so the draws that would hide its faults are taken away."""
    monkeypatch.setattr(witness.Witness, "require", lambda *_: None)
    yield
    cache.forget()


def assert_near_average(mean, error, values, text):
    # Ten draws' worth of the range allows for events too rare to look normal.
    slack = Z_LIMIT * values.std() / math.sqrt(DRAWS) + 10 * max(np.ptp(values), 1) / DRAWS
    assert abs(mean - values.mean()) <= slack + error, text


def count_derived(seeds, effort):
    count = 0
    for seed in seeds:
        text, law, draws = dependent_factors(seed)
        f = eval(f"lambda x: {text}", {"np": np})
        try:
            mean = derived(f, law, effort)
        except UnderivedError:
            continue
        count += 1
        assert_near_average(mean.value, mean.error, f(draws) * 1.0, (seed, text, law))
    return count


def count_integrated(seeds):
    count = 0
    for seed in seeds:
        text, law, draws = dependent_factors(seed)
        f = eval(f"lambda x, y: ({text}) * y + (x[:, 0] > y)", {"np": np})
        node, inputs = traced(f, (law, mc.Uniform(0.5, 1.5)))
        x, y = inputs.draw.nodes
        try:
            found = integrate_out([node], x, inputs, "f", "rules")
        except UnderivedError:
            continue
        count += 1
        (mean,) = evaluate(found, {y: np.array([0.8])})[0]
        assert_near_average(mean, 0, f(draws, 0.8), (seed, text, law))
    return count


@pytest.mark.usefixtures("unconfirmed")
def test_dependent_factors():
    assert count_derived(range(30), "quick") >= 6


@pytest.mark.sweep
@pytest.mark.usefixtures("unconfirmed")
def test_many_dependent_factors():
    assert count_derived(range(30, 400), "quick") >= 100
    assert count_derived(range(400, 420), "full") >= 5


@pytest.mark.sweep
@pytest.mark.usefixtures("unconfirmed")
def test_many_conditional_means():
    assert count_integrated(range(420, 540)) >= 15


LINES = [
    (mc.Uniform(-3, 40), stats.uniform(-3, 43)),
    (mc.Normal(5, 3), stats.norm(5, 3)),
    (mc.Exponential(0.4), stats.expon(scale=2.5)),
    (mc.Weibull(2, 9), stats.weibull_min(2, scale=9)),
]


def narrow_feature(seed):
    """A function that is zero outside some windows, its law, and its mean."""
    rng = np.random.default_rng([12, seed])
    law, twin = pick(rng, LINES)
    period, share = 10 ** rng.uniform(-0.7, 1), 10 ** rng.uniform(-6, -0.5)
    width, place = period * share, float(twin.ppf(rng.uniform(0.02, 0.98)))
    periods = np.arange(-40 // period, 130 // period) * period
    knots = place + np.sort(
        np.r_[rng.uniform(-9, -1, 300), 0, width / 2, width, rng.uniform(4, 9, 99)]
    )
    level = round(place, 3)
    options = [
        (lambda x: x % period < width, periods, width),
        (lambda x: x / period - np.floor(x / period) < share, periods, width),
        (lambda x: np.ceil(x / period) * period - x < width, periods - width, width),
        (
            lambda x: np.abs(x / period - np.rint(x / period)) < share / 2,
            periods - width / 2,
            width,
        ),
        (lambda x: x - x // period * period < width, periods, width),
        (
            lambda x: np.tan(np.pi * x / period) > 1 / np.tan(np.pi * share),
            periods + period / 2 - width,
            width,
        ),
        (
            lambda x: np.abs(np.sin(np.pi * x / period)) < np.sin(np.pi * share / 2),
            periods - width / 2,
            width,
        ),
        (lambda x: np.round(x, 3) == level, np.array([level - 5e-4]), 1e-3),
        (lambda x: np.floor((x - place) / width) == 0, np.array([place]), width),
        (lambda x: np.interp(x, knots, np.arange(402) == 301) > 0, np.array([place]), width),
        (lambda x: np.sign(x - place) * np.sign(place + width - x) > 0, np.array([place]), width),
    ]
    window, starts, length = pick(rng, options)
    heights = (lambda x: 1 + 0 * x, np.tanh, lambda x: np.sqrt(1 + x * x), special.ndtr)
    height, base = pick(rng, heights), pick(rng, (0.0, 1.0))
    low, high = (np.clip(each, *twin.support()) for each in (starts, starts + length))
    parts, _ = integrate.fixed_quad(
        lambda t: height(x := low[:, None] + np.outer(high - low, t)) * twin.pdf(x), 0, 1, n=30
    )
    return lambda x: base + window(x) * height(x), law, base + parts @ (high - low), share


def check_narrow_feature(seed):
    f, law, truth, share = narrow_feature(seed)
    mean = derived(f, law)
    # The truth's own windows are placed only to within rounding.
    assert abs(mean.value - truth) <= mean.error + 1e-13 + 1e-12 * abs(truth)
    assert mean.error <= 1e-3 * share


@pytest.mark.parametrize("seed", range(12))
def test_windows_tables_and_waves(seed):
    check_narrow_feature(seed)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(12, 160))
def test_many_windows_tables_and_waves(seed):
    check_narrow_feature(seed)


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(each, id=each.name, marks=[pytest.mark.sweep] * (place >= 8))
        for place, each in enumerate(problems(TUNING, 100))
    ],
)
def test_curves_of_statistics(problem):
    """These have all been derived, and the draws must veto none, rare as some of them are."""
    mean = derived(problem.function, problem.laws)
    assert abs(mean.value - problem.truth) <= mean.error + 1e-9 * abs(problem.truth) + 1e-12
