"""Judging whether a variance can be believed, from the residuals that a run saw."""

import math
from typing import Any

import numpy as np

from mcdsl._kernel.accumulators.moments import WATCHED_UNITS, Moments
from mcdsl._types import Array

_FEWEST_FOR_A_TAIL = 20
_DOMINATED = 2.5


def carriers(moments: Moments) -> Array:
    """(Σd²)²/Σd⁴, not counting against a run the one or two large values that any tail gives."""
    squares, fourths = moments.powers.T
    top = moments.largest[:, -2:]
    with np.errstate(all="ignore"):
        whole = np.where(fourths > 0, np.nan_to_num(squares / fourths * squares), np.inf)
        trimmed = (squares - top.sum(axis=1)) ** 2 / (fourths - np.square(top).sum(axis=1))
    return np.where(whole > _DOMINATED, np.fmax(whole, np.minimum(trimmed, 5 * whole)), whole)


def _largest(moments: Moments) -> Array:
    size = min(moments.largest.shape[1], int(1.5 * math.sqrt(moments.units)), moments.units // 20)
    top: Array = (
        np.sqrt(moments.largest[:, -size:]) if size >= _FEWEST_FOR_A_TAIL else np.ones((0, 0))
    )
    return top


def _pareto_fit(top: Array) -> tuple[Array, Array]:
    """The shape and scale of a generalised Pareto law, by probability-weighted moments."""
    excess = top[:, 1:] - top[:, :1]
    first = excess.mean(axis=1)
    second = (excess * np.linspace(1, 0, excess.shape[1])).mean(axis=1)
    # Ties, as among the misses of a rare event, are no tail.
    tied = excess[:, excess.shape[1] // 8] <= 1e-3 * top[:, 0]
    shape = np.where(tied | ~(first > 2 * second), -1.0, 2 - first / (first - 2 * second))
    return shape, first * (1 - shape) * ~tied


def tail_index(moments: Moments) -> Array:
    """A cautious estimate of the extreme-value index from the largest residuals."""
    if not (top := _largest(moments)).size:
        return np.zeros(len(moments.largest))
    # Hill's estimate is too high where the threshold is near 0, and the Pareto shape where
    # strata mix scales.
    hill = np.nan_to_num(np.log(top[:, 1:] / top[:, :1]).mean(axis=1))
    shape = _pareto_fit(top)[0]
    index = (np.minimum(hill, shape + 0.4) + np.minimum(shape, hill)) / 2
    cautious: Array = np.maximum(index - 0.8 / math.sqrt(top.shape[1]), 0)
    return cautious


def replicate_floor(moments: Moments, stderr: Array, controlled: Any) -> Array:
    """`stderr`, raised towards what the outermost point of each replicate must contribute.

    Where that point dominates, replicates are skewed, and a run that happened to meet no large
    one has both too low a mean and too low a spread.
    """
    count, top = len(moments.count), _largest(moments)
    if top.shape[1] < 2 * count:
        return stderr
    shape, scale = _pareto_fit(top)
    shape = np.clip(shape, -1, 0.35)
    watched = min(moments.units, WATCHED_UNITS)
    scale = scale * (top.shape[1] / count * moments.units / watched) ** shape
    modelled = scale / ((1 - shape) * np.sqrt(1 - 2 * shape)) * math.sqrt(count) / moments.units
    # Coefficients fitted on the replicates cancel much of the outermost point.
    most = np.clip(1.3 + 1.5 * shape, 1, np.where(controlled, 1.15, 1.8))
    raised: Array = np.clip(0.95 * modelled, stderr, stderr * most)
    return raised
