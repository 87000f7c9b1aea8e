"""One pipeline for each kind of run, with its true value. The saved fixtures are of these."""

import math

import numpy as np
from scipy import stats

from mcdsl import (
    GBM,
    SDE,
    Antithetic,
    Auto,
    Choice,
    Condition,
    ControlVariate,
    Data,
    Delta,
    Exponential,
    Importance,
    IntegrateOut,
    LatinHypercube,
    Map,
    Multilevel,
    Normal,
    Poisson,
    PostStratify,
    Rejection,
    Sample,
    Sobol,
    Stratify,
    Uniform,
    integral,
)
from tests.support import black_scholes


def terminal(z):
    return 100 * np.exp(0.03 + 0.2 * z)


def payoff(z):
    return np.exp(-0.05) * np.maximum(terminal(z) - 100, 0)


def path_payoff(s):
    return np.exp(-0.05) * np.maximum(s[:, -1] - 100, 0)


Z = Sample(Normal())
CALL, PRICE = Z >> Map(payoff), black_scholes()
PRODUCT = Sample(x=Normal(1, 1), y=Uniform()) >> Map(lambda x, y: x * x * y)
ROWS = np.arange(300_000) * 7919 % 1000 / 1000
OU = SDE(lambda t, x: -x, lambda t, x: 0.5, 1.0, T=1, steps=4)

KINDS = {
    "plain": (CALL, PRICE),
    "opaque": (Z >> Map(lambda z: np.abs(np.asanyarray(z))), math.sqrt(2 / math.pi)),
    "indicator": (Z >> Map(lambda z: z > 2), stats.norm.sf(2)),
    "named": (Z >> Map(lambda z: {"square": z**2, "both": np.stack([z, z + 1], -1)}), [1, 0, 1]),
    "controlled": (CALL >> Antithetic() >> ControlVariate(terminal), PRICE),
    "pilot": (CALL >> ControlVariate(terminal, coefficient="pilot"), PRICE),
    "proposal": (Z >> Map(lambda z: z > 4) >> Importance(Normal(4, 1)), stats.norm.sf(4)),
    "learned": (Z >> Map(lambda z: z > 5) >> Importance(), stats.norm.sf(5)),
    "strata": (PRODUCT >> Stratify(along="y"), 1.0),
    "neyman": (CALL >> Stratify(10, allocation="neyman"), PRICE),
    "groups": (CALL >> PostStratify(lambda z: z > 0, {True: 0.5, False: 0.5}), PRICE),
    "sobol": (PRODUCT >> Sobol(), 1.0),
    "latin": (PRODUCT >> LatinHypercube(), 1.0),
    "condition": (PRODUCT >> Condition(lambda y: 2 * y), 1.0),
    "integrated": (PRODUCT >> IntegrateOut("x"), 1.0),
    "delta": (Sample(Poisson(4)) >> Delta(np.sqrt), 2.0),
    "choice": (Sample(Choice([1, 2, 6], p=[0.5, 0.3, 0.2])), 2.3),
    "scipy": (Sample(stats.gamma(3)), 3.0),
    "rejection": (
        Sample(Rejection(lambda x: np.exp(-(x**2) / 2), Exponential(1))),
        math.sqrt(2 / math.pi),
    ),
    "integral": (integral(np.sin, (0, np.pi)), 2.0),
    "data": (Data(ROWS) >> Map(np.square), np.mean(ROWS**2)),
    "paths": (Sample(GBM(100, 0.05, 0.2, T=1, steps=4)) >> Map(path_payoff) >> Sobol(), PRICE),
    "sde": (Sample(OU) >> Map(lambda x: x[:, -1]), 0.75**4),
    "multilevel": (Sample(OU) >> Map(lambda x: x[:, -1]) >> Multilevel(), math.exp(-1)),
    "auto": (
        Sample(Normal(size=3)) >> Map(lambda z: z.max(axis=-1)) >> Auto(),
        1.5 / math.sqrt(math.pi),
    ),
    "auto_rare": (Z >> Map(lambda z: np.asanyarray(z) > 4.5) >> Auto(), stats.norm.sf(4.5)),
}

SINCE_TRACED = {
    "opaque": Z >> Map(lambda z: np.abs(np.asarray(z))),
    "auto_rare": Z >> Map(lambda z: np.asarray(z) > 4.5) >> Auto(),
}
"""As they were written when the fixtures were saved, and were called as they are."""


def bits(estimate):
    return [np.asarray(each).tobytes() for each in (estimate.value, *estimate.ci(), estimate.n)]


class Counted:
    """An opaque function that counts its draws, and can raise once it has had `limit` of them."""

    def __init__(self, function=payoff, limit=math.inf, error=KeyboardInterrupt):
        self.function, self.limit, self.error, self.draws = function, limit, error, 0

    def __call__(self, z):
        z = np.asanyarray(z)
        if self.draws >= self.limit:
            raise self.error
        self.draws += len(z)
        return self.function(z)
