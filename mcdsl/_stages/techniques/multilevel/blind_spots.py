"""What the finest level cannot know: changes in time that its steps pass over, or instability.

Levels that all step over a short event, or keep in step with a season, agree with one another.
Only the coefficients themselves show that they are all wrong.
"""

import functools
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import Note
from mcdsl._graph.node import Node, constant, remembered
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.processes.discretised import UNSTABLE_STEP, DiscretisedProcess
from mcdsl._laws.processes.grid import Grid
from mcdsl._laws.processes.schemes import Equation
from mcdsl._laws.processes.sde import SDE
from mcdsl._laws.processes.time_scan import UNRESOLVED, TimeScan
from mcdsl._stages.techniques.multilevel.coupling import Ladder
from mcdsl._stages.techniques.multilevel.jump_cuts import JumpCuts, jump_times
from mcdsl._types import Array

_MOST_DIRECTIONS = 6
_QUANTILES = (0.0, 0.5, 1.0)
_NEGLIGIBLE = 1e-3


@frozen
class Missed:
    """How much of the coefficients' effect the levels leave out, even when extrapolated.

    Attributes:
        of_spread: as a share of the state's standard deviation, or of √2 times its variance.
        of_size: as a share of the state's size, where it has no noise.
        is_unresolved: whether the steps are too long to follow the changes at all.
        instability: doubts about the finest steps themselves.
        erratic: how many of the first corrections take in a jump, and say little of later ones.
    """

    steps: int
    of_spread: float = 0.0
    of_size: float = 0.0
    is_unresolved: bool = False
    instability: tuple[Note, ...] = ()
    erratic: int = 0

    def allowance(self, value: Array, std: Array, has_one_sign: Array) -> Array:
        """Moving a normal law by a share of its spread moves a mean by at most that of its own."""
        # A rare event moves in proportion to its probability, which is far less than its spread.
        rare = np.abs(value) * (1 + 2 * np.log1p(np.square(std / value)))
        scale = np.where(has_one_sign, np.fmin(std, rare), std)
        allowance = self.of_spread * scale + self.of_size * np.hypot(value, std)
        return np.nan_to_num(allowance, posinf=np.inf)

    def doubts(self, allowance: Array, stderr: Array, std: Array) -> tuple[Note, ...]:
        # An output that has not varied yet gives no scale to judge by.
        unscaled = (std == 0) & (self.of_spread + self.of_size > _NEGLIGIBLE)
        if not (self.is_unresolved and (unscaled | (allowance > stderr / 4)).any()):
            return self.instability
        message = (
            f"The drift or diffusion changes in time faster than the {self.steps:,} steps of the "
            "finest level can follow, as in a short event or a season, so the levels say little "
            "about the limit. Raise n, or give abs_tol alone, so that finer levels are run, or "
            "put the edges of an event among the times=."
        )
        return (*self.instability, Note(UNRESOLVED, message))


class BlindSpots:
    def __init__(self, ladder: Ladder) -> None:
        inputs = ladder.base.inputs
        paths = dict(zip(inputs.draw.nodes, inputs.draw.probes, strict=True))
        laws = {
            n: law for n, law in ladder.processes.items() if isinstance(law, DiscretisedProcess)
        }
        equations = {n: law._equation()[0] for n, law in laws.items() if isinstance(law, SDE)}
        self._ladder, self._steps = ladder, max(p._grid.steps for p in ladder.processes.values())
        is_unstable = any(note.code == UNSTABLE_STEP for note in ladder.base.notes)
        self._unstable = list(laws) if is_unstable else []
        self._scans = {
            node: _Scan(equation, paths[node])
            for node, equation in equations.items()
            if equation.depends_on_time
        }
        self.at = functools.cache(self._at)

    def cuts(self) -> dict[Node, JumpCuts]:
        """The grids that would leave no jump inside a step."""
        return {node: cuts for node, scan in self._scans.items() if (cuts := scan.cuts())}

    def _at(self, level: int) -> Missed:
        """What is missed where `level` is the finest."""
        if not level:
            return Missed(self._steps)
        cuts = self._ladder.cuts
        each = [scan.missed(level, cuts.get(node)) for node, scan in self._scans.items()]
        found = np.array([(0, 0, 0), *each]).sum(axis=0)
        coarse: list[Any] = [self._ladder.process(node, level - 1) for node in self._unstable]
        instability = tuple(note for law in coarse for note in law._step_doubts())
        erratic = max((each.levels for each in cuts.values()), default=0)
        return Missed(
            self._steps << level, found[0], found[1], bool(found[2]), instability, erratic
        )


class _Scan:
    """What `_Coefficients` finds. An equation that was met before is not scanned again."""

    def __init__(self, equation: Equation, paths: Array) -> None:
        self._grid, self._roots = equation.grid, equation.coefficients
        self._scanned = functools.cache(lambda: _Coefficients(equation, paths))
        arrays = equation.grid.times, equation.probe.start, equation.factor, paths
        self._key = tuple(constant(each).key for each in arrays)

    def cuts(self) -> JumpCuts | None:
        jumps = remembered(
            ("jumps", self._key), self._roots, lambda: jump_times(self._scanned().scan, self._grid)
        )
        return JumpCuts.of(self._grid, jumps)

    def missed(self, level: int, cuts: JumpCuts | None) -> tuple[float, float, bool]:
        def compute() -> tuple[float, float, bool]:
            grid = (cuts or JumpCuts((self._grid,))).grid
            return self._scanned().missed(grid(level - 1), grid(level))

        return remembered(("missed", level, bool(cuts), self._key), self._roots, compute)


class _Coefficients:
    """An equation's drift and variance along a few directions, at a few states that it visits."""

    def __init__(self, equation: Equation, paths: Array) -> None:
        self._equation = equation
        paths = np.nan_to_num(paths.reshape(len(paths), equation.state.size, -1))
        visited = np.swapaxes(paths, 1, 2).reshape(-1, equation.state.size)
        states = np.vstack([equation.probe.start.ravel(), np.quantile(visited, _QUANTILES, axis=0)])
        self._states = states.reshape(-1, *equation.state.shape)
        self._directions = _directions(np.std(visited, axis=0))
        self.scan = TimeScan.of(self._rates, equation.grid.ends[-1], equation.coefficients)

        # Axes: drift or variance, state, direction.
        totals = np.abs(self.scan.integrals).max(axis=0).reshape(2, len(states), -1)
        along = np.swapaxes(paths, 1, 2) @ self._directions
        size = np.maximum(np.abs(along).max(axis=(0, 1)), totals[0])
        # A pull towards a level keeps the spread below the noise that was put in.
        seen, put_in = along.std(axis=0).max(axis=0), np.sqrt(totals[1].max(axis=0))
        spread = np.minimum(*(np.where(x > 1e-12 * size, x, np.inf) for x in (seen, put_in)))
        # Where the noise is louder than at the start and the middle, so is all that is missed.
        usual = totals[1, [0, 2]].max(axis=0)
        louder = np.divide(totals[1], usual, out=np.ones_like(spread), where=usual > 0)
        spread = spread * np.sqrt(np.maximum(louder, 1))
        self._spreads = np.ravel([spread, np.sqrt(2) * spread**2])
        still = np.where(np.isinf(spread) & (size > 0), size, np.inf)
        self._sizes = np.ravel([still, np.full_like(still, np.inf)])

    def _rates(self, times: Array) -> Array:
        states = np.broadcast_to(self._states, (len(times), *self._states.shape))
        drift, loads = self._equation.rates(times, states, self._directions)
        return np.hstack(
            [each.reshape(len(times), -1) for each in (drift, np.square(loads).sum(-1))]
        )

    def missed(self, *grids: Grid) -> tuple[float, float, bool]:
        # An error in proportion to the step is no blind spot: the extrapolation removes it.
        coarse, fine = (self.scan.gaps(np.append(0.0, grid.ends), grid.starts) for grid in grids)
        missed = np.abs([2 * fine - coarse, fine]).max(axis=1).min(axis=0)
        is_unresolved = bool(self.scan.is_unresolved(missed).any())
        return (missed / self._spreads).max(), (missed / self._sizes).max(), is_unresolved


def _directions(spreads: Array) -> Array:
    """Columns: each component, and a blend that shows their correlations. Of many, blends alone."""
    size = len(spreads)
    blends = fixed_rng(8).standard_normal((size, _MOST_DIRECTIONS))
    blends /= np.where(spreads > 0, spreads, 1.0)[:, None]
    if size >= _MOST_DIRECTIONS:
        return blends
    return np.hstack([np.eye(size), blends[:, : int(size > 1)]])
