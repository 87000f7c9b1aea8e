"""A call on the better of two shares.

The option pays (max(S₁, S₂) − K)⁺ on two correlated shares that pay dividends. The parameters are
those of an example in QuantLib's tests, after Haug.

A call on each share alone has the Black–Scholes price, which is derived. The two are one control
with two columns, fitted jointly.
"""

import numpy as np

from mcdsl import GBM, Antithetic, ControlVariate, Map, Sample, Sobol


def recipe(strike=98.0, rate=0.05, correlation=0.63, maturity=0.5):
    dividends = np.array([0.06, 0.09])
    shares = GBM(
        s0=[100, 105],
        drift=rate - dividends,
        volatility=[0.11, 0.16],
        correlation=[[1, correlation], [correlation, 1]],
        times=[maturity],
    )

    def each_call(s):
        return np.exp(-rate * maturity) * np.maximum(s[..., -1] - strike, 0)

    plain = Sample(shares) >> Map(each_call) >> Map(lambda calls: calls.max(axis=-1))
    return {
        "plain": plain,
        "antithetic": plain >> Antithetic(),
        "controls": plain >> ControlVariate(each_call),
        "controls and sobol": plain >> ControlVariate(each_call) >> Sobol(),
    }


# By quadrature over the first share.
expected = 8.070077185
