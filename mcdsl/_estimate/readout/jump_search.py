"""Searching a unit's graph for jumps across the coordinates of its noise."""

import functools
import math

import numpy as np
from attrs import frozen

from mcdsl._graph.kinds import is_discontinuous
from mcdsl._graph.node import Node, evaluate, ordered
from mcdsl._laws.base import Noise
from mcdsl._laws.probes import fixed_rng
from mcdsl._types import Array

_SEGMENTS, _PIECES = 16, 8
# The pieces to follow further in each round.
_THOROUGH, _SPARING = 128, 8
_MOST_GUIDES = 64
_FINEST = 2.0**-45
_SMOOTH = 1e-7
_POINTS = _PIECES + 1

LEAST_BUDGET = 2 * _POINTS + 1


@frozen(slots=False)
class Search:
    """Walks the diagonals of the cells of Latin hypercubes, and closes in on what is rough.

    A hypercube's diagonals cross each value of each coordinate once, whatever the dimension,
    and the other coordinates are typical there. A thorough search takes sixteen hypercubes, which
    between them visit every cell of every pair of coordinates.

    Attributes:
        thorough: whether the graph is cheap enough for a few thousand evaluations.
        cells: each coordinate has so many equal cells that hold exactly their share of the units.
        budget: the most units to evaluate, which is `LEAST_BUDGET` or more.
    """

    parts: tuple[Node, ...]
    feeds: tuple[tuple[Node, Noise], ...]
    thorough: bool
    units: int
    groups: int
    cells: int
    budget: float

    @property
    def _segments(self) -> int:
        """As many as leave a third of the budget for closing in."""
        affordable = min(max(self.budget / 1.5 / _POINTS, 2), _SEGMENTS)
        return 1 << int(math.log2(affordable))

    @functools.cached_property
    def _diagonals(self) -> tuple[Array, Array]:
        """Where each segment starts, and which way it runs in each coordinate."""
        rng, width = fixed_rng(11), sum(leaf.size for leaf, _ in self.feeds)
        segments, cubes = self._segments, _SEGMENTS if self.thorough and width > 1 else 1
        shifts = _products()[:cubes, np.arange(width) % _SEGMENTS]
        places = (np.arange(segments)[:, None] ^ shifts[:, None]).reshape(-1, width)
        orders = rng.permuted(np.tile(np.arange(segments)[:, None], width), axis=0)
        cells = np.take_along_axis(orders, places, axis=0)
        falling = rng.integers(2, size=cells.shape)
        return (cells + falling) / segments, 1.0 - 2 * falling

    @functools.cached_property
    def _guides(self) -> list[Node]:
        """The steps within the graph and their arguments, which lead to the narrowest window."""
        steps = [node for node in ordered(self.parts) if self.thorough and is_discontinuous(node)]
        nodes = dict.fromkeys(each for step in steps for each in (step, *step.args))
        varying = [node for node in nodes if not node.is_constant and node.dtype.kind in "bif"]
        ends = np.cumsum([node.size for node in varying])
        return [node for node, end in zip(varying, ends, strict=True) if end <= _MOST_GUIDES]

    def run(self) -> Array:
        # No design is more accurate than this, so no jump need be placed more closely.
        finest = max(self.units**-1.5 / 4, _FINEST)
        (starts, ways), length = self._diagonals, 1 / self._segments
        most, left = _THOROUGH if self.thorough else _SPARING, self.budget
        columns = sum(part.size for part in self.parts)
        jumps: list[Array] = []
        inherited = scale = np.zeros(0)
        while len(starts):
            length /= _PIECES
            left -= len(starts) * _POINTS | 1
            rounds = max(math.ceil(math.log(length / finest, _PIECES)), 1)
            followed = int(min(most, max((left / rounds - 1) / _POINTS, left >= _POINTS)))
            points = starts[:, None] + ways[:, None] * (length * np.arange(_POINTS))[:, None]
            values = self._values(np.clip(points, finest / 2, 1 - finest / 2))
            scale = scale if jumps else _scale(values)
            heights, roughness = _steps(np.diff(values, axis=1))
            heights, roughness = heights[:, :, :columns], (roughness / scale).max(axis=2)
            if jumps:
                # A ramp that is narrower than a cell acts as a jump, however smooth it is close up.
                heirs = np.arange(len(starts)), roughness.argmax(axis=1)
                own = heights[heirs]
                heights[heirs] = np.where(np.abs(own) > np.abs(inherited), own, inherited)
            ranked = np.argsort(-roughness, axis=None, kind="stable")
            ranked = ranked[roughness.flat[ranked] > _SMOOTH][: followed * (length > finest)]
            chosen = np.unravel_index(ranked, roughness.shape)
            weights = self._weights(points)
            weights[chosen] = 0
            jumps.append((heights * weights[:, :, None]).reshape(-1, columns))
            inherited = heights[chosen] * (length * self.units <= self.groups)
            starts, ways = points[chosen], ways[chosen[0]]
        found = np.vstack(jumps)
        kept: Array = found[(np.abs(found) > _SMOOTH * scale[:columns]).any(axis=1)]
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
        results = evaluate([*self.parts, *self._guides], feeds)
        table = np.hstack([each.reshape(len(flat), -1) for each in results])[
            : len(points) * _POINTS
        ]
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


def _products() -> Array:
    """The multiplication table of the field with 16 elements."""
    table, factor = np.zeros((16, 16), int), np.arange(16)[:, None]
    for bit in range(4):
        table ^= factor * (np.arange(16) >> bit & 1)
        factor = factor << 1 ^ 0b10011 * (factor >> 3)
    return table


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
