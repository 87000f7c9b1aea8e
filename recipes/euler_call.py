"""A European call through Euler steps.

The share follows dS = rS dt + σS dW. Here it is stepped by Euler's scheme, as it would have to be
if the equation had no closed form.

Steps leave a bias that falls as 1/steps and that the interval does not cover: try `--set steps=2`.
Antithetic paths and a control cut the noise but not that bias. Under Euler's scheme the control
S_T has the mean S₀(1 + rT/steps)^steps. `Multilevel()` adds corrections from ever finer steps, and
aims at the true price. The expected value comes with no sampling at all, by finite differences.
"""

import numpy as np

from mcdsl import SDE, Antithetic, ControlVariate, Map, Multilevel, Sample, feynman_kac

spot, rate, volatility, maturity = 100.0, 0.05, 0.2, 1.0


def share(steps):
    return SDE(lambda t, s: rate * s, lambda t, s: volatility * s, spot, T=maturity, steps=steps)


def call(strike):
    return lambda s: np.exp(-rate * maturity) * np.maximum(s - strike, 0)


def terminal(path):
    return path[..., -1]


def recipe(strike=100.0, steps=32):
    payoff = Map(terminal) >> Map(call(strike))
    control = ControlVariate(terminal, mean=spot * (1 + rate * maturity / steps) ** steps)
    return {
        "plain": Sample(share(steps)) >> payoff,
        "antithetic and control": Sample(share(steps)) >> payoff >> Antithetic() >> control,
        "multilevel": Sample(share(2)) >> payoff >> Multilevel(),
    }


def expected(strike):
    solution = feynman_kac(share(1), call(strike))
    return solution.value, solution.error
