"""How the files in version_1_forms/ were made: by running this file with mcdsl 0.1.0.

They are of functions that a later release may see differently: traced where they were opaque,
opaque where they were traced, or as a graph of another form. Each pipeline is a function of one
number, 1 in the files, so that another number is an edit. Only a missing file is written.
"""

import contextlib
import math
from pathlib import Path

import numpy as np
import sympy
from scipy import special, stats

from mcdsl import (
    GBM,
    SDE,
    Beta,
    Delta,
    Gamma,
    Heston,
    InverseCDF,
    Map,
    Normal,
    Poisson,
    Sample,
    Transformed,
    Uniform,
)

FORMS = Path(__file__).with_name("version_1_forms")
Z, THREE = Sample(Normal()), Sample(Normal(size=3))
x, K = sympy.symbols("x K")


def catching(z, k):
    with contextlib.suppress(Exception):
        z = np.asarray(z)
    return np.maximum(z - k, 0)


def asking_for_the_type(z, k):
    return np.maximum(z - k, 0) if not isinstance(z, float) else max(z - k, 0)


def stepping(z, k):
    level = 0
    for step in range(3):
        level = np.where(level > 1, level, level + k * z[:, step])
    return level


def of(source, function):
    return lambda k: source >> Map(lambda z: function(z, k))


def last(path):
    return path[:, -1]


PIPELINES = {
    "catching": of(Z, catching),
    "asking_for_the_type": of(Z, asking_for_the_type),
    "stepping": of(THREE, stepping),
    "one_at_a_time": of(Z, lambda z, k: max(math.exp(z) - k, 0)),
    "as_array": of(Z, lambda z, k: np.asarray(z) > k),
    "clipped": of(Z, lambda z, k: np.clip(z, -k, 2) + np.sign(z) + np.heaviside(z, 0.5)),
    "selected": of(Z, lambda z, k: np.select([z < -k, z < 2], [1.0, z], 3.0)),
    "special": of(Z, lambda z, k: special.ndtr(k * z) + stats.norm.cdf(z)),
    "table": of(Z, lambda z, k: np.interp(z, [-1, 0, k], [0, 1, 3]) + np.digitize(z, [0, 1])),
    "reduced": of(THREE, lambda z, k: np.linalg.norm(z, axis=-1) + k * z.std(axis=-1)),
    "window": of(Z, lambda z, k: z + (abs(z - 1) < 1e-9 * k)),
    "negative_zeros": of(Z, lambda z, k: (-np.maximum(z - k, 0), z * (z > k), -0.0 * z)),
    "piecewise": lambda k: Z >> Map(sympy.Piecewise((x, x > k), (sympy.Heaviside(x), True))),
    "bound": lambda k: (Z >> Map(sympy.Max(x - K, 0) * sympy.exp(-K))).bind(K=k),
    "bound_window": lambda k: (Z >> Map(sympy.Piecewise((1, abs(x) < K), (x, True)))).bind(
        K=1e-9 * k
    ),
    "bound_law": lambda k: Sample(Normal(K, 2 * K)).bind(K=k),
    "gamma": lambda k: Sample(Gamma(2.5 * k)),
    "beta": lambda k: Sample(Beta(2, 3 * k)),
    "poisson": lambda k: Sample(Poisson(4 * k)),
    "scipy_law": lambda k: Sample(stats.skewnorm(3 * k)),
    "quantile": lambda k: Sample(InverseCDF(lambda u: u ** (2 * k))),
    "transformed": lambda k: Sample(Transformed(Uniform(), lambda u: np.sqrt(k * u))),
    "gbm": lambda k: Sample(GBM(1, 0.05, 0.2 * k, T=1, steps=4)) >> Map(last),
    "sde": lambda k: Sample(SDE(lambda t, x: -k * x, 0.5, 1.0, T=1, steps=4)) >> Map(last),
    "heston": lambda k: (
        Sample(Heston(1, 0, 0.04, 1, 0.04, 0.5 * k, -0.5, T=1, steps=3)) >> Map(last)
    ),
    "curved": lambda k: Sample(Uniform()) >> Delta(lambda m: m ** (2 * k)),
}


def main():
    FORMS.mkdir(exist_ok=True)
    for name, make in PIPELINES.items():
        if not (path := FORMS / f"{name}.json").exists():
            make(1).run(n=2000, seed=1).save(path)


if __name__ == "__main__":
    main()
