"""The public function: solve on ever finer meshes, extrapolate, and say how far off it may be."""

import contextlib
import warnings
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError, FunctionError, Note, ReliabilityWarning, outside_a_pipeline
from mcdsl._graph.node import evaluate, leaf
from mcdsl._graph.tracing.capture import Values, capture
from mcdsl._laws.processes.argument_order import swapped_arguments
from mcdsl._laws.processes.coefficient_nodes import reading_of
from mcdsl._laws.processes.coefficient_probe import Probe
from mcdsl._laws.processes.coefficients import require_coefficient
from mcdsl._laws.processes.process import Diffusion, Process
from mcdsl._laws.processes.time_scan import UNRESOLVED
from mcdsl._pde.averaging import hat_averages
from mcdsl._pde.clock import Clock
from mcdsl._pde.mesh import Mesh, absorbing_edge, coefficient, reach
from mcdsl._pde.solver import solve
from mcdsl._pipeline.pipeline import require_function
from mcdsl._plan.plan import require_real
from mcdsl._types import Array, Function, Shape
from mcdsl._values import spell, whole_number

_MESHES = 4
_CELLS_PER_STEP = 4
_FEWEST_CELLS = 256
_DEVIATIONS = ((6.0, 8.0), (10.0, 13.0), (17.0, 21.0))
_PROBES = 23
_SLOWEST_RATIO = 1.15
_ROUNDING = 1e-10
_SWAMPS = 0.25
_CANCELLED = 1e-3
_COLLAPSE = 3.0


@frozen(eq=False, repr=False)
class Solution:
    """A finite-difference value, with an estimate of its largest likely `error`, and any doubts."""

    value: Any
    error: Any
    warnings: tuple[Note, ...] = ()

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        pairs = zip(np.ravel(self.value), np.ravel(self.error), strict=True)
        line = ", ".join(f"{v:.8g} ± {e:.1e}" for v, e in pairs) + " (finite differences)"
        return "\n".join([line, *map(str, self.warnings)])


@outside_a_pipeline()
def feynman_kac(process: Any, f: Any, *, rate: Any = 0, cells: int = 2048) -> Solution:
    """E[f(X_T)] for a scalar diffusion, from its partial differential equation.

    It uses no random numbers and none of the process's steps, so it checks a simulation and
    shows its time-step bias. The error comes from comparing four meshes and two ranges. Doubts
    are raised as `ReliabilityWarning`, and kept in `.warnings`.

    Args:
        process: a `Brownian`, `GBM` or `SDE` of one component. T is its last time.
        f: a function of a batch of terminal values, giving shape (n,) or (n, k).
        rate: a number or a function of (t, x), to get E[exp(-∫rate dt)·f(X_T)].
        cells: the size of the finest mesh. Twice as many give about a quarter of the error.

    >>> import numpy as np
    >>> from mcdsl import GBM
    >>> stock = GBM(100, 0.05, 0.2, T=1, steps=1)
    >>> round(feynman_kac(stock, lambda s: np.maximum(s - 100, 0), rate=0.05).value, 4)
    10.4506
    """
    equation = (
        process._diffusion() if isinstance(process, Process) and not process._state_shape else None
    )
    if equation is None:
        raise ArgumentError(
            "feynman_kac solves for a state of one number: a Brownian, GBM or SDE with one "
            f"component, not {spell(process)}."
        )
    require_function(f, "feynman_kac: f")
    require_coefficient(rate, "feynman_kac: rate")
    cells = whole_number(cells, "feynman_kac: cells", _FEWEST_CELLS)
    with np.errstate(all="ignore"):
        clock = Clock.of(process, equation.start, rate)
        discount = reading_of(rate, "feynman_kac: rate", Probe.of(equation.start, process._grid))
        problem = _Problem(equation, discount.coefficient, f, clock)
        value, error, shape, size = problem.solved(cells)
        if not np.isfinite(value).all():
            raise FunctionError(
                "feynman_kac: the solution overflowed, so the mean may be infinite."
            )
        given = {name: getattr(process, name, None) for name in ("drift", "diffusion")}
        notes = swapped_arguments("feynman_kac", given | {"rate": rate})
        notes += _doubts(value, error, size, clock.is_too_coarse(cells // _CELLS_PER_STEP // 2))
    for note in notes:
        warnings.warn(str(note), ReliabilityWarning, stacklevel=2)
    value, error = (each.reshape(shape) if shape else each.item() for each in (value, error))
    return Solution(value, error, notes)


def _doubts(value: Array, error: Array, size: Array, is_too_coarse: bool) -> tuple[Note, ...]:
    notes = []
    # A value whose parts cancel to 0 is well known if its error is small beside those parts.
    if ((error > np.maximum(_SWAMPS * np.abs(value), _CANCELLED * size)) & (size > 0)).any():
        message = (
            "feynman_kac: the error swamps the value, so hardly a digit is known. Raise cells, and "
            "check that the mean exists."
        )
        notes.append(Note("no-digit", message))
    if is_too_coarse:
        message = (
            "feynman_kac: a coefficient changes in time faster than the steps can follow, so the "
            "error may be larger than stated. Raise cells."
        )
        notes.append(Note(UNRESOLVED, message))
    return tuple(notes)


@frozen(eq=False)
class _Problem:
    equation: Diffusion
    rate: Function
    f: Any
    clock: Clock

    def solved(self, cells: int) -> tuple[Array, Array, Shape, Array]:
        """The value, its error, its shape, and roughly the value for |f|."""
        counts = [cells >> level for level in reversed(range(_MESHES))]
        for deviations in _DEVIATIONS:
            inner, outer = reach(self.equation, self.clock, np.array(deviations))
            payoff, shape = _payoff(self.f, inner)
            mesh = Mesh.over(self.equation, self.clock, _with_room(outer))
            values = [self._on(mesh.nodes(count), payoff, count) for count in counts[:2]]
            nodes = mesh.nodes(counts[1])
            first, last = np.searchsorted(nodes, inner[[0, -1]])
            narrow = nodes[max(first - 2, 0) : last + 3]
            cut_off = np.abs(self._on(narrow, payoff, counts[1]) - values[1])
            if (
                cut_off <= np.abs(values[1] - values[0]) / 200 + _ROUNDING * np.abs(values[1])
            ).all():
                break
        else:
            # What lies beyond even the widest range is unknown unless it was seen to fade.
            cut_off = np.where(cut_off > 1e-3 * np.abs(values[1]), np.inf, 10 * cut_off)
        values += [self._on(mesh.nodes(count), payoff, count) for count in counts[2:]]
        value, error = _extrapolated(np.array(values))
        size = self._on(mesh.nodes(counts[0]), lambda x: np.abs(payoff(x)), counts[0])
        return (
            value,
            error + cut_off + _ROUNDING * np.abs(value) + 1e-15,
            shape,
            np.maximum(size, np.abs(value)),
        )

    def _on(self, nodes: Array, payoff: Function, cells: int) -> Array:
        if len(nodes) < 4:
            low, high = _with_room(nodes[[0, -1]])
            nodes = np.linspace(low, high, 4)
        final, edges = hat_averages(payoff, nodes), self.clock.edges(cells // _CELLS_PER_STEP)
        # Where the noise collapses, as at the floor of a guarded root, paths pile up on the quiet
        # side. They are not spread over a node's cells, so the payoff must not be either.
        noise = np.abs(coefficient(self.equation.diffusion, edges[-2:].mean(), nodes))
        piles = 1 + np.flatnonzero(np.maximum(noise[:-2], noise[2:]) > _COLLAPSE * noise[1:-1])
        if len(piles):
            final[piles] = payoff(nodes[piles])
        for end in (0, -1):
            # What an end absorbs stays exactly there, where the payoff may have a jump.
            if (edge := absorbing_edge(self.equation, self.clock.horizon, nodes[end])) is not None:
                with contextlib.suppress(FunctionError):
                    final[end] = payoff(np.array([edge]))[0]
        return solve(self.equation, self.rate, edges, nodes, final)


def _with_room(states: Array) -> Array:
    """`states`, widened if they are all but one point."""
    room = 1e-9 * np.abs(states).max() or 1e-20
    return states if np.ptp(states) > room else np.array([states[0], states[0] + room])


def _payoff(f: Any, visited: Array) -> tuple[Function, Shape]:
    state = leaf("x")
    probes = np.quantile(visited, np.linspace(0.03, 0.97, _PROBES))
    try:
        values = capture(f, Values((state,), None, (probes,), lambda: [probes]), "feynman_kac: f")
    except FunctionError as error:
        raise FunctionError(f"{error} Here f takes the terminal values, not paths.") from error
    require_real(values, "feynman_kac: f")
    if values.names is not None or len(values.nodes) > 1:
        raise FunctionError("feynman_kac: f must give one array, of shape (n,) or (n, k).")

    def payoff(states: Array) -> Array:
        results = evaluate(values.nodes, {state: states})[0].reshape(len(states), -1).astype(float)
        if (undefined := ~np.isfinite(results).all(axis=1)).any():
            raise FunctionError(
                f"feynman_kac: f is not finite at {states[undefined.argmax()]:.6g}. Make it "
                "finite wherever the process can go."
            )
        return results

    return payoff, values.nodes[0].shape


def _extrapolated(values: Array) -> tuple[Array, Array]:
    """Richardson's value for second order, with an error that also holds for lower orders."""
    changes = np.diff(values, axis=0)
    earlier, last = np.abs(changes[-2]), np.abs(changes[-1])
    ratio = np.clip(np.nan_to_num(earlier / last, nan=4), _SLOWEST_RATIO, 4)
    # One small change can be chance, so the earlier ones count too.
    size = np.maximum(last, np.maximum(earlier / 4, np.abs(changes[-3]) / 16))
    is_regular = (np.abs(changes[:-1] / changes[1:] - 4) < 0.5).all(axis=0)
    improved = values[1:] + changes / 3
    # A slowly falling error, as from an edge that the process reaches, shows in `improved` alone.
    regular = last / 3 + 24 * np.abs(improved[-1] - improved[-2])
    return improved[-1], np.where(is_regular, regular, size * np.maximum(2 / (ratio - 1), 2))
