import math
import pickle

import numpy as np
import pytest
import sympy
from scipy import integrate, stats
from sympy import stats as symbolic

from mcdsl import (
    ArgumentError,
    Beta,
    Brownian,
    Exponential,
    FunctionError,
    InverseCDF,
    LogNormal,
    MultivariateNormal,
    Normal,
    Poisson,
    Rejection,
    Transformed,
    Uniform,
    expectation,
)
from mcdsl._exact import NoMeanError, UnderivedError, cache, derive
from mcdsl._exact.algebra.elementwise import _RULES
from mcdsl._exact.numbers import reals
from mcdsl._exact.rules import by_sympy, gaussian, partial_moments
from tests.exact.known_means import BY_QUADRATURE, BY_RULES, NO_MEAN, U, Z, hinge, path, terminal
from tests.exact.support import derived, traced


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", BY_RULES)
def test_rules_give_the_right_number_and_a_formula_for_it(name):
    f, law, truth = BY_RULES[name]
    mean = expectation(f, law)
    assert mean.method == "symbolic"
    assert np.all(mean.error == 0)
    np.testing.assert_allclose(mean.value, truth, rtol=1e-11)
    formulas = list(mean.expr) if np.ndim(truth) else [mean.expr]
    np.testing.assert_allclose([float(each) for each in formulas], np.ravel(truth), rtol=1e-11)


def with_slow_ones_swept(names):
    slow = ("Dirichlet", "tiny disc", "tiny disc in a cube", "pole along a line")
    return [pytest.param(name, marks=[pytest.mark.sweep] * (name in slow)) for name in names]


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", with_slow_ones_swept(BY_QUADRATURE))
def test_quadrature_is_within_its_stated_error(name, monkeypatch):
    monkeypatch.setattr(by_sympy, "evaluated", lambda *_: None)
    f, law, truth = BY_QUADRATURE[name]
    mean = derived(f, law)
    assert abs(mean.value - truth) <= mean.error + 1e-10 * abs(truth)
    assert mean.error <= 2e-5 * abs(truth)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", with_slow_ones_swept(NO_MEAN))
def test_a_mean_that_does_not_exist_is_refused(name):
    with pytest.raises(NoMeanError, match="has no mean"):
        expectation(*NO_MEAN[name])


@pytest.mark.sweep
def test_rare_events_in_two_and_three_dimensions():
    cov = [[1, 0.2, 0.3], [0.2, 1, 0.4], [0.3, 0.4, 1]]
    plant = expectation(lambda x: (x > 0).all(-1), MultivariateNormal([-3, -4, -5], cov))
    assert plant.value == pytest.approx(5.21964e-10, rel=2e-6, abs=0)
    laws = (Normal(78064, 11710), Normal(0.0104, 0.00156))
    product = expectation(lambda x, y: x * y < 146.14, laws)
    assert product.value == pytest.approx(1.453295e-7, rel=1e-6, abs=0)
    ball = expectation(lambda u: (u * u).sum(-1) < 1, Uniform(size=3))
    assert abs(ball.value - math.pi / 6) <= ball.error < 1e-5


def test_a_tiny_probability_in_two_dimensions_keeps_its_relative_accuracy():
    load = stats.gumbel_r(100, 10)
    truth, _ = integrate.quad(
        lambda z: stats.norm.pdf(z) * load.sf(np.exp(6.1 + 0.05 * z)), -14, 9, epsabs=0
    )
    mean = expectation(lambda strength, load: strength < load, (LogNormal(6.1, 0.05), load))
    assert abs(mean.value - truth) <= mean.error < 1e-7 * truth < 1e-21


@pytest.mark.sweep
def test_the_maximum_of_a_short_path_by_spitzers_formula():
    mean = expectation(lambda w: np.maximum(w.max(axis=1), 0), Brownian(T=3, steps=3))
    truth = sum((2 * math.pi * k) ** -0.5 for k in (1, 2, 3))
    assert abs(mean.value - truth) <= mean.error < 1e-5


@pytest.mark.parametrize(
    ("f", "law", "text"),
    [
        (lambda z: np.exp(0.2 * z), Z, "exp(1/50)"),
        (terminal, Z, "100*exp(1/20)"),
        (lambda z: np.exp(-0.05) * (terminal(z) > 100), Z, "exp(-1/20)*erfc(-3*sqrt(2)/40)/2"),
        (lambda z: path(z)[:, -1], Normal(size=252), "100*exp(1/20)"),
        (lambda u: 4 * np.sqrt(1 - u**2), U, "pi"),
        (lambda u: np.sin(np.pi * u), U, "2/pi"),
        (hinge(3), Poisson(4), "19*exp(-4) + 1"),
    ],
)
def test_formulas_are_tidy(f, law, text):
    assert str(expectation(f, law).expr) == text


def test_inputs_by_name_and_sympy_expressions():
    x, y = sympy.symbols("x y")
    assert expectation(x**2 * y, {"x": Z, "y": U}).expr == sympy.Rational(1, 2)
    assert expectation(lambda y: y, {"x": Z, "y": U}).value == 0.5
    assert expectation(sympy.Lambda((x, y), sympy.sqrt(2) * y), [Z, U]).expr == 1 / sympy.sqrt(2)
    assert expectation(lambda z: (z, z * z), Z).value.tolist() == [0, 1]


def test_a_piecewise_branch_that_is_not_taken_does_no_harm():
    z = sympy.Symbol("z")
    mean = derived(sympy.Piecewise((sympy.log(z), z > 0), (sympy.log(-z), True)), Z)
    assert mean.value == pytest.approx(-0.6351814, abs=1e-7)


def test_laws_from_sympy_where_its_own_answers_are_wrong():
    law = symbolic.LogLogistic("X", 1, 3)
    assert derived(lambda x: x**2, law).value == pytest.approx(2.4183992, abs=1e-7)
    for f, each in ((lambda x: x**3, law), (lambda x: x, symbolic.Cauchy("X", 0, 1))):
        with pytest.raises(NoMeanError):
            expectation(f, each)


def test_laws_made_from_functions():
    assert expectation(lambda x: x * x, InverseCDF(lambda u: -np.log(1 - u))).expr == 2
    half_normal = Rejection(lambda x: np.exp(-x * x / 2), Exponential())
    assert derived(lambda x: x, half_normal).value == pytest.approx(math.sqrt(2 / math.pi), 1e-9)


@pytest.mark.parametrize(
    ("f", "law", "cause"),
    [
        (lambda z: path(z).max(-1), Normal(size=64), "break points"),
        (lambda u: np.tanh(u.sum(-1)), Uniform(size=6), "6 dimensions"),
        (lambda u: np.exp(-1e4 * ((u - 0.5) ** 2).sum(-1)), Uniform(size=4), "4 dimensions"),
        (lambda z: hinge(100)(path(z).mean(-1)), Normal(size=64), "no known law"),
        (lambda k: k**10, Poisson(100), "overflow"),
        (lambda t: 1.0 if t % 24 < 1 else 0.0, Uniform(0, 8760), "too narrow"),
        (lambda t: t % 1e-6 < 1e-8, U, "does not settle"),
        (lambda x: np.sqrt(-np.log1p(-x)), Beta(2, 0.1), "does not settle"),
        (lambda z: 1.0 if z > 50 else 0.0, Z, "was zero"),
    ],
)
def test_what_cannot_be_derived_says_why_and_how_to_estimate_it(f, law, cause):
    with pytest.raises(UnderivedError, match=f"{cause}.*Estimate it with Sample"):
        expectation(f, law)


@pytest.mark.parametrize(
    ("f", "law", "error"),
    [
        (Z, np.exp, ArgumentError),
        (np.exp, 3, ArgumentError),
        (np.exp, (), ArgumentError),
        (lambda z: {"a": z}, Z, FunctionError),
        (lambda z: z * 1j, Z, FunctionError),
    ],
)
def test_bad_arguments(f, law, error):
    with pytest.raises(error, match="expectation"):
        expectation(f, law)


def test_the_rules_alone_give_the_same_bits_or_give_up():
    f, law, _ = BY_RULES["geometric call by log"]
    assert derived(f, law, "rules").value == derived(f, law).value
    with pytest.raises(UnderivedError):
        derived(np.tanh, Z, "rules")


@pytest.fixture
def no_cache():
    cache.forget()
    yield
    cache.forget()


@pytest.mark.usefixtures("no_cache")
@pytest.mark.parametrize("broken", ["gaussian", "table", "expansion"])
def test_a_wrong_rule_is_caught_by_its_check(monkeypatch, broken):
    f, law, truth = hinge(0), Z, (2 * math.pi) ** -0.5
    if broken == "gaussian":
        right = gaussian.GaussianTerm.mean
        monkeypatch.setattr(gaussian.GaussianTerm, "mean", lambda t: right(t) * 1_000_001 / 10**6)
    elif broken == "table":
        law, truth = Exponential(), 1
        monkeypatch.setitem(partial_moments._RULES, Exponential, lambda *_: reals.HALF)
    else:
        monkeypatch.setitem(_RULES, "maximum", _RULES["minimum"])
    with pytest.raises(UnderivedError):
        derived(f, law, "rules")
    assert derived(f, law).value == pytest.approx(truth, rel=1e-10)


def test_results_are_remembered_by_graph_and_law():
    first = derived(lambda z: np.exp(z) + 1, Normal(0, 2))
    assert derived(lambda x: np.exp(x) + 1, Normal(0, 2)) is first
    assert derived(lambda z: np.exp(z) + 1, Normal(0, 3)).value == pytest.approx(math.exp(4.5) + 1)
    law = stats.gumbel_r()
    node, inputs = traced(np.tanh, law)
    assert derive(node, inputs, "f") is derive(node, inputs, "g")


@pytest.mark.parametrize("scaled", [np.multiply, lambda x, scale: float(x) * scale])
def test_an_edited_global_is_never_served_from_the_cache(scaled):
    setting = {}

    def f(x):
        return scaled(x, setting["scale"])

    law = Transformed(U, f)
    for setting["scale"] in (2.0, 4.0):
        assert derived(f, U).value == pytest.approx(setting["scale"] / 2)
        assert derived(lambda x: x, law).value == pytest.approx(setting["scale"] / 2)


def test_a_result_pickles_and_cannot_be_changed():
    mean = expectation(lambda z: z * z, Normal(size=2))
    assert pickle.loads(pickle.dumps(mean)).expr == sympy.Matrix([1, 1])
    with pytest.raises(ValueError, match="read-only"):
        mean.value[0] = 2
