"""Nested adaptive quadrature that looks for trouble: break points, spikes, poles and heavy tails.

Each continuous input is a function of a standard normal score, so its mass is never far from
zero. One call integrates a whole batch of lines, one for each point of the outer axes.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from attrs import frozen
from numpy.polynomial import legendre

from mcdsl._exact.errors import OutOfReachError
from mcdsl._exact.quadrature.axes import Atoms, Axis, Scores
from mcdsl._exact.quadrature.break_points import break_points
from mcdsl._types import Array

Integrand: TypeAlias = Callable[[Sequence[Array]], Array]
"""From one column of draws for each axis, to an array of shape (points, outputs)."""

Switches: TypeAlias = Callable[[Sequence[Array], int], Array]
"""The same, also given the place of the axis along which changes of sign are sought."""

_VALUE, _MASS, _ERROR, _DIVERGES, _UNDEFINED = range(5)
_ORDER = 15
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_TO_SERIES = (
    legendre.legvander(_NODES, _ORDER - 1).T * _WEIGHTS * (np.arange(_ORDER) + 0.5)[:, None]
)
# The series' last two coefficients, and its values and slopes at the panel's two ends.
_AT_ENDS = legendre.legvander([-1.0, 1.0], _ORDER - 1)
_SLOPES = _AT_ENDS * np.arange(_ORDER) * np.arange(1, _ORDER + 1) / 2
_CHECKS = np.vstack([_TO_SERIES[-2:], _AT_ENDS @ _TO_SERIES, _SLOPES @ _TO_SERIES])
_GAP = (1 - _NODES[-1]) / 2
_NARROWEST = 2e-12
_POLE_DISTANCES = np.array([1e-6, 3e-8, 1e-9])
_TAIL_BASELINE = 1.5
_VALUES_AT_ONCE = 2**18
_TOLERANCES = (1e-12, 1e-12, 1e-9, 1e-6)
_COARSE_EDGES = np.array([-8.5, -3.5, 0.0, 3.5, 8.5])
_COARSE_SCAN = np.array([0, 1, 2, 3, 4.5, 6, 7.5, 10, 13, 17, 21, 25, 30, 35])


@frozen(eq=False)
class Integral:
    """For each output: the mean, the mean of its modulus, and a bound on the error.

    Attributes:
        diverges: whether a pole or a tail was seen to hold infinite mass.
        undefined: the probability of a value that is not finite.
        points: how many values of the function it took.
    """

    value: Array
    mass: Array
    error: Array
    diverges: Array
    undefined: Array
    points: float


def integrate(
    function: Integrand,
    switches: Switches | None,
    axes: Sequence[Axis],
    outputs: int,
    most_points: float,
    spacing: float = 1.0,
) -> Integral:
    """The mean of `function`, which is smooth wherever no output of `switches` changes sign.

    `spacing` is the width, in standard deviations, of a lone axis's first panels.
    """
    order = sorted(range(len(axes)), key=lambda place: isinstance(axes[place], Scores))
    back = np.argsort(order)

    def reordered(columns: Sequence[Array]) -> list[Array]:
        return [columns[place] for place in back]

    nest = _Nest(
        lambda columns: function(reordered(columns)),
        switches and (lambda columns, along: switches(reordered(columns), order[along])),
        [axes[place] for place in order],
        outputs,
        most_points,
        spacing,
    )
    with np.errstate(all="ignore"):
        value, mass, error, diverges, undefined = nest.over(0, [], np.ones(1))[0]
    points = most_points - nest.points_left
    return Integral(value, mass, error, diverges > nest.least_divergence, undefined, points)


def _density(score: Array) -> Array:
    return np.asarray(np.exp(-0.5 * score * score) / math.sqrt(2 * math.pi))


class _Nest:
    """Results are arrays of shape (lines, 5, outputs), with the five fields of `Integral`."""

    def __init__(
        self,
        function: Integrand,
        switches: Switches | None,
        axes: Sequence[Axis],
        outputs: int,
        most_points: float,
        spacing: float,
    ) -> None:
        self.function, self.switches, self.axes, self.outputs = function, switches, axes, outputs
        self.points_left = self.most_points = most_points
        self.continuous = sum(isinstance(axis, Scores) for axis in axes)
        self.tolerance = _TOLERANCES[self.continuous]
        # An inner line through a pole may diverge although the whole integral does not.
        self.least_divergence = 1e-3 if self.continuous > 1 else 0.0
        atoms = math.prod(len(axis.values) for axis in axes if isinstance(axis, Atoms))
        self.spacing = spacing if self.continuous == 1 and atoms < 64 else None
        self.scales, self.heights = np.zeros((2, len(axes), outputs))
        if atoms * 150**self.continuous > most_points:
            raise OutOfReachError("quadrature would need too many points")

    def over(self, level: int, outer: Sequence[Array], weights: Array) -> Array:
        """Integrate the axes from `level` on, at points of the outer ones with these densities."""
        if level == len(self.axes):
            return self._values(outer)
        axis = self.axes[level]
        width = len(axis.values) if isinstance(axis, Atoms) else 128
        step = max(_VALUES_AT_ONCE // (width * self.outputs), 1)
        results = []
        for start in range(0, len(weights), step):
            rows = slice(start, start + step)
            part = [column[rows] for column in outer]
            if isinstance(axis, Atoms):
                results.append(self._sum(level, axis, part, weights[rows]))
            else:
                results.append(self._lines(level, axis, part, weights[rows]))
        return np.concatenate(results)

    def _spend(self, points: float) -> None:
        """Refining stops once the points are spent, and everything once they are spent twice."""
        self.points_left -= points
        if self.points_left < -self.most_points:
            raise OutOfReachError("quadrature would need too many points")

    def _values(self, columns: Sequence[Array]) -> Array:
        self._spend(len(columns[0]))
        values = self.function(columns)
        result = np.zeros((5, self.outputs, len(values))).transpose(2, 0, 1)
        finite = np.isfinite(values)
        if not finite.all():
            result[:, _UNDEFINED] = ~finite
            values = np.where(finite, values, 0.0)
        result[:, _VALUE], result[:, _MASS] = values, np.abs(values)
        return result

    def _at(
        self, level: int, outer: Sequence[Array], weights: Array, draws: Array, density: Array
    ) -> Array:
        """The inner results times the density, for a row of draws on each line."""
        columns = [np.repeat(column, draws.shape[1]) for column in outer] + [draws.ravel()]
        inner = self.over(level + 1, columns, (weights[:, None] * density).ravel())
        inner = inner.reshape(*draws.shape, 5, self.outputs)
        inner *= density[..., None, None]
        return inner

    def _sum(self, level: int, axis: Atoms, outer: Sequence[Array], weights: Array) -> Array:
        draws = np.broadcast_to(axis.values, (len(weights), len(axis.values)))
        terms = self._at(level, outer, weights, draws, axis.masses[None])
        result: Array = terms.sum(axis=1)
        result[:, _ERROR] += axis.doubt * result[:, _MASS]
        if len(self.axes) == 1:
            # Far along a tail a value may just overflow, but at an end of the support it cannot.
            for end in {0, -1}.difference(axis.open_ends):
                result[:, _DIVERGES] += terms[:, end, _UNDEFINED] > 0
        mode = axis.values[np.argmax(axis.masses)]
        for end in axis.open_ends:
            outward = slice(None, None, 1 if end else -1)
            distance = np.maximum((axis.values - mode) * (1 if end else -1), 0)[outward] + 1.0
            sound = terms[:, outward, _UNDEFINED] < 0.5 * axis.masses[outward, None]
            # On a logarithmic scale, a power-law tail decays as an exponential one does.
            masses = terms[:, outward, _MASS] * distance[:, None]
            _add_tail(result, np.log(distance) * 10, masses / 10, sound)
        return result

    def _lines(self, level: int, axis: Scores, outer: Sequence[Array], weights: Array) -> Array:
        def at(lines: Array, scores: Array) -> Array:
            draws = axis.draw(scores) if len(scores) < 64 else _by_distinct_rows(axis.draw, scores)
            return self._at(
                level, [c[lines] for c in outer], weights[lines], draws, _density(scores)
            )

        count = len(weights)
        scan, edges = self._grids(axis)
        lines, places = np.repeat(np.arange(count), len(edges)), np.tile(edges, count)
        scanned = at(np.arange(count), np.broadcast_to(scan, (count, len(scan))))
        if self.switches is not None and len(
            sought := self._worth_searching(level, scanned, scan, weights)
        ):
            part = [column[sought] for column in outer]
            found = break_points(self._counted_switches, part, self.axes[level:], scan, len(sought))
            lines, places = np.r_[lines, sought[found[0]]], np.r_[places, found[1]]
        order = np.lexsort((places, lines))
        lines, places = lines[order], places[order]
        kept = (lines[1:] == lines[:-1]) & (np.diff(places) > 1e-300)
        result = self._refine(
            level, at, weights, lines[1:][kept], places[:-1][kept], places[1:][kept]
        )
        sound = scanned[:, :, _UNDEFINED] < 0.5 * _density(scan)[:, None]
        for side in (1, -1):
            outward = slice(None, None, side)
            _add_tail(result, side * scan[outward], scanned[:, outward, _MASS], sound[:, outward])
        return result

    def _counted_switches(self, columns: Sequence[Array], along: int) -> Array:
        self._spend(len(columns[0]) / 2)
        return self.switches(columns, along)  # type: ignore[misc]

    def _worth_searching(self, level: int, scanned: Array, scan: Array, weights: Array) -> Array:
        """The lines that would count even if the function took its largest value all along them."""
        if self.spacing is not None:
            return np.arange(len(weights))
        masses = scanned[:, :, _MASS]
        heights = (masses / _density(scan)[:, None]).max(axis=1)
        self.heights[level] = np.maximum(
            self.heights[level], (heights * (weights > 1e-12)[:, None]).max(axis=0)
        )
        scale = np.maximum(self.scales[level], (masses.max(axis=1) * weights[:, None]).max(axis=0))
        most = np.maximum(heights, self.heights[level]) * weights[:, None]
        negligible = (most > 0) & (most < 1e-3 * self.tolerance * scale)
        return np.flatnonzero(~negligible.all(axis=1) | (weights > 1e-7))

    def _grids(self, axis: Scores) -> tuple[Array, Array]:
        """The scores at which to look for break points and tails, and the first panels' edges."""
        if self.spacing is None:
            scan, edges = np.r_[-_COARSE_SCAN, _COARSE_SCAN], _COARSE_EDGES
        else:
            half = np.r_[np.arange(0, 8, self.spacing), np.arange(8, 38, max(self.spacing, 0.25))]
            edges = np.r_[-half, half]
            half = np.r_[np.arange(0, 8, 1 / 32), np.arange(8, 38, 1 / 4)]
            scan = np.r_[-half, half]
        scan, edges = (
            np.unique(np.clip(np.r_[-99, g, 99], axis.low, axis.high)) for g in (scan, edges)
        )
        return scan, edges

    def _refine(
        self,
        level: int,
        at: Callable[[Array, Array], Array],
        weights: Array,
        lines: Array,
        low: Array,
        high: Array,
    ) -> Array:
        result = np.zeros((len(weights), 5, self.outputs))
        pieces = 2 if self.spacing is None else 4
        tolerance = self.tolerance * 0.2**level
        while len(lines):
            panels, error, noise = _panels(at, lines, low, high)
            mass = result[:, _MASS].copy()
            np.add.at(mass, lines, panels[:, _MASS])
            self.scales[level] = np.maximum(self.scales[level], (mass * weights[:, None]).max(0))
            if level:
                # A line that adds next to nothing to the whole needs no accuracy of its own.
                mass = np.fmax(mass, 1e-2 * self.scales[level] / weights[:, None])
            rough = error > np.maximum(tolerance * mass[lines], 2 * panels[:, _ERROR] + noise)
            narrow = high - low < _NARROWEST * np.maximum(np.abs(low), 1)
            if (stuck := narrow & rough.any(axis=1)).any():
                panels[stuck] = _near_pole(at, lines[stuck], low[stuck], high[stuck], panels[stuck])
            split = rough.any(axis=1) & ~narrow
            if split.sum() * pieces * _ORDER > self.points_left:
                # On a lone line the worst few go on, so that a pole is still found.
                worst = np.argsort(np.where(split, -error.max(axis=1), 0), kind="stable")
                split[worst[8 if len(self.axes) == 1 else 0 :]] = False
            panels[~stuck, _ERROR] += error[~stuck]
            np.add.at(result, lines[~split], panels[~split])
            cuts = np.linspace(low[split], high[split], pieces + 1, axis=1)
            lines, low, high = (
                np.repeat(lines[split], pieces),
                cuts[:, :-1].ravel(),
                cuts[:, 1:].ravel(),
            )
        return result


def _by_distinct_rows(draw: Callable[[Array], Array], scores: Array) -> Array:
    """Many lines share their panels, and some quantile functions are slow."""
    _, first, back = np.unique(
        scores[:, 0] + 1j * scores[:, -1], return_index=True, return_inverse=True
    )
    return draw(scores[first])[back]


def _panels(
    at: Callable[[Array, Array], Array], lines: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """Gauss's rule on each panel, its error, and the least error that can be hoped for.

    Two more points, just inside the ends, show a jump or a spike beyond the outermost nodes.
    """
    half = (high - low) / 2
    inset = np.minimum(2e-14 * np.maximum(np.abs(low), 1), half * _GAP)
    scores = np.column_stack(
        [low + inset, (low + half)[:, None] + half[:, None] * _NODES, high - inset]
    )
    values = at(lines, scores)
    panels = np.einsum("pnfk,n->pfk", values[:, 1:-1], _WEIGHTS) * half[:, None, None]
    error = 0.0
    for field in (_VALUE, _UNDEFINED) if panels[:, _UNDEFINED].any() else (_VALUE,):
        checks = np.einsum("pnk,cn->pck", values[:, 1:-1, field], _CHECKS)
        expected = checks[:, 2:4] - checks[:, 4:] * (inset / half)[:, None, None]
        checks[:, 2:4] = (expected - values[:, [0, -1], field]) * _GAP
        scale = 1.0 if field == _VALUE else 1e-3 * panels[:, _MASS]
        error = error + np.abs(checks[:, :4]).sum(axis=1) * 2 * half[:, None] * scale
    # Rounding a node moves its value, and no splitting would cure that.
    noise = np.abs(values[:, 1, _VALUE] - values[:, -2, _VALUE]) * 1e-15 * np.abs(low)[:, None]
    return panels, np.asarray(error), noise


def _near_pole(
    at: Callable[[Array, Array], Array], lines: Array, low: Array, high: Array, panels: Array
) -> Array:
    """Judge panels that cannot be split by how fast the function grows towards them."""
    offsets = np.r_[_POLE_DISTANCES, -_POLE_DISTANCES]
    masses = at(lines, (low + high)[:, None] / 2 + offsets)[:, :, _MASS]
    shells = (masses[:, :3] + masses[:, 3:]) * _POLE_DISTANCES[:, None]
    rates = np.log(shells[:, :-1] / shells[:, 1:]) / -np.diff(np.log(_POLE_DISTANCES))[:, None]
    rate = np.where(np.isfinite(rates), rates, 1.0).max(axis=1)
    panels[:, _DIVERGES] += rate < 0.004
    rate = np.clip(rate, 0.004, 1)
    within = np.minimum(
        ((high - low)[:, None] / _POLE_DISTANCES[-1]) ** rate / rate * shells[:, -1], 1e300
    )
    panels[:, _ERROR] += panels[:, _MASS] / rate + within
    return panels


def _add_tail(result: Array, places: Array, masses: Array, sound: Array) -> None:
    """Allow for what lies beyond the last of `places` at which the function is finite."""
    last = len(places) - 1 - np.argmax(sound[:, ::-1], axis=1)
    before = np.maximum(np.searchsorted(places, places - _TAIL_BASELINE, side="right") - 1, 0)[last]
    end, inner = (np.take_along_axis(masses, i[:, None], 1)[:, 0] for i in (last, before))
    rate = np.log(inner / end) / (places[last] - places[before])
    matters = end > 1e-15 * result[:, _MASS]
    result[:, _DIVERGES] += matters & (inner > 0) & (rate < 1e-3) & (places[last] > 5)
    result[:, _ERROR] += np.where(end > 0, 3 * end / np.fmax(rate, 1e-3), 0.0)
