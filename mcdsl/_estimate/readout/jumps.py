"""Finding the jumps that an even design can hide.

Strata and even points put a fixed number of units in each cell of a coordinate. A jump across that
coordinate cuts one cell, and only the few units in that cell can show its error. Often they all
fall on one side, and the sample variance shows nothing. So the jump's height is found otherwise.
"""

import functools
import math

import numpy as np
from attrs import frozen

from mcdsl._estimate.readout.subject import Observed, Subject
from mcdsl._graph.kinds import is_discontinuous
from mcdsl._graph.node import Node, evaluate, has_opaque, ordered_with_steps
from mcdsl._laws.base import Noise
from mcdsl._laws.probes import fixed_rng
from mcdsl._types import Array

_PIECES = 8
# The segments to start from, and the pieces to follow further in each round.
_THOROUGH, _SPARING = (64, 64), (16, 8)
_MOST_COORDINATES = 2**13
_FINEST = 2.0**-45
_SMOOTH = 1e-7
_ROOM_FOR_A_TREND = 1.5
_NEGLIGIBLE = 0.25
# The table of normal quantiles can move a jump by up to 3e-9 in probability.
_UNITS_THAT_RESOLVE_THE_NORMAL_TABLE = 2**28


def grain(subject: Subject, observed: Observed, mix: Array, stderr: Array) -> Array:
    """By how much one unit that crosses a jump moves the mean of each combination of columns.

    Args:
        mix: a row of weights on the scaled columns for each combination.
        stderr: beside this, a grain may be too small to look for.
    """
    moments, cut = observed.moments, subject.points.cut
    if cut is not None and len(cut.probabilities) > 1:
        count = np.maximum(moments.count, 1)[:, None]
        squares = np.maximum(_squares(mix, moments.comoment), 0)
        spreads = np.sqrt(squares / np.maximum(count - 1, 1))
        heights = _between_strata(moments.mean @ mix.T, spreads, cut.probabilities)
        steps: Array = (heights * cut.probabilities[:, None] / count).max(axis=0)
        return steps
    if not subject.points.replicated or subject.is_pilot:
        return np.zeros(len(mix))
    units = min(moments.units, _UNITS_THAT_RESOLVE_THE_NORMAL_TABLE)
    seen = moments.largest.max() if moments.largest.size else np.inf
    if 2 * math.sqrt(seen) / units < _NEGLIGIBLE * stderr.min():
        return np.zeros(len(mix))
    jumps = _across_coordinates(subject, moments.units) * observed.scales
    return np.array(np.abs(jumps @ mix.T).max(axis=0, initial=0) / units)


def _squares(mix: Array, comoments: Array) -> Array:
    if np.count_nonzero(mix) == len(mix):
        return np.array(np.diagonal(comoments, axis1=1, axis2=2) @ np.square(mix).T)
    return np.array((mix @ comoments * mix).sum(axis=2))


def _between_strata(means: Array, spreads: Array, probabilities: Array) -> Array:
    """The jump in each stratum: the step across it that its neighbours' slopes do not explain."""
    widths = probabilities[:, None]
    # Along a straight line, a stratum's standard deviation is its rise over √12.
    slopes = math.sqrt(12) * spreads / widths
    gaps = (widths[:-1] + widths[1:]) / 2
    explained = np.pad(slopes[:-1] * gaps, ((1, 0), (0, 0)))
    explained += np.pad(slopes[1:] * gaps, ((0, 1), (0, 0)))
    padded = np.pad(means, ((1, 1), (0, 0)), "edge")
    jumps: Array = np.maximum(np.abs(padded[2:] - padded[:-2]) - _ROOM_FOR_A_TREND * explained, 0)
    return jumps


def _across_coordinates(subject: Subject, units: int) -> Array:
    """The jumps in the columns, a row for each, as far as they can move a sum of `units` units."""
    cheap = subject.is_cheap
    may_jump = (
        cheap
        or has_opaque(subject.parts)
        or any(map(is_discontinuous, ordered_with_steps(subject.parts)))
    )
    if not may_jump or subject.width > _MOST_COORDINATES:
        return np.zeros((0, subject.columns.total))
    search = _Search(
        subject.parts,
        tuple(subject.feeds.items()),  # type: ignore[arg-type]
        *(_THOROUGH if cheap else _SPARING),
        units=1 << units.bit_length() - 1,
        groups=subject.points.groups,
        cells=subject.points.cells(units),
    )
    found = subject.once(_found, search)
    return np.zeros((0, subject.columns.total)) if found is None else found


def _found(subject: Subject, search: "_Search") -> Array:
    # An opaque function may read globals, so its graph does not decide its values.
    return search.run() if has_opaque(search.parts) else _remembered(search)


@functools.lru_cache(maxsize=32)
def _remembered(search: "_Search") -> Array:
    return search.run()


@frozen(slots=False)
class _Search:
    """Walks the diagonals of the cells of one Latin hypercube, and closes in on what is rough.

    Together the diagonals cross each value of each coordinate once, whatever the dimension, and
    the other coordinates are typical there.

    Attributes:
        cells: each coordinate has so many equal cells that hold exactly their share of the units.
    """

    parts: tuple[Node, ...]
    feeds: tuple[tuple[Node, Noise], ...]
    segments: int
    followed: int
    units: int
    groups: int
    cells: int

    @functools.cached_property
    def _diagonals(self) -> tuple[Array, Array]:
        """Where each segment starts, and which way it runs in each coordinate."""
        rng, width = fixed_rng(11), sum(leaf.size for leaf, _ in self.feeds)
        cells = rng.permuted(np.tile(np.arange(self.segments)[:, None], width), axis=0)
        falling = rng.integers(2, size=cells.shape)
        return (cells + falling) / self.segments, 1.0 - 2 * falling

    def run(self) -> Array:
        # No design is more accurate than this, so no jump need be placed more closely.
        finest = max(self.units**-1.5 / 4, _FINEST)
        (starts, ways), length = self._diagonals, 1 / self.segments
        jumps: list[Array] = []
        inherited = scale = np.zeros(0)
        while len(starts):
            length /= _PIECES
            points = starts[:, None] + ways[:, None] * (length * np.arange(_PIECES + 1))[:, None]
            values = self._values(np.clip(points, finest / 2, 1 - finest / 2))
            scale = scale if jumps else _scale(values)
            heights, roughness = _steps(np.diff(values, axis=1))
            roughness = (roughness / scale).max(axis=2)
            if jumps:
                # A ramp that is narrower than a cell acts as a jump, however smooth it is close up.
                heirs = np.arange(len(starts)), roughness.argmax(axis=1)
                own = heights[heirs]
                heights[heirs] = np.where(np.abs(own) > np.abs(inherited), own, inherited)
            ranked = np.argsort(-roughness, axis=None, kind="stable")
            ranked = ranked[roughness.flat[ranked] > _SMOOTH][: self.followed * (length > finest)]
            chosen = np.unravel_index(ranked, roughness.shape)
            weights = self._weights(points)
            weights[chosen] = 0
            jumps.append((heights * weights[:, :, None]).reshape(-1, values.shape[2]))
            inherited = heights[chosen] * (length * self.units <= self.groups)
            starts, ways = points[chosen], ways[chosen[0]]
        found = np.vstack(jumps)
        kept: Array = found[(np.abs(found) > _SMOOTH * scale).any(axis=1)]
        return kept

    def _values(self, points: Array) -> Array:
        from scipy.special import ndtri

        flat, feeds, start = points.reshape(-1, points.shape[2]), {}, 0
        # Checks call a function on odd batches, which tells them from a run's blocks.
        flat = np.pad(flat, ((0, 1 - len(flat) % 2), (0, 0)), "edge")
        for leaf, noise in self.feeds:
            uniform = flat[:, start : start + leaf.size].reshape(-1, *leaf.shape)
            feeds[leaf] = np.array(ndtri(uniform) if noise.kind == "normal" else uniform, order="F")
            start += leaf.size
        table = np.column_stack(evaluate(self.parts, feeds))[: len(points) * (_PIECES + 1)]
        return np.where(np.isfinite(table), table, np.nan).reshape(*points.shape[:2], -1)

    def _weights(self, points: Array) -> Array:
        """How many units, up to one, are due between each piece and the nearest edge of a cell."""
        off_edge = np.abs(points * self.cells - np.round(points * self.cells)) / self.cells
        far_end = np.maximum(off_edge[:, :-1], off_edge[:, 1:]).min(axis=2)
        # A piece as long as a cell has both its ends on edges.
        due = self.units * np.maximum(far_end, np.abs(points[0, 1, 0] - points[0, 0, 0]))
        # At the end of a coordinate a rise is a tail, which is judged elsewhere.
        outermost = ((points == 0) | (points == 1)).any(axis=2)
        weights: Array = np.minimum(due, 1) * ~(outermost[:, :-1] | outermost[:, 1:])
        return weights


def _scale(values: Array) -> Array:
    """Each column's typical spread, and no less than its rounding would make rough."""
    table = np.nan_to_num(values.reshape(-1, values.shape[2]))
    middle = np.median(table, axis=0)
    spread: Array = np.abs(table - middle).mean(axis=0) + 1e-7 * np.abs(middle) + 1e-300
    return spread


def _steps(rises: Array) -> tuple[Array, Array]:
    """How far each piece's rise lies outside those of its neighbours, and from their mean."""
    first, last = 3 * rises[:, 1:2] - 2 * rises[:, 2:3], 3 * rises[:, -2:-1] - 2 * rises[:, -3:-2]
    before, after = np.hstack([first, rises[:, :-1]]), np.hstack([rises[:, 1:], last])
    outside = rises - np.clip(rises, np.minimum(before, after), np.maximum(before, after))
    bend = np.abs(rises - (before + after) / 2)
    return np.nan_to_num(outside), np.nan_to_num(bend + np.abs(outside))
