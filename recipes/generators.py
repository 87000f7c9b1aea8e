"""Making laws out of uniforms.

Six ways to generate a law, each checked by two of its moments:

- The exponential and Weibull laws apply their inverse CDF to a uniform.
- A binomial is a sum of coin flips.
- Box and Muller turn two uniforms into a normal, through polar coordinates.
- The Cholesky factor of a covariance correlates independent normals.
- A half-normal is kept by rejection from an exponential. The best bound on the ratio of their
  densities is √(2e/π) = 1.3155, and one proposal in that many is accepted.
"""

import numpy as np

from mcdsl import Exponential, InverseCDF, Map, Normal, Rejection, Sample, Transformed, Uniform


def polar(u):
    return np.sqrt(-2 * np.log(u[..., 0])) * np.cos(2 * np.pi * u[..., 1])


factor = np.linalg.cholesky([[1.0, 0.6], [0.6, 4.0]])

exponential = InverseCDF(lambda u: -np.log1p(-u) / 2)
weibull = InverseCDF(lambda u: np.sqrt(-np.log1p(-u)))
binomial = Transformed(Uniform(size=10), lambda u: (u < 0.3).sum(axis=-1))
normal = Transformed(Uniform(size=2), polar)
pair = Transformed(Normal(size=2), lambda z: z @ factor.T)
half_normal = Rejection(lambda x: np.sqrt(2 / np.pi) * np.exp(-(x**2) / 2), Exponential(1))

moments = Map(lambda x: {"X": x, "X²": x**2})
products = Map(lambda x: {"XY": x[..., 0] * x[..., 1], "Y²": x[..., 1] ** 2})

recipe = {
    "exponential": Sample(exponential) >> moments,
    "weibull": Sample(weibull) >> moments,
    "binomial": Sample(binomial) >> moments,
    "box-muller": Sample(normal) >> moments,
    "cholesky": Sample(pair) >> products,
    "half-normal": Sample(half_normal) >> moments,
}

expected = {
    "exponential": [1 / 2, 1 / 2],
    "weibull": [np.sqrt(np.pi) / 2, 1],
    "binomial": [3, 2.1 + 3**2],
    "box-muller": [0, 1],
    "cholesky": [0.6, 4],
    "half-normal": [np.sqrt(2 / np.pi), 1],
}
