"""An Asian call.

The call pays on the mean of the share's price at 64 fixings, for which there is no formula.

The geometric mean of lognormal prices is lognormal, so the call on it does have one, and it is
derived from the code below. The two payoffs move almost as one, which makes an excellent control.
Sobol points then remove most of what is left. `Auto()` looks for such a stack by itself.
"""

import numpy as np

from mcdsl import GBM, Auto, ControlVariate, Map, Sample, Sobol


def recipe(spot=100.0, strike=100.0, rate=0.05, volatility=0.2, maturity=1.0, fixings=64):
    discount = np.exp(-rate * maturity)

    def arithmetic(s):
        return discount * np.maximum(s.mean(axis=-1) - strike, 0)

    def geometric(s):
        return discount * np.maximum(np.exp(np.log(s).mean(axis=-1)) - strike, 0)

    plain = Sample(GBM(spot, rate, volatility, T=maturity, steps=fixings)) >> Map(arithmetic)
    return {
        "plain": plain,
        "control": plain >> ControlVariate(geometric),
        "sobol": plain >> Sobol(),
        "both": plain >> ControlVariate(geometric) >> Sobol(),
        "auto": plain >> Auto(),
    }


# A reference value, with its standard error.
expected = (5.836846, 1.3e-6)
