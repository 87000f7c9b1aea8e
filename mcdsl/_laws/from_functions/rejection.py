"""Rejection sampling."""

import functools
import math
from typing import Any

import numpy as np
from attrs import define, field

from mcdsl._errors import ArgumentError, FunctionError, Note
from mcdsl._laws.adapters.adapt import as_law
from mcdsl._laws.base import Law, unbound_error
from mcdsl._laws.from_functions.envelope import Envelope
from mcdsl._laws.from_functions.held_function import HeldFunction, require_function
from mcdsl._laws.from_functions.overflow import overflow_as_nan, quiet_before_nan
from mcdsl._laws.parameters import POSITIVE, numeric
from mcdsl._laws.tables.density import DensityTable
from mcdsl._types import Array, Shape
from mcdsl._values import spell, value_class

_LEAST_ACCEPTANCE = 1e-5
_ROUNDING = 1e-9
_MOST_VALUES = 2**16
_PATIENCE = 50
_OUTWARD_SCORES = np.linspace(0, 9, 256)
_MOST_COUNTS = 2**20


@define(eq=False)
class _Findings:
    """What is known of the density for as long as it keeps `values` on the envelope's witnesses."""

    envelope: Envelope
    values: Array
    bound: float
    normaliser: float | None = None

    @property
    def acceptance_rate(self) -> float:
        return min(self.envelope.mass / self.bound, 1.0)


@value_class
class Rejection(Law):
    """The law whose density is proportional to `density` on the support of `proposal`.

    A draw x of the proposal, whose density is q, is kept with probability
    density(x)/(bound·q(x)). `bound` must be at least the largest density(x)/q(x); left out, it is
    searched for. The law is no transform of base noise, so it has no strata, Sobol points or
    mirror of its own.

    >>> from mcdsl import Exponential
    >>> half_normal = Rejection(lambda x: np.sqrt(2 / np.pi) * np.exp(-x**2 / 2), Exponential(1))
    >>> round(half_normal.bound, 4), round(half_normal.acceptance_rate, 4)
    (1.3155, 0.7602)
    """

    density: Any
    proposal: Any
    _given_bound: Any = field(default=None, alias="bound")

    def __attrs_post_init__(self) -> None:
        require_function(self.density, "Rejection: density")
        object.__setattr__(self, "proposal", as_law(self.proposal, "Rejection"))
        if self._given_bound is not None and not getattr(self._given_bound, "free_symbols", None):
            self._checked_bound()

    def _checked_bound(self) -> float:
        bound = numeric(self._given_bound, "Rejection: bound", POSITIVE)
        if np.ndim(bound):
            raise ArgumentError(f"Rejection: bound must be one number, not {spell(bound)}.")
        return float(bound)

    @property
    def bound(self) -> float:
        """The bound in use: the given one, or else the one found."""
        return self._current().bound

    @property
    def acceptance_rate(self) -> float:
        """The share of the proposal's draws that is kept."""
        return self._current().acceptance_rate

    def require_bound(self) -> None:
        self.proposal.require_bound()
        if symbols := sorted(map(str, getattr(self._given_bound, "free_symbols", ()))):
            raise unbound_error(self, symbols)

    @property
    def draw_shape(self) -> Shape:
        return self.proposal.draw_shape  # type: ignore[no-any-return]

    @property
    def discrete(self) -> bool:
        return bool(self.proposal.discrete)

    @property
    def support(self) -> tuple[Any, Any]:
        return self.proposal.support  # type: ignore[no-any-return]

    @property
    def caveats(self) -> tuple[Any, ...]:
        found = self._current()
        text = (
            f"{self!r} keeps {100 * found.acceptance_rate:.3g}% of its proposal's draws, "
            f"with the bound {found.bound:.5g}."
        )
        if found.acceptance_rate < 0.05:
            text += " A proposal closer to the density would be faster."
        rate = Note("acceptance-rate", text, doubt=False)
        return (*self.proposal.caveats, *self._function.notes, rate)

    @functools.cached_property
    def _function(self) -> HeldFunction:
        label = f"Rejection({spell(self.density)}, ...)"
        return HeldFunction(overflow_as_nan(self.density), self.proposal, label)

    def _values(self, draws: Array) -> Array:
        values = self._function(draws)
        if values.dtype.kind not in "biuf" or values.size != len(draws):
            raise FunctionError(f"{self!r}: the density must give one real number for each draw.")
        return np.asarray(values, dtype=float).ravel()

    @np.errstate(all="ignore")
    def _ratio(self, draws: Array, checked: Any) -> Array:
        try:
            log_proposal = self.proposal.log_density(draws)
        except NotImplementedError:
            raise ArgumentError(
                f"{self!r}: the proposal has no known density. Use a built-in or scipy.stats law."
            ) from None
        values = self._values(draws)
        ratios = np.exp(np.log(values) - log_proposal)
        if np.isfinite(ratios).all():
            return np.asarray(ratios)
        bad = ~(values >= 0) & checked
        if bad.any():
            bad &= ~(np.isnan(values) & self._died_away(draws))
        if bad.any():
            raise FunctionError(
                f"{self!r}: the density is {values[bad][0]:.6g} at {spell(draws[bad][0])}. It must "
                "be a number that is not negative, and not a logarithm: return 0 outside the "
                "support, as in np.where(inside, density, 0)."
            )
        return np.where(np.isnan(ratios) | np.isinf(log_proposal), 0.0, ratios)

    def _died_away(self, draws: Array) -> Any:
        """Which draws lie out where the density is negligible, and NaN can only be overflow."""
        noise, beyond = self.proposal.noise, np.zeros(len(draws), bool)
        if self.draw_shape or noise is None or noise.shape:
            return beyond
        for side in (-1, 1):
            ray = self.proposal.from_normal(side * _OUTWARD_SCORES)
            sizes = np.abs(self._values(ray) * (ray - ray[0]))
            if (quiet := quiet_before_nan(sizes[:, None])) is not None:
                beyond |= np.sign(ray[quiet] - ray[0]) * (draws - ray[quiet]) > 0
        return beyond

    def _current(self) -> _Findings:
        """The findings, made afresh if an edited global has changed the density."""
        found: _Findings | None = self.__dict__.get("_found")
        if found is None or not np.allclose(
            self._values(found.envelope.witnesses), found.values, 1e-12, 0, equal_nan=True
        ):
            self.require_bound()
            envelope = Envelope.of(self._ratio, self.proposal)
            found = _Findings(envelope, self._values(envelope.witnesses), self._covering(envelope))
            if found.acceptance_rate < _LEAST_ACCEPTANCE:
                raise ArgumentError(
                    f"{self!r} would keep only {found.acceptance_rate:.2g} of its proposal's "
                    "draws. Use a proposal closer to the density, or a bound nearer to "
                    f"{envelope.peak:.5g}."
                )
            self.__dict__["_found"] = found
        return found

    def _covering(self, envelope: Envelope) -> float:
        if envelope.peak == 0:
            raise ArgumentError(
                f"{self!r}: the density is zero wherever the proposal was tried, so no draw "
                "would be kept. Use a proposal that lies where the density does."
            )
        if envelope.peak > 2 * envelope.typical_peak or math.isinf(envelope.peak):
            raise ArgumentError(
                f"{self!r}: no bound will do, since the density over the proposal's keeps growing "
                f"and is {envelope.peak:.3g} at {spell(envelope.place)}. Use a proposal with "
                "more mass there, such as one with heavier tails."
            )
        if self._given_bound is None:
            return envelope.peak * (1 + envelope.margin)
        bound = self._checked_bound()
        if envelope.peak > bound * (1 + _ROUNDING):
            raise self._exceeded(bound, envelope.peak, envelope.place)
        return bound

    def _exceeded(self, bound: float, ratio: float, draw: Any) -> ArgumentError:
        whose = "that was found" if self._given_bound is None else "that was given"
        return ArgumentError(
            f"{self!r}: at the draw {spell(draw)} the density is {ratio:.8g} times the proposal's, "
            f"which exceeds the bound {bound:.8g} {whose}. Give a higher bound=."
        )

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        found = self._current()
        rate, most = found.acceptance_rate, max(_MOST_VALUES // math.prod(self.draw_shape), 16)
        kept: list[Array] = []
        needed, tried = n, 0
        while needed > 0 or not kept:
            if tried > _PATIENCE * (n + 1) / rate + most:
                raise ArgumentError(
                    f"{self!r} kept only {n - needed:,} of {tried:,} draws, far fewer than "
                    "expected. Use a proposal closer to the density."
                )
            count = min(int((needed + 3 * math.sqrt(needed) + 1) / rate), most)
            draws = self.proposal.sample(rng, count)
            ratios = self._ratio(draws, True)
            if ratios.max() > found.bound * (1 + _ROUNDING):
                raise self._exceeded(found.bound, ratios.max(), draws[ratios.argmax()])
            kept.append(draws.compress(rng.random(count) * found.bound < ratios, axis=0))
            needed, tried = needed - len(kept[-1]), tried + count
        return np.concatenate(kept)[:n]

    @np.errstate(all="ignore")
    def log_density(self, draws: Any) -> Any:
        found = self._current()
        if found.normaliser is None:
            found.normaliser = self._integral(found.envelope)
        return np.log(self._restricted(np.asarray(draws)) / found.normaliser)

    def _restricted(self, draws: Array) -> Array:
        """The density where the proposal can fall, and elsewhere 0 without calling it."""
        values = np.zeros(len(draws))
        if (possible := self.proposal.log_density(draws) > -np.inf).any():
            values[possible] = np.fmax(self._values(draws[possible]), 0)
        return values

    def _integral(self, envelope: Envelope) -> float:
        """The normalising constant to many digits, which is within reach for one number only."""
        if self.draw_shape or self.proposal.noise is None:
            raise NotImplementedError
        seen = envelope.witnesses
        if self.discrete:
            if seen.dtype.kind != "i" or np.ptp(seen) > _MOST_COUNTS:
                raise NotImplementedError
            total = float(self._restricted(np.arange(seen.min(), seen.max() + 1)).sum())
        else:
            alive = np.sort(seen[self._values(seen) > 0])
            hints = [envelope.place, *alive[np.linspace(0, len(alive) - 1, 7).astype(int)]]
            total = DensityTable.of(self._restricted, seen.min(), seen.max(), hints).total
        if not abs(total - envelope.mass) <= 5 * envelope.mass_error + 1e-6 * total:
            raise NotImplementedError
        return total
