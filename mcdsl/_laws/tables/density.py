"""The distribution and quantile functions of a law of which only the density is known.

The support is cut into panels, on each of which a Chebyshev series matches the density. Masses
are summed from each end, so both tails keep their relative accuracy.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from attrs import frozen
from numpy.polynomial import chebyshev

from mcdsl._types import Array, Function

_DEGREE = 16
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_WEIGHTS = np.asarray(chebyshev.chebval(1, chebyshev.chebint(_FIT, lbnd=-1)))
_RUNGS = 2.0 ** np.arange(-1000, 1000)
_NEGLIGIBLE = 1e-150
_ROUNDS = 64
_SPLITS_PER_ROUND = 192


def times(matrix: Array, columns: Array) -> Any:
    """`matrix @ columns` without BLAS, whose rounding can depend on its number of threads."""
    return np.einsum("...i,ij->...j", matrix, columns)


@frozen(eq=False)
class DensityTable:
    """Panels of a density, which need not be normalised.

    Attributes:
        edges: the ends of the panels.
        series: one column for each panel: its mass up to a point, on a scale from -1 to 1.
        below: the mass below each edge.
        above: the mass above each edge.
    """

    edges: Array
    series: Array
    below: Array
    above: Array

    @property
    def total(self) -> float:
        """The mass that was found. Callers compare it with what they know of the true one."""
        return float(self.below[-1])

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, density: Function, low: float, high: float, hints: Iterable[float]
    ) -> "DensityTable":
        """`hints` are places near which the mass may lie."""

        def tidy(x: Array) -> Array:
            values = np.broadcast_to(np.asarray(density(x.ravel()), dtype=float), x.size)
            return np.where(np.isfinite(values) & (values > 0), values, 0.0).reshape(x.shape)

        def on_panels(starts: Array, ends: Array) -> Array:
            return tidy(np.clip(starts + (ends - starts) * (_NODES[:, None] + 1) / 2, low, high))

        edges = _first_edges(tidy, low, high, hints)
        values = on_panels(edges[:-1], edges[1:])
        for _ in range(_ROUNDS):
            if not len(rough := _roughest(edges, values)):
                break
            starts, ends = edges[rough], edges[rough + 1]
            middles = starts + (ends - starts) / 2
            values[:, rough] = on_panels(starts, middles)
            values = np.insert(values, rough + 1, on_panels(middles, ends), axis=1)
            edges = np.insert(edges, rough + 1, middles)
        values *= np.diff(edges) / 2
        masses = times(_WEIGHTS, values)
        below = np.append(0, np.cumsum(masses))
        above = np.append(np.cumsum(masses[::-1])[::-1], 0)
        return cls(edges, chebyshev.chebint(times(_FIT, values), lbnd=-1), below, above)

    def cdf(self, x: Any) -> Any:
        x = np.clip(x, self.edges[0], self.edges[-1])
        panel = np.minimum(np.searchsorted(self.edges, x, "right"), len(self.edges) - 1) - 1
        place = 2 * (x - self.edges[panel]) / (self.edges[panel + 1] - self.edges[panel]) - 1
        inside = chebyshev.chebval(place, self.series[:, panel], tensor=False)
        return np.clip((self.below[panel] + inside) / self.total, 0, 1)

    @np.errstate(all="ignore")
    def quantile(self, tail: Any, upper: bool) -> Any:
        """The point with the probability `tail` below it, or if `upper` above it."""
        mass = np.clip(tail, 1e-300, 1 - 2**-53) * (self.above[0] if upper else self.total)
        if upper:
            panel = np.searchsorted(-self.above, -mass, "right") - 1
            wanted = self.above[panel] - mass
        else:
            panel = np.searchsorted(self.below, mass) - 1
            wanted = mass - self.below[panel]
        panel = np.clip(panel, 0, len(self.edges) - 2)
        series = self.series[:, panel]
        place = np.zeros(np.shape(mass))
        # Every block may call this for a few draws, where scipy's find_root takes twice as long.
        for step in 0.5 ** np.arange(1, 17):
            short = chebyshev.chebval(place, series, tensor=False) < wanted
            place += np.where(short, step, -step)
        slope, least, most = chebyshev.chebder(series), place - step, place + step
        for _ in range(2):
            excess = chebyshev.chebval(place, series, tensor=False) - wanted
            newton = np.nan_to_num(excess / chebyshev.chebval(place, slope, tensor=False))
            place = np.clip(place - newton, least, most)
        start, end = self.edges[panel], self.edges[panel + 1]
        return np.minimum(start + (end - start) * (place + 1) / 2, end)[()]


def _first_edges(density: Function, low: float, high: float, hints: Iterable[float]) -> Array:
    """Edges at doubling distances from each end and each hint, so that no scale is missed."""
    anchors = {each for each in (low, high, *hints) if low <= each <= high and np.isfinite(each)}
    edges = [np.array(sorted(anchors or {0.0}))]
    for anchor in edges[0]:
        for side in (-1, 1):
            x = np.unique(anchor + side * _RUNGS)[::side]
            x = x[(x > low) & (x < high) & (x != anchor)]
            weights = density(x) * np.abs(x - anchor) if len(x) else x
            # A density that has died away and returns very far out has overflowed there.
            dead = weights < 1e-30 * np.maximum.accumulate(weights)
            revived = dead[:-1] & (np.diff(weights) > 0) & (np.abs(x[1:] - anchor) > 1e15)
            if revived.any():
                weights = weights[: revived.argmax()]
            if not len(seen := np.flatnonzero(weights > _NEGLIGIBLE)):
                continue
            first, last = max(seen[0] - 1, 0), seen[-1] + 1
            if anchor not in (low, high):
                # Only an end of the support is a tail, whose smallest masses matter.
                first = np.argmax(weights >= 1e-3 * weights.max())
            edges.append(x[first : last + 1])
    joined = np.unique(np.concatenate(edges))
    return joined if len(joined) > 1 else np.append(joined, np.nextafter(joined[0], np.inf))


def _roughest(edges: Array, values: Array) -> Array:
    """The panels to split next: those whose series is furthest from converged."""
    widths = np.diff(edges)
    masses = times(_WEIGHTS, values) * widths / 2
    tails = np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1])
    errors = np.abs(times(_FIT[-3:], values)).sum(axis=0) * widths
    spacing = np.spacing(np.maximum(np.abs(edges[:-1]), np.abs(edges[1:])))
    allowed = tails * np.where(tails > 1e-20 * masses.sum(), 1e-12, 1e-7) + _NEGLIGIBLE
    allowed += 4 * spacing * np.ptp(values, axis=0)
    rough = np.flatnonzero((errors > allowed) & (widths > 4 * spacing))
    return np.sort(rough[np.argsort(-errors[rough], kind="stable")[:_SPLITS_PER_ROUND]])
