"""The maximum of a random walk.

A walk X starts at 0 and takes 60 standard normal steps. How high does it get, on average?

A walk that is high at step k has a high maximum, so X_k⁺ is a control. Its mean, √(k/2π), is
derived from the code below. Fitting the coefficient gains little over taking 1, but three
controls along the walk gain more. Spitzer's identity gives the answer, Σ 1/√(2πk).
"""

import numpy as np

from mcdsl import Antithetic, ControlVariate, Map, Normal, Sample


def highest(steps):
    return np.maximum(steps.cumsum(axis=-1).max(axis=-1), 0)


def height_at(k):
    return lambda steps: np.maximum(steps[..., :k].sum(axis=-1), 0)


plain = Sample(Normal(size=60)) >> Map(highest)
at_20, at_40, at_60 = (ControlVariate(height_at(k)) for k in (20, 40, 60))

recipe = {
    "plain": plain,
    "antithetic": plain >> Antithetic(),
    "coefficient 1": plain >> ControlVariate(height_at(60), coefficient=1),
    "fitted": plain >> at_60,
    "three controls": plain >> at_20 >> at_40 >> at_60,
}

expected = np.sum(1 / np.sqrt(2 * np.pi * np.arange(1, 61)))
