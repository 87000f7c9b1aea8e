"""The problems on which the native back end is measured, each with its truth where one is known."""

import math

import numpy as np

from mcdsl import GBM, SDE, Antithetic, ControlVariate, Heston, Map, Normal, Sample
from tests.problems import PLANT_PROPOSAL, REFERENCES, payoff, terminal

FIXINGS, STEPS, HESTON_STEPS = 64, 252, 32
DISCOUNT = math.exp(-0.05)

CALL = (
    Sample(Normal())
    >> Map(payoff)
    >> Antithetic(lambda z: -z)
    >> ControlVariate(terminal, mean=100 / DISCOUNT)
)
ASIAN = Sample(GBM(100, 0.05, 0.2, T=1, steps=FIXINGS)) >> Map(
    lambda s: DISCOUNT * np.maximum(s.mean(axis=-1) - 100, 0)
)
EULER = Sample(SDE(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, 100.0, T=1, steps=STEPS)) >> Map(
    lambda x: x.max(axis=-1)
)
HESTON = Sample(
    Heston(100, -0.01, v0=0.04, kappa=4, theta=0.25, xi=1, rho=-0.5, T=1, steps=HESTON_STEPS)
) >> Map(lambda s: math.exp(-0.01) * np.maximum(s[:, -1] - 100, 0))
PLANT = REFERENCES["plant failure"].plain >> PLANT_PROPOSAL
