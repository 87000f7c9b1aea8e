"""Outputs whose distributions are known, and each kind of unit to estimate them with."""

import numpy as np
from scipy import stats

from mcdsl import (
    CDF,
    Antithetic,
    Auto,
    ControlVariate,
    Importance,
    LatinHypercube,
    Map,
    Normal,
    PostStratify,
    Quantile,
    Sample,
    Shortfall,
    Sobol,
    Std,
    Stratify,
)


def lognormal_shortfall(p, sigma=1.0):
    return np.exp(sigma**2 / 2) * stats.norm.sf(stats.norm.ppf(p) - sigma) / (1 - np.asarray(p))


def discrete_answers(values, chances, p):
    """The quantile and the upper shortfall of a law on rising `values`."""
    quantile = values[np.cumsum(chances).searchsorted(p)]
    return [quantile, quantile + chances @ np.maximum(values - quantile, 0) / (1 - p)]


def growth(z):
    return np.exp(0.4 * z[:, 0] + 0.3 * z[:, 1])


GROWTH, LAW = Sample(Normal(size=2)) >> Map(growth), stats.lognorm(0.5)
TARGETS = Quantile([0.1, 0.95]) >> Shortfall(0.95) >> CDF(1.5) >> Std()
TRUTH = np.array([*LAW.ppf([0.1, 0.95]), lognormal_shortfall(0.95, 0.5), LAW.cdf(1.5), LAW.std()])

CONTROL = ControlVariate(lambda z: z, mean=[0, 0])
PROPOSAL = Importance(Normal(0.3, 1.3, size=2))
UNITS = {
    "plain": GROWTH,
    "mirrors": GROWTH >> Antithetic(),
    "controls": GROWTH >> CONTROL,
    "groups": GROWTH >> PostStratify(lambda z: z[:, 0] > 0, {True: 0.5, False: 0.5}),
    "weights": GROWTH >> PROPOSAL,
    "learned weights": GROWTH >> Importance(),
    "strata": GROWTH >> Stratify(),
    "uneven strata": GROWTH >> Stratify(16, allocation="neyman"),
    "sobol": GROWTH >> Sobol(),
    "latin": GROWTH >> LatinHypercube(),
    "stack": GROWTH >> Antithetic() >> CONTROL >> PROPOSAL >> Stratify(),
    "auto": GROWTH >> Auto(),
}
