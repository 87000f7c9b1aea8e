"""Finer grids whose first cuts fall where the coefficients jump, and not in the middle of a step.

Halving only closes in on a jump, so the corrections are erratic and the bias fades slowly. A cut at
the jump ends both at once. The grids stay nested, and have as many steps as halved ones.
"""

from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._laws.processes.grid import Grid
from mcdsl._laws.processes.time_scan import TimeScan
from mcdsl._stages.techniques.multilevel.extrapolation import FEWEST_CORRECTIONS
from mcdsl._types import Array

# As shares of the horizon. A shorter step could not be halved at every level.
_INSTANT, _SHORTEST_STEP = 1e-7, 1e-6
_JUMP = 0.01


def jump_times(scan: TimeScan, grid: Grid) -> Array:
    """The first time after each jump that the scan closed in on, and that a step reads too late."""
    horizon = grid.ends[-1]
    least = _JUMP * (np.ptp(scan.values, axis=0) + 1e-9 * np.abs(scan.values).max(axis=0))
    differs = (np.abs(np.diff(scan.values, axis=0)) > least).any(axis=1)
    times: Array = scan.times[1:][differs & (np.diff(scan.times) < _INSTANT * horizon)]
    if not len(times):
        return times
    starts = grid.starts[np.searchsorted(grid.starts, times, "right") - 1]
    # A step that starts at a jump still reads the old value, if it is written t <= start.
    is_late = (np.abs(scan.function(times) - scan.function(starts)) > least).any(axis=1)
    earliest = starts + _SHORTEST_STEP * horizon
    late: Array = np.maximum(times, earliest)[is_late | (times > earliest)]
    return late


@frozen(eq=False)
class JumpCuts:
    """`grids` starts with level 0's, and ends with the first that has a time at every jump."""

    grids: tuple[Grid, ...]

    @classmethod
    def of(cls, grid: Grid, jumps: Array) -> "JumpCuts | None":
        """None if there is nothing to cut at, or too much to leave a regular correction."""
        shortest, grids = _SHORTEST_STEP * grid.ends[-1], [grid]
        if (np.diff(jumps) < shortest).any():
            return None
        jumps = jumps[jumps < grid.ends[-1]]
        jumps = jumps[grid.ends[np.searchsorted(grid.ends, jumps)] - jumps > shortest]
        while len(jumps):
            if len(grids) == FEWEST_CORRECTIONS:
                return None
            ends = np.array(grids[-1].subdivided(2).ends)
            steps, first, counts = np.unique(
                np.searchsorted(grids[-1].ends, jumps), return_index=True, return_counts=True
            )
            # Of an event's two edges the later comes first, or a long step would start inside it.
            chosen = first + counts // 2
            ends[2 * steps] = jumps[chosen]
            grids.append(Grid(ends, grid.shows_start))
            jumps = np.delete(jumps, chosen)
        return cls(tuple(grids)) if len(grids) > 1 else None

    @property
    def levels(self) -> int:
        """How many corrections take in a jump, and so follow no law."""
        return len(self.grids) - 1

    def grid(self, level: int) -> Grid:
        known = min(level, self.levels)
        return self.grids[known].subdivided(2 ** (level - known))

    def subdivide(self, level: int, detail: Any, whole: Any) -> Any:
        """Independent normals for the steps of `level`, which add up to the moves of level 0."""
        shares = self._shares(level, 2**level)
        by_step = detail.reshape(len(detail), *shares.shape[:2], -1)
        moves = (by_step * shares).sum(axis=2, keepdims=True)
        return (by_step + (whole.reshape(moves.shape) - moves) * shares).reshape(len(detail), -1)

    def join_pairs(self, level: int, normals: Any) -> Any:
        """The normals of the level before."""
        shares = self._shares(level, 2)
        pairs = normals.reshape(len(normals), *shares.shape[:2], -1)
        return (pairs * shares).sum(axis=2).reshape(len(normals), -1)

    def _shares(self, level: int, parts: int) -> Array:
        """The root of each step's share of the time that its run of `parts` steps takes."""
        widths = self.grid(level).widths.reshape(-1, parts, 1)
        shares: Array = np.sqrt(widths / widths.sum(axis=1, keepdims=True))
        return shares
