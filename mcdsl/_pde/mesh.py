"""Where a diffusion can go, and nodes spread evenly over that range in units of its own noise."""

import math

import numpy as np
from attrs import frozen

from mcdsl._errors import FunctionError
from mcdsl._laws.processes.process import Diffusion
from mcdsl._pde.clock import Clock
from mcdsl._types import Array, Function

_STEPS = 512
_TIMES = 33
_LARGEST = 1e140
_RETREATS = 15
_COLLAPSE = 30
_EDGE_DIGITS = 6
_MOST_DIPS = 64
_AUXILIARY_NODES = 4096
_REDISTRIBUTIONS = 6
# Where there is little noise, the drift sets the spacing.
_DRIFT_WEIGHT = 0.03


def coefficient(function: Function, time: float, states: Array) -> Array:
    """`function` at each state, with NaN where it is undefined."""
    try:
        values: Array = function(time, states) + np.zeros(len(states))
    except FunctionError:
        if len(states) == 1:
            return np.full(1, np.nan)
        values = np.concatenate([coefficient(function, time, h) for h in np.array_split(states, 2)])
    return values


def reach(equation: Diffusion, clock: Clock, deviations: Array) -> list[Array]:
    """For each number of standard deviations, states visited by paths pushed about that far.

    A path spends its push over a window of time. Short windows go farthest against a drift that
    pulls back, and long ones otherwise.
    """
    windows = [(1.0, 0.0)] + [
        (length, start * (1 - length))
        for length in (2.0**-power for power in range(1, 9))
        for start in np.linspace(0, 1, 9)
    ]
    lengths, starts = np.array(windows).T[:, None, None, :]
    horizon, edges = clock.horizon, clock.edges(_STEPS)
    durations = np.diff(np.interp([starts, starts + lengths], clock.shares, clock.times), axis=0)[0]
    pushes = (
        deviations[:, None, None] * np.array([[-1], [1]]) / np.sqrt(durations + 1e-12 * horizon)
    )
    states = np.full(pushes.size, equation.start)
    visited = [states]
    for step, dt in enumerate(np.diff(edges)):
        share = (step + 0.5) / _STEPS
        active = (pushes * ((starts <= share) & (share < starts + lengths))).ravel()
        states = _pushed(equation, edges[step] + dt / 2, states, active, dt)
        visited.append(states)
    table = np.reshape(visited, (_STEPS + 1, len(deviations), -1))
    ranges = [np.unique(table[:, place]) for place in range(len(deviations))]
    ranges = [_within_walls(equation, horizon, each) for each in ranges]
    return [np.union1d(each, _reflecting_edges(equation, horizon, each)) for each in ranges]


def _within_walls(equation: Diffusion, horizon: float, visited: Array) -> Array:
    """`visited`, cut at points where the noise vanishes and the drift never leads on.

    Pushed paths step over such a point where there is noise on both sides, as with √|x|.
    """
    spreads = np.abs(coefficient(equation.diffusion, horizon / 2, visited))
    dips = visited[1:-1][(spreads[1:-1] < spreads[:-2]) & (spreads[1:-1] <= spreads[2:])]
    scale = np.ptp(visited)
    walls = np.unique([0.0, *(_rounded(x, k, scale) for x in dips[:_MOST_DIPS] for k in (2, 4, 6))])
    walls = walls[(visited[0] < walls) & (walls < visited[-1])]
    inwards = np.zeros(0)
    for time in np.linspace(0, horizon, _STEPS + 1):
        if not len(walls):
            return visited
        drift = coefficient(equation.drift, time, walls)
        inwards = np.sign(np.where(walls == equation.start, drift, equation.start - walls))
        holds = (coefficient(equation.diffusion, time, walls) == 0) & (drift * inwards >= 0)
        walls, inwards = walls[holds], inwards[holds]
    low = walls[inwards > 0].max(initial=-np.inf)
    high = walls[inwards < 0].min(initial=np.inf)
    return np.unique(np.clip(visited, low, high))


def _reflecting_edges(equation: Diffusion, horizon: float, visited: Array) -> Array:
    """Round numbers just past the range, where the noise ends and the drift points back.

    Pushed paths stop short of such an edge, and yet much of the mass may lie against it.
    """
    ends, outwards = np.repeat(visited[[0, -1]], 3), np.repeat([-1, 1], 3)
    edges = np.array(
        [_rounded(*pair, np.ptp(visited)) for pair in zip(ends, [2, 4, 6] * 2, strict=True)]
    )
    is_still = coefficient(equation.diffusion, horizon / 2, edges) == 0
    returns = coefficient(equation.drift, horizon / 2, edges) * outwards < 0
    was_noisy = coefficient(equation.diffusion, horizon / 2, ends) != 0
    found: Array = edges[is_still & returns & was_noisy & ((edges - ends) * outwards > 0)]
    return found


def _rounded(state: float, digits: int, scale: float) -> float:
    return float(round(state, digits - math.floor(math.log10(scale or 1.0)))) + 0.0


def _pushed(equation: Diffusion, time: float, states: Array, pushes: Array, dt: float) -> Array:
    """A step of dx = (drift + push·|diffusion|) dt that does not overshoot an edge or a rest."""

    def motion(points: Array) -> tuple[Array, Array]:
        spread = np.abs(coefficient(equation.diffusion, time, points))
        return coefficient(equation.drift, time, points) + pushes * spread, spread

    speed, spread = motion(states)
    move = np.nan_to_num(speed * dt, posinf=0, neginf=0)
    # Only the drift can carry a path past the point where its noise ends.
    drifted = states + np.nan_to_num(coefficient(equation.drift, time, states)) * dt
    is_held = (spread > 0) & (coefficient(equation.diffusion, time, drifted) != 0)
    for retreat in range(_RETREATS):
        ahead, spread_ahead = motion(states + move)
        # A jump in the coefficients must not hold the path up, so only reversals count.
        stops = is_held | ((spread > 0) & (ahead * move <= 0))
        blocked = ~(ahead * speed >= 0) | ((spread_ahead == 0) & stops)
        if retreat < _RETREATS // 2:
            # Where the noise all but ends, a whole step at the old pace would go much too far.
            blocked |= spread_ahead < spread / _COLLAPSE
        blocked = (blocked | (np.abs(states + move) > _LARGEST)) & (move != 0)
        if not blocked.any():
            break
        move = np.where(blocked, move / 4, move)
    else:
        move = np.where(blocked, 0.0, move)
    result: Array = states + move
    return result


def absorbing_edge(equation: Diffusion, horizon: float, end: float) -> float | None:
    """The round number next to an end of the range at which all motion stops, if there is one."""
    edge = np.array([_rounded(end, _EDGE_DIGITS, abs(end - equation.start) or abs(end))])
    functions = (equation.drift, equation.diffusion)
    moves = any(coefficient(each, horizon / 2, edge).any() for each in functions)
    return None if moves else float(edge[0])


@frozen(eq=False)
class Mesh:
    """A smooth map from [0, 1] onto the range of a diffusion."""

    place: Function

    @classmethod
    def over(cls, equation: Diffusion, clock: Clock, visited: Array) -> "Mesh":
        from scipy.interpolate import PchipInterpolator

        edges = clock.edges(1 if clock.scan is None else _TIMES)
        times, weights = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / clock.horizon
        even = np.linspace(0, 1, _AUXILIARY_NODES + 1)
        nodes = np.interp(even, np.linspace(0, 1, len(visited)), visited)
        for _ in range(_REDISTRIBUTIONS):
            nodes = np.unique(nodes)
            middles = (nodes[1:] + nodes[:-1]) / 2
            drifts, spreads = (
                weights @ np.square(np.nan_to_num([coefficient(each, t, middles) for t in times]))
                for each in (equation.drift, equation.diffusion)
            )
            pace = spreads + drifts * (_DRIFT_WEIGHT**2 * clock.horizon)
            lengths = np.diff(nodes) / np.sqrt(np.where(pace > 0, pace, np.inf))
            # Every stretch keeps some nodes, and none takes them all.
            lengths = np.minimum(lengths, 20 * np.median(lengths) or math.inf)
            lengths += 1e-3 * (lengths.mean() or 1.0)
            along = np.append(0, np.cumsum(lengths))
            nodes = np.interp(even, along / along[-1], nodes)
        return cls(PchipInterpolator(even, nodes))

    def nodes(self, cells: int) -> Array:
        return np.unique(self.place(np.linspace(0, 1, cells + 1)))
