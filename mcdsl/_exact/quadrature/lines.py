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

_HELD_SCORES = np.array([0.0, -7.5, 7.5])
_FINEST = 4e-16
_FINEST_FOR_A_PEAK = 1e-9
_BLURRED = 1e-11
_ONE_EDGE = 1e-14
_PIECES_AT_ONCE = 512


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
    spread = np.nan_to_num(seen.high - seen.low, nan=np.inf, posinf=np.inf)
    return np.asarray(spread * np.maximum(mass, 1e-300)[:, None])


def cuts_of(given: Lines, edges: Array, most_cuts: float, widest: int) -> Cuts:
    """The cuts between `edges`. A piece is cut into at most `widest` at a time.

    Inner axes are held at their middles and ends, where a boundary enters or leaves them.
    """
    along, *inner = given.axes
    held = [axis.draw(np.clip(_HELD_SCORES, axis.low, axis.high)) for axis in inner]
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
        sure = np.nan_to_num(np.maximum(np.maximum(whole.low, -whole.high), 0), posinf=0)
        mass = np.zeros(error.shape)
        np.add.at(mass, lines, sure * (normal_density(far) * width)[:, None])
        negligible = np.maximum(negligible, 1e-16 * mass)
        rough = np.maximum(*(each.max(axis=1, initial=0) for each in (seen.peaks, seen.waves))) > 1
        rough &= width > _FINEST_FOR_A_PEAK * np.maximum(far, 1)
        unsure = (rough | seen.breaks.any(axis=1)) & stake.any(axis=1)
        finest = width <= _FINEST * np.maximum(far, 1e-3)
        cut = unsure & ~finest & (stake > negligible[lines]).any(axis=1)
        # Rounding blurs some break points over many pieces, which no cutting would part.
        joined = np.r_[False, unsure[:-1] & unsure[1:] & (high[:-1] == low[1:]), False]
        cut &= ~(joined[:-1] & joined[1:] & (width < _BLURRED) & np.isfinite(stake).all(axis=1))
        if made + cut.sum() > most_cuts * len(corners):
            cut[:] = False
        left = unsure & ~cut
        # A pole is judged by the panels beside it.
        np.add.at(error, lines[left], np.where(finest[:, None] & np.isinf(stake), 0, stake)[left])
        pieces = min(max(_PIECES_AT_ONCE // max(cut.sum(), 1), 2), widest)
        scores = np.linspace(low[cut], high[cut], pieces + 1, axis=1)
        wide, kept = left & (width > _ONE_EDGE), rough[cut]
        found += [(lines[left], high[left]), (lines[wide], low[wide])]
        found.append((np.repeat(lines[cut][kept], pieces + 1), scores[kept].ravel()))
        made += left.sum() + kept.sum() * (pieces - 1)
        tracks = tracks[cut]
    lines, places = (np.concatenate(part) for part in zip(*found, strict=True))
    return Cuts(lines, places, error)
