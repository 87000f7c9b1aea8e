"""The watch on users' functions must never void the trace of the library's own formulas."""

import numpy as np
import pytest
import sympy
from scipy import stats

from mcdsl import (
    GBM,
    SDE,
    Antithetic,
    Brownian,
    Exponential,
    Heston,
    Importance,
    InverseCDF,
    LogNormal,
    Map,
    MultivariateNormal,
    Normal,
    Sample,
    Sobol,
    Transformed,
    Uniform,
    Weibull,
    integral,
)

LAWS = [
    2 * Normal() + 1,
    Uniform(),
    LogNormal(),
    Exponential(2),
    Weibull(2.0),
    MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]]),
    InverseCDF(np.sqrt),
    Transformed(Normal(), sympy.Symbol("x") ** 2),
    stats.lognorm(0.3),
    GBM(1, 0, 0.2, T=1, steps=2),
    Brownian(T=1, steps=2),
    SDE(lambda t, x: -x, lambda t, x: 0.2 * x, 1.0, T=1, steps=2),
    Heston(100, 0, 0.04, 0.5, 0.04, 1, -0.9, T=1, steps=2),
]
BELL = Map(lambda x: np.exp(-(x.reshape(len(x), -1).sum(axis=1) ** 2) / 9e3))


@pytest.mark.parametrize(
    "technique", [Antithetic(), Sobol(), pytest.param(Importance(), marks=pytest.mark.sweep)]
)
@pytest.mark.parametrize("law", LAWS)
def test_laws_and_processes_trace(law, technique):
    assert "opaque" not in (Sample(law) >> BELL >> technique).source(n=4096, seed=1)


@pytest.mark.parametrize("bounds", [(0, 1), (0, np.inf), (-np.inf, np.inf)])
def test_integrals_trace(bounds):
    assert "opaque" not in integral(lambda x: np.exp(-x * x), bounds).source()
