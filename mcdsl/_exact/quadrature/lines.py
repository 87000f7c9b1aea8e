"""Cutting lines into pieces on which a function provably has no break point and no hidden peak.

A piece in which bounds cannot rule one out is cut again, until it is as short as floats allow or
so light that all it could hold can be counted as error.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from attrs import frozen

from mcdsl._exact.bounds.features import Sighting
from mcdsl._exact.bounds.operations import Bounds
from mcdsl._exact.quadrature.axes import Scores, normal_density
from mcdsl._types import Array

Sight: TypeAlias = Callable[[Sequence[Bounds]], Sighting]
"""From bounds on the draws along each axis, to what may lie in those boxes."""

# No two cancel and none is 0, or the steps of a path would tie along a whole line.
_HELD_SCORES = np.array([[0.4, -7.5, 7.1], [-0.9, -6.3, 6.7]])
_FINEST = 4e-16
_FINEST_FOR_A_PEAK = 1e-9
_BLURRED = 1e-11
_ONE_EDGE, _ONE_BEND = 1e-14, 1e-4
_PIECES_AT_ONCE, _MOST_PIECES = 1024, 64


@frozen(eq=False)
class Lines:
    """Parallel lines along the first of `axes`, one for each point of the outer ones.

    Attributes:
        outer: the draws along each outer axis.
        negligible: for each line and output, an error that is too small to matter.
    """

    sight: Sight
    outer: Sequence[Array]
    axes: Sequence[Scores]
    negligible: Array

    def within(self, lines: Array, bounds: Sequence[Bounds]) -> Sighting:
        return self.sight([*((column[lines],) * 2 for column in self.outer), *bounds])


@frozen(eq=False)
class Cuts:
    """Scores at which panels must end, their lines, and the error left on each line."""

    lines: Array
    places: Array
    error: Array


def stakes(seen: Sighting, mass: Array) -> Array:
    """The most by which quadrature could be wrong in boxes of this mass."""
    spread = np.fmin(seen.high - seen.low, np.inf)
    return np.asarray(spread * np.maximum(mass, 1e-300)[:, None])


def cuts_of(given: Lines, edges: Array, most_cuts: float, widest: int) -> Cuts:
    """The cuts between `edges`. A piece with a peak is cut into at most `widest` at a time.

    Inner axes are held near their middles and ends, where a boundary enters or leaves them.
    """
    along, *inner = given.axes
    held = [a.draw(np.clip(s, a.low, a.high)) for a, s in zip(inner, _HELD_SCORES, strict=False)]
    corners = np.array(list(itertools.product(*held)))
    count, error = len(given.negligible), np.zeros(given.negligible.shape)
    tracks = np.arange(count * len(corners))
    scores = np.broadcast_to(edges, (len(tracks), len(edges)))
    negligible, found, made = given.negligible, [], 0
    while len(tracks):
        tracks = np.repeat(tracks, scores.shape[1] - 1)
        lines, low, high = tracks // len(corners), scores[:, :-1].ravel(), scores[:, 1:].ravel()
        bounds = along.between(scores)
        points = [(column, column) for column in corners[tracks % len(corners)].T]
        seen = whole = given.within(lines, [bounds, *points])
        if inner:
            whole = given.within(lines, [bounds, *(axis.span(len(lines)) for axis in inner)])
        near, far = np.sort(np.abs([low, high]), axis=0)
        width = high - low
        stake = stakes(whole, normal_density(near) * width)
        # What the pieces are sure to hold sets the scale, where no point has met it yet.
        sure = np.fmax(np.maximum(whole.low, -whole.high), 0)
        sure[np.isinf(sure)] = 0
        mass = np.zeros(error.shape)
        np.add.at(mass, lines, sure * (normal_density(far) * width)[:, None])
        negligible = np.maximum(negligible, 1e-16 * mass)
        rough = np.maximum(*(each.max(axis=1, initial=0) for each in (seen.peaks, seen.waves))) > 1
        rough &= width > _FINEST_FOR_A_PEAK * np.maximum(far, 1)
        unsure = (rough | seen.breaks.any(axis=1)) & stake.any(axis=1)
        finest = width <= _FINEST * np.maximum(far, 1e-3)
        cut = unsure & ~finest & (stake > negligible[lines]).any(axis=1)
        # Rounding blurs some break points over many pieces, which no cutting would part.
        touching = (high[:-1] == low[1:]) & (tracks[:-1] == tracks[1:])
        before, after = _neighbours(unsure, touching)
        cut &= ~(before & after & (width < _BLURRED) & np.isfinite(stake).all(axis=1))
        if made + cut.sum() > most_cuts * len(corners):
            cut[:] = False
        left = unsure & ~cut
        # A pole is judged by the panels beside it.
        stake[finest[:, None] & np.isinf(stake)] = 0
        # A break point that only an end of an inner axis meets has next to no mass behind it.
        is_middle = tracks % len(corners) == 0
        counted = left & (is_middle | (width > _BLURRED))
        np.add.at(error, lines[counted], stake[counted])
        kept = rough[cut]
        pieces = max(_PIECES_AT_ONCE // max(cut.sum(), 1), 2)
        pieces = min(pieces, widest if kept.any() else _MOST_PIECES)
        scores = np.linspace(low[cut], high[cut], pieces + 1, axis=1)
        # A run of pieces that are counted as error needs only one panel.
        before, after = _neighbours(left, touching)
        is_wide = np.where(is_middle, after | (width > _ONE_EDGE), width > _ONE_BEND)
        starts, stops = left & ~before & is_wide, left & ~after
        found += [(lines[starts], low[starts]), (lines[stops], high[stops])]
        found.append((np.repeat(lines[cut][kept], pieces + 1), scores[kept].ravel()))
        made += left.sum() + kept.sum() * (pieces - 1)
        tracks = tracks[cut]
    lines, places = (np.concatenate(part) for part in zip(*found, strict=True))
    return Cuts(lines, places, error)


def _neighbours(chosen: Array, touching: Array) -> tuple[Array, Array]:
    """Which of the chosen pieces have another just before them, and which just after."""
    joined = np.r_[False, chosen[:-1] & chosen[1:] & touching, False]
    return joined[:-1], joined[1:]
