"""Heston prices agree with Fourier inversion, at the edges of the parameters too."""

import math

import numpy as np
import pytest
from scipy import integrate

from mcdsl import Antithetic, ArgumentError, Heston, Map, ReliabilityWarning, Sample
from tests.support import assert_agrees, black_scholes, codes

MILD = {"v0": 0.04, "kappa": 1.5, "theta": 0.06, "xi": 0.5, "rho": -0.6}


def fourier_call(drift, v0, kappa, theta, xi, rho, horizon):
    """E[(S_T - 100)⁺] from S_0 = 100, by Lewis's integral."""

    def integrand(u):
        pull = kappa - rho * xi * (1j * u + 0.5)
        root = np.sqrt(pull**2 + xi**2 * (u * u + 0.25))
        ratio, decay = (pull - root) / (pull + root), np.exp(-root * horizon)
        of_theta = (pull - root) * horizon - 2 * np.log((1 - ratio * decay) / (1 - ratio))
        of_v0 = (pull - root) * (1 - decay) / (1 - ratio * decay)
        exponent = 1j * u * drift * horizon + (kappa * theta * of_theta + v0 * of_v0) / xi**2
        return np.exp(exponent).real / (u * u + 0.25)

    forward = 100 * math.exp(drift * horizon)
    area = integrate.quad(integrand, 0, 2000, limit=2000, epsabs=1e-7)[0]
    return forward - math.sqrt(100 * forward) * area / math.pi


def call(law, n=100_000, discount=1.0):
    payoff = Map(lambda s: discount * np.maximum(s[:, -1] - 100, 0))
    return (Sample(law) >> payoff >> Antithetic()).run(n=n, seed=1)


def test_lewis_call():
    truth = math.exp(-0.01) * fourier_call(-0.01, 0.04, 4, 0.25, 1, -0.5, 1)
    assert truth == pytest.approx(16.070155, abs=1e-5)
    law = Heston(100, -0.01, 0.04, 4, 0.25, 1, -0.5, T=1, steps=32)
    estimate = call(law, 400_000, math.exp(-0.01))
    assert_agrees(estimate, truth)
    assert codes(estimate) == {"time-step-bias"}


def test_andersen_call_far_from_the_feller_condition():
    assert_agrees(call(Heston(100, 0, 0.04, 0.5, 0.04, 1, -0.9, T=10, steps=40), 400_000), 13.08467)


@pytest.mark.parametrize(
    "change",
    [{"v0": 0}, {"kappa": 0}, {"theta": 0}, {"rho": -1}, {"rho": 1}, {"rho": 0}, {"xi": 1e-3}],
    ids=str,
)
def test_edges_of_the_parameters(change):
    model = MILD | change
    law = Heston(100, 0.03, **model, times=np.linspace(0, 1, 25) ** 1.3, construction="bridge")
    assert_agrees(call(law), fourier_call(0.03, **model, horizon=1))


@pytest.mark.parametrize("xi", [0, 1e-12, 1e-7])
def test_a_constant_variance_gives_black_scholes(xi):
    law = Heston(100, 0.05, 0.04, 1, 0.04, xi, -0.7, T=1, steps=16)
    assert_agrees(call(law, discount=math.exp(-0.05)), black_scholes())


def test_no_variance_gives_no_noise():
    paths = Sample(Heston(100, 0.05, 0, 1, 0, 1, -0.5, T=2, steps=2)).draws(3)
    np.testing.assert_allclose(paths, np.tile(100 * np.exp([0.05, 0.1]), (3, 1)))


def test_the_mean_is_exact_in_one_long_step():
    law = Heston(100, 0.02, 0.04, 0.5, 0.04, 1, -0.9, T=5, steps=1)
    with pytest.warns(ReliabilityWarning, match="unstable-step"):
        estimate = (Sample(law) >> Map(lambda s: s[:, 0])).run(n=1e6, seed=1)
    assert_agrees(estimate, 100 * math.exp(0.1))


def test_a_step_that_spoils_the_price_is_doubted():
    model = {"v0": 0.09, "kappa": 3, "theta": 0.04, "xi": 0.5, "rho": -0.7}
    truth = fourier_call(0.03, **model, horizon=5)
    with pytest.warns(ReliabilityWarning, match="unstable-step"):
        assert call(Heston(100, 0.03, **model, T=5, steps=1)).value > 1.05 * truth
    assert_agrees(call(Heston(100, 0.03, **model, T=5, steps=20), 20_000), truth)


def test_long_steps_with_positive_correlation_stay_finite():
    law = Heston(100, 0, 1, 2, 1, 3, 0.95, T=10, steps=2)
    assert np.isfinite(Sample(law).draws(10_000, seed=1)).all()


@pytest.mark.parametrize("change", [{"rho": -1.5}, {"v0": -0.1}, {"xi": [1, 2]}], ids=str)
def test_bad_parameters(change):
    with pytest.raises(ArgumentError, match=f"Heston: {next(iter(change))} must be"):
        Heston(100, 0, **MILD | change, T=1, steps=2)
