"""A European call.

Under Black and Scholes the share ends at S_T = S₀·exp((r − σ²/2)T + σ√T·Z), and the call is
worth the mean of exp(−rT)·(S_T − K)⁺.

The payoff rises with Z, so pairing Z with −Z cancels some of its noise. It also follows S_T,
whose mean S₀·exp(rT) is known, and that makes S_T a control. Together they do far better than
either: a pair's average is an even function of Z, which the paired control fits closely.
"""

import numpy as np
import sympy as sp

from mcdsl import Antithetic, ControlVariate, Map, Normal, Sample

S0, r, T = sp.symbols("S0 r T")


def recipe(spot=100.0, strike=100.0, rate=0.05, volatility=0.2, maturity=1.0):
    def terminal(z):
        drift = (rate - volatility**2 / 2) * maturity
        return spot * np.exp(drift + volatility * np.sqrt(maturity) * z)

    def payoff(z):
        return np.exp(-rate * maturity) * np.maximum(terminal(z) - strike, 0)

    control = ControlVariate(terminal, mean=S0 * sp.exp(r * T)).bind(S0=spot, r=rate, T=maturity)
    return {
        "plain": Sample(Normal()) >> Map(payoff),
        "antithetic": Sample(Normal()) >> Map(payoff) >> Antithetic(lambda z: -z),
        "control": Sample(Normal()) >> Map(payoff) >> control,
        "both": Sample(Normal()) >> Map(payoff) >> Antithetic(lambda z: -z) >> control,
    }


expected = 10.450583572
