"""Finding what is so small that every line of quadrature might pass it by.

Each feature that mixes two axes, and each meeting of several, is covered with ever smaller boxes.
Panels then end where a connected cluster of the boxes does, so that lines run through it.
"""

import itertools
import math

import numpy as np

from mcdsl._exact.bounds.features import Sighting
from mcdsl._exact.quadrature.axes import Scores, normal_density
from mcdsl._exact.quadrature.lines import Cuts, Lines, stakes
from mcdsl._types import Array

_KNOTS = np.array([-99, -8.5, -3.5, -1.2, 0, 1.2, 3.5, 8.5, 99])
_TRIED_SCORES = np.linspace(-4.1, 4.3, 33)
_LONG_FOR_ALL_LINES, _LONG_FOR_EACH_LINE = 2**11, 24
_MOST_BOXES = 2**17
_PEAK_SPAN = 4
_MOST_MEETING = 8
# Halving the boxes drops half of those that cover a boundary, and none of those that fill a region.
_THIN = 0.7
_THIN_SHARE = 0.25


def island_cuts(given: Lines, tolerance: float) -> Cuts:
    """The cuts along the first of two or more axes. What stays unclear is counted as error."""
    count, dimensions = len(given.negligible), len(given.axes)
    error, found = np.zeros(given.negligible.shape), [(np.zeros(0, int), np.zeros(0))]
    mixing = _mixing(given)
    long = max(_LONG_FOR_ALL_LINES // count, _LONG_FOR_EACH_LINE)
    halves = np.array(list(itertools.product((0, 1), repeat=dimensions)))
    boxes = np.tile(list(itertools.product(range(len(_KNOTS) - 1), repeat=dimensions)), (count, 1))
    lines = np.repeat(np.arange(count), len(boxes) // count)
    deepest = math.ceil(-0.8 * math.log2(tolerance)) if mixing.any() else -1
    before: tuple[Array, Array, Array] | None = None

    def settle(lines: Array, boxes: Array, covers: Array, depth: int, fewest: int = 0) -> Array:
        """Cut at the ends of clusters, or only of long ones of `fewest` boxes, and tell which."""
        box, cover = np.nonzero(covers)
        labels = _clusters(lines[box] * covers.shape[1] + cover, boxes[box])
        sizes, order = np.bincount(labels), box[np.argsort(labels, kind="stable")]
        starts = np.cumsum(sizes) - sizes
        first = np.minimum.reduceat(boxes[order], starts)
        last = np.maximum.reduceat(boxes[order], starts) + 1
        # A cluster that fills its own square may be loose bounds around something far smaller.
        is_long = sizes < _THIN_SHARE * (1.0 * (last - first).max(axis=1)) ** dimensions
        ready = (sizes >= fewest) & (is_long | (fewest == 0))
        ends = np.array([first[ready, 0], last[ready, 0]])
        if depth == deepest:
            ends = np.where(ends[1] - ends[0] <= 4, ends.mean(axis=0), ends)
        found.extend((lines[order[starts[ready]]], _scores(given.axes[0], e, depth)) for e in ends)
        settled = np.zeros(covers.shape, bool)
        settled[box, cover] = ready[labels]
        return settled

    for depth in range(deepest + 1):
        sides = [
            _scores(axis, boxes[:, [place]] + [0, 1], depth)
            for place, axis in enumerate(given.axes)
        ]
        seen = given.within(lines, list(map(Scores.between, given.axes, sides)))
        volume = np.prod([side[:, 1] - side[:, 0] for side in sides], axis=0)
        density = np.prod([normal_density(np.abs(side).min(axis=1)) for side in sides], axis=0)
        stake = stakes(seen, density)
        covers, is_peak = _covers(seen, mixing)
        covers &= ((stake > given.negligible[lines]).any(axis=1) & (volume > 0))[:, None]
        earlier = np.zeros((count, covers.shape[1]))
        if before is not None:
            covers &= np.repeat(before[2], len(halves), axis=0)
            earlier = _counts(before[0], before[2], count)
        counts = _counts(lines, covers, count)
        if before is not None and (gone := is_peak & (counts < earlier)).any():
            # The boxes have come down to the size of a peak.
            settle(before[0], before[1], before[2] & gone[before[0]], depth - 1)
        if (ripe := (counts > long) & (counts < _THIN * len(halves) * earlier)).any():
            covers &= ~settle(lines, boxes, covers & ripe[lines], depth, _LONG_FOR_EACH_LINE)
        if not (live := covers.any(axis=1)).any():
            break
        if depth == deepest or live.sum() > _MOST_BOXES:
            stake = stake * volume[:, None]
            if depth == deepest:
                settle(lines, boxes, covers, depth)
                stake[np.isinf(stake)] = 0
            np.add.at(error, lines[live], stake[live])
            break
        before = lines[live], boxes[live], covers[live]
        lines = np.repeat(before[0], len(halves))
        boxes = (2 * before[1][:, None] + halves).reshape(-1, dimensions)
    lines, places = (np.concatenate(part) for part in zip(*found, strict=True))
    return Cuts(lines, places, error)


def _scores(axis: Scores, places: Array, depth: int) -> Array:
    knots = np.clip(_KNOTS, axis.low, axis.high)
    return np.asarray(np.interp(places / 2**depth, np.arange(len(knots)), knots))


def _counts(lines: Array, covers: Array, count: int) -> Array:
    return np.column_stack([np.bincount(lines, cover, count) for cover in covers.T])


def _mixing(given: Lines) -> Array:
    """Which gauges read more than one axis. The lines along an axis find all of the others."""
    count = len(given.negligible)
    tried = max(count, len(_TRIED_SCORES))
    moves = []
    for place, axis in enumerate(given.axes):
        bounds = [each.span(tried) for each in given.axes]
        bounds[place] = (np.resize(axis.draw(_TRIED_SCORES), tried),) * 2
        moves.append(given.within(np.arange(tried) % count, bounds).moves.any(axis=0))
    return np.asarray(np.all(moves, axis=0))


def _covers(seen: Sighting, mixing: Array) -> tuple[Array, Array]:
    """A column for each feature to be covered, and which of them are peaks."""
    gauges = seen.breaks.shape[1]
    breaks = seen.breaks[:, mixing[:gauges]]
    met = seen.breaks.sum(axis=1) * breaks.any(axis=1)
    meetings = met[:, None] >= np.arange(2, min(gauges, _MOST_MEETING) + 1)
    # An unbounded box holds a pole, which is a break point.
    bounded = np.isfinite(seen.high - seen.low).all(axis=1) | ~seen.breaks.any(axis=1)
    peaks = (seen.peaks[:, mixing[gauges:]] > _PEAK_SPAN) & bounded[:, None]
    covers = np.hstack([breaks, meetings, peaks])
    return covers, np.arange(covers.shape[1]) >= covers.shape[1] - peaks.shape[1]


def _clusters(groups: Array, boxes: Array) -> Array:
    """A label for each box, which it shares with the boxes of its group that it touches."""
    from scipy import sparse, spatial

    tree = spatial.KDTree(np.column_stack([2 * groups, boxes]), balanced_tree=False)
    pairs = tree.query_pairs(1, p=np.inf, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs), bool), pairs.T), shape=(len(boxes),) * 2)
    return np.asarray(sparse.csgraph.connected_components(links, directed=False)[1])
