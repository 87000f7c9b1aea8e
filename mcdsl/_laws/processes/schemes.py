"""The Euler and Milstein steps, as graphs over the time, the state and the step's normals."""

import math
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError
from mcdsl._graph.derivatives import derivative
from mcdsl._graph.node import Node, constant, leaf, leaves, ordered, substitute
from mcdsl._graph.ops import full
from mcdsl._graph.tracing.traced import build
from mcdsl._graph.written import may_rewrite
from mcdsl._laws.processes.coefficient_nodes import depends_on_time
from mcdsl._laws.processes.coefficient_probe import Probe
from mcdsl._laws.processes.correlation import Mixing
from mcdsl._laws.processes.grid import Grid
from mcdsl._laws.processes.linear_parts import added, linear_parts, times
from mcdsl._laws.processes.time_loop import WIDTH
from mcdsl._types import Array, Shape

_DIFFERENCE_STEP = 6e-6
_COMMUTES = 1e-6
_ROUNDING = 1e-11
_MAY_DIVIDE_BY_ZERO = frozenset({"divide", "power", "reciprocal", "log", "opaque"})


@frozen(eq=False)
class Equation:
    """dX = drift·dt + diffusion·dW, where `mixing`, if any, correlates the components of W."""

    drift: Node
    diffusion: Node
    probe: Probe
    grid: Grid
    mixing: Mixing | None

    @property
    def state(self) -> Node:
        return self.probe.state

    @property
    def is_matrix(self) -> bool:
        return len(self.diffusion.shape) == 2

    @property
    def drivers(self) -> Shape:
        return self.diffusion.shape[1:] if self.is_matrix else self.state.shape

    @property
    def normals(self) -> Node:
        return leaf("z", self.drivers, role="state")

    @property
    def width(self) -> Node:
        """The step's length, in a form that broadcasts against the state."""
        if not np.ndim(self.grid.width):
            return constant(self.grid.width)
        return build(lambda dt: dt[:, None], WIDTH) if self.state.shape else WIDTH

    @property
    def shocks(self) -> Node:
        """dW over the square root of the step."""
        if self.mixing is None:
            return self.normals
        return build(np.dot, self.normals, self.mixing.factor.T)

    @property
    def coefficients(self) -> list[Node]:
        return [self.drift, self.diffusion]

    @property
    def factor(self) -> Array:
        """Takes independent normals to the Brownian motions."""
        return np.eye(math.prod(self.drivers)) if self.mixing is None else self.mixing.factor

    @property
    def depends_on_time(self) -> bool:
        return depends_on_time(self.coefficients)

    def rates(self, times: Array, states: Array, directions: Array) -> tuple[Array, Array]:
        """The drift along each direction, and the loads of its noise on independent drivers.

        `states` holds several states for each time. The results are by time, state and direction.
        """
        drift, diffusion = (self.probe.over(each, times, states) for each in self.coefficients)
        drift = np.broadcast_to(drift, (*drift.shape[:2], self.state.size))
        if self.is_matrix:
            loads = directions.T @ diffusion.reshape(*drift.shape, -1)
        else:
            loads = diffusion[:, :, None, :] * directions.T
        with np.errstate(all="ignore"):
            return drift @ directions, loads if self.mixing is None else loads @ self.factor

    def states_before(self, paths: Array) -> Array:
        """The state from which each step of `paths` starts, by step, path and component."""
        shape = (len(paths), self.state.size)
        ends = np.moveaxis(paths.reshape(*shape, -1), -1, 0)[-self.grid.steps :]
        return np.concatenate([np.broadcast_to(self.probe.start, (1, *shape)), ends[:-1]])

    def agrees_along(self, other: "Equation", paths: Array) -> bool:
        """Whether both have the same coefficients at every step of `paths`."""
        states = self.states_before(paths)
        for pair in zip(self.coefficients, other.coefficients, strict=True):
            own, theirs = (self.probe.over(each, self.grid.starts, states) for each in pair)
            rounding = _ROUNDING * (np.abs(own) + np.median(np.abs(own), axis=(0, 1)))
            if not (np.abs(own - theirs) <= rounding).all():
                return False
        return True

    @property
    def _may_gather(self) -> bool:
        """Whether regrouping the step's terms changes a path by no more than rounding.

        A root near 0, a jump or a chaotic drift can blow the last digit up, and a state at which
        the noise and the drift both vanish must stay exactly where it is.
        """
        drift, diffusion = (linear_parts(each, self.state) for each in self.coefficients)
        rests = [rest for _, rest in (drift, diffusion) if rest is not None]
        is_still = self.diffusion.is_constant and not np.all(self.diffusion.value)
        can_rest = all(diffusion) or (is_still and all(drift))
        return may_rewrite() and not can_rest and self.state not in leaves(rests)

    def euler(self) -> Node:
        """The step, with the terms that are linear in the state gathered into one product."""
        state, dt = self.state, self.width
        root = build(np.sqrt, dt)
        parts = linear_parts if self._may_gather else lambda node, _: (None, node)
        slope, rest = parts(self.drift, state)
        factor, terms = added(constant(1.0), times(slope, dt)), times(rest, dt)
        if self.is_matrix:
            noise = times(build(_applied, self.diffusion, self.shocks), root)
        else:
            slope, rest = parts(self.diffusion, state)
            factor = added(times(times(slope, root), self.shocks), factor)
            noise = times(times(rest, root), self.shocks)
        step: Node = added(times(state, factor), added(noise, terms))
        return step

    def milstein(self) -> Node:
        """Euler's step plus ½ Σ (∂b_k · b_j)(dW_j dW_k - ρ_jk dt), for columns b_j that commute."""
        if self.state not in leaves([self.diffusion]):
            return self.euler()
        if self.state.shape:
            self._require_commuting()
        if not self.is_matrix:
            bend = self._slope_along(self.diffusion)
            extra = build(lambda bend, z: bend * (np.square(z) - 1.0), bend, self.shocks)
        else:
            move = build(_applied, self.diffusion, self.shocks)
            extra = build(_applied, self._slope_along(move), self.shocks)
            for driver in self.factor.T:
                slope = self._slope_along(build(np.dot, self.diffusion, driver))
                extra = build(lambda total, s, e=driver: total - s @ e, extra, slope)
        return build(lambda x, extra, dt: x + extra * (0.5 * dt), self.euler(), extra, self.width)

    def _slope_along(self, direction: Node) -> Node:
        """The derivative of the diffusion as the state moves along `direction`."""
        direction = self._like_state(direction)
        try:
            (slope,) = derivative([self.diffusion], {self.state: direction})
        except NotImplementedError:
            slope = self._central_difference(direction)
        if slope.is_constant:
            return full(self.state, slope.value, self.diffusion.shape)
        new = set(ordered([slope])) - set(ordered([self.diffusion])) | {self.diffusion}
        if any(node.op.name in _MAY_DIVIDE_BY_ZERO for node in new):
            # A square root has an infinite slope at 0, where no noise moves the state.
            slope = build(lambda each: np.where(np.isnan(each), 0.0, each), slope)
        return slope

    def _like_state(self, node: Node) -> Node:
        if node.shape == self.state.shape:
            return node
        return build(np.add, node, np.zeros(self.state.shape))

    def _central_difference(self, direction: Node) -> Node:
        def reach(x: Any, direction: Any, dt: Any) -> Any:
            # No component moves by more than a small share of its size or of its next step.
            pace = np.abs(direction) / (np.abs(x) + np.abs(direction) * np.sqrt(dt) + 1e-300)
            pace = pace.max(axis=1, keepdims=True) if self.state.shape else pace
            return _DIFFERENCE_STEP / (pace + 1e-100)

        def slope(above: Any, below: Any, h: Any) -> Any:
            return (above - below) / (2 * (h[:, None] if self.is_matrix else h))

        h = build(reach, self.state, direction, self.width)
        shift = build(np.multiply, direction, h)
        sides = [
            substitute([self.diffusion], {self.state: build(move, self.state, shift)})[0]
            for move in (np.add, np.subtract)
        ]
        return build(slope, *sides, h)

    def _require_commuting(self) -> None:
        units = np.eye(self.drivers[0])
        column = np.dot if self.is_matrix else np.multiply
        slopes = [self._slope_along(build(column, self.diffusion, unit)) for unit in units]
        slopes = substitute(slopes, {WIDTH: full(self.state, float(self.grid.widths[0]))})
        for time in self.probe.times:
            # Axes: the column moved along, the draw, the component, the column that changes.
            bends = np.nan_to_num(np.array(self.probe.values(slopes, time)))
            bends = bends if self.is_matrix else bends[..., None] * units
            scale = np.abs(bends).max(axis=(0, 1, 3), keepdims=True)
            if (np.abs(bends - bends.swapaxes(0, 3)) > _COMMUTES * scale).any():
                raise ArgumentError(
                    "SDE: scheme='milstein' needs noise that commutes, as when each component's "
                    "diffusion depends on that component alone. This noise does not: its Milstein "
                    "step needs Lévy areas, without which it is no better than Euler's. Use "
                    "scheme='euler'."
                )

    def euler_inverse(self, after: Node) -> tuple[Node, Node]:
        """The normals that take the state to `after`, and the log density of that step.

        Both are NaN where the diffusion vanishes.
        """
        mixing = self.mixing

        def spread_of(diffusion: Any, dt: Any, x: Any) -> Any:
            return np.where(diffusion == 0, np.nan, diffusion) * np.sqrt(dt) + np.zeros_like(x)

        def normals_of(after: Any, x: Any, drift: Any, spread: Any, dt: Any) -> Any:
            shocks = (after - x - drift * dt) / spread
            return shocks if mixing is None else shocks @ mixing.inverse.T

        def log_density_of(normals: Any, spread: Any) -> Any:
            each = np.square(normals) * -0.5 - np.log(np.abs(spread) * np.sqrt(2 * np.pi))
            total = each.sum(axis=1) if self.state.shape else each
            return total if mixing is None else total - mixing.log_volume

        spread = build(spread_of, self.diffusion, self.width, self.state)
        normals = build(normals_of, after, self.state, self.drift, spread, self.width)
        return normals, build(log_density_of, normals, spread)


def _applied(matrices: Any, vectors: Any) -> Any:
    """Each draw's matrix, or one matrix for all, times its vector."""
    if isinstance(matrices, np.ndarray):
        return vectors @ matrices.T
    return (matrices * vectors[:, None, :]).sum(axis=2)
