"""A call under Heston's stochastic volatility.

    dS = (r − q)S dt + √v·S dW
    dv = κ(θ − v) dt + ξ√v dB,    d⟨W, B⟩ = ρ dt

The parameters are those of an example in QuantLib's tests, after Lewis. The price of the share
still grows at the rate r − q on average, so S_T is a control. The time steps leave a small bias,
which the interval does not cover: raise `steps` to see that it no longer matters.
"""

import numpy as np

from mcdsl import ControlVariate, Heston, Map, Sample, Sobol


def recipe(strike=100.0, steps=32):
    spot, rate, dividend, maturity = 100.0, 0.01, 0.02, 1.0
    share = Heston(
        spot, rate - dividend, v0=0.04, kappa=4, theta=0.25, xi=1, rho=-0.5, T=maturity, steps=steps
    )

    def terminal(s):
        return s[..., -1]

    def payoff(s):
        return np.exp(-rate * maturity) * np.maximum(terminal(s) - strike, 0)

    plain = Sample(share) >> Map(payoff)
    control = ControlVariate(terminal, mean=spot * np.exp((rate - dividend) * maturity))
    return {"plain": plain, "control": plain >> control, "sobol": plain >> Sobol()}


# The published price.
expected = 16.070155
