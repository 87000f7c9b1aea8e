"""How far a proposal must be scaled up to cover a density, and how often it is then accepted."""

import math
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._laws.base import Law
from mcdsl._laws.probes import fixed_rng
from mcdsl._types import Array, Function

# The search is in the proposal's normal scores. Beyond 9 lies 1e-19 of it, which no run reaches.
_REACH = 9.0
_TYPICAL_REACH = 6.0
_GRID = np.linspace(-_REACH, _REACH, 2**15 + 1)
_MOST_VALUES = 2**18
_STARTS = 8
_TRIALS = 48
_ROUNDS = 60
_MOST_WITNESSES = 2**13


@frozen(eq=False)
class Envelope:
    """What a fixed, seedless search found out about the ratio of a density to a proposal's.

    Attributes:
        peak: the largest ratio, which is at the draw `place`.
        typical_peak: the largest ratio outside the proposal's far tails.
        mass: the mean ratio, which is the integral of the density, within about `mass_error`.
        margin: the share by which the true peak may be higher.
        witnesses: draws on which the density is compared later, to see whether it has changed.
    """

    peak: float
    place: Any
    typical_peak: float
    mass: float
    mass_error: float
    margin: float
    witnesses: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, ratio: Function, proposal: Law) -> "Envelope":
        """`ratio(draws, typical)` refuses a bad value on the draws that `typical` marks."""
        rng, noise = fixed_rng(2), proposal.noise
        width = max(math.prod(proposal.draw_shape), noise.size if noise else 1)
        n = min(max(_MOST_VALUES // width, 256), 2**16)
        if noise is None:
            draws = proposal.sample(rng, n)
            ratios = ratio(draws, True)
            peak, error = float(ratios.max()), float(ratios.std()) / math.sqrt(n)
            place = draws[ratios.argmax()]
            return cls(peak, place, peak, float(ratios.mean()), error, 0.25, draws[: n // 8])

        def at(scores: Array) -> Any:
            typical = np.abs(scores).max(axis=1) <= _TYPICAL_REACH
            return ratio(proposal.from_normal(scores.reshape(-1, *noise.shape)), typical)

        if noise.size == 1:
            scores, weights = _GRID[:, None], np.exp(-(_GRID**2) / 2)
            ratios = at(scores)
            mass = float(np.average(ratios, weights=weights))
            error = float(np.average(np.abs(np.diff(ratios)), weights=weights[1:]))
        else:
            scores = rng.standard_normal((n + n // 4, noise.size))
            scores[n:] *= np.linspace(0, _REACH / 2, n // 4)[:, None]
            scores = np.clip(scores, -_REACH, _REACH)
            ratios = at(scores)
            mass, error = float(ratios[:n].mean()), float(ratios[:n].std()) / math.sqrt(n)
        typical = np.abs(scores).max(axis=1) <= _TYPICAL_REACH
        top, peak = _climb(at, scores, ratios, rng)
        typical_peak = peak if np.abs(top).max() <= _TYPICAL_REACH else ratios[typical].max()
        kept = np.vstack([top, scores[:: len(scores) * noise.size // _MOST_WITNESSES + 1]])
        witnesses = np.asarray(proposal.from_normal(kept.reshape(-1, *noise.shape)))
        margin = 1e-6 if noise.size == 1 else 1e-3 * noise.size
        return cls(peak, witnesses[0], float(typical_peak), mass, error, margin, witnesses)


def _climb(
    at: Function, scores: Array, ratios: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """The highest point near the best few. It needs no slopes, since a peak may be an edge."""
    size = scores.shape[1]
    if size == 1:
        padded = np.pad(ratios, 1)
        ratios = np.where((ratios >= padded[:-2]) & (ratios >= padded[2:]), ratios, 0)
    best = np.argsort(-ratios, kind="stable")[:_STARTS]
    points, heights = scores[best], at(scores[best])
    steps, rows = np.full(_STARTS, 1e-3 if size == 1 else 0.3), np.arange(_STARTS)
    for _ in range(16 if size == 1 else _ROUNDS + 4 * min(size, 50)):
        moves = rng.standard_normal((_STARTS, _TRIALS, size)) * steps[:, None, None]
        trials = np.clip(points[:, None] + moves, -_REACH, _REACH)
        found = at(trials.reshape(-1, size)).reshape(_STARTS, _TRIALS)
        winners = found.argmax(axis=1)
        better = found[rows, winners] > heights
        points[better] = trials[rows, winners][better]
        heights = np.maximum(heights, found[rows, winners])
        steps *= 0.3 if size == 1 else np.where(better, 1.1, 0.5)
    return points[heights.argmax()], float(heights.max())
