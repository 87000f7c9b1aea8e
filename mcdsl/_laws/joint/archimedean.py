"""The copulas ψ(ψ⁻¹(u₁) + ... + ψ⁻¹(u_d)).

In general Uᵢ = ψ(Eᵢ/V), for exponential Eᵢ and one *frailty* V whose Laplace transform is ψ. A
pair needs no frailty where the second coordinate's law given the first can be inverted. All is
done in logarithms, since V leaves the range of floats at a large theta.
"""

import functools
import math
from typing import Any, ClassVar

import numpy as np
from attrs import field

from mcdsl._errors import ArgumentError
from mcdsl._laws.builtin.gamma_family import Gamma
from mcdsl._laws.joint.copula import Copula, Tails, log_gamma, softplus
from mcdsl._laws.parameters import FINITE, Rule
from mcdsl._laws.processes.grid import one_number
from mcdsl._values import value_class

_NEGLIGIBLE = 36.0
"""exp(-x) is lost beside 1 from here on."""
_SERIES_BELOW = 0.1
_TAU: Rule = (lambda x: abs(x) < 1, "above -1 and below 1")


def _hazard(score: Any) -> Any:
    """-log Φ(score): an exponential variable that falls as the score rises."""
    from scipy.special import log_ndtr

    return np.maximum(-log_ndtr(score), 1e-300)


def _of_hazard(hazard: Any) -> Tails:
    return Tails(np.exp(-hazard), -np.expm1(-hazard))


def _log_rise(x: Any) -> Any:
    """log(1 - exp(-x))."""
    return np.where(x < math.log(2), np.log(-np.expm1(-x)), np.log1p(-np.exp(-x)))


class _Archimedean(Copula):
    theta: Any
    kendall: Any
    _strengths: ClassVar[tuple[str, ...]] = ("theta", "kendall")
    _rules: ClassVar[tuple[Rule, Rule]]
    _independent_at: ClassVar[float] = 0.0

    @functools.cached_property
    def _strength(self) -> Any:
        self.require_bound()
        if self.kendall is None:
            return one_number(self.theta, f"{self._name}: theta", self._rules[0])
        return self._theta_of(one_number(self.kendall, f"{self._name}: kendall", self._rules[1]))

    def _theta_of(self, tau: Any) -> Any:
        raise NotImplementedError

    def _dependent(self, normals: Any, size: int) -> Tails:
        raise NotImplementedError

    def _frailty_normals(self, size: int) -> int:
        raise NotImplementedError

    def _normals(self, size: int) -> int:
        if self._strength < 0 and size > 2:
            raise ArgumentError(
                f"{self!r}: only a pair can depend negatively in this way, and there are {size} "
                "coordinates. Use GaussianCopula with a matrix."
            )
        return size + self._frailty_normals(size) * int(self._strength != self._independent_at)

    def _ranks(self, normals: Any, size: int) -> Any:
        return normals if self._strength == self._independent_at else self._dependent(normals, size)


@value_class
class ClaytonCopula(_Archimedean):
    """C(u) = (Σuᵢ^-theta - d + 1)^(-1/theta), for `Joint`. Low values come together.

    `theta` is 0 for independence, and for a pair may be negative, above -1. Kendall's τ, which
    may be given in its place, is theta/(theta + 2).

    >>> ClaytonCopula(2)
    ClaytonCopula(2)
    """

    theta: Any = None
    kendall: Any = field(default=None, kw_only=True)
    _rules: ClassVar[tuple[Rule, Rule]] = (
        (lambda x: np.isfinite(x) & (x > -1), "finite and above -1"),
        _TAU,
    )

    def _theta_of(self, tau: Any) -> Any:
        return 2 * tau / (1 - tau)

    @functools.cached_property
    def _frailty(self) -> Gamma:
        return Gamma(1 / self._strength)

    def _inexactness(self, size: int) -> float:
        return self._frailty.inexactness if size > 2 and self._strength else 0.0

    def _frailty_normals(self, size: int) -> int:
        return int(size > 2)

    def _dependent(self, normals: Any, size: int) -> Tails:
        theta = self._strength
        if size > 2:
            log_frailty = log_gamma(self._frailty, normals[:, :1])
            return _of_hazard(softplus(np.log(_hazard(normals[:, 1:])) - log_frailty) / theta)
        first, own = _hazard(normals[:, 0]), _hazard(normals[:, 1]) * (theta / (1 + theta))
        if theta > 0:
            power = softplus(first * theta + own + np.log(-np.expm1(-own)))
        else:
            drop = np.exp(first * theta) * np.expm1(own)
            rest = np.exp(first * theta + own) - np.expm1(first * theta)
            power = np.where(drop > -0.5, np.log1p(drop), np.log(rest))
        return _of_hazard(np.stack([first, power / theta], axis=1))


@value_class
class GumbelCopula(_Archimedean):
    """C(u) = exp(-(Σ(-log uᵢ)^theta)^(1/theta)), for `Joint`. High values come together.

    `theta` is 1 for independence, or more. Kendall's τ, which may be given in its place, is
    1 - 1/theta.

    >>> GumbelCopula(kendall=0.5)
    GumbelCopula(kendall=0.5)
    """

    theta: Any = None
    kendall: Any = field(default=None, kw_only=True)
    _rules: ClassVar[tuple[Rule, Rule]] = (
        (lambda x: np.isfinite(x) & (x >= 1), "finite and at least 1"),
        (lambda x: (x >= 0) & (x < 1), "at least 0 and below 1"),
    )
    _independent_at: ClassVar[float] = 1.0

    def _theta_of(self, tau: Any) -> Any:
        return 1 / (1 - tau)

    def _frailty_normals(self, size: int) -> int:
        return 2

    def _dependent(self, normals: Any, size: int) -> Tails:
        """The frailty is positive stable, by Kanter's formula in an angle and an exponential."""
        from scipy.special import ndtr

        alpha, rest = 1 / self._strength, (self._strength - 1) / self._strength
        below, above = ndtr(normals[:, :1]), ndtr(-normals[:, :1])

        def log_sine(share: Any, other: Any) -> Any:
            nearer = np.minimum(below * share, above + below * other)
            return np.log(np.sin(np.maximum(nearer, 1e-300) * math.pi))

        log_power = log_sine(alpha, rest) * alpha - log_sine(1.0, 0.0)
        log_power = log_power + (log_sine(rest, alpha) - np.log(_hazard(normals[:, 1:2]))) * rest
        return _of_hazard(np.exp(np.log(_hazard(normals[:, 2:])) * alpha - log_power))


@value_class
class FrankCopula(_Archimedean):
    """The copula with ψ(t) = -log(1 - (1 - e^-theta)·e^-t)/theta, for `Joint`.

    It ties the middles and leaves the far tails independent. `theta` is 0 for independence, and
    for a pair may be negative. Kendall's τ may be given in its place.

    >>> FrankCopula(-3)
    FrankCopula(-3)
    """

    theta: Any = None
    kendall: Any = field(default=None, kw_only=True)
    _rules: ClassVar[tuple[Rule, Rule]] = (FINITE, _TAU)

    def _theta_of(self, tau: Any) -> Any:
        from scipy.optimize import brentq

        if not (size := abs(float(tau))):
            return 0.0
        theta = brentq(lambda x: _frank_tau(x) - size, 8 * size, 5 / (1 - size), xtol=1e-300)
        return math.copysign(theta, tau)

    def _jumps(self, size: int) -> bool:
        return size > 2

    def _frailty_normals(self, size: int) -> int:
        return 2 * (size > 2)

    def _dependent(self, normals: Any, size: int) -> Tails:
        from scipy.special import ndtr

        theta = abs(self._strength)
        if size > 2:
            return _frank_of_frailty(theta, normals)
        first, own = ndtr(normals[:, 0]), _hazard(-normals[:, 1]) - _hazard(normals[:, 1])
        mirrored = ndtr(-normals[:, 0])
        given = (first, mirrored) if self._strength > 0 else (mirrored, first)
        # With w the second's own uniform, `own` is log(w/(1 - w)). The law is its own mirror image.
        below, above = (
            softplus(_log_rise(theta) + theta - softplus(other * theta - log_odds)) / theta
            for other, log_odds in ((given[1], own), (given[0], -own))
        )
        return Tails(np.stack([first, below], axis=1), np.stack([mirrored, above], axis=1))


def _frank_of_frailty(theta: Any, normals: Any) -> Tails:
    """The frailty is logarithmic: geometric, with a rate that is itself drawn (Kemp)."""
    from scipy.special import ndtr

    depth = ndtr(normals[:, :1]) * theta
    log_rate = np.where(depth > _NEGLIGIBLE, -depth, np.log(-_log_rise(depth)))
    log_wait = np.log(_hazard(-normals[:, 1:2])) - log_rate
    log_frailty = np.where(log_wait > _NEGLIGIBLE, log_wait, np.log1p(np.floor(np.exp(log_wait))))
    log_t = np.log(_hazard(normals[:, 2:])) - log_frailty
    t = np.exp(log_t)
    log_rise = np.where(log_t < -_NEGLIGIBLE, log_t, np.log(-np.expm1(-t)))
    above = softplus(log_rise + (_log_rise(theta) + theta)) / theta
    x = np.exp(-t) * -np.expm1(-theta)
    return Tails(np.where(x < 0.5, -np.log1p(-x) / theta, 1 - above), above)


def _frank_tau(theta: float) -> float:
    from scipy.special import spence

    if theta < _SERIES_BELOW:
        return theta / 9 - theta**3 / 900 + theta**5 / 52920
    rise = -math.expm1(-theta)
    integral = math.pi**2 / 6 + theta * math.log(rise) - float(spence(rise))
    return 1 - 4 / theta * (1 - integral / theta)
