"""What processes share: a grid, a construction, and a path built forward from normals."""

import functools
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from mcdsl._errors import ArgumentError, suggest
from mcdsl._graph.node import Node
from mcdsl._graph.parameters import is_parametric
from mcdsl._graph.tracing.traced import build
from mcdsl._laws.base import Noise, Placement, normal_to_uniform
from mcdsl._laws.mixed import TakesLaws
from mcdsl._laws.processes.construction import (
    CONSTRUCTIONS,
    FullRotation,
    LeadingRotation,
    rotation,
)
from mcdsl._laws.processes.grid import Grid
from mcdsl._limits import check_limit
from mcdsl._types import Array, Function, Shape
from mcdsl._values import snapshot


class _Default(str):
    """A construction that the user left open, and that other points may change again."""

    __slots__ = ()


_SUITED = {"random": None, "strata": _Default("bridge"), "even": _Default("pca")}


@attrs.frozen(eq=False)
class Diffusion:
    """dX = drift(t, X) dt + diffusion(t, X) dW for one number X, from `start`."""

    start: float
    drift: Function
    diffusion: Function


class Process(TakesLaws):
    """A law whose draw is a path, with time on the last axis.

    A subclass declares `T`, `steps`, `times` and `construction` as attrs fields. It builds its
    path from the steps' normals: one flat row for each draw, holding every driver's normal for
    the first step, then for the second, and so on.

    A step may take uniforms too. Each is a normal of the base noise, after the step's drivers,
    which `_split_step` turns into a uniform. A mirror then gives 1 - u, and every technique works
    on it as on any other coordinate.
    """

    T: Any
    steps: Any
    times: Any
    construction: str | None
    _uniforms_per_step: ClassVar[int] = 0

    def __attrs_post_init__(self) -> None:
        for field in attrs.fields(type(self)):  # type: ignore[arg-type]
            given = getattr(self, field.name)
            listed = isinstance(given, range) or hasattr(given, "to_numpy")
            object.__setattr__(self, field.name, snapshot(np.asarray(given) if listed else given))
        self._require_choice("construction", (None, *CONSTRUCTIONS))
        if not self._symbols():
            self._validate()

    def _require_choice(self, name: str, choices: tuple[str | None, ...]) -> None:
        given = getattr(self, name)
        if not isinstance(given, str | None) or given not in choices:
            raise ArgumentError(
                f"{self._name}: {name} cannot be {given!r}. {suggest(given, filter(None, choices))}"
            )

    def _validate(self) -> None:
        size = int(np.prod(self.draw_shape))
        check_limit("values in one draw", size, self._name, "Use fewer time steps or components.")

    @property
    def _name(self) -> str:
        return type(self).__name__

    @functools.cached_property
    def _grid(self) -> Grid:
        self.require_bound()
        return Grid.of(self._name, self.T, self.steps, self.times)

    @property
    def grid(self) -> Array:
        """The times along the last axis of a draw."""
        return self._grid.times.copy()

    @property
    def _state_shape(self) -> Shape:
        """The shape of the path at one time: (), or (components,)."""
        raise NotImplementedError

    @property
    def _driver_variances(self) -> Array:
        """How much each independent Brownian driver matters, in falling order."""
        raise NotImplementedError

    @property
    def _normals_per_step(self) -> int:
        return len(self._driver_variances) + self._uniforms_per_step

    def _split_step(self, normals: Any) -> tuple[Any, Any]:
        """The drivers' normals and the uniforms, from a last axis that holds one step's noise."""
        drivers = normals.shape[-1] - self._uniforms_per_step
        return normals[..., :drivers], normal_to_uniform(normals[..., drivers:])

    def _forward(self, normals: Any) -> Any:
        """The paths that the steps' normals drive."""
        raise NotImplementedError

    def _normals(self, paths: Any) -> Any:
        """Normals that drive these paths, where the paths tell."""
        raise NotImplementedError

    def _normals_behind(self, paths: Node) -> Node:
        """The same for a graph of paths, which may show the normals outright."""
        return build(self._normals, paths)

    def _diffusion(self) -> Diffusion | None:
        """The equation of a process with one component, if its state is all that there is."""
        return None

    @property
    def draw_shape(self) -> Shape:
        return (*self._state_shape, len(self._grid.times))

    @property
    def noise(self) -> Noise:
        return Noise("normal", (self._grid.steps * self._normals_per_step,))

    @property
    def _rotation(self) -> FullRotation | LeadingRotation | None:
        if self.construction is None or self.construction == "forward" or self._grid.steps == 1:
            return None
        widths, variances = self._grid.widths.tolist(), self._driver_variances.tolist()
        if is_parametric(width := self._grid.width) and not np.ndim(width):
            # No rotation depends on the unit of time, but its rounding would.
            widths = [1.0] * len(widths)
        return rotation(self.construction, tuple(widths), tuple(variances), self._uniforms_per_step)

    def transform(self, noise: Any) -> Any:
        turn = self._rotation
        return self._forward(noise if turn is None else turn.apply(noise))

    def to_noise(self, draws: Any) -> Any:
        turn, normals = self._rotation, self._normals(draws)
        return normals if turn is None else turn.undo(normals)

    def suited_to(self, placement: Placement) -> Self:
        is_open = isinstance(self.construction, _Default | None)
        if not is_open or self.construction == _SUITED[placement]:
            return self
        return attrs.evolve(self, construction=_SUITED[placement])  # type: ignore[misc]

    def _subdivided(self, parts: int) -> Self:
        """The same process, built forward, with each step cut into equal parts."""
        if self.times is None:
            finer: dict[str, Any] = {"steps": self._grid.steps * parts}
        else:
            finer = {"times": self._grid.subdivided(parts).times}
        return attrs.evolve(self, construction=None, **finer)  # type: ignore[misc]

    def _zero_off_start(self, paths: Any, start: Any, log_density: Any) -> Any:
        """`log_density`, or -inf for paths that are undefined or shown to start elsewhere."""
        possible = ~np.isnan(log_density)
        if self._grid.shows_start:
            same = paths[..., 0] == start
            possible = possible & (same.all(axis=1) if self._state_shape else same)
        return np.where(possible, log_density, -np.inf)
