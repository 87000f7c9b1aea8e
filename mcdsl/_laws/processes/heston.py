"""Heston's stochastic volatility, by Andersen's quadratic-exponential scheme."""

import functools
import math
from typing import Any, ClassVar

import numpy as np

from mcdsl._errors import Note
from mcdsl._graph.node import Node, Op, constant, leaf
from mcdsl._graph.parameters import as_number, is_parametric
from mcdsl._graph.tracing.traced import Traced, node_of, trace
from mcdsl._laws.parameters import FINITE, NON_NEGATIVE, POSITIVE, Rule
from mcdsl._laws.processes.discretised import FINER_STEPS, UNSTABLE_STEP, DiscretisedProcess
from mcdsl._laws.processes.grid import one_number
from mcdsl._laws.processes.time_loop import WIDTH, PathLoop
from mcdsl._types import Array, Shape
from mcdsl._values import value_class

_SWITCH = 1.5
# Below this, dividing by xi loses more to rounding than leaving the variance's noise out does.
_NEGLIGIBLE_XI = 1e-8
_TINY = 1e-150
_INPUTS: tuple[tuple[str, Shape], ...] = (("s", ()), ("v", ()), ("z", (2,)))
_ADVICE = f"Check the sizes of the parameters, or {FINER_STEPS}."
# Beyond either of these, a price at the money is typically off by 5% or more.
_MOST_MISPLACED_VARIANCE = 0.08
_MOST_SWING = 20.0


@value_class
class Heston(DiscretisedProcess):
    """The price path under dS = drift·S dt + √v·S dW and dv = kappa(theta - v) dt + xi·√v dB.

    W and B have the correlation `rho`. Each step draws the next variance from a law with the
    exact mean and variance, which may be zero and is never negative, so the scheme stays
    accurate where 2·kappa·theta < xi². The price's drift is corrected to make its mean exact.
    The grid and `construction` are as for `Brownian`.

    >>> from mcdsl import Map, Sample
    >>> law = Heston(100, 0, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9, T=1, steps=8)
    >>> round((Sample(law) >> Map(lambda s: s[:, -1])).run(n=1e5, seed=1).value)
    100
    """

    s0: Any
    drift: Any
    v0: Any
    kappa: Any
    theta: Any
    xi: Any
    rho: Any
    T: Any = None
    steps: Any = None
    times: Any = None
    construction: str | None = None
    _rules: ClassVar[dict[str, Rule]] = {
        "s0": POSITIVE,
        "drift": FINITE,
        **dict.fromkeys(("v0", "kappa", "theta", "xi"), NON_NEGATIVE),
        "rho": (lambda rho: abs(rho) <= 1, "between -1 and 1"),
    }

    @functools.cached_property
    def _numbers(self) -> tuple[float, ...]:
        self.require_bound()
        return tuple(
            one_number(getattr(self, name), f"Heston: {name}", rule)
            for name, rule in self._rules.items()
        )

    def _validate(self) -> None:
        _ = self._numbers
        super()._validate()

    @property
    def _state_shape(self) -> Shape:
        return ()

    @property
    def _driver_variances(self) -> Array:
        # The first driver is the price's own Brownian motion; the second only moves its variance.
        return np.array([1.0, 0.25])

    @property
    def support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def _step_doubts(self) -> tuple[Note, ...]:
        """A step knows the variance only at its ends, and takes it to be straight in between."""
        _, _, v0, kappa, theta, xi, rho = self._numbers
        if xi < _NEGLIGIBLE_XI:
            return ()
        dt, decay = self._grid.widths, np.exp(-kappa * self._grid.widths)
        v = theta + (v0 - theta) * np.exp(-kappa * self._grid.starts)
        span = -np.expm1(-kappa * dt) / kappa if kappa else dt
        # The variance that the price's noise has over each step, and that the scheme gives it.
        exact = v * span + theta * (dt - span)
        shared = (1 + kappa * dt / 2) ** 2 * (v * decay * span + theta * kappa * span**2 / 2)
        own = dt * (v + v * decay + theta * kappa * span) / 2
        misplaced = np.abs(rho**2 * shared + (1 - rho**2) * own - exact).sum()
        swing, total = np.square(xi * dt).sum(), exact.sum()
        if total <= 0 or (
            misplaced <= _MOST_MISPLACED_VARIANCE * total and swing <= _MOST_SWING * total
        ):
            return ()
        message = (
            f"Heston: the variance changes too much within a step of {dt.max():.3g} for the "
            f"scheme to follow it, so prices can be 5% or more off. Shorten it: {FINER_STEPS}."
        )
        return (Note(UNSTABLE_STEP, message),)

    def _loop(self) -> PathLoop:
        return self._compiled

    @functools.cached_property
    def _compiled(self) -> PathLoop:
        grid, (s0, _, v0, *_) = self._grid, self._numbers
        inputs = [leaf(name, shape, role="state") for name, shape in _INPUTS]
        width = WIDTH if np.ndim(grid.width) else constant(grid.width)
        price, variance = trace(self._step, *inputs, width)
        nexts = [price.node, variance.node]
        return PathLoop(inputs[:2], inputs[2], nexts, [s0, v0], grid, "Heston", _ADVICE)

    def _step(self, price: Any, v: Any, normals: Any, dt: Any) -> tuple[Any, Any]:
        _, drift, _, kappa, theta, xi, rho = self._numbers
        decay = np.exp(-kappa * dt)
        span = -np.expm1(-kappa * dt) / kappa if kappa else dt
        mean = v * decay + theta * kappa * span
        if xi < _NEGLIGIBLE_XI:
            spent = v * span + theta * (dt - span)
            return price * np.exp(drift * dt - 0.5 * spent + np.sqrt(spent) * normals[:, 0]), mean
        apart = as_number(np.sqrt(1 - rho**2))
        z_variance = normals[:, 0] * rho + normals[:, 1] * apart
        z_price = normals[:, 0] * apart - normals[:, 1] * rho
        spread = v * (xi**2 * decay * span) + theta * kappa * (xi * span) ** 2 / 2
        # The log price gains `loading` for each unit of the next variance, and has `free` times
        # the sum of the two variances left for its own noise.
        loading = rho / xi + (kappa * rho / xi - 0.5) * dt / 2
        free = apart**2 * dt / 2
        after, log_mean = _next_variance(mean, spread, z_variance, loading + free / 2)
        correction = log_mean + v * (free / 2)
        if rho > 0 or is_parametric(rho):
            # Over a long step that mean can be infinite. The plain drift then stands in.
            plain = v * (2 * rho / xi - loading) + rho * kappa * theta * dt / xi
            correction = np.where(np.isfinite(log_mean), correction, plain)
        growth = after * loading - correction + np.sqrt((v + after) * free) * z_price
        return price * np.exp(growth + drift * dt), after


def _next_variance(mean: Any, spread: Any, normal: Any, tilt: Any) -> list[Any]:
    """A draw V with this mean and variance, and log E[exp(tilt·V)].

    Where the variance is small beside the mean, V = a(b + Z)². Elsewhere V is zero or exponential.
    """
    half = spread / (np.square(mean) + _TINY) * 0.5
    capped = np.minimum(half, _SWITCH / 2)
    root = np.sqrt(1.0 - capped)
    a, a_b_squared = mean * capped / (1.0 + root), mean * root
    draw = np.square(np.sqrt(a_b_squared) + np.sqrt(a) * normal)
    shrink = a * (-2.0 * tilt)
    log_mean = a_b_squared * tilt / (1.0 + shrink) - np.log1p(shrink) * 0.5
    args = [node_of(each) for each in (draw, log_mean, half, mean, normal, tilt)]
    both = Traced(Node(_NEAR_ZERO, args, {}, (2,), np.float64))
    return [both[:, 0], both[:, 1]]


def _near_zero(half: Any, mean: Any, normal: Any, tilt: Any) -> tuple[Any, Any]:
    """The draw and the logarithm of `_next_variance`, where V is zero or exponential."""
    from scipy.special import ndtr

    odds = half + 0.5
    scale = mean * odds
    draw = np.maximum(-np.log(ndtr(-normal) * odds), 0.0) * scale
    return draw, np.log1p(mean * tilt / np.maximum(1.0 - scale * tilt, 0.0))


def redraw_near_zero(
    draw: Array, log_mean: Array, half: Array, mean: Array, normal: Array, tilt: Any
) -> Array:
    """Put the exponential law in place for the draws that need it. It is too slow to do for all."""
    both, near = np.array([draw, log_mean]), np.flatnonzero(half > _SWITCH / 2)
    tilt = np.ravel(tilt[:1] if np.ndim(tilt) else tilt)
    both[0, near], both[1, near] = _near_zero(half[near], mean[near], normal[near], tilt)
    return both.T


def _redrawn_for_all(draw: Any, log_mean: Any, half: Any, *others: Any) -> Any:
    pairs = zip(_near_zero(half, *others), (draw, log_mean), strict=True)
    return np.stack([np.where(half > _SWITCH / 2, *pair) for pair in pairs], axis=1)


_NEAR_ZERO = Op("redraw_near_zero", redraw_near_zero, "fresh", 5.0, expansion=_redrawn_for_all)
