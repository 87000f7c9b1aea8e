"""Derived means of random expressions, against a plain sum that shares no code with them."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mcdsl import (
    Beta,
    Binomial,
    Choice,
    Exponential,
    Gamma,
    Normal,
    Poisson,
    Uniform,
    Weibull,
)
from mcdsl._exact import UnderivedError, integrate_out
from mcdsl._graph.kinds import COMPARISONS
from mcdsl._graph.node import evaluate, ordered
from tests.exact.support import derived, traced

LAWS = [
    (Normal(0.3, 1.2), stats.norm(0.3, 1.2)),
    (Normal(), stats.norm()),
    (Uniform(-1, 2), stats.uniform(-1, 3)),
    (Exponential(2), stats.expon(scale=0.5)),
    (Gamma(2.5, 0.4), stats.gamma(2.5, scale=0.4)),
    (Beta(2, 3.5), stats.beta(2, 3.5)),
    (Weibull(2), stats.weibull_min(2)),
    (Poisson(1.5), stats.poisson(1.5)),
    (Binomial(70, 0.02), stats.binom(70, 0.02)),
    (Choice([-1, 0, 2], [0.2, 0.5, 0.3]), stats.rv_discrete(values=([-1, 0, 2], [0.2, 0.5, 0.3]))),
]
NUMBERS = st.sampled_from(["0", "1", "2", "0.5", "0.3", "(-1)", "(-0.7)", "1.25"])
FORMS = [
    *("({} + {})", "({} - {})", "({} * {})", "np.maximum({}, {})", "np.minimum({}, {})"),
    *("np.abs({})", "np.sign({})", "np.square({})", "np.clip({}, -0.5, 1.5)", "np.cos({})"),
    *("(1.0 * ({} > {}))", "(1.0 * ({} <= {}))", "np.where({} >= {}, {}, 0.5)"),
    *("np.where(({} > 0.3) | ({} < -1), {}, 2)", "np.where(({} > 0) & ({} < 1), 1, {})"),
    *("np.exp(np.clip({}, -9, 2))", "np.sqrt(np.abs({}))", "np.log(1 + np.abs({}))"),
]
SCORES = 12
POINTS = 2**18


def expressions(*names):
    atoms = [text.format(name) for name in names for text in ("{}", "{}", "np.exp({} / 8)")]
    return st.recursive(
        st.one_of(st.sampled_from(atoms), NUMBERS),
        lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner, inner),
        max_leaves=14,
    ).filter(
        lambda text: all(name in text.replace("np.exp", "").replace("max", "") for name in names)
    )


def function(text, names):
    return eval(f"lambda {names}: {text}", {"np": np})


@functools.cache
def grid(which):
    """The midpoint rule in normal scores. A jump costs it at most one cell's mass."""
    twin = LAWS[which][1]
    if hasattr(twin, "pmf"):
        atoms = np.arange(-1, 71)
        return atoms, twin.pmf(atoms)
    scores = (np.arange(POINTS // 2) + 0.5) * (2 * SCORES / POINTS)
    knots = stats.norm.sf(scores)
    weights = stats.norm.pdf(scores) * (2 * SCORES / POINTS)
    return np.r_[twin.ppf(knots)[::-1], twin.isf(knots)], np.r_[weights[::-1], weights]


def assert_matches(mean, error, values, weights):
    values = np.broadcast_to(values, weights.shape)
    slack = error + 1e-9 * (np.abs(values) @ weights) + 1e-13
    if len(weights) == POINTS:
        slack += np.abs(np.diff(values, 2)) @ weights[1:-1]
    assert abs(mean - values @ weights) <= slack


def ties_on_a_stretch(f, law, draws):
    node, inputs = traced(f, law)
    for each in ordered([node]):
        if each.op.name in COMPARISONS | {"sign", "absolute", "maximum", "minimum"}:
            sides = evaluate(each.args, {inputs.draw.nodes[0]: draws[::64]})
            if np.count_nonzero(np.isclose(sides[0], sides[1] if sides[1:] else 0, 1e-14, 0)) > 8:
                return True
    return False


@pytest.mark.parametrize(
    "test", ["x >= x", "np.abs(x) > x", "np.minimum(x, 0.3) < x", "x >= np.clip(x, -0.5, 1.5)"]
)
def test_sides_that_are_equal_on_a_stretch(test):
    f, (draws, weights) = function(f"np.log1p(np.abs(x)) * ({test})", "x"), grid(0)
    mean = derived(f, LAWS[0][0])
    assert_matches(mean.value, mean.error, f(draws), weights)


def check_mean(text, which):
    f, (draws, weights) = function(text, "x"), grid(which)
    try:
        mean = derived(f, LAWS[which][0])
    except UnderivedError:
        # Bounds cannot place the break points of two different formulas that are equal all along.
        assert ties_on_a_stretch(f, LAWS[which][0], draws), text
        return
    assert_matches(mean.value, mean.error, f(draws), weights)
    try:
        by_rules = derived(f, LAWS[which][0], "rules")
    except UnderivedError:
        return
    assert_matches(by_rules.value, 0, f(draws), weights)


def check_conditional_mean(text, which):
    f, (draws, weights) = function(text, "x, y"), grid(which)
    node, inputs = traced(f, (LAWS[which][0], Normal()))
    x, y = inputs.draw.nodes
    try:
        (found,) = integrate_out([node], x, inputs, "f")
    except UnderivedError:
        return
    held = np.array([-3.1, -0.41, 0.77, 4.3])
    for value, mean in zip(held, evaluate([found], {y: held})[0], strict=True):
        assert_matches(mean, 0, f(draws, value), weights)


WHICH = st.integers(0, len(LAWS) - 1)


@settings(max_examples=80)
@given(expressions("x"), WHICH)
def test_means(text, which):
    check_mean(text, which)


@pytest.mark.sweep
@settings(max_examples=25)
@given(expressions("x", "y"), WHICH)
def test_conditional_means(text, which):
    check_conditional_mean(text, which)


@pytest.mark.sweep
@settings(max_examples=200)
@given(expressions("x"), expressions("x", "y"), WHICH)
def test_many_more(one, two, which):
    check_mean(one, which)
    check_conditional_mean(two, which)
