"""The cross-entropy update: fitting Gaussians to weighted points without fitting their noise."""

import math

import numpy as np

from mcdsl._stages.techniques.importance.mixture import Gaussian
from mcdsl._stages.techniques.importance.plateaus import Plateaus
from mcdsl._types import Array

_MOST_DIMENSIONS_FOR_AXES = 300
_FEWEST_DIMENSIONS_FOR_A_SCALE = 8
_FEWEST_DIMENSIONS_FOR_FACTORS = 100
_SMALLEST_VARIANCE = 1e-12
_LEAST_LOG_POWER = -14.0
# Restricting a standard normal to a convex region cannot raise its variance in any direction.
_VARIANCE_OF_SEPARATE_REGIONS = 1.8
# Cutting a normal law in two leaves 0.36 of its variance, and a uniform law 0.25.
_LEFT_BY_A_GOOD_CUT = 0.24


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / np.dot(weights, weights))


def tempered(log_weights: Array, wanted: float) -> tuple[Array, bool]:
    """Weights flattened just enough to be worth `wanted` points, and whether they needed none."""
    from scipy.optimize import brentq

    shifted = log_weights - log_weights.max()

    def surplus(log_power: float) -> float:
        return math.log(effective_size(np.exp(math.exp(log_power) * shifted)) / wanted)

    power = 1.0
    if surplus(0) < 0:
        is_enough = surplus(_LEAST_LOG_POWER) > 0
        power = math.exp(brentq(surplus, _LEAST_LOG_POWER, 0, xtol=0.005)) if is_enough else 0.0
    weights = np.exp(power * shifted)
    return weights / weights.sum(), power == 1


def fit(
    points: Array,
    weights: Array,
    earlier: Array,
    splits: int,
    plateaus: Plateaus | None,
    spread: float = 1.0,
) -> list[Gaussian]:
    """One Gaussian for the weighted points, or up to `splits` more where they lie apart.

    Args:
        earlier: a mean to shrink towards, as far as the new one differs from it only by noise.
        spread: the standard deviation of the law that the points are a part of.
    """
    weights = weights / weights.sum()
    dimensions, size = len(points), effective_size(weights)
    mean = points @ weights
    centred = (points - mean[:, None]) * np.sqrt(weights)
    variances, axes = _principal_axes(centred, mean, size)
    if splits and len(variances):
        side = _cut(axes[-1] @ points, weights, variances[-1] / spread**2, dimensions, size)
        if side is not None:
            first = fit(
                points[:, side], weights[side], earlier, (splits - 1) // 2, plateaus, spread
            )
            return first + fit(
                points[:, ~side], weights[~side], earlier, splits - len(first), plateaus, spread
            )
    total = float(np.square(centred).sum())
    noise = max(total, dimensions * spread**2 / size) / size * max(1 - 2 / dimensions, 0)
    shrunk = earlier + _believed(mean - earlier, noise, size)
    if plateaus is None:
        return [_with_spread(shrunk, variances / spread**2, axes, total / spread**2, size)]
    if spread == 1:
        shrunk = np.where(
            plateaus.rows, plateaus.likeliest_mean(points, weights, earlier, 2 / size), shrunk
        )
    if not (smooth := ~plateaus.rows).any() or size < 8:
        return [Gaussian.at(shrunk)]
    variances, axes = _principal_axes(centred[smooth] / spread, mean[smooth], size)
    low, high = _noise_band(int(smooth.sum()), size)
    kept = (variances < low) | (variances > high)
    stds = np.sqrt(np.maximum(variances[kept], _SMALLEST_VARIANCE))
    return [Gaussian(shrunk, axes[kept] @ np.eye(dimensions)[smooth], stds)]


def _believed(step: Array, noise: float, size: float) -> Array:
    """A step of the mean of `size` points, less what chance explains: `noise`, when squared."""
    dimensions = len(step)
    stands_out = np.zeros(dimensions, bool)
    if dimensions >= _FEWEST_DIMENSIONS_FOR_FACTORS:
        # A common factor among many inputs would drown in the noise of the others.
        stands_out = np.square(step) > noise / dimensions * (2 * math.log(dimensions) + 6)
    if size < dimensions:
        # Chance alone would move the mean by enough to spoil it.
        noise *= 1 + 3 * math.sqrt(2 / dimensions)
    rest = step[~stands_out]
    return step * np.where(stands_out, 1, max(0.0, 1 - noise / max(float(rest @ rest), 1e-300)))


def _principal_axes(centred: Array, mean: Array, size: float) -> tuple[Array, Array]:
    """Variances along orthonormal axes, in rising order; too few points show only the mean's."""
    dimensions = len(mean)
    if dimensions <= min(_MOST_DIMENSIONS_FOR_AXES, size / 2):
        variances, axes = np.linalg.eigh(np.dot(centred, centred.T))
        return variances, axes.T
    if size < 8 or not mean.any():
        return np.zeros(0), np.zeros((0, dimensions))
    # A few power iterations find a direction in which separate regions spread the points.
    axis = centred[:, np.square(centred).sum(axis=0).argmax()]
    for _ in range(8):
        axis = centred @ (axis @ centred)
        axis /= max(float(np.linalg.norm(axis)), 1e-300)
    return np.array([np.square(axis @ centred).sum()]), axis[None]


def _noise_band(dimensions: int, size: float) -> tuple[float, float]:
    """Where the sample variances of a standard normal vector fall, after Marchenko and Pastur."""
    reach = math.sqrt(dimensions / size) + 1.5 / math.sqrt(size)
    return max(1 - reach, 0) ** 2, (1 + reach) ** 2


def _cut(
    along: Array, weights: Array, variance: float, dimensions: int, size: float
) -> Array | None:
    """Which points lie beyond the best cut across one axis, if there is cause to cut."""
    order = np.argsort(along)
    centred, sorted_weights = along[order] - along @ weights, weights[order]
    share = np.cumsum(sorted_weights)[:-1]
    explained = np.cumsum(centred * sorted_weights)[:-1] ** 2 / np.maximum(
        share * (1 - share), 1e-300
    )
    least = min(4, len(along) // 2)
    explained[: least - 1] = explained[len(explained) - least + 1 :] = 0
    explained[(share < 1e-9) | (share > 1 - 1e-9)] = 0
    if len(along) < 16 or not explained.any():
        return None
    best = int(explained.argmax())
    left = 1 - explained[best] / (np.square(centred) @ sorted_weights)
    apart = variance > _VARIANCE_OF_SEPARATE_REGIONS * _noise_band(dimensions, size)[1]
    clumped = left < _LEFT_BY_A_GOOD_CUT - 0.5 / math.sqrt(size) and size > 8 * dimensions
    return along > along[order[best]] if apart or clumped else None


def _with_spread(mean: Array, variances: Array, axes: Array, total: float, size: float) -> Gaussian:
    """Keep only those departures from the law's unit variance that stand out from the noise."""
    dimensions = len(mean)
    if size < 8:
        return Gaussian.at(mean)
    correction = size / (size - 1)
    variances, total = np.maximum(variances * correction, _SMALLEST_VARIANCE), total * correction
    low, high = _noise_band(dimensions, size)
    bulk = 1.0
    # Along an edge that curves towards the origin, the mass is wider in every direction.
    if dimensions >= _FEWEST_DIMENSIONS_FOR_A_SCALE or total > dimensions > 3:
        level = total / dimensions
        odd = (variances < low * level) | (variances > high * level)
        rest = dimensions - odd.sum()
        if rest >= min(_FEWEST_DIMENSIONS_FOR_A_SCALE, dimensions) // 2:
            level = max((total - variances[odd].sum()) / rest, _SMALLEST_VARIANCE)
            bulk = level if abs(level - 1) > 4 * math.sqrt(2 / (rest * size)) + 1 / rest else 1.0
    elif size > 3 * dimensions and total / dimensions < 1 - 2 * math.sqrt(2 / (dimensions * size)):
        # Narrower overall, as on the way into a peak.
        low = max(low, 0.8)
    kept = (variances < low * bulk) | (variances > high * bulk)
    return Gaussian(mean, axes[kept], np.sqrt(variances[kept]), math.sqrt(bulk))
