"""Ishigami's function, with its first-order and then its total Sobol indices."""

import numpy as np

from mcdsl import Map, Sample, Uniform


def ishigami(x1, x2, x3):
    return np.sin(x1) + 7 * np.sin(x2) ** 2 + 0.1 * x3**4 * np.sin(x1)


ANGLE = Uniform(-np.pi, np.pi)
ISHIGAMI = Sample(x1=ANGLE, x2=ANGLE, x3=ANGLE) >> Map(ishigami)
ISHIGAMI_INDICES = np.array([0.3139052, 0.4424111, 0, 0.5575889, 0.4424111, 0.2436837])
