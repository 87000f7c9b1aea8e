"""The finite-difference value lies within its stated error, and that error is small."""

import math

import numpy as np
import pytest
import sympy

from mcdsl import (
    GBM,
    SDE,
    ArgumentError,
    Brownian,
    FunctionError,
    Heston,
    Map,
    Normal,
    ReliabilityWarning,
    Sample,
    feynman_kac,
)
from tests.pde import cases
from tests.pde.cases import CASES
from tests.support import assert_agrees, black_scholes, codes, doubts_allowed

# The drift outweighs the noise, the coefficients jump in time, or the mesh is too coarse.
HARD = {"call, quiet", "digital, quiet", "no noise", "volatility jumps", "volatility jumps early"}
HARD |= {"fourth power", "call, wild", "narrow window"}


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", CASES)
def test_the_error_bounds_the_distance_from_the_truth(name):
    law, payoff, rate, truth = CASES[name]
    with doubts_allowed():
        solution = feynman_kac(law, payoff, rate=rate, cells=512)
    assert codes(solution) == ({"no-digit"} if solution.error > 0.25 * abs(truth) > 0 else set())
    assert abs(solution.value - truth) <= solution.error
    assert name in HARD or solution.error <= 0.02 * max(abs(truth), 0.01)


def test_the_default_mesh_gives_many_digits():
    solution = feynman_kac(cases.stock(), lambda s: math.exp(-0.05) * np.maximum(s - 100, 0))
    assert abs(solution.value - black_scholes()) < 1e-7
    assert solution.error < 1e-4
    assert repr(solution).startswith("10.450584 ± ")


@pytest.mark.parametrize(
    "root", [lambda s: np.sqrt(np.maximum(s, 1e-12)), lambda s: np.sqrt(np.maximum(s, 0) + 1e-12)]
)
def test_paths_held_under_a_floor_are_not_counted_as_above_it(root):
    solution = feynman_kac(SDE(0, lambda t, s: root(s), 0.5, T=1, steps=1), lambda s: s > 0)
    assert abs(solution.value - (1 - math.exp(-1))) <= solution.error < 1e-3


def test_the_bond_has_its_published_value():
    assert CASES["bond"][-1] == pytest.approx(0.7310125, abs=1e-7)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(15))
def test_random_problems(seed):
    rng = np.random.default_rng(seed)

    def between(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    volatility, horizon = between(0.01, 1), between(0.01, 10)
    strike = 100 * math.exp(1.5 * rng.normal() * volatility * horizon**0.5 + 0.05 * horizon)
    rates = between(0.05, 5), between(0.01, 0.2), between(0.05, 1.5), between(0.002, 0.3)
    for law, payoff, rate, truth in [
        cases.stock_call(strike, volatility, horizon),
        cases.stock_digital(strike, volatility, horizon),
        cases.reverting(between(0.05, 50), rng.uniform(-2, 4), rng.uniform(0.7, 1.3)),
        cases.square_root(*rates, strike=between(0.002, 0.2)),
        cases.bond(*rates),
    ]:
        with doubts_allowed():
            solution = feynman_kac(law, payoff, rate=rate, cells=1024)
        assert abs(solution.value - truth) <= solution.error


def test_it_checks_a_simulation_with_no_closed_form():
    wells = SDE(lambda t, x: x - x**3, 0.7, x0=0.5, T=2, steps=400)
    estimate = (Sample(wells) >> Map(lambda x: x[:, -1] > 0)).run(n=20_000, seed=1)
    assert_agrees(estimate, feynman_kac(wells, lambda x: x > 0, cells=512).value)


def test_payoffs_may_be_vectors_formulas_or_for_one_number():
    walk = Brownian(times=[0, 1, 2])
    powers = feynman_kac(walk, lambda x: x[:, None] ** [2, 4], cells=256)
    assert (np.abs(powers.value - [2, 12]) <= powers.error).all()
    for payoff in (sympy.cos(sympy.Symbol("y")), math.cos):
        assert feynman_kac(walk, payoff, cells=256).value == pytest.approx(math.exp(-1), rel=1e-5)


def test_a_mean_that_does_not_exist_gets_no_digit():
    with pytest.warns(ReliabilityWarning, match="no-digit"):
        solution = feynman_kac(Brownian(T=1, steps=1), lambda x: np.exp(x * x / 2), cells=256)
    assert solution.error > abs(solution.value)


def test_seasons_too_many_for_the_steps_are_a_doubt():
    law, payoff, *_ = cases.seasonal(128)
    with doubts_allowed():
        assert "coefficients-unresolved" in codes(feynman_kac(law, payoff, cells=256))


def test_a_rate_with_swapped_arguments_is_a_doubt():
    with pytest.warns(ReliabilityWarning, match="swapped-arguments.*its rate"):
        feynman_kac(cases.stock(), np.ones_like, rate=lambda r, t: r, cells=256)


@pytest.mark.parametrize(
    "law",
    [Normal(), GBM([1, 2], 0, 0.2, T=1, steps=1), Heston(1, 0, 0.1, 1, 0.1, 1, 0, T=1, steps=1)],
)
def test_other_laws_are_refused(law):
    with pytest.raises(ArgumentError, match="a state of one number"):
        feynman_kac(law, abs)


@pytest.mark.parametrize(
    ("payoff", "message"),
    [(lambda x: x[:, -1], "terminal values, not paths"), (np.log, "not finite at -")],
)
def test_bad_payoffs(payoff, message):
    with pytest.raises(FunctionError, match=message):
        feynman_kac(Brownian(T=1, steps=1), payoff)
