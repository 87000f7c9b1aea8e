"""What Sample says of inputs that look related, and of draws that floats cannot hold."""

import numpy as np
import pytest
import sympy
import sympy.stats
from scipy import special, stats

from mcdsl import (
    Auto,
    Beta,
    FunctionError,
    Gamma,
    InverseCDF,
    LogNormal,
    Map,
    Normal,
    Pareto,
    Sample,
    Sobol,
    Transformed,
    Weibull,
)
from tests.support import assert_agrees, codes, doubts_allowed

Z, FROZEN, VARIABLE = Normal(10, 2), stats.gumbel_r(), stats.Normal(mu=1, sigma=2)
SHIFTED = 4 + Z
H = sympy.stats.Uniform("H", 1, 2)
X = sympy.stats.Normal("X", 0, H)


def run(pipeline, n=4096):
    with doubts_allowed():
        return pipeline.run(n=n, seed=1, workers=1)


def product(first, second):
    return Sample(cost=first, other=Normal(), price=second) >> Map(
        lambda cost, other, price: cost * price + other
    )


@pytest.mark.parametrize(
    "pair",
    [
        (Z, 1.2 * Z),
        (2 * Z + 1, -Z),
        (Transformed(Z, np.sin), Z),
        (Transformed(FROZEN, np.sin), FROZEN),
        (VARIABLE, 2 * VARIABLE),
        (H, X),
        (H, H),
        (H**2, Transformed(H, np.sin)),
    ],
)
def test_related_inputs_are_named(pair):
    (note,) = [each for each in run(product(*pair)).warnings if each.code == "related-inputs"]
    assert note.doubt
    assert "cost and price" in note.message


@pytest.mark.parametrize(
    "pair",
    [
        (Z, Z),
        (SHIFTED, SHIFTED),
        (FROZEN, FROZEN),
        (Z, 1.2 * Normal(10, 2)),
        (InverseCDF(np.sqrt), InverseCDF(np.square)),
        (H, sympy.stats.Uniform("G", 1, 2)),
        (H, sympy.stats.Uniform("H", 1, 3)),
    ],
)
def test_independent_copies_raise_no_doubt(pair):
    assert not [note for note in run(product(*pair)).warnings if note.doubt]


def test_the_note_survives_bind_and_auto():
    cost = Normal(sympy.Symbol("mean"), 2)
    assert "related-inputs" in codes(run((product(cost, 2 * cost) >> Auto()).bind(mean=1)))


@pytest.mark.parametrize("points", [(), (Sobol(),)])
@pytest.mark.parametrize(
    ("law", "f"),
    [
        (Gamma(0.001), lambda x: x**0.001),
        (Beta(2, 0.1), lambda x: x < 1),
        (Beta([2, 2], [3, 0.05]), lambda x: (1 - x[:, 1]) ** 0.01),
        (1 + Gamma(0.05), lambda x: (x - 1) ** 0.01),
        (Pareto(0.002), lambda x: x**-0.001),
        (LogNormal(0, 900), lambda x: np.tanh(np.log(x) / 900) ** 2),
        (Weibull(0.002), lambda x: np.minimum(x, 1) ** 0.002),
        (Transformed(Gamma(0.001), lambda x: x**0.001), lambda y: y),
        (stats.dirichlet([0.001, 2]), lambda x: x[:, 0] ** 0.001),
    ],
)
def test_a_function_that_feels_rounded_draws_is_a_doubt(law, f, points):
    pipeline = Sample(law) >> Map(f)
    assert "rounded-draws" in codes(run(pipeline >> points[0] if points else pipeline))


@pytest.mark.parametrize(
    ("law", "f", "truth"),
    [
        (Gamma(0.01), lambda x: np.exp(-x), 2**-0.01),
        (Beta(2, 0.1), lambda x: np.sqrt(1 - x), special.beta(2, 0.6) / special.beta(2, 0.1)),
        (Gamma(0.025), np.log, special.digamma(0.025)),
        (Gamma(0.01, size=200), lambda x: np.log(x.sum(axis=-1)), special.digamma(2)),
    ],
)
def test_a_function_that_does_not_is_right(law, f, truth):
    estimate = run(Sample(law) >> Map(f))
    assert "rounded-draws" not in codes(estimate)
    assert_agrees(estimate, truth)


@pytest.mark.parametrize(
    ("law", "f"), [(Gamma(0.01), np.log), (Beta(2, 0.1), lambda x: np.log1p(-x))]
)
def test_a_logarithm_of_rounded_draws_is_refused_with_the_cause(law, f):
    with pytest.raises(FunctionError, match=r"too near [01] for floating point"):
        run(Sample(law) >> Map(f), n=10**5)
