import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    Bernoulli,
    Choice,
    Exponential,
    Gamma,
    LogNormal,
    Normal,
    Poisson,
    Uniform,
    Weibull,
)
from mcdsl._exact import NoMeanError, UnderivedError, integrate_out
from mcdsl._graph.node import evaluate, leaves
from tests.exact.known_means import Phi, U, Z, phi
from tests.exact.support import traced
from tests.support import black_scholes

SIGNED = [-30, -2.5, -0.01, 0, 0.01, 1, 3, 30]


def exceeds(x, y):
    return x > y


def product_exceeds_one(y):
    return Phi(-1 / np.maximum(np.abs(y), 1e-300))


CASES = {
    "normal load": (exceeds, Z, Z, SIGNED, lambda y: Phi(-y)),
    "lognormal load": (exceeds, LogNormal(), Z, SIGNED, stats.lognorm(1).sf),
    "Weibull load": (exceeds, Weibull(2, 3), Z, SIGNED, stats.weibull_min(2, scale=3).sf),
    "gamma load": (exceeds, Gamma(2.5), Z, SIGNED, stats.gamma(2.5).sf),
    "Gumbel load": (exceeds, stats.gumbel_r(), Z, [-1, 3, 100], stats.gumbel_r.sf),
    "count above": (exceeds, Poisson(3), Z, SIGNED, stats.poisson(3).sf),
    "count at or above": (
        lambda x, y: x >= y,
        Poisson(3),
        Z,
        SIGNED,
        lambda y: stats.poisson.sf(np.ceil(y) - 1, 3),
    ),
    "far window": (
        lambda x, y: (x > y) & (x < y + 1),
        Z,
        Z,
        SIGNED,
        lambda y: Phi(0.5 - np.abs(y + 0.5)) - Phi(-0.5 - np.abs(y + 0.5)),
    ),
    "sign varies": (lambda x, y: x * y > 1, Z, Z, SIGNED, product_exceeds_one),
    "factor can be zero": (lambda x, y: x * y >= 0, Z, Bernoulli(0.5), [0, 1], lambda y: 1 - y / 2),
    "ratio": (lambda x, y: y / x > 1, Z, Z, [-2, 3], lambda y: Phi(np.abs(y)) - 0.5),
    "hinge": (lambda x, y: np.maximum(x - y, 0), Z, Z, SIGNED, lambda y: phi(y) - y * Phi(-y)),
    "random volatility": (
        lambda x, v: np.exp(-0.05) * np.maximum(100 * np.exp(0.05 - v * v / 2 + v * x) - 100, 0),
        Z,
        Gamma(4, 0.05),
        [0.01, 0.2, 2],
        np.vectorize(lambda v: black_scholes(volatility=v)),
    ),
    "any subgraphs": (
        lambda x, y: np.exp(np.tanh(y) * x + np.sin(y)),
        Z,
        Z,
        SIGNED,
        lambda y: np.exp(np.tanh(y) ** 2 / 2 + np.sin(y)),
    ),
    "rate near zero": (lambda x, y: np.exp(x * y), U, U, [1e-12, 1], lambda y: np.expm1(y) / y),
    "disc": (
        lambda x, y: x * x + y * y < 1,
        U,
        Uniform(0, 2),
        [0, 0.6, 1.5],
        lambda y: [1, 0.8, 0],
    ),
    "finite sum": (
        lambda x, y: np.tanh(x + y),
        Choice([1, 5], [0.25, 0.75]),
        Z,
        SIGNED,
        lambda y: np.tanh(1 + y) / 4 + 0.75 * np.tanh(5 + y),
    ),
    "vector input": (lambda x, y: x.sum(-1) > y, Exponential(size=5), Z, SIGNED, stats.gamma(5).sf),
    "vector output": (
        lambda x, y: x > y[:, None],
        Normal([0, 1]),
        Z,
        SIGNED,
        lambda y: Phi([0, 1] - y[:, None]),
    ),
    "nothing left": (lambda x, y: x * x, Z, Z, SIGNED, np.ones_like),
}


@pytest.mark.parametrize("name", CASES)
def test_conditional_mean_is_right_far_into_the_tails(name):
    f, first, second, held, truth = CASES[name]
    node, inputs = traced(f, (first, second))
    x, y = inputs.draw.nodes
    (found,) = integrate_out([node], x, inputs, "IntegrateOut")
    assert leaves([found]) == [y]
    assert found.shape == node.shape
    held = np.array(held, y.dtype)
    np.testing.assert_allclose(evaluate([found], {y: held})[0], truth(held), rtol=1e-9)


def test_a_node_without_the_input_is_kept():
    node, inputs = traced(lambda x, y: np.tanh(y), (Z, Z))
    assert integrate_out([node], inputs.draw.nodes[0], inputs, "IntegrateOut") == [node]


@pytest.mark.parametrize(
    ("f", "law", "error", "cause"),
    [
        (lambda x, y: np.tanh(x + y), Z, UnderivedError, "tanh"),
        (lambda x, y: max(x, y), Z, UnderivedError, "cannot be traced"),
        (lambda x, y: np.exp(x * y), Exponential(), UnderivedError, "whether it exists"),
        (lambda x, y: x / y, Z, NoMeanError, "no mean"),
        (lambda x, y: x / (y - 5), Z, NoMeanError, "no mean"),
        (lambda x, y: y + x / np.sin(y), Z, NoMeanError, "no mean"),
        (lambda x, y: y / x, U, NoMeanError, "pole"),
    ],
)
def test_refusals_name_the_cause(f, law, error, cause):
    node, inputs = traced(f, (law, Z))
    with pytest.raises(error, match=f"IntegrateOut.*{cause}"):
        integrate_out([node], inputs.draw.nodes[0], inputs, "IntegrateOut")
