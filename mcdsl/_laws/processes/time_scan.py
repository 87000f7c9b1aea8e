"""Coefficients on a fine grid of times, which shows what a grid of steps passes over."""

from collections.abc import Callable, Sequence

import numpy as np
from attrs import frozen

from mcdsl._graph.node import Node, has_opaque, ordered
from mcdsl._types import Array

UNRESOLVED = "coefficients-unresolved"
# Primes, so that no season keeps in step with the scan.
_TIMES, _TIMES_IF_CALLED = 32_749, 16_381
_CHUNK = 4096
_MOST_MARKS = 4096
_JUMP = 0.01
_MOST_JUMPS = 128
_ZOOMS, _ZOOM = 4, 8
_MUCH = 0.25


@frozen(eq=False)
class TimeScan:
    """Functions of time, a column each.

    Attributes:
        function: gives shape (times, columns).
        values: its values at `times`. `integrals` runs over them from time 0.
    """

    function: Callable[[Array], Array]
    times: Array
    values: Array
    integrals: Array

    @classmethod
    def of(
        cls, function: Callable[[Array], Array], horizon: float, nodes: Sequence[Node]
    ) -> "TimeScan":
        """Scan `function`, which computes `nodes`, more closely at their constants and jumps."""

        def finite(times: Array) -> Array:
            chunks = np.array_split(times, -(-len(times) // _CHUNK))
            values = np.vstack([function(each) for each in chunks])
            return np.where(np.isfinite(values), values, 0.0)

        count = _TIMES_IF_CALLED if has_opaque(nodes) else _TIMES
        # No step starts at the horizon, so a coefficient need not be defined there.
        last = horizon * (1 - 1e-9)
        times = np.union1d(np.linspace(0, last, count), _marks(nodes, last))
        values = finite(times)
        for _ in range(_ZOOMS):
            ranges = np.ptp(values, axis=0) + 1e-9 * np.abs(values).max(axis=0) + 1e-300
            jumps = (np.abs(np.diff(values, axis=0)) / ranges).max(axis=1)
            cells = np.flatnonzero(jumps > _JUMP)
            if not len(cells):
                break
            cells = cells[np.argsort(-(jumps * np.diff(times))[cells])[:_MOST_JUMPS]]
            more = np.linspace(times[cells], times[cells + 1], _ZOOM + 1)[1:-1].ravel()
            times, order = np.unique(np.append(times, more), return_index=True)
            values = np.vstack([values, finite(more)])[order]
        return cls(finite, times, values, _running((values[1:] + values[:-1]) / 2, times))

    def gaps(self, edges: Array, read_at: Array) -> Array:
        """At each time, the integrals less those of steps that each read the columns once."""
        heights = self.function(read_at)
        step = np.searchsorted(edges, self.times, "right").clip(1, len(heights)) - 1
        stepped = (
            _running(heights, edges)[step] + heights[step] * (self.times - edges[step])[:, None]
        )
        gaps: Array = self.integrals - stepped
        return gaps

    def is_unresolved(self, missed: Array) -> Array:
        """For each column, whether `missed` is much of all that its changes in time amount to."""
        steady = np.outer(self.times / self.times[-1], self.integrals[-1])
        rounding = 1e-9 * np.abs(self.integrals).max(axis=0)
        found: Array = missed > _MUCH * np.abs(self.integrals - steady).max(axis=0) + rounding
        return found


def _running(heights: Array, edges: Array) -> Array:
    areas = np.cumsum(heights * np.diff(edges)[:, None], axis=0)
    return np.vstack([np.zeros_like(areas[:1]), areas])


def _marks(nodes: Sequence[Node], last: float) -> Array:
    """Times at and beside the graph's constants, among which are the edges of its events."""
    constants = [
        np.ravel(node.value)
        for node in ordered(nodes)
        if node.is_constant and node.dtype.kind in "if" and node.size <= _MOST_MARKS
    ]
    marks = np.outer(np.hstack([np.zeros(0), *constants]), [1 - 1e-12, 1, 1 + 1e-12]).ravel()
    return marks[(marks > 0) & (marks < last)]
