"""Where a surrogate takes an event to lie. All of this is found without a call of the model."""

import math

import numpy as np
from attrs import frozen
from scipy import special

from mcdsl._stages.techniques.importance.mixture import Gaussian, Mixture
from mcdsl._stages.techniques.importance.surrogate.kriging import Kriging, squared_distances
from mcdsl._types import Array

FARTHEST = 8.0
"""The distance from the centre, in standard deviations, beyond which no event is sought."""

_CHAIN = 5
_MOST_PARTS, _MOST_PART_VALUES = 24, 200
_FITTING_STEPS = 6
_NARROWEST_PART, _WIDEST_PART = 0.3, 1.4
_MOST_SNUG_DIMENSIONS, _SLACK = 12, 1.15


@frozen(eq=False)
class Belief:
    """Points of the law, weighted by the surrogate's chance that they are in the event.

    Attributes:
        weights: they add up to 1.
        unsure: for each point, its part of the mass that the surrogate may have on the wrong side.
    """

    points: Array
    weights: Array
    unsure: Array
    log_probability: float

    @property
    def distance(self) -> float:
        """That of a half-space of the same probability."""
        return float(np.clip(-special.ndtri_exp(min(self.log_probability, -1)), 0, FARTHEST))


def radius(distance: float | Array, dimensions: int) -> Array:
    """The length of a point that has gone so far in a few coordinates, and is usual in the rest."""
    length: Array = np.sqrt(np.square(distance) + max(dimensions - 3, 0))
    return length


def belief_of(surrogate: Kriging, rng: np.random.Generator, size: int) -> Belief:
    """Chains find the event, and a wide law beside them any part of it that they lost."""
    found = _descended(surrogate, rng, size)
    dimensions = found.shape[1]
    parts, shares = covering(found, np.full(len(found), 1 / len(found)), rng)
    wide = Gaussian.at(np.zeros(dimensions), max(math.sqrt(np.mean(found**2)), 1))
    mixture = Mixture([wide, *parts], [1, *shares])
    points = mixture.sample(rng, 3 * size).T
    is_near = np.linalg.norm(points, axis=1) < radius(FARTHEST, 2 * dimensions)
    points = points[is_near] if is_near.any() else found
    mean, spread = surrogate.predicted(points)
    log_weights = mixture.log_weight(points.T)
    inside = log_weights + special.log_ndtr(-mean / spread)
    total = float(special.logsumexp(inside))
    unsure = np.exp(log_weights + special.log_ndtr(-np.abs(mean) / spread) - total)
    return Belief(points, np.exp(inside - total), unsure, total - math.log(3 * size))


def _descended(surrogate: Kriging, rng: np.random.Generator, size: int) -> Array:
    """Subset simulation, in which one more normal stands for the surrogate's error."""

    def margin(states: Array) -> Array:
        mean, spread = surrogate.predicted(states[:, 1:])
        margins: Array = mean + spread * states[:, 0]
        return margins

    states = rng.standard_normal((size, 1 + surrogate.points.shape[1]))
    margins, step = margin(states), 0.7
    for _ in range(int(-special.log_ndtr(-FARTHEST) / math.log(_CHAIN))):
        lowest = np.argsort(margins)[: size // _CHAIN]
        if (level := margins[lowest[-1]]) <= 0:
            return states[margins <= 0, 1:]
        chain = [(states[lowest], margins[lowest])]
        while len(chain) < _CHAIN:
            at, values = chain[-1]
            moved = math.sqrt(1 - step**2) * at + step * rng.standard_normal(at.shape)
            kept = (tried := margin(moved)) <= level
            chain.append((np.where(kept[:, None], moved, at), np.where(kept, tried, values)))
            step = min(step * math.exp(kept.mean() - 0.45), 0.95)
        states, margins = (np.concatenate(each) for each in zip(*chain, strict=True))
    return states[:, 1:]


def covering(
    points: Array, weights: Array, rng: np.random.Generator
) -> tuple[list[Gaussian], Array]:
    """Gaussians that cover weighted points, and their shares.

    Each cluster has a round one, no narrower than the law. In few dimensions it has a snug one too.
    """
    dimensions = points.shape[1]
    centres = [points[rng.choice(len(points), p=weights)]]
    gaps = np.full(len(points), np.inf)
    while len(centres) < np.clip(_MOST_PART_VALUES // dimensions, 2, _MOST_PARTS):
        gaps = np.minimum(gaps, np.square(points - centres[-1]).sum(axis=1))
        odds = weights * (gaps**2 + 1e-9)
        centres.append(points[rng.choice(len(points), p=odds / odds.sum())])
    means, shares, variances = np.array(centres), np.ones(len(centres)), np.ones(len(centres))
    for _ in range(_FITTING_STEPS):
        fits = np.log(shares) - dimensions / 2 * np.log(variances)
        fits = fits - squared_distances(points, means) / (2 * variances)
        owned = special.softmax(fits, axis=1) * weights[:, None]
        shares = owned.sum(axis=0) + 1e-300
        means = owned.T @ points / shares[:, None]
        spreads = (owned * squared_distances(points, means)).sum(axis=0) / shares / dimensions
        variances = np.clip(spreads, 1, _WIDEST_PART**2)
    parts = [Gaussian.at(mean, math.sqrt(v)) for mean, v in zip(means, variances, strict=True)]
    if dimensions <= _MOST_SNUG_DIMENSIONS:
        parts += [_snug(points, each) for each in (owned / shares).T]
        shares = np.tile(shares, 2)
    # Small parts get more than their due, since the surrogate may have misjudged them.
    return parts, np.sqrt(shares) / np.sqrt(shares).sum()


def _snug(points: Array, weights: Array) -> Gaussian:
    mean = weights @ points
    variances, axes = np.linalg.eigh((points - mean).T * weights @ (points - mean))
    spreads = np.clip(_SLACK * np.sqrt(np.abs(variances)), _NARROWEST_PART, _WIDEST_PART)
    return Gaussian(mean, axes.T, spreads)
