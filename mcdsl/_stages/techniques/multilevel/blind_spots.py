"""What the finest level cannot know: changes in time that its steps pass over, or instability.

Levels that all step over a short event, or keep in step with a season, agree with one another.
Only the coefficients themselves show that they are all wrong.
"""

import functools
from collections.abc import Callable

import numpy as np
from attrs import frozen

from mcdsl._errors import Note
from mcdsl._graph.node import constant, remembered
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.processes.discretised import UNSTABLE_STEP, DiscretisedProcess
from mcdsl._laws.processes.schemes import Equation
from mcdsl._laws.processes.sde import SDE
from mcdsl._laws.processes.time_scan import UNRESOLVED, TimeScan
from mcdsl._stages.techniques.multilevel.coupling import Ladder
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
    """

    steps: int
    of_spread: float = 0.0
    of_size: float = 0.0
    is_unresolved: bool = False
    instability: tuple[Note, ...] = ()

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
            "about the limit. Raise n, or give abs_tol alone, so that finer levels are run."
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
        self._steps = max(law._grid.steps for law in ladder.processes.values())
        is_unstable = any(note.code == UNSTABLE_STEP for note in ladder.base.notes)
        self._unstable = list(laws.values()) if is_unstable else []
        self._scans = [
            _misses(equation, paths[node])
            for node, equation in equations.items()
            if equation.depends_on_time
        ]
        self.at = functools.cache(self._at)

    def _at(self, level: int) -> Missed:
        """What is missed where `level` is the finest."""
        if not level:
            return Missed(self._steps)
        found = np.array([(0, 0, 0), *(missed(level) for missed in self._scans)]).sum(axis=0)
        coarse = [law._subdivided(2 ** (level - 1)) for law in self._unstable]
        instability = tuple(note for law in coarse for note in law._step_doubts())
        return Missed(self._steps << level, found[0], found[1], bool(found[2]), instability)


def _misses(equation: Equation, paths: Array) -> Callable[[int], tuple[float, float, bool]]:
    """What each level misses. An equation that was met before is not scanned again."""
    scanned = functools.cache(lambda: _Coefficients(equation, paths))
    arrays = equation.grid.times, equation.probe.start, equation.factor, paths
    key = tuple(constant(each).key for each in arrays)
    return lambda level: remembered(
        ("missed", level, key), equation.coefficients, lambda: scanned().missed(level)
    )


class _Coefficients:
    """An equation's drift and variance along a few directions, at a few states that it visits."""

    def __init__(self, equation: Equation, paths: Array) -> None:
        self._equation = equation
        paths = np.nan_to_num(paths.reshape(len(paths), equation.state.size, -1))
        visited = np.swapaxes(paths, 1, 2).reshape(-1, equation.state.size)
        states = np.vstack([equation.probe.start.ravel(), np.quantile(visited, _QUANTILES, axis=0)])
        self._states = states.reshape(-1, *equation.state.shape)
        self._directions = _directions(np.std(visited, axis=0))
        self._scan = TimeScan.of(self._rates, equation.grid.ends[-1], equation.coefficients)

        # Axes: drift or variance, state, direction.
        totals = np.abs(self._scan.integrals).max(axis=0).reshape(2, len(states), -1)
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
        self._gaps = functools.lru_cache(maxsize=2)(self._gaps_at)

    def _rates(self, times: Array) -> Array:
        states = np.broadcast_to(self._states, (len(times), *self._states.shape))
        drift, loads = self._equation.rates(times, states, self._directions)
        return np.hstack(
            [each.reshape(len(times), -1) for each in (drift, np.square(loads).sum(-1))]
        )

    def _gaps_at(self, level: int) -> Array:
        grid = self._equation.grid.subdivided(2**level)
        return self._scan.gaps(np.append(0.0, grid.ends), grid.starts)

    def missed(self, level: int) -> tuple[float, float, bool]:
        # An error in proportion to the step is no blind spot: the extrapolation removes it.
        coarse, fine = self._gaps(level - 1), self._gaps(level)
        missed = np.abs([2 * fine - coarse, fine]).max(axis=1).min(axis=0)
        is_unresolved = bool(self._scan.is_unresolved(missed).any())
        return (missed / self._spreads).max(), (missed / self._sizes).max(), is_unresolved


def _directions(spreads: Array) -> Array:
    """Columns: each component, and a blend that shows their correlations. Of many, blends alone."""
    size = len(spreads)
    blends = fixed_rng(8).standard_normal((size, _MOST_DIRECTIONS))
    blends /= np.where(spreads > 0, spreads, 1.0)[:, None]
    if size >= _MOST_DIRECTIONS:
        return blends
    return np.hstack([np.eye(size), blends[:, : int(size > 1)]])
