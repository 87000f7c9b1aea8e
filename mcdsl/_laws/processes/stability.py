"""Whether a scheme's steps amplify what its equation damps.

A step of length h multiplies a small disturbance by 1 + hλ where the equation has exp(hλ), for
each eigenvalue λ of the drift's Jacobian. That is looked at along a few fixed paths, since the
stiffness may depend on the time and the state.
"""

import math
from collections.abc import Callable

import numpy as np

from mcdsl._graph.node import has_opaque, leaves
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.processes.schemes import Equation
from mcdsl._types import Array

_PATHS, _PATHS_IF_CALLED, _FEWEST_PATHS = 256, 32, 4
_MOST_VALUES = 2**17
_MOST_CALLS = 2048
_SHARE_OF_PATHS = 0.02
# A step that lands this far beyond the point of rest makes its variance four times too large.
_OVERSHOOT = -1.5
_EXCESS = math.log(2)
_MOST_KEPT = 256
_verdicts: dict[tuple[object, ...], float | None] = {}


def unstable_time(
    equation: Equation, is_milstein: bool, paths_of: Callable[[Array], Array]
) -> float | None:
    """The time from which steps are unstable on more than the odd path, if there is one."""
    if equation.state not in leaves([equation.drift]):
        return None
    if has_opaque(equation.coefficients):
        return _unstable_time(equation, is_milstein, paths_of, is_called=True)
    arrays = equation.grid.times, equation.probe.start, equation.factor
    key = (*equation.coefficients, is_milstein, *(each.tobytes() for each in arrays))
    verdict = _verdicts.get(key, math.nan)
    if verdict is not None and math.isnan(verdict):
        if len(_verdicts) >= _MOST_KEPT:
            _verdicts.clear()
        verdict = _verdicts[key] = _unstable_time(equation, is_milstein, paths_of, is_called=False)
    return verdict


def _unstable_time(
    equation: Equation, is_milstein: bool, paths_of: Callable[[Array], Array], is_called: bool
) -> float | None:
    grid, size, drivers = equation.grid, equation.state.size, len(equation.factor)
    each_step = size * (max(size, drivers) + 1)
    most = _PATHS_IF_CALLED if is_called else _PATHS
    count = int(np.clip(_MOST_VALUES // (grid.steps * each_step), _FEWEST_PATHS, most))
    paths = paths_of(fixed_rng(9).standard_normal((count, grid.steps * drivers)))
    starts = equation.states_before(paths)

    affordable = _MOST_CALLS // (size + 1) if is_called else 4 * _MOST_VALUES // (count * each_step)
    looked = np.unique(np.linspace(0, grid.steps - 1, max(affordable, 4)).astype(int))
    with np.errstate(all="ignore"):
        pulls, noises = _responses(
            equation, grid.starts[looked], grid.widths[looked], starts[looked]
        )
        gains = np.square(np.abs(1 + pulls)) + noises + is_milstein * np.square(noises) / 2
        excess = np.log(gains) / 2 - pulls.real - noises / 2
        excess = np.where(gains >= 1, np.maximum(excess, 0), 0.0).max(axis=-1)
        amplified = np.cumsum(excess, axis=0) * (grid.steps / len(looked)) > _EXCESS
    overshot = np.logical_or.accumulate((pulls.real < _OVERSHOOT).any(axis=-1), axis=0)
    is_unstable = (amplified | overshot).sum(axis=1) > max(_SHARE_OF_PATHS * count, 1)
    return float(grid.starts[looked[is_unstable.argmax()]]) if is_unstable.any() else None


def _responses(
    equation: Equation, times: Array, widths: Array, states: Array
) -> tuple[Array, Array]:
    """hλ, and h times the squared slope of the noise, by time, path and mode.

    The slopes are taken over half a step's noise, since a kink or a root that is steep over less
    than that does a step no harm.
    """
    axes, h = np.eye(states.shape[-1]), widths[:, None, None]
    drift, loads = equation.rates(times, states, axes)
    reach = 0.5 * np.sqrt(np.square(loads).sum(axis=-1) * h) + 1e-6 * np.abs(states)
    reach = np.where(reach > 0, reach, 1e-9)
    # Towards the other paths, where the coefficients are defined.
    shifts = np.where(states > np.median(states, axis=1, keepdims=True), -reach, reach)
    jacobians, noises = np.empty((*states.shape, len(axes))), np.empty(states.shape)
    for k, axis in enumerate(axes):
        moved_drift, moved_loads = equation.rates(times, states + shifts * axis, axes)
        jacobians[..., k] = (moved_drift - drift) / shifts[..., k, None] * h
        slopes = (moved_loads - loads)[..., k, :] / shifts[..., k, None]
        noises[..., k] = np.square(slopes).sum(axis=-1) * widths[:, None]
    jacobians, noises = (np.nan_to_num(x, posinf=0, neginf=0) for x in (jacobians, noises))
    if not np.triu(jacobians, 1).any() or not np.tril(jacobians, -1).any():
        return np.diagonal(jacobians, axis1=-2, axis2=-1), noises
    # No eigenvalue exceeds the largest row sum, and a step's excess is at most |hλ|²/2.
    if np.square(np.abs(jacobians).sum(axis=-1).max(axis=(1, 2))).mean() * equation.grid.steps < 1:
        jacobians = jacobians[:, :1]
    pulls = np.broadcast_to(np.linalg.eigvals(jacobians), noises.shape)
    return pulls, np.zeros_like(noises)
