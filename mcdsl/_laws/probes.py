"""Fixed draws for checks, some of them widened to reach what typical draws never see."""

import numpy as np

from mcdsl._laws.base import Law
from mcdsl._types import Array, Shape

_SEED = 20_240_229
_WIDEST_SPREAD = 6.0
_FARTHEST = 24.0


def fixed_rng(purpose: int = 0) -> np.random.Generator:
    """The generator for checks, which must give the same verdict whatever the run's seed."""
    return np.random.Generator(np.random.SFC64([_SEED, purpose]))


def widened_normals(
    rng: np.random.Generator | np.random.RandomState, spreads: Array, shape: Shape
) -> Array:
    """One draw of normals for each of `spreads`, with that standard deviation.

    Saved runs hold marks made from these, so their bits must never change.
    """
    return rng.standard_normal((len(spreads), *shape)) * spreads.reshape(-1, *[1] * len(shape))


def far_normals(rng: np.random.Generator, n: int, shape: Shape) -> Array:
    """Normals with ever wider spread."""
    normals = widened_normals(rng, np.linspace(1.0, _WIDEST_SPREAD, n), shape)
    return np.clip(normals, -_FARTHEST, _FARTHEST)


@np.errstate(all="ignore")
def far_draws(law: Law, rng: np.random.Generator, n: int) -> Array:
    """Draws ever farther into the law's tails, or plain ones if it has no base noise to widen."""
    if law.noise is None:
        return law.sample(rng, n)
    return np.asarray(law.from_normal(far_normals(rng, n, law.noise.shape)))
