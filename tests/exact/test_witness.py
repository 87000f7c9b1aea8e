"""Each net catches a wrong rule that is planted behind it, and lets right means through."""

import math

import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    Auto,
    Bernoulli,
    Choice,
    ControlVariate,
    Exponential,
    IntegrateOut,
    Map,
    Normal,
    Pareto,
    Sample,
    expectation,
)
from mcdsl._exact import UnderivedError, cache, is_well_sampled, witness
from mcdsl._exact.algebra import variables
from mcdsl._exact.rules import term_means
from mcdsl._graph.tracing import array_functions
from tests.exact.known_means import Phi, U, Z
from tests.exact.support import derived, traced
from tests.support import assert_agrees, codes, doubts_allowed

FIVE = Normal(size=5)


def spread_and_level(z):
    """Its mean is 35, and the product of its factors' means is 25."""
    return (z**2).sum(-1) * z.sum(-1) ** 2


@pytest.fixture(autouse=True)
def no_cache():
    cache.forget()
    yield
    cache.forget()


@pytest.fixture
def wrong_rule(monkeypatch):
    """Linear forms are taken as independent of every statistic, which no other check can see."""

    def dependent(a, b):
        mixed = isinstance(a, variables.Gaussian) != isinstance(b, variables.Gaussian)
        return not mixed and variables.dependent(a, b)

    monkeypatch.setattr(term_means, "dependent", dependent)


@pytest.fixture
def no_witness(monkeypatch):
    monkeypatch.setattr(witness.Witness, "require", lambda *_: None)


@pytest.mark.usefixtures("wrong_rule", "no_witness")
def test_the_planted_rule_passes_every_other_check():
    assert expectation(spread_and_level, FIVE).value == 25


@pytest.mark.usefixtures("wrong_rule")
def test_a_contradicted_mean_is_dropped():
    with pytest.raises(UnderivedError, match=r"draws average 3[45].*contradicts the 25"):
        expectation(spread_and_level, FIVE)
    with pytest.raises(UnderivedError, match="contradicts"):
        (Sample(FIVE) >> ControlVariate(spread_and_level, coefficient=1)).run(n=100)
    with pytest.raises(UnderivedError, match="contradicts"):
        expectation(lambda z: ((z**2).sum(-1) > 25) & (z.sum(-1) > 8), Normal(size=10))


@pytest.mark.usefixtures("wrong_rule")
def test_the_next_route_takes_over():
    assert expectation(spread_and_level, Normal(size=2)).value == pytest.approx(8, rel=1e-8)


@pytest.mark.usefixtures("wrong_rule")
def test_a_right_given_mean_is_not_refused():
    control = ControlVariate(spread_and_level, mean=35)
    pipeline = Sample(FIVE) >> Map(lambda z: z.sum(-1) ** 2) >> control
    with doubts_allowed():
        assert_agrees(pipeline.run(n=2**14, seed=1, workers=1), 5)


@pytest.mark.usefixtures("wrong_rule")
def test_a_contradicted_conditional_mean_is_refused():
    pipeline = Sample(z=FIVE, u=U) >> Map(lambda z, u: spread_and_level(z) * u)
    with pytest.raises(UnderivedError, match="contradicts"):
        (pipeline >> IntegrateOut("z")).run(n=1000, seed=1, workers=1)


@pytest.mark.usefixtures("wrong_rule")
def test_auto_calls_no_contradicted_mean_exact():
    with doubts_allowed():
        found = (Sample(FIVE) >> Map(spread_and_level) >> Auto()).run(n=2**13, seed=1, workers=1)
    assert_agrees(found, 35)


@pytest.mark.usefixtures("wrong_rule", "no_witness")
@pytest.mark.parametrize("coefficient", ["auto", "fit", "pilot", 1])
def test_a_run_drops_what_the_witness_let_through(coefficient):
    stage = Auto() if coefficient == "auto" else ControlVariate(spread_and_level, None, coefficient)
    with doubts_allowed():
        found = (Sample(FIVE) >> Map(spread_and_level) >> stage).run(n=2**16, seed=1, workers=1)
    assert_agrees(found, 35)
    assert coefficient != "auto" or "mean-contradicted" in codes(found)


def test_the_function_is_called_as_it_was_written(monkeypatch):
    # The fixed draws on which a trace is checked all lie below the cap.
    cap = traced(np.exp, Exponential())[1].draw.probes[0].max()
    monkeypatch.setitem(array_functions.HANDLERS, np.clip, lambda a, low, high: a)
    with pytest.raises(UnderivedError, match="contradicts"):
        expectation(lambda x: np.clip(x, 0, cap) ** 2, Exponential())


@pytest.mark.parametrize(
    ("f", "law", "truth"),
    [
        (lambda z: z + 1e12 * (z > 6), Z, 1e12 * Phi(-6)),
        (lambda z: np.maximum(z, 1e30 * (z - 9)) > 9, Z, Phi(-9)),
        (lambda z: z + 1e9 * ((z > 0) & (z < 1e-8)), Z, 10 / math.sqrt(2 * math.pi)),
        (lambda z, b: z + 1e12 * b, (Z, Bernoulli(1e-9)), 1000),
        (lambda k: k, Choice([0, 1, 1e12], [0.5, 0.5 - 1e-9, 1e-9]), 1000.5 - 1e-9),
        (lambda z, x: z - 1e-3 * x, (Z, Pareto(1.0001)), -10.001),
        (lambda z: z + np.exp(12 * z - 70), Z, math.exp(2)),
        (lambda z: np.exp(z) * np.exp(-z), Z, 1),
    ],
)
def test_a_mean_that_lies_where_no_draw_goes_is_kept(f, law, truth):
    assert derived(f, law, "rules").value == pytest.approx(truth, rel=1e-9, abs=1e-300)


def test_a_remembered_mean_takes_no_draws(monkeypatch):
    first = expectation(lambda z: z**4, Z)
    monkeypatch.setattr(witness.Witness, "require", None)
    assert expectation(lambda x: x**4, Z) is first


def test_dependence_follows_the_noise():
    def both(z):
        return ((z**2).sum(-1) > 25) & (z.sum(-1) > 8)

    sums = np.linspace(8 / 10**0.5, 12, 20_001)
    truth = np.trapezoid(stats.norm.pdf(sums) * stats.chi2.sf(25 - sums**2, 9), sums)
    with doubts_allowed():
        found = (Sample(Normal(size=10)) >> Map(both) >> Auto()).run(n=10**5, seed=1, workers=1)
    assert_agrees(found, truth)


def test_auto_reports_no_mean_that_signs_cancel():
    with doubts_allowed():
        found = (Sample(Z, Z) >> Map(lambda a, b: a / b) >> Auto()).run(n=2**14, seed=1, workers=1)
    assert found.stderr > 0.01
    assert any(note.doubt for note in found.warnings)


def test_a_hidden_tail_is_refused_where_no_route_can_judge_it():
    ratio = Sample(a=Z, b=FIVE) >> Map(lambda a, b: a / np.tanh(b).sum(-1))
    with pytest.raises(UnderivedError, match="may be no mean"):
        (ratio >> IntegrateOut("a")).run(n=1000, seed=1, workers=1)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda z: np.maximum(np.exp(0.2 * z) - 1, 0), True),
        (lambda z: np.maximum(z - 5, 0) + z, False),
        (lambda z: z + np.exp(12 * z - 70), False),
        (lambda z: z + 1e9 * np.exp(-20 * (z - 6) ** 2), False),
    ],
)
def test_draws_know_when_they_may_have_missed_something(f, expected):
    assert is_well_sampled(*traced(f, Z)) is expected
