"""Looking for parts of an event that the mixture misses, since one gives a confident wrong answer.

Draws with an inflated spread land in every large part, however its margin behaves on the way.
Each hit that the mixture would weight heavily is moved to the likeliest point of its own part.
"""

import math

import numpy as np

from mcdsl._stages.techniques.importance.integrand import Batch, NoiseIntegrand
from mcdsl._stages.techniques.importance.mixture import Gaussian, Mixture
from mcdsl._types import Array

_SPREADS = (1.5, 2.2, 3.2, 4.5, 6.5, 10.0)
_ENOUGH_HITS = 0.04
_MOST_REGIONS = 256
_OVERDRAFT = 1.6
_HEAVY = math.log(30)
_IRRELEVANT = math.log(1e-4)
_FRUITLESS_DESCENTS = 6
_GRADIENT_STEPS = 6
_STEP = 1e-4
_SHRINKING_ROUNDS = 14


def wide_batch(integrand: NoiseIntegrand, reach: float = 0.0) -> tuple[Batch, float]:
    """Draws at the least spread that hits the event often, and that spread.

    `reach` is how far out the event is known to begin; other parts may lie a little farther.
    """
    spreads = [each for each in _SPREADS if each >= (reach + 0.5) / 2] or [_SPREADS[-1]]
    for spread in spreads[:-1]:
        normals = integrand.rng.standard_normal((integrand.dimensions, max(integrand.size // 8, 8)))
        if reach or integrand.evaluate(spread * normals, far=True).hits.mean() >= _ENOUGH_HITS:
            break
    else:
        spread = spreads[-1]
    normals = integrand.rng.standard_normal((integrand.dimensions, integrand.size))
    return integrand.evaluate(spread * normals, far=True), spread


def missed_regions(
    integrand: NoiseIntegrand, wide: Batch, known: Mixture, log_mean: float, reserve: float
) -> tuple[list[Gaussian], bool]:
    """Gaussians for the parts that `known` misses, and whether the search got to its end.

    Args:
        log_mean: the log of the event's probability as `known` finds it.
        reserve: the rounds to leave in the budget.
    """
    from scipy.special import log_ndtr

    hits = wide.points[:, wide.hits]
    open_cases = known.log_weight(hits) > log_mean + _HEAVY
    found: list[Gaussian] = []
    fruitless, overdrawn = 0, False
    while open_cases.any() and fruitless < _FRUITLESS_DESCENTS + len(found):
        if not integrand.affords(reserve) or len(found) == _MOST_REGIONS:
            if overdrawn or len(found) == _MOST_REGIONS:
                return found, fruitless > 1
            # A lost part costs more than a shorter run does.
            integrand.budget, overdrawn = int(integrand.budget * _OVERDRAFT), True
            continue
        # The hit that the mixture explains least is the likeliest to lie in a new part.
        shares = [*known.shares, *[1 / (len(found) + 1)] * len(found)]
        mixture = Mixture(known.parts + found, shares, integrand.plateaus)
        case = int(np.flatnonzero(open_cases)[mixture.log_weight(hits[:, open_cases]).argmax()])
        nearest = _descend(integrand, hits[:, case])
        distance = float(np.linalg.norm(nearest))
        open_cases &= nearest @ hits < distance * (distance - 0.3)
        open_cases[case] = False
        log_mass = float(log_ndtr(-distance))
        is_new = mixture.log_weight(nearest[:, None])[0] > np.logaddexp(log_mean, log_mass) + _HEAVY
        if is_new and log_mass > log_mean + _IRRELEVANT:
            found.append(Gaussian.at(nearest))
            log_mean, fruitless = float(np.logaddexp(log_mean, log_mass)), 0
        else:
            fruitless += 1
    return found, True


def _descend(integrand: NoiseIntegrand, hit: Array) -> Array:
    """A point on the edge of the hit's part, as near the origin as can be found cheaply."""
    if integrand.has_margin and (nearest := _by_gradient(integrand, hit)) is not None:
        return nearest
    return _by_shrinking(integrand, hit)


def _by_gradient(integrand: NoiseIntegrand, point: Array) -> Array | None:
    """The Hasofer–Lind iteration: go to the nearest point where the linearised margin is 0."""
    steps = _STEP * np.eye(integrand.dimensions, integrand.dimensions + 1, 1)
    for _ in range(_GRADIENT_STEPS):
        margins = integrand.evaluate(point[:, None] + steps, far=True).margins
        gradient = (margins[1:] - margins[0]) / _STEP
        if not np.isfinite(gradient).all() or not gradient.any():
            return None
        size = np.abs(gradient).max()
        gradient, margin = gradient / size, margins[0] / size
        moved: Array = gradient * (gradient @ point - margin) / (gradient @ gradient)
        distance = np.linalg.norm(moved)
        if np.linalg.norm(moved - point) < 0.1 * distance:
            return moved
        ray = np.linspace(0.7, 1.6, 10)
        hits = integrand.evaluate(np.outer(moved, ray), far=True).hits
        if hits[3] != hits[4] or hits[2] != hits[3]:
            return moved
        point = moved * ray[hits.argmax()] if hits.any() else moved
    return None


def _by_shrinking(integrand: NoiseIntegrand, point: Array) -> Array:
    """With only hits to go by: try zeroing, scaling and nudging, and keep the nearest hit."""
    rng, dimensions = integrand.rng, integrand.dimensions
    for turn in range(_SHRINKING_ROUNDS):
        length = np.linalg.norm(point)
        zeroed = point[:, None] * (rng.random((dimensions, 6)) < [0.3, 0.4, 0.5, 0.6, 0.75, 0.9])
        scaled = np.outer(point, 1 - rng.random(2) * 0.6 * 0.8**turn)
        nudges = rng.standard_normal((dimensions, 8)) * (
            length * 0.4 * 0.85**turn / math.sqrt(dimensions)
        )
        nudged = point[:, None] + nudges * (point != 0)[:, None]
        nudged *= length * (1 - 0.15 * 0.85**turn) / np.linalg.norm(nudged, axis=0)
        tries = np.hstack([zeroed, scaled, nudged])
        lengths = np.where(
            integrand.evaluate(tries, far=True).hits, np.linalg.norm(tries, axis=0), np.inf
        )
        if lengths.min() < length:
            point = tries[:, lengths.argmin()]
    return point
