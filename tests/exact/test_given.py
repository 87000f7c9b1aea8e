import math

import numpy as np
import pytest
import sympy
from sympy import stats

from mcdsl import SDE, ArgumentError, MeanError, Normal, StudentT
from mcdsl._exact import NoMeanError, UnderivedError, given_mean
from tests.exact.known_means import Phi, U, Z, hinge, path, phi
from tests.exact.support import derived, traced

x = sympy.Symbol("x")
X = stats.Normal("X", 0, 1)
ROOT_E = math.exp(0.5)


def given(mean, f, law):
    return given_mean(mean, *traced(f, law), "ControlVariate")


@pytest.mark.parametrize(
    ("mean", "f", "law", "value"),
    [
        (ROOT_E, np.exp, Z, ROOT_E),
        (sympy.exp(sympy.S.Half), np.exp, Z, ROOT_E),
        (0, np.tanh, Z, 0),
        (0, lambda z: z, Normal(size=3), [0, 0, 0]),
        ([0, sympy.S.One], lambda z: np.stack([z, z * z], -1), Z, [0, 1]),
        (sympy.Integral(sympy.exp(x), (x, 0, 1)), np.exp, U, math.e - 1),
        (sympy.Integral(x * sympy.exp(-x), (x, 0, sympy.oo)), np.square, Z, 1),
        (sympy.Integral(sympy.exp(x), (x, 0, -sympy.oo)), lambda z: z - 1, Z, -1),
        (sympy.Sum(2**-x, (x, 1, sympy.oo)), np.square, Z, 1),
        (stats.Expectation(sympy.Max(X - 1, 0)), hinge(1), Z, phi(1) - Phi(-1)),
        (stats.Probability(X > 1), lambda z: z > 1, Z, Phi(-1)),
        (stats.Variance(X), np.square, Z, 1),
    ],
)
def test_right_means_in_every_form(mean, f, law, value):
    found = given(mean, f, law)
    assert found.method == "given"
    np.testing.assert_allclose(found.value, value, rtol=1e-10)
    assert np.all(found.error < 1e-10)


@pytest.mark.parametrize("mean", [1.6487, 1.65, ROOT_E * (1 + 5e-7)])
def test_a_rounded_mean_carries_its_gap(mean):
    found = given(mean, np.exp, Z)
    assert found.value == mean
    assert found.error == pytest.approx(abs(mean - ROOT_E), rel=1e-6)


@pytest.mark.parametrize(
    ("mean", "f", "law", "shown"),
    [
        (1, np.exp, Z, r"exp\(1/2\)"),
        (1.6, np.exp, Z, "1.6487"),
        (1.6497, np.exp, Z, "1.6487"),
        (0, lambda z: z > 7, Z, "1.2798"),
        (0.5, np.tanh, U, "0.43378"),
        ([0, 1, 0], lambda z: z, Normal(size=3), "column 1 is 0"),
    ],
)
def test_a_wrong_mean_is_refused_showing_the_right_one(mean, f, law, shown):
    with pytest.raises(MeanError, match=f"ControlVariate.*{shown}"):
        given(mean, f, law)


@pytest.mark.parametrize(
    ("f", "law"),
    [
        (lambda z: 1 / z, Z),
        (np.tan, Z),
        (lambda z: 1 / (z - 1.3), Z),
        (lambda z: np.exp(z * z), Z),
        (lambda x: x, StudentT(1)),
    ],
)
def test_no_mean_can_be_given_where_none_exists(f, law):
    with pytest.raises(NoMeanError):
        given(0, f, law)


def test_what_cannot_be_checked_is_accepted():
    assert given(117.5, lambda z: path(z).max(-1), Normal(size=64)).value == 117.5


@pytest.mark.parametrize(
    ("mean", "advice"),
    [
        (x + 1, r"bind\(x="),
        (X, r"Expectation\(X\)"),
        (math.nan, "finite"),
        (sympy.oo, "finite"),
        (sympy.I, "real"),
        ("0", "finite number"),
        (np.exp, "finite number"),
        ([0, 0], "one mean for each"),
    ],
)
def test_bad_means(mean, advice):
    with pytest.raises(ArgumentError, match=advice):
        given(mean, lambda z: z, Z)


@pytest.mark.parametrize("steps", [2, 32])
def test_a_discretised_process_has_only_a_given_mean(steps):
    process = SDE(lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 100, T=1, steps=steps)
    assert given(105.127, lambda s: s[:, -1], process).value == 105.127
    with pytest.raises(UnderivedError, match="mean="):
        derived(lambda s: s[:, -1], process)
