"""Brownian motion and its exponential, whose steps are exact.

Their transforms are plain numpy code, so that exact means can be read from the graph.
"""

import functools
import math
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError
from mcdsl._graph.parameters import is_parametric
from mcdsl._laws.base import sum_over_coordinates
from mcdsl._laws.parameters import NON_NEGATIVE, POSITIVE, numeric
from mcdsl._laws.processes.construction import FullRotation
from mcdsl._laws.processes.correlation import Mixing, correlation_matrix
from mcdsl._laws.processes.process import Diffusion, Process
from mcdsl._types import Array, Shape
from mcdsl._values import value_class, whole_number


@frozen(eq=False)
class Motion:
    """A process's numbers. The first three are floats, or have an entry for each component."""

    start: Any
    drift: Any
    volatility: Any
    mixing: Mixing


class GaussianProcess(Process):
    """A function, component by component, of the walk trend·t + volatility·W."""

    drift: Any
    volatility: Any
    correlation: Any

    @functools.cached_property
    def _motion(self) -> Motion:
        raise NotImplementedError

    @property
    def _trend(self) -> Any:
        raise NotImplementedError

    def _from_walk(self, walk: Any) -> Any:
        raise NotImplementedError

    def _to_walk(self, paths: Any) -> Any:
        raise NotImplementedError

    def _checked_motion(self, start: Any, components: int | None = None) -> Motion:
        name = self._name
        drift = numeric(self.drift, f"{name}: drift")
        volatility = numeric(self.volatility, f"{name}: volatility", NON_NEGATIVE)
        shapes = {np.shape(each) for each in (start, drift, volatility)} - {()}
        shapes |= {(components,)} if components else set()
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise ArgumentError(
                f"{name}: each parameter must be a number or a list with one entry for each "
                f"component, but they have the shapes {sorted(shapes)}."
            )
        size = shapes.pop()[0] if shapes else None
        correlation = correlation_matrix(self.correlation, size, name)
        size = size if correlation is None else len(correlation)
        mixing = Mixing.of(np.full(size or 1, volatility), correlation)
        if size:
            start, drift, volatility = (
                _for_each(size, each) for each in (start, drift, volatility)
            )
        return Motion(start, drift, volatility, mixing)

    @property
    def _state_shape(self) -> Shape:
        return tuple(np.shape(self._motion.start))

    @property
    def _driver_variances(self) -> Array:
        return self._motion.mixing.variances

    def transform(self, noise: Any) -> Any:
        turn = self._rotation
        if not isinstance(turn, FullRotation):
            return super().transform(noise)
        # One product does the rotation, the mixing and the sum over steps.
        responses = self._walk(turn.matrix, trending=False)
        walk = noise @ responses.reshape(len(responses), -1)
        walk = walk.reshape(len(walk), *self.draw_shape) if self._state_shape else walk
        return self._from_walk(_plus(walk, np.multiply.outer(self._trend, self._grid.times)))

    def _forward(self, normals: Any) -> Any:
        return self._from_walk(self._walk(normals))

    def _walk(self, normals: Any, trending: bool = True) -> Any:
        grid, motion = self._grid, self._motion
        if self._state_shape:
            by_step = normals.reshape(len(normals), grid.steps, -1)
            if np.ndim(grid.width):
                moves = np.swapaxes(by_step @ motion.mixing.factor.T, 1, 2) * np.sqrt(grid.width)
            else:
                moves = np.swapaxes(by_step @ (motion.mixing.factor.T * grid.width**0.5), 1, 2)
        else:
            moves = normals * (motion.volatility * grid.width**0.5)
        if trending:
            moves = _plus(moves, _along_time(self._trend) * grid.width)
        if grid.shows_start:
            moves = np.concatenate([np.zeros_like(moves[..., :1]), moves], axis=-1)
        return np.cumsum(moves, axis=-1) if moves.shape[-1] > 1 else moves

    def _normals_by_step(self, walk: Any) -> Any:
        grid, inverse = self._grid, self._motion.mixing.inverse
        moves = np.diff(walk, axis=-1) if grid.shows_start else np.diff(walk, axis=-1, prepend=0.0)
        moves = _plus(moves, -_along_time(self._trend) * grid.width)
        if self._state_shape:
            return np.swapaxes(moves * grid.width**-0.5, 1, 2) @ inverse.T
        return moves * (inverse.item() * grid.width**-0.5)

    def _normals(self, paths: Any) -> Any:
        normals = self._normals_by_step(self._to_walk(paths))
        return normals.reshape(len(normals), -1) if self._state_shape else normals

    def _require_density(self) -> None:
        if self._motion.mixing.log_volume == -math.inf:
            raise NotImplementedError

    def to_noise(self, draws: Any) -> Any:
        self._require_density()
        return super().to_noise(draws)

    def _walk_log_density(self, walk: Any) -> Any:
        self._require_density()
        grid, mixing = self._grid, self._motion.mixing
        scale = len(mixing.factor) * np.log(2 * np.pi * grid.widths).sum() / 2
        scale += grid.steps * mixing.log_volume
        return sum_over_coordinates(np.square(self._normals_by_step(walk))) * -0.5 - scale


def _for_each(size: int, parameter: Any) -> Any:
    return (
        np.broadcast_to(parameter, size) if is_parametric(parameter) else np.full(size, parameter)
    )


def _along_time(parameter: Any) -> Any:
    """A parameter that broadcasts against paths; one number where the components share it."""
    if not np.ndim(parameter):
        return parameter
    is_shared = not is_parametric(parameter) and (parameter == parameter[0]).all()
    return float(parameter[0]) if is_shared else parameter[:, None]


def _plus(values: Any, shift: Any) -> Any:
    return values + shift if is_parametric(shift) or np.any(shift) else values


@value_class
class Brownian(GaussianProcess):
    """Brownian motion, x0 + drift·t + volatility·W(t), exact at the times of its grid.

    Args:
        T, steps: the grid T/steps, ..., T.
        times: in their place, any increasing times. They may start with 0.
        correlation: between components, as a matrix, or one number for every pair.
        components: how many there are, where no other argument tells. A draw then has the shape
            (n, components, times) and not (n, times).
        construction: "forward", "bridge" or "pca". It never changes the law, and by default
            suits the points in use.

    >>> from mcdsl import Map, Sample
    >>> product = Sample(Brownian(times=[0.25, 1])) >> Map(lambda w: w[:, 0] * w[:, 1])
    >>> round(product.run(n=1e6, seed=1).value, 2)
    0.25
    """

    T: Any = None
    steps: Any = None
    times: Any = None
    drift: Any = 0
    volatility: Any = 1
    x0: Any = 0
    correlation: Any = None
    components: Any = None
    construction: str | None = None

    @functools.cached_property
    def _motion(self) -> Motion:
        self.require_bound()
        count = self.components
        count = None if count is None else whole_number(count, "Brownian: components")
        return self._checked_motion(numeric(self.x0, "Brownian: x0"), count)

    @property
    def _trend(self) -> Any:
        return self._motion.drift

    def _from_walk(self, walk: Any) -> Any:
        return _plus(walk, _along_time(self._motion.start))

    def _diffusion(self) -> Diffusion:
        motion = self._motion
        return Diffusion(motion.start, lambda t, x: motion.drift, lambda t, x: motion.volatility)

    def _to_walk(self, paths: Any) -> Any:
        return _plus(paths, -_along_time(self._motion.start))

    def log_density(self, draws: Any) -> Any:
        log_density = self._walk_log_density(self._to_walk(draws))
        return self._zero_off_start(draws, self._motion.start, log_density)


@value_class
class GBM(GaussianProcess):
    """Geometric Brownian motion, s0·exp((drift - volatility²/2)·t + volatility·W(t)).

    It solves dS = drift·S dt + volatility·S dW exactly at the times of its grid. Lists of
    parameters make a basket, whose draw has the shape (n, assets, times). For a price, `drift`
    is the interest rate less the dividend yield. The other arguments are those of `Brownian`.

    >>> from mcdsl import Map, Sample
    >>> paths = Sample(GBM(100, 0.05, 0.2, T=1, steps=12))
    >>> round((paths >> Map(lambda s: s[:, -1])).run(n=1e6, seed=1).value)
    105
    """

    s0: Any
    drift: Any
    volatility: Any
    T: Any = None
    steps: Any = None
    times: Any = None
    correlation: Any = None
    construction: str | None = None

    @functools.cached_property
    def _motion(self) -> Motion:
        self.require_bound()
        return self._checked_motion(numeric(self.s0, "GBM: s0", POSITIVE))

    @property
    def support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    @property
    def _trend(self) -> Any:
        return self._motion.drift - self._motion.volatility**2 / 2

    def _from_walk(self, walk: Any) -> Any:
        return np.exp(walk) * _along_time(self._motion.start)

    def _diffusion(self) -> Diffusion:
        motion = self._motion
        return Diffusion(
            motion.start, lambda t, x: motion.drift * x, lambda t, x: motion.volatility * x
        )

    def _to_walk(self, paths: Any) -> Any:
        return np.log(paths * (1 / _along_time(self._motion.start)))

    def log_density(self, draws: Any) -> Any:
        with np.errstate(all="ignore"):
            walk = self._to_walk(draws)
            moved = walk[..., 1:] if self._grid.shows_start else walk
            scale = self._grid.steps * np.sum(np.log(self._motion.start))
            log_density = self._walk_log_density(walk) - sum_over_coordinates(moved) - scale
        return self._zero_off_start(draws, self._motion.start, log_density)
