"""The backward equation u_t + drift·u_x + diffusion²·u_xx/2 - rate·u = 0, by Crank–Nicolson."""

import itertools

import numpy as np

from mcdsl._errors import FunctionError
from mcdsl._laws.processes.process import Diffusion
from mcdsl._pde.mesh import coefficient
from mcdsl._types import Array, Function

_DAMPED_STEPS = 2


def solve(equation: Diffusion, rate: Function, edges: Array, nodes: Array, final: Array) -> Array:
    """The value at the start, for each column of `final`, by steps between the times `edges`."""
    from scipy.linalg import solve_banded

    generator = _Generator(equation, rate, nodes)

    def implicit(bands: Array, values: Array) -> Array:
        system = -bands
        system[1] += 1
        solved: Array = solve_banded((1, 1), system, values, overwrite_ab=True, check_finite=False)
        return solved

    values = final
    for place, (end, start) in enumerate(itertools.pairwise(edges[::-1])):
        # Read at its middle, a step is right on either side of a jump at its edge.
        bands = generator.at((start + end) / 2) * ((end - start) / 2)
        if place < _DAMPED_STEPS:
            # Implicit half steps damp the ripples that Crank–Nicolson would keep from a kink.
            values = implicit(bands, implicit(bands, values))
            continue
        change = bands[1, :, None] * values
        change[:-1] += bands[0, 1:, None] * values[1:]
        change[1:] += bands[2, :-1, None] * values[:-1]
        values = implicit(bands, values + change)
    return _interpolated(nodes, values, equation.start)


class _Generator:
    """The equation's operator on the nodes, in the banded form of `solve_banded`."""

    def __init__(self, equation: Diffusion, rate: Function, nodes: Array) -> None:
        self._functions, self._nodes = (equation.drift, equation.diffusion, rate), nodes
        self._last: tuple[Array, Array] | None = None

    def at(self, time: float) -> Array:
        given = np.array([coefficient(each, time, self._nodes) for each in self._functions])
        # The ends take no diffusion, so it need not be defined there.
        given[1, [0, -1]] = 0
        if self._last is None or not np.array_equal(given, self._last[0]):
            if (undefined := ~np.isfinite(given)).any():
                which, node = np.argwhere(undefined)[0]
                raise FunctionError(
                    f"feynman_kac: the {('drift', 'diffusion', 'rate')[which]} is not finite at "
                    f"t = {time:.6g}, x = {self._nodes[node]:.6g}. Make it finite wherever the "
                    "process can go."
                )
            self._last = given, self._bands(*given)
        return self._last[1]

    def _bands(self, drift: Array, diffusion: Array, rate: Array) -> Array:
        widths = np.diff(self._nodes)
        below, above, inner = widths[:-1], widths[1:], drift[1:-1]
        # Where the drift outweighs the noise, just enough is added to keep both rates positive.
        spread = np.maximum(np.square(diffusion[1:-1]), np.maximum(inner * above, -inner * below))
        bands = np.zeros((3, len(self._nodes)))
        bands[0, 2:] = (spread + inner * below) / above / (above + below)
        bands[2, :-2] = (spread - inner * above) / below / (above + below)
        # An end follows a drift that points inwards, and otherwise holds what arrives.
        bands[0, 1], bands[2, -2] = max(drift[0], 0) / widths[0], max(-drift[-1], 0) / widths[-1]
        bands[1] = -np.append(bands[0, 1:], 0) - np.append(0, bands[2, :-1]) - rate
        return bands


def _interpolated(nodes: Array, values: Array, state: float) -> Array:
    """The cubic through the four nearest nodes."""
    first = int(np.clip(np.searchsorted(nodes, state) - 2, 0, len(nodes) - 4))
    near = nodes[first : first + 4]
    weights = [
        np.prod([(state - other) / (node - other) for other in near if other != node])
        for node in near
    ]
    result: Array = np.array(weights) @ values[first : first + 4]
    return result
