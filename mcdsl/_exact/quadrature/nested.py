"""Nested adaptive quadrature that looks for trouble: break points, spikes, poles and heavy tails.

Each continuous input is a function of a standard normal score, so its mass is never far from
zero. One call integrates a whole batch of lines, one for each point of the outer axes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from attrs import evolve, frozen

from mcdsl._exact.errors import OutOfReachError
from mcdsl._exact.quadrature.axes import Atoms, Axis, Scores, normal_density
from mcdsl._exact.quadrature.islands import island_cuts
from mcdsl._exact.quadrature.lines import Cuts, Lines, Sight, cuts_of
from mcdsl._exact.quadrature.panels import (
    DIVERGES,
    ERROR,
    MASS,
    ORDER,
    UNDEFINED,
    VALUE,
    add_tail,
    near_pole,
    on_panels,
)
from mcdsl._subdivision import subdivide
from mcdsl._types import Array

Integrand: TypeAlias = Callable[[Sequence[Array]], Array]
"""From one column of draws for each axis, to an array of shape (points, outputs)."""

_NARROWEST = 2e-12
_POINTS_ON_A_LINE = 150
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
        rough_panels: how many of the first panels had to be split.
    """

    value: Array
    mass: Array
    error: Array
    diverges: Array
    undefined: Array
    points: float
    rough_panels: int


def integrate(
    function: Integrand,
    sight: Sight | None,
    axes: Sequence[Axis],
    outputs: int,
    most_points: float,
    spacing: float = 1.0,
) -> Integral:
    """The mean of `function`, whose break points and peaks `sight` shows, if it has any.

    `spacing` is the width, in standard deviations, of a lone axis's first panels.
    """
    order = sorted(range(len(axes)), key=lambda place: isinstance(axes[place], Scores))
    back = np.argsort(order)

    def reordered(columns: Sequence[Any]) -> list[Any]:
        return [columns[place] for place in back]

    nest = _Nest(
        lambda columns: function(reordered(columns)),
        sight and (lambda bounds: sight(reordered(bounds))),
        [axes[place] for place in order],
        outputs,
        most_points,
        spacing,
    )
    with np.errstate(all="ignore"):
        value, mass, error, diverges, undefined = nest.over(0, [], np.ones(1))[0]
    points = most_points - nest.points_left
    return Integral(
        value, mass, error, diverges > nest.least_divergence, undefined, points, nest.rough_panels
    )


class _Nest:
    """Results are arrays of shape (lines, 5, outputs), with the five fields of `Integral`."""

    def __init__(
        self,
        function: Integrand,
        sight: Sight | None,
        axes: Sequence[Axis],
        outputs: int,
        most_points: float,
        spacing: float,
    ) -> None:
        self.function, self.sight, self.axes, self.outputs = function, sight, axes, outputs
        self.points_left = self.most_points = most_points
        self.continuous = sum(isinstance(axis, Scores) for axis in axes)
        self.tolerance = _TOLERANCES[self.continuous]
        # An inner line through a pole may diverge although the whole integral does not.
        self.least_divergence = 1e-3 if self.continuous > 1 else 0.0
        atoms = math.prod(len(axis.values) for axis in axes if isinstance(axis, Atoms))
        self.is_fine, self.spacing = self.continuous == 1 and atoms < 64, spacing
        self.rough_panels = 0
        self.scales = np.zeros((len(axes), outputs))
        if atoms * _POINTS_ON_A_LINE**self.continuous > most_points:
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
            result[:, UNDEFINED] = ~finite
            values = np.where(finite, values, 0.0)
        result[:, VALUE], result[:, MASS] = values, np.abs(values)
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
        result[:, ERROR] += axis.doubt * result[:, MASS]
        if len(self.axes) == 1:
            # Far along a tail a value may just overflow, but at an end of the support it cannot.
            for end in {0, -1}.difference(axis.open_ends):
                result[:, DIVERGES] += terms[:, end, UNDEFINED] > 0
        mode = axis.values[np.argmax(axis.masses)]
        for end in axis.open_ends:
            outward = slice(None, None, 1 if end else -1)
            distance = np.maximum((axis.values - mode) * (1 if end else -1), 0)[outward] + 1.0
            sound = terms[:, outward, UNDEFINED] < 0.5 * axis.masses[outward, None]
            # On a logarithmic scale, a power-law tail decays as an exponential one does.
            masses = terms[:, outward, MASS] * distance[:, None]
            add_tail(result, np.log(distance) * 10, masses / 10, sound)
        return result

    def _lines(self, level: int, axis: Scores, outer: Sequence[Array], weights: Array) -> Array:
        def at(lines: Array, scores: Array, forgiving: bool = True) -> Array:
            draws, part = axis.on_rows(scores), [column[lines] for column in outer]
            values = self._at(level, part, weights[lines], draws, normal_density(scores))
            if forgiving and values[:, :, UNDEFINED].any():
                # The logarithm of a draw that rounded to 0 is a tail out of reach, and no pole.
                values[np.isin(draws, axis.ends), UNDEFINED] = 0
            return values

        count = len(weights)
        scan, edges = self._grids(axis)
        lines, places = np.repeat(np.arange(count), len(edges)), np.tile(edges, count)
        scanned = at(np.arange(count), np.broadcast_to(scan, (count, len(scan))), False)
        sound = scanned[:, :, UNDEFINED] < 0.5 * normal_density(scan)[:, None]
        tails = [
            (side * scan[::side], scanned[:, ::side, MASS], sound[:, ::side]) for side in (1, -1)
        ]
        unseen = np.zeros((count, 5, self.outputs))
        for tail in tails:
            add_tail(unseen, *tail)
        found = self._cuts(level, outer, weights, np.trapezoid(scanned[:, :, MASS], scan, axis=1))
        lines = np.concatenate([lines, *(cuts.lines for cuts in found)])
        places = np.concatenate([places, *(cuts.places for cuts in found)])
        result = self._refine(level, at, weights, *_panel_ends(lines, places), unseen[:, ERROR])
        result[:, ERROR] += sum(cuts.error for cuts in found)
        for tail in tails:
            add_tail(result, *tail)
        return result

    def _cuts(self, level: int, outer: Sequence[Array], weights: Array, mass: Array) -> list[Cuts]:
        """Where panels must end, on lines that hold about this much."""
        if (sight := self.sight) is None:
            return []

        def counted(bounds: Sequence[Any]) -> Any:
            self._spend(len(bounds[0][0]) / 4)
            return sight(bounds)

        axes = [axis for axis in self.axes[level:] if isinstance(axis, Scores)]
        whole = np.maximum(self.scales[level], (mass * weights[:, None]).max(axis=0))
        scale = np.fmax(mass, 1e-2 * whole / weights[:, None])
        lines = Lines(
            counted, outer, axes, (1e-3 if self.is_fine else 0.02) * self.tolerance * scale
        )
        most = max(self.points_left, self.most_points / 20) / (4 * ORDER)
        edges = self._grids(axes[0])[1]
        if len(axes) == 1:
            return [cuts_of(lines, edges, most, 64 if self.is_fine else 2)]
        exacting = evolve(lines, negligible=1e-16 * scale)
        along = cuts_of(exacting, edges, most / _POINTS_ON_A_LINE + 32 * len(weights), 2)
        return [along, island_cuts(lines, self.tolerance)]

    def _grids(self, axis: Scores) -> tuple[Array, Array]:
        """The scores at which to look at the tails, and the first panels' edges."""
        if not self.is_fine:
            # The coarse grid keeps its few edges, but another spacing moves them.
            stretch = self.spacing / 2.0 ** round(math.log2(self.spacing))
            scan, edges = np.r_[-_COARSE_SCAN, _COARSE_SCAN], _COARSE_EDGES * stretch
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
        unseen: Array,
    ) -> Array:
        """`unseen` is the error in the tails, far below which no accuracy is of use."""
        result = np.zeros((len(weights), 5, self.outputs))
        pieces = 4 if self.is_fine else 2
        tolerance = self.tolerance * 0.2**level
        is_first = True

        def judge(lines: Array, low: Array, high: Array) -> Array:
            nonlocal is_first
            panels, error, noise = on_panels(at, lines, low, high)
            mass = result[:, MASS].copy()
            np.add.at(mass, lines, panels[:, MASS])
            self.scales[level] = np.maximum(self.scales[level], (mass * weights[:, None]).max(0))
            if level:
                # A line that adds next to nothing to the whole needs no accuracy of its own.
                mass = np.fmax(mass, 1e-2 * self.scales[level] / weights[:, None])
            allowed = np.fmax(tolerance * mass, 1e-4 * np.minimum(unseen, mass))
            rough = error > np.maximum(allowed[lines], 2 * panels[:, ERROR] + noise)
            narrow = high - low < _NARROWEST * np.maximum(np.abs(low), 1)
            if (stuck := narrow & rough.any(axis=1)).any():
                panels[stuck] = near_pole(at, lines[stuck], low[stuck], high[stuck], panels[stuck])
            split = rough.any(axis=1) & ~narrow
            if split.sum() * pieces * ORDER > self.points_left:
                # On a lone line the worst few go on, so that a pole is still found.
                worst = np.argsort(np.where(split, -error.max(axis=1), 0), kind="stable")
                split[worst[8 if len(self.axes) == 1 else 0 :]] = False
            self.rough_panels += is_first * int(split.sum())
            is_first = False
            panels[~stuck, ERROR] += error[~stuck]
            np.add.at(result, lines[~split], panels[~split])
            return np.asarray(split)

        subdivide(judge, lines, low, high, pieces)
        return result


def _panel_ends(lines: Array, places: Array) -> tuple[Array, Array, Array]:
    """The line, start and stop of the panels between places, of which some nearly coincide."""
    order = np.lexsort((places, lines))
    lines, places = lines[order], places[order]
    apart = np.diff(places) > 2e-15 * np.maximum(np.abs(places[1:]), 1e-3)
    kept = np.r_[True, apart | (lines[1:] != lines[:-1])]
    lines, places = lines[kept], places[kept]
    same = lines[1:] == lines[:-1]
    return lines[1:][same], places[:-1][same], places[1:][same]
