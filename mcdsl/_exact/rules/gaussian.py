"""The mean of a polynomial, times the exponential of a quadratic, on a slab of Gaussian space."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._exact.algebra.interval import Interval
from mcdsl._exact.algebra.terms import Exp, Indicator, Term
from mcdsl._exact.algebra.variables import Gaussian, loadings, rows
from mcdsl._exact.errors import Budget, DivergenceError, OutOfReachError
from mcdsl._exact.numbers import reals
from mcdsl._exact.numbers.reals import ONE, PI, ZERO, Real, real, total
from mcdsl._types import Array

Form = list[Real]
"""A linear form: the coefficient of each variable."""

_HIGHEST_DEGREE = 128
_MOST_NODES = 300_000


@frozen
class _Law:
    """The variables' means and covariances, as the exponential factor tilts them."""

    mean: Form
    covariance: list[Form]

    def with_each(self, form: Form) -> Form:
        return [_dot(row, form) for row in self.covariance]

    def moved(self, along: Form, shift: Real, stretch: Real) -> "_Law":
        mean = [m + a * shift for m, a in zip(self.mean, along, strict=True)]
        if stretch == ZERO:
            return _Law(mean, self.covariance)
        covariance = [
            [c + a * b * stretch for c, b in zip(row, along, strict=True)]
            for row, a in zip(self.covariance, along, strict=True)
        ]
        return _Law(mean, covariance)


def _dot(a: Form, b: Form) -> Real:
    return total(x * y for x, y in zip(a, b, strict=True) if x != ZERO and y != ZERO)


class GaussianTerm:
    """Π xᵢ^degreeᵢ · exp(rate·x + Σ qⱼ(formⱼ·x)²), where `direction`·x lies in `interval`."""

    def __init__(self, term: Term, budget: Budget) -> None:
        self.term, self.budget = term, budget
        self.variables: Sequence[Gaussian] = term.variables  # type: ignore[assignment]
        count = len(self.variables)
        budget.spend(count * count)
        self.degrees = [0] * count
        self.rate = [ZERO] * count
        self.squares: list[tuple[Real, Form]] = []
        for factor, power in term.powers.items():
            if isinstance(factor, Exp):
                self._read_exponent(factor.inner, power)
            elif isinstance(factor, Gaussian) and 0 < (power.whole or 0) <= _HIGHEST_DEGREE:
                self.degrees[self.variables.index(factor)] = power.whole or 0
            elif not isinstance(factor, Indicator):
                raise OutOfReachError("no rule covers one of its factors")
        covariance = [[a.covariance(b) for b in self.variables] for a in self.variables]
        self.law = _Law([ZERO] * count, covariance)
        self.direction: Form = []
        self.interval = Interval()
        for indicator in term.indicators:
            self._read_indicator(indicator)

    def _form(self, slopes: Any) -> Form:
        return [slopes.get(each, ZERO) for each in self.variables]

    def _read_exponent(self, inner: Term, scale: Real) -> None:
        factors = list(inner.powers)
        degrees = [power.whole for power in inner.powers.values()]
        if not all(isinstance(each, Gaussian) for each in factors):
            raise OutOfReachError("no rule covers one of its exponents")
        if degrees == [1]:
            self.rate[self.variables.index(factors[0])] = scale
        elif degrees == [2]:
            self.squares.append((scale, self._form({factors[0]: ONE})))
        elif degrees == [1, 1]:
            for sign in (1, -1):
                form = self._form({factors[0]: ONE, factors[1]: real(sign)})
                self.squares.append((scale * sign / 4, form))
        else:
            raise OutOfReachError("no rule covers one of its exponents")

    def _read_indicator(self, indicator: Indicator) -> None:
        if indicator.inner.slopes is None:
            raise OutOfReachError("one of its conditions cannot be solved")
        form = self._form(indicator.inner.slopes)
        if not self.direction:
            self.direction = form
            self._require_spread(form)
        if form == self.direction or [-each for each in form] == self.direction:
            ratio = real(1 if form == self.direction else -1)
        else:
            with_each = self.law.with_each(self.direction)
            ratio = _dot(with_each, form) / _dot(with_each, self.direction)
            rest = [a - ratio * b for a, b in zip(form, self.direction, strict=True)]
            if self._length(rest) > 1e-13 * self._length(form):
                raise OutOfReachError("its conditions cut across each other")
        self.interval = self.interval.cut(ratio, indicator.inner.offset)

    def _length(self, form: Form) -> float:
        weights = np.array([each.value for each in form])[:, None] * rows(self.variables)
        return math.sqrt(np.square(np.abs(weights.sum(axis=0))).sum())

    def _require_spread(self, form: Form) -> None:
        if len(form) > 1 and all(each.known for each in form):
            parts = sum(
                abs(c.value) * math.sqrt(x.dot(x))
                for c, x in zip(form, self.variables, strict=True)
            )
            if self._length(form) < 1e-3 * parts:
                raise OutOfReachError("the terms of one of its conditions cancel")

    def mean(self) -> Real:
        if self.interval.is_empty:
            return ZERO
        law, scale = self.law, ONE
        # The factors that damp go first, so that a failure means that the whole diverges.
        for strength, form in sorted(self.squares, key=lambda each: each[0].sign or 0):
            along = law.with_each(form)
            room = 1 - 2 * strength * _dot(along, form)
            if room.sign != 1:
                if (
                    self.direction
                    or room.sign is None
                    or (room.sign == 0 and any(r != ZERO for r in self.rate))
                ):
                    raise OutOfReachError("its exponent may grow too fast")
                raise DivergenceError("it grows faster than the normal density falls")
            law, scale = law.moved(along, ZERO, 2 * strength / room), scale / reals.sqrt(room)
        along = law.with_each(self.rate)
        scale = scale * reals.exp(_dot(along, self.rate) / 2)
        law = law.moved(along, ONE, ZERO)
        if not self.direction:
            return scale * self._moments(law, ONE)(tuple(self.degrees))
        if any(each.is_complex for each in self.rate):
            raise OutOfReachError("no rule covers a wave that is cut off")
        return scale * self._on_slab(law)

    def _on_slab(self, law: _Law) -> Real:
        along = law.with_each(self.direction)
        variance, centre = _dot(along, self.direction), _dot(law.mean, self.direction)
        std = reals.sqrt(variance)
        edges = []
        for sign, end in zip((1, -1), self.interval.ends, strict=True):
            if end is not None and any(self.degrees):
                gap = end - centre
                density = reals.exp(-gap * gap / variance / 2) / (std * reals.sqrt(2 * PI))
                given = law.moved(along, gap / variance, -1 / variance)
                edges.append(self._moments(given, density * sign))
        probability = self.interval.probability(
            lambda end: reals.normal_cdf((end - centre) / std),
            lambda end: reals.normal_cdf((centre - end) / std),
            centre,
        )

        def boundary(place: int, degrees: tuple[int, ...]) -> Real:
            return along[place] * total(edge(degrees) for edge in edges)

        return self._moments(law, probability, boundary)(tuple(self.degrees))

    def _moments(
        self, law: _Law, mass: Real, boundary: Callable[[int, tuple[int, ...]], Real] | None = None
    ) -> Callable[[tuple[int, ...]], Real]:
        """Stein's identity, E[x·f] = E[x]·E[f] + Σ Cov(x, y)·E[∂f/∂y], lowers the degree."""

        @functools.cache
        def moment(degrees: tuple[int, ...]) -> Real:
            if not any(degrees):
                return mass
            self.budget.spend(len(degrees))
            place = next(place for place, degree in enumerate(degrees) if degree)
            rest = _lowered(degrees, place)
            parts = [] if law.mean[place] == ZERO else [law.mean[place] * moment(rest)]
            for other, covariance in enumerate(law.covariance[place]):
                if rest[other] and covariance != ZERO:
                    parts.append(covariance * rest[other] * moment(_lowered(rest, other)))
            return total(parts if boundary is None else [*parts, boundary(place, rest)])

        return moment

    def confirms(self, mean: Real) -> bool:
        """Whether Gauss's rules, applied to the term itself around its peak, give `mean` too."""
        matrix = rows(self.variables)
        if self.direction:
            lead = (_floats(self.direction)[:, None] * matrix).sum(axis=0)
            matrix = np.vstack([lead, matrix])
        weights = loadings(matrix)
        spread, weights = weights[0, 0], weights[bool(self.direction) :]
        rate = _floats(self.rate) @ weights
        curvature = np.eye(len(rate))
        for strength, form in self.squares:
            curvature = curvature - 2 * strength.value * np.outer(*[_floats(form) @ weights] * 2)
        covariance = np.linalg.inv(curvature)
        peak, root = covariance @ rate, np.linalg.cholesky(covariance)
        rules = [_hermite(sum(self.degrees) // 2 + 2)] * len(rate)
        if self.direction:
            low, high = ((end / spread - peak[0]) / root[0, 0] for end in self.interval.floats)
            if not low < high:
                return bool(abs(mean.value) < 1e-15)
            rules[0] = _legendre(low, high, 10 + math.sqrt(sum(self.degrees)))
        if math.prod(len(nodes) for nodes, _ in rules) > _MOST_NODES:
            raise OutOfReachError("its formula is too large to be checked")
        nodes, logs = (
            np.array(np.meshgrid(*part)).reshape(len(rate), -1) for part in zip(*rules, strict=True)
        )
        points = peak[:, None] + root @ nodes
        values = dict(zip(self.variables, weights @ points, strict=True))
        exponent = logs.sum(axis=0) - np.square(points).sum(axis=0) / 2
        polynomial = np.prod(np.diag(root)) / math.sqrt(2 * math.pi) ** len(rate)
        for factor, power in self.term.powers.items():
            if isinstance(factor, Exp):
                exponent = exponent + factor.inner.evaluate(values) * power.value
            elif isinstance(factor, Gaussian):
                polynomial = polynomial * values[factor] ** power.whole
        # Both sides are scaled, since the term's coefficient may make up for an overflow.
        top = math.floor(exponent.real.max())
        parts = polynomial * np.exp(exponent - top)
        gap = abs(parts.sum() - (mean * reals.exp(real(-top))).value)
        width = high - low if self.direction else 1.0
        tolerance = 1e-9 + 1e-14 * (
            abs(top) + (1 + abs(min(high, 99))) / width if self.direction else abs(top)
        )
        return bool(gap <= tolerance * np.abs(parts).sum())


def _lowered(degrees: tuple[int, ...], place: int) -> tuple[int, ...]:
    return (*degrees[:place], degrees[place] - 1, *degrees[place + 1 :])


def _floats(form: Form) -> Array:
    return np.array([each.value for each in form])


@functools.cache
def _hermite(count: int) -> tuple[Array, Array]:
    """Nodes and log weights for integrals over the line of a polynomial times exp(-x²/2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, np.log(weights) + nodes * nodes / 2


_gauss = functools.cache(np.polynomial.legendre.leggauss)


def _legendre(low: float, high: float, reach: float) -> tuple[Array, Array]:
    """The same over an interval, cut to where exp(-x²/2) is within sight of its top."""
    far = math.hypot(min(max(low, 0), high), reach)
    edges = np.linspace(max(low, -far), min(high, far), 9)
    nodes, weights = _gauss(20)
    half = (edges[1] - edges[0]) / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), np.tile(np.log(weights * half), 8)
