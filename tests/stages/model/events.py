"""Rare events whose probabilities are known without sampling. Each happens where g <= 0.

The surrogate's constants were chosen on these, so no published figure comes from them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, stats

from mcdsl import (
    Exponential,
    LogNormal,
    Map,
    Model,
    Normal,
    Poisson,
    Sample,
    Uniform,
)

tail = stats.norm.sf


class Event(NamedTuple):
    source: Any
    g: Any
    truth: float

    def pipeline(self, g=None, **options):
        return self.source >> Model(g or self.g, **options) >> Map(lambda g: g <= 0)


def normals(size):
    return Sample(Normal(size=size))


def mean_of(function, law=stats.norm):
    low, high = law.ppf(1e-18), law.isf(1e-18)
    edges = np.linspace(low, high, 30)[1:-1]
    integrand = lambda x: function(x) * law.pdf(x)  # noqa: E731
    return integrate.quad(integrand, low, high, points=edges, epsabs=0, epsrel=1e-6, limit=200)[0]


def either(*chances):
    return 1 - math.prod(1 - each for each in chances)


def events():
    turn = stats.ortho_group.rvs(6, random_state=1)
    return {
        "one input": Event(Sample(Normal()), lambda u: 4.5 - abs(u + 0.1), tail(4.4) + tail(4.6)),
        "plane": Event(normals(6), lambda u: 5 - u @ turn[0], tail(5)),
        "bowl": Event(
            normals(5),
            lambda u: 3.5 - u[0] + 0.15 * u[1:] @ u[1:],
            mean_of(lambda s: tail(3.5 + 0.15 * s), stats.chi2(4)),
        ),
        "dome": Event(
            normals(4),
            lambda u: 5 - u[0] - 0.15 * u[1:] @ u[1:],
            mean_of(lambda s: tail(5 - 0.15 * s), stats.chi2(3)),
        ),
        "shell": Event(normals(4), lambda u: 27 - u @ u, stats.chi2(4).sf(27)),
        "three ways": Event(
            normals(6),
            lambda u: min(4 - u @ turn[0], 3 * (4.1 - u @ turn[1]), 0.5 * (4.2 + u @ turn[2])),
            either(tail(4), tail(4.1), tail(4.2)),
        ),
        "hidden way": Event(
            normals(3),
            lambda u: min(4.2 - u[0], 8 * (4 + u[1])),
            either(tail(4.2), tail(4)),
        ),
        "corner": Event(
            normals(3), lambda u: max(2 - u[0], 2.5 - u[1], 1.5 + u[2]), tail([2, 2.5, 1.5]).prod()
        ),
        "waves": Event(
            normals(2),
            lambda u: 4 - u[0] + 0.6 * math.sin(2.5 * u[1]),
            mean_of(lambda x: tail(4 + 0.6 * math.sin(2.5 * x))),
        ),
        "island": Event(
            normals(2),
            lambda u: np.square(u - [3, -3]).sum() - 0.6,
            stats.ncx2.cdf(0.6, 2, 18),
        ),
        "lognormal product": Event(
            Sample(LogNormal(0, 1, size=4)), lambda x: math.exp(9) - x.prod(), tail(4.5)
        ),
        "exponential sum": Event(
            Sample(Exponential(size=6)), lambda x: 24 - x.sum(), stats.gamma(6).sf(24)
        ),
        "uniform corner": Event(
            Sample(Uniform(size=4)), lambda x: x.sum() - 0.15, 0.15**4 / math.factorial(4)
        ),
        "load and strength": Event(
            Sample(strength=stats.weibull_min(8, scale=10), load=stats.gumbel_r(2, 0.3)),
            lambda strength, load: strength - load,
            mean_of(stats.weibull_min(8, scale=10).cdf, stats.gumbel_r(2, 0.3)),
        ),
        "count": Event(
            Sample(k=Poisson(4), z=Normal()),
            lambda k, z: 15 - k - z,
            stats.poisson(4).pmf(np.arange(60)) @ tail(15 - np.arange(60)),
        ),
        "step": Event(
            normals(3),
            lambda u: 4.5 - u[0] - 1.2 * (u[1] > 1),
            tail(1) * tail(3.3) + tail(-1) * tail(4.5),
        ),
        "common": Event(normals(3), lambda u: 2.5 - u.sum(), tail(2.5 / math.sqrt(3))),
        "thirty inputs": Event(
            Sample(Exponential(size=30)), lambda x: 52 - x.sum(), stats.gamma(30).sf(52)
        ),
    }
