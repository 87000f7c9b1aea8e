"""Stratified sampling."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from attrs import evolve, field, frozen

from mcdsl._errors import ArgumentError, suggest
from mcdsl._estimate.readout.regression import least_squares
from mcdsl._kernel.accumulators.moments import Moments
from mcdsl._kernel.points import Cut, Filler, Points, Pooled, pool_strata
from mcdsl._kernel.random_draws import Supply
from mcdsl._kernel.streams import Stream
from mcdsl._kernel.tools import NUMPY_TOOLS, Tools
from mcdsl._laws.base import Noise, Placement
from mcdsl._laws.parameters import POSITIVE, numeric
from mcdsl._limits import check_limit
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.average import Average
from mcdsl._plan.context import Context
from mcdsl._plan.lowering import unit_of
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._stages.techniques.points.directions import aligned
from mcdsl._stages.techniques.points.replicates import power_of_two_below, require_free_points
from mcdsl._types import Array
from mcdsl._values import snapshot, value_class, whole_number

_ALLOCATIONS = ("proportional", "neyman")
# The outer strata carry most of the variance, and need this many units to show it.
_UNITS_IN_A_DEFAULT_STRATUM = 400
_MOST_DEFAULT_STRATA = 1024
_PILOT_UNITS_IN_A_STRATUM = 30
_FLOOR, _FLOOR_WITHOUT_SPREAD = 0.1, 0.5
_WHOLE_DESIGNS, _LONGEST_WHOLE_DESIGN = 256, 4096


@value_class
class Stratify(Stage):
    """Cuts one direction of the base noise into strata, and samples each: Σ pₖ·mean(Y in k).

    Args:
        strata: a count of equally likely strata, or their probabilities in rising order of the
            direction. The default count grows with `n`.
        allocation: "proportional" to the probabilities; "neyman", also to the spread that a pilot
            sees in each; or each stratum's share of the draws.
        along: an input's name; a coordinate; both as a pair; a direction for a Gaussian vector;
            or "fitted", for the direction that a pilot finds to matter most.

    >>> import numpy as np
    >>> from mcdsl import Map, Sample, Uniform
    >>> circle = Sample(Uniform()) >> Map(lambda u: 4 * np.sqrt(1 - u**2))
    >>> round((circle >> Stratify(10)).run(n=1e7, seed=1).variance_ratio)
    33
    """

    strata: Any = field(default=None, converter=snapshot)
    allocation: Any = field(default="proportional", converter=snapshot)
    along: Any = field(default=None, converter=snapshot)
    phase: ClassVar[Phase] = Phase.POINTS
    placement: ClassVar[Placement] = "strata"
    _positional: ClassVar[int] = 1

    def __attrs_post_init__(self) -> None:
        if isinstance(self.allocation, str) and self.allocation not in _ALLOCATIONS:
            raise ArgumentError(
                f"Stratify: allocation cannot be {self.allocation!r}. "
                + suggest(self.allocation, _ALLOCATIONS)
            )
        self._given()

    def _given(self) -> tuple[Array | None, Array | None]:
        """The probabilities and the shares, where the user gave them."""
        shares = None
        if not isinstance(self.allocation, str):
            shares = np.ravel(numeric(self.allocation, "Stratify: allocation", POSITIVE))
        if np.ndim(self.strata):
            probabilities = np.ravel(numeric(self.strata, "Stratify: strata", POSITIVE))
            check_limit("strata", len(probabilities), "Stratify", "Use fewer, or Sobol().")
            probabilities = normalised(probabilities, "Stratify: the probabilities of the strata")
        elif self.strata is None and shares is None:
            return None, None
        else:
            count = np.size(shares) if self.strata is None else self.strata  # type: ignore[arg-type]
            count = whole_number(count, "Stratify: strata")
            check_limit("strata", count, "Stratify", "Use fewer, or Sobol().")
            probabilities = np.full(count, 1 / count)
        if shares is not None and len(shares) != len(probabilities):
            raise ArgumentError(
                f"Stratify: allocation has {len(shares)} shares for {len(probabilities)} strata."
            )
        return probabilities, shares

    def apply(self, plan: Plan, context: Context) -> Plan:
        label = repr(self)
        require_free_points(plan, label)
        sampling, place = aligned(plan, self.along, context, label)
        probabilities, shares = self._given()
        if probabilities is None:
            count = context.remember("strata", lambda: _default_count(plan, context))
            probabilities = np.full(count, 1 / count)
        allocation = self.allocation if shares is None else "given"
        return plan.changed(
            f"Sample {len(probabilities):,} strata with {allocation} allocation: Σ pₖ·mean(Y in "
            "k). "
            "The variance is Σ pₖ²·sₖ²/nₖ, from within the strata.",
            sampling=sampling,
            points=Strata(probabilities, probabilities if shares is None else shares, place),
        )

    def tune(self, plan: Plan, context: Context) -> Plan:
        strata = plan.points
        if not isinstance(strata, Strata) or not isinstance(self.allocation, str):
            return plan
        if self.allocation != "neyman":
            return plan
        shares = context.remember("neyman", lambda: _neyman_shares(plan, strata, context))
        return plan.changed(points=evolve(strata, shares=np.array(shares)))


def normalised(probabilities: Array, label: str) -> Array:
    if abs(probabilities.sum() - 1) > 1e-6:
        raise ArgumentError(f"{label} must sum to 1, and they sum to {probabilities.sum():.7g}.")
    scaled: Array = probabilities / probabilities.sum()
    return scaled


def _default_count(plan: Plan, context: Context) -> int:
    units = context.left // plan.sampling.evaluations
    if context.goal.has_tolerance:
        units //= 16
    # Wide draws make short blocks, which many strata would cut into crumbs.
    width = max(unit_of(plan).columns.total, *(feed.leaf.size for feed in plan.sampling.feeds))
    most = _MOST_DEFAULT_STRATA if width <= 5 else _MOST_DEFAULT_STRATA // 8
    return power_of_two_below(
        max(min(units // _UNITS_IN_A_DEFAULT_STRATUM, most), min(4, units // 8), 1)
    )


def _neyman_shares(plan: Plan, strata: "Strata", context: Context) -> list[float]:
    probabilities = strata.probabilities
    wanted = _PILOT_UNITS_IN_A_STRATUM * strata.groups * plan.sampling.evaluations
    evaluations = min(max(wanted, min(context.budget // 50, 2**17)), context.budget // 4)
    even = evolve(strata, shares=np.ones(strata.groups))
    term, tally = context.pilot(plan.changed(points=even), evaluations, "neyman")
    moments = tally.moments
    residuals = _residual_weights(term, moments)
    variances = np.einsum(
        "oi,gij,oj->go", residuals, moments.comoment, residuals, optimize=len(residuals) > 4
    )
    variances = np.maximum(variances, 0) / (moments.count[:, None] - 1)
    variances[variances < 1e-24 * variances.max(axis=0)] = 0
    totals = probabilities @ variances
    spread = np.sqrt((variances / np.where(totals > 0, totals, 1)).sum(axis=1))
    shares = probabilities * spread / max(probabilities @ spread, 1e-300)
    # A stratum that showed no spread may hide a rare event, so it keeps a fair part of its draws.
    floors = probabilities * np.where(spread > 0, _FLOOR, _FLOOR_WITHOUT_SPREAD)
    listed: list[float] = np.maximum(shares, floors).tolist()
    return listed


def _residual_weights(term: Average, moments: Moments) -> Array:
    """For each output, the combination of columns that its fitted controls leave."""
    columns = term.unit.columns
    within = moments.comoment.sum(axis=0)
    weights = np.eye(columns.outputs, columns.total)
    weights[:, columns.fitted] = -least_squares(within, slice(0, columns.outputs), columns.fitted)
    return weights


@frozen(eq=False)
class Strata(Points):
    """Units visit the strata in a fixed cycle, every prefix of which keeps close to the shares.

    Attributes:
        place: the input, and the coordinate within it, that is stratified.
    """

    probabilities: Array
    shares: Array
    place: tuple[int, int]

    @property
    def groups(self) -> int:
        return len(self.probabilities)

    @property
    def least(self) -> int:
        return 2 * self.groups

    @property
    def cut(self) -> Cut:
        return Cut(self.place, self.probabilities)

    def cells(self, units: int) -> int:
        return self.groups if (self.probabilities == self.probabilities[0]).all() else 1

    def block_size(self, wished: int) -> int:
        even = len(self._cycle) == self.groups and self.groups <= wished
        return wished - wished % self.groups if even else wished

    def in_whole_designs(self, budget: int) -> Points:
        length = max(min(budget // _WHOLE_DESIGNS, _LONGEST_WHOLE_DESIGN), 2 * self.groups)
        return _WholeStrata(self.probabilities, self.shares, self.place, length)

    def _counts(self) -> Array:
        """Each stratum's units in a cycle, where their shares differ."""
        return self._shared_out(min(256 * self.groups, 2**20), least=2)

    def _shared_out(self, units: int, least: int) -> Array:
        counts: Array = np.round(self.shares / self.shares.sum() * units).astype(int)
        return counts.clip(least, None)

    @functools.cached_property
    def _cycle(self) -> Array:
        if (self.shares == self.shares[0]).all():
            return np.arange(self.groups)
        counts = self._counts()
        strata = np.repeat(np.arange(self.groups), counts)
        turn = np.arange(len(strata)) - (np.cumsum(counts) - counts)[strata]
        # Each stratum gets two units first, so that it has a variance.
        due = np.where(turn < 2, turn - 2, (turn + 0.5) / counts[strata])
        return strata[np.argsort(due, kind="stable")]

    def filler(
        self, supplies: Sequence[Supply], stream: Stream, block: int, tools: Tools = NUMPY_TOOLS
    ) -> Filler:
        cycle, (place, coordinate) = self._cycle, self.place
        twice, whole = np.tile(cycle, 2), np.bincount(cycle)
        edges = np.cumsum(self.probabilities) - self.probabilities
        noise: Any = supplies[place]
        others = [
            None if i == place and noise.size == 1 else each for i, each in enumerate(supplies)
        ]
        index: Any = (
            np.unravel_index(coordinate, noise.shape)
            if isinstance(noise, Noise) and noise.shape
            else ()
        )

        def fill(inputs: Sequence[Array], start: int) -> Array:
            rng = stream.generator(start)
            tools.fill(others, inputs, rng)
            values = inputs[place][:, *index]
            cycles, rest = divmod(len(values), len(cycle))
            extra = twice[start % len(cycle) :][:rest]
            counts: Array = cycles * whole + np.bincount(extra, minlength=self.groups)
            tools.uniforms(values, rng)
            if (counts == counts[0]).all():
                rows = values.reshape(self.groups, -1)
                rows *= self.probabilities[:, None]
                rows += edges[:, None]
            else:
                values *= np.repeat(self.probabilities, counts)
                values += np.repeat(edges, counts)
            tools.to_noise(noise.kind, values)
            return counts

        return fill

    def pool(self, moments: Moments) -> Pooled:
        return pool_strata(moments, self.probabilities)


@frozen(eq=False)
class _WholeStrata(Strata):
    """Runs end with a cycle. With unequal shares a cycle is about `length` units long."""

    length: int

    @property
    def period(self) -> int:
        return len(self._cycle)

    @property
    def least(self) -> int:
        return 2 * self.period

    def block_size(self, wished: int) -> int:
        return max(self.round_down(wished), self.period)

    def round_down(self, units: int) -> int:
        return units - units % self.period

    def round_up(self, units: int) -> int:
        return max(units + -units % self.period, self.least)

    def _counts(self) -> Array:
        return self._shared_out(self.length, least=1)
