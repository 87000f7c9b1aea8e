"""Stochastic differential equations."""

import functools
import math
import re
from typing import Any, ClassVar

import attrs
import numpy as np

from mcdsl._errors import ArgumentError, Note
from mcdsl._graph.node import Node, leaf, remembered
from mcdsl._graph.tracing.traced import Traced
from mcdsl._graph.written import may_rewrite, may_trace
from mcdsl._laws.parameters import numeric
from mcdsl._laws.processes.argument_order import swapped_arguments
from mcdsl._laws.processes.coefficient_nodes import (
    Reading,
    calling,
    coefficient_node,
    is_code,
    reading_of,
)
from mcdsl._laws.processes.coefficient_probe import Probe
from mcdsl._laws.processes.coefficients import (
    require_coefficient,
    unbound_arguments,
)
from mcdsl._laws.processes.correlation import Mixing, correlation_matrix
from mcdsl._laws.processes.discretised import FINER_STEPS, UNSTABLE_STEP, DiscretisedProcess
from mcdsl._laws.processes.process import Diffusion
from mcdsl._laws.processes.schemes import Equation
from mcdsl._laws.processes.stability import unstable_time
from mcdsl._laws.processes.time_loop import PathLoop, TransitionLoop, run_loop
from mcdsl._types import Array, Shape
from mcdsl._values import spell, value_class

_VARIABLE = re.compile(r"t|x|x\[.*\]")
_ADVICE = (
    "If the drift or diffusion is undefined there, as a square root is below 0, guard it with "
    f"np.maximum(x, 0). If the path grew without bound, check the equation, or {FINER_STEPS}."
)
_NO_DENSITY = (
    "SDE: the diffusion is zero or undefined on some paths, which then have no density and do "
    "not tell their noise. Use Importance() with no proposal, and Antithetic() with no mirror."
)


@value_class
class SDE(DiscretisedProcess):
    """The solution of dX = drift(t, X) dt + diffusion(t, X) dW, in Itô's sense, step by step.

    The draw is the scheme's path, whose law is off by a bias of the order of one step.

    Args:
        drift: a function of a time and a batch of states, a constant, or a sympy expression of
            symbols named t and x. For a vector it gives shape (n, components), or a list or an
            array of the components. It may also be written for one state, as `A @ x` is.
            Arguments after t and x, and other symbols, are parameters for `bind`.
        diffusion: likewise. For a vector, each component has a Brownian motion of its own,
            unless it gives matrices of shape (n, components, drivers).
        x0: the state at time 0: a number, or a list for a vector.
        T, steps, times, construction: as for `Brownian`.
        scheme: "euler", or "milstein", which adds ½·b·b′·(dW² - dt) for the diffusion b and so
            follows each path more closely. For a vector it needs noise that commutes.
        correlation: between the Brownian motions of a vector.

    >>> from mcdsl import Map, Sample
    >>> reverting = SDE(lambda t, x: 1 - x, 0.3, x0=0, T=1, steps=100)
    >>> round((Sample(reverting) >> Map(lambda x: x[:, -1])).run(seed=1).value, 1)
    0.6
    """

    drift: Any
    diffusion: Any
    x0: Any
    T: Any = None
    steps: Any = None
    times: Any = None
    scheme: str = "euler"
    correlation: Any = None
    construction: str | None = None
    _draw_arguments: ClassVar[int | None] = 2

    def __attrs_post_init__(self) -> None:
        self._require_choice("scheme", ("euler", "milstein"))
        require_coefficient(self.drift, "SDE: drift", may_take_more=True)
        require_coefficient(self.diffusion, "SDE: diffusion", may_take_more=True)
        super().__attrs_post_init__()

    def _validate(self) -> None:
        super()._validate()
        drivers = 1 if not self._state_shape else None
        if np.ndim(self.correlation) or drivers:
            correlation_matrix(self.correlation, drivers, "SDE")

    def _symbols(self) -> set[str]:
        symbols = {name for name in super()._symbols() if not _VARIABLE.fullmatch(name)}
        return symbols | self._unbound_arguments

    @functools.cached_property
    def _unbound_arguments(self) -> set[str]:
        return {*unbound_arguments(self.drift), *unbound_arguments(self.diffusion)}

    def require_bound(self) -> None:
        try:
            super().require_bound()
        except ArgumentError as error:
            raise ArgumentError(f"{error} The time and the state are named t and x.") from None

    @functools.cached_property
    def _start(self) -> Any:
        self.require_bound()
        start = numeric(self.x0, "SDE: x0")
        if np.ndim(start) > 1:
            raise ArgumentError(f"SDE: x0 must be a number or a flat list, not {spell(self.x0)}.")
        return start

    @property
    def _state_shape(self) -> Shape:
        return tuple(np.shape(self._start))

    @functools.cached_property
    def _probe(self) -> Probe:
        return Probe.of(self._start, self._grid)

    def _equation(self) -> tuple[Equation, tuple[Note, ...]]:
        probe = self._probe
        drift, slow_drift = coefficient_node(self.drift, "SDE: drift", probe)
        diffusion, slow = coefficient_node(self.diffusion, "SDE: diffusion", probe, True)
        return self._equation_of(drift, diffusion), slow_drift + slow

    def _equation_of(self, drift: Node, diffusion: Node) -> Equation:
        probe = self._probe
        drivers = diffusion.shape[1] if len(diffusion.shape) == 2 else probe.state.size
        correlation = correlation_matrix(self.correlation, drivers, "SDE")
        mixing = None if correlation is None else Mixing.of(np.ones(drivers), correlation)
        return Equation(drift, diffusion, probe, self._grid, mixing)

    @property
    def _driver_variances(self) -> Array:
        if not self._state_shape:
            return np.ones(1)
        equation = self._equation()[0]
        return np.ones(equation.drivers) if equation.mixing is None else equation.mixing.variances

    @property
    def caveats(self) -> tuple[Note, ...]:
        equation, slow = self._equation()
        return (self._bias_note, *self._instability(equation), *self._order_doubts(), *slow)

    def _order_doubts(self) -> tuple[Note, ...]:
        return swapped_arguments("SDE", {"drift": self.drift, "diffusion": self.diffusion})

    def _step_doubts(self) -> tuple[Note, ...]:
        return self._instability(self._equation()[0])

    def _instability(self, equation: Equation) -> tuple[Note, ...]:
        def paths_of(normals: Array) -> Array:
            return np.asarray(self._loop_of(equation, advice=None)(normals))

        time = unstable_time(equation, self.scheme == "milstein", paths_of)
        if time is None:
            return ()
        message = (
            f"SDE: the steps are unstable by t = {time:.6g}: they overshoot, or amplify what the "
            "equation does not, so the paths are far from its own. Keep the step times the "
            f"drift's slope well below 1: {FINER_STEPS}."
        )
        return (Note(UNSTABLE_STEP, message),)

    def _forward(self, normals: Any) -> Any:
        if may_trace() or isinstance(normals, Traced):
            return super()._forward(normals)
        # An audit asks. A root near 0 or a chaotic drift would blow up the two routes' rounding,
        # so the traced paths stand if the functions themselves bear out each of their steps.
        drift, diffusion = self._readings()
        if drift.graph is not None and diffusion.graph is not None:
            traced = self._equation_of(drift.graph, diffusion.graph)
            written = attrs.evolve(
                traced,
                drift=self._as_written(self.drift, drift),
                diffusion=self._as_written(self.diffusion, diffusion),
            )
            paths = self._loop_of(traced, advice=None)(normals)
            if np.isfinite(paths).all() and written.agrees_along(traced, paths):
                return paths
        return self._loop()(normals)

    def _readings(self) -> tuple[Reading, Reading]:
        return (
            reading_of(self.drift, "SDE: drift", self._probe),
            reading_of(self.diffusion, "SDE: diffusion", self._probe, may_be_matrix=True),
        )

    def _as_written(self, given: Any, found: Reading) -> Node:
        if found.graph is not None and not is_code(given):
            return found.graph
        return calling(found, given, self._probe)

    def _loop(self) -> PathLoop:
        return self._loop_of(self._equation()[0], _ADVICE)

    def _loop_of(self, equation: Equation, advice: str | None) -> PathLoop:
        step = equation.milstein if self.scheme == "milstein" else equation.euler
        if self.scheme == "milstein" and self._state_shape:
            # Whether its noise commutes is judged near the start, which no graph shows.
            after = step()
        else:
            parts = [*equation.coefficients, equation.state, equation.width, equation.shocks]
            after = remembered((self.scheme, may_rewrite()), parts, step)
        states, starts = [equation.state], [self._start]
        return PathLoop(states, equation.normals, [after], starts, self._grid, "SDE", advice)

    def _diffusion(self) -> Diffusion:
        self._equation()
        drift, diffusion = self._readings()
        return Diffusion(self._start, drift.coefficient, diffusion.coefficient)

    def _transitions(self, paths: Any, density: bool) -> Any:
        """Each step's log density or normals. Euler steps with diagonal noise have them."""
        equation = self._equation()[0]
        singular = equation.mixing is not None and equation.mixing.log_volume == -math.inf
        (spreads,) = self._probe.values([equation.diffusion], self._probe.times[0])
        if self.scheme != "euler" or equation.is_matrix or singular or not np.all(spreads):
            raise NotImplementedError
        after = leaf("x_after", self._state_shape, role="state")
        node = equation.euler_inverse(after)[density]
        loop = TransitionLoop(equation.state, after, node, self._start, self._grid, _NO_DENSITY)
        return run_loop(loop, paths)

    def _normals(self, paths: Any) -> Any:
        return self._transitions(paths, density=False)

    def log_density(self, draws: Any) -> Any:
        log_density = self._transitions(draws, density=True).sum(axis=1)
        return self._zero_off_start(draws, self._start, log_density)
