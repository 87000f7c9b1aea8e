"""Looking for mass that a proposal hardly draws, since no statistic of its own draws shows it.

The search starts from the law and the graph, not from the proposal: along every axis, along the
graph's leads, and from draws with an inflated spread. A start that the proposal would weight
heavily climbs to its summit, and draws around the summit measure what lies there.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from attrs import frozen

from mcdsl._stages.techniques.importance.integrand import Batch, Leads, NoiseIntegrand
from mcdsl._stages.techniques.importance.mixture import Gaussian, Mixture
from mcdsl._stages.techniques.importance.summits import peak, shoulder, summit, swapped
from mcdsl._types import Array

_RADII = (8.0, 4.5, 6.0, 3.0)
_LEAST_SPREAD, _GREATEST_SPREAD = 1.8, 4.5
_MOST_WIDE_DRAWS = 1000
_MEASURING_DRAWS = 48
_IRRELEVANT = math.log(1e-4)
_HARMLESS_VARIANCE, _HARMLESS_IF_POLISHING = math.log(0.5), math.log(0.05)
_FRUITLESS_CLIMBS = 6
_CLIMB = 150
_MOST_FOOTHILLS = 24
_MOST_NEIGHBOURS, _FEWEST_HEIGHTS = 400, 30
_MOST_DIMENSIONS_FOR_NEIGHBOURS = 12
_PEAKED = 1.0
_MOST_REGIONS_AT_ONCE = 12
_WORTH_A_PART = math.log(5)
_HEAVY = math.log(30)

LogWeight = Callable[[Array], Array]


@frozen(eq=False)
class Region:
    """Mass that a proposal misses.

    Attributes:
        log_masses: what each of some draws of `part` adds to the mean of |f|.
        log_terms: what each of those would add to a run's sum, if the proposal drew it.
    """

    part: Gaussian
    log_masses: Array
    log_terms: Array

    @property
    def log_mass(self) -> float:
        return float(np.logaddexp.reduce(self.log_masses))


def distance_of(log_probability: float) -> float:
    """How far out a half-space of this probability begins."""
    from scipy.special import ndtri_exp

    return float(-ndtri_exp(min(log_probability, -1.0)))


class Explorer:
    """Searches beside one proposal after another, from the same starts.

    Attributes:
        is_thorough: whether the last search ended for want of regions, and not of budget.
    """

    def __init__(
        self, integrand: NoiseIntegrand, pilots: Sequence[Batch], distance: float, polish: int = 0
    ) -> None:
        """The first of `pilots` was drawn from the law. The mass begins `distance` out.

        Until `polish` evaluations are spent, it also takes regions that only lengthen the tail of
        the weights.
        """
        self._polish = polish
        self.integrand, self.is_thorough = integrand, True
        size = integrand.dimensions
        is_late = integrand.is_late()
        leads = (
            integrand.leads() if integrand.leads and not is_late else Leads(*np.zeros((2, size, 0)))
        )
        room = (
            0 if is_late else max(min(integrand.size, (integrand.budget - integrand.spent) // 4), 0)
        )
        rays = np.hstack([leads.directions, np.eye(size, min(size, room))])[:, :room]
        radii = np.array(_RADII[: max(room // max(rays.shape[1], 1), 1)]) + max(distance - 5, 0)
        along = [radius * side * rays for radius in radii for side in (1, -1)]
        aimed = np.hstack([leads.summits, 1.05 * leads.summits, *along])
        count = max(min(room, _MOST_WIDE_DRAWS), 1)
        spreads = np.geomspace(_LEAST_SPREAD, max(_GREATEST_SPREAD, 0.8 * distance), count)
        wide = integrand.rng.standard_normal((size, count)) * spreads
        # A pilot may have hit a region once, which refitting then lost.
        lucky = [each.heaviest() for each in pilots]
        self._starts = Batch.joined([integrand.at(np.hstack([wide, aimed])), *lucky])
        self._is_wide = np.arange(len(self._starts.values)) < count
        self._untried = self._starts.hits.copy()
        self._summits: list[Gaussian] = []
        self._foothills = _foothills(pilots[0])
        self._visited: list[Array] = []
        self._is_event = size > 2 and pilots[0].hits.mean() < 0.5 and integrand.plateaus is None

    def pass_over_flanks(self, top: Array) -> None:
        """Spare the climbs that would only lead to `top`, which is known."""
        self._foothills = _across_valleys(self.integrand, self._foothills, top)

    def missed(
        self,
        log_weight: LogWeight,
        guide: LogWeight,
        log_mean: float,
        most: int = _MOST_REGIONS_AT_ONCE,
    ) -> list[Region]:
        """Up to `most` regions that the proposal with this `log_weight` misses.

        Args:
            guide: also judges the wide starts, which a wide part seems to cover by their length.
            log_mean: of |f|, as the proposal finds it.
        """
        integrand, starts = self.integrand, self._starts
        cover = _Cover(integrand, log_weight, log_mean, self._polish)
        weights = log_weight(starts.points)
        weights = np.where(self._is_wide, np.maximum(guide(starts.points), weights), weights)
        # Refitting may have lost a region that an earlier search found.
        for part in self._summits:
            if len(cover.found) < most and self._affords_a_climb():
                cover.adopts(part)
        fruitless, allowance = 0, integrand.spent + integrand.size
        self.is_thorough = True
        for turn in range(len(self._untried)):
            terms = starts.log_sizes + cover.with_found(weights, starts.points)
            is_open = self._untried & (terms > cover.log_mean + _HEAVY)
            is_weary = fruitless >= 2 and integrand.spent > allowance
            if not is_open.any() or is_weary or fruitless >= _FRUITLESS_CLIMBS + len(cover.found):
                break
            if len(cover.found) >= most or not self._affords_a_climb():
                self.is_thorough = fruitless > 0
                break
            # In turn, the start that would add most to the variance, and the least explained one.
            appeal = terms + starts.log_heights * (turn % 2 == 0)
            start = int(np.where(is_open, appeal, -np.inf).argmax())
            least = starts.log_sizes[start] - _HEAVY
            point, judge = starts.points[:, start], functools.partial(cover.appeal, least)
            part = summit(integrand, point, judge)
            self._close(start, part, starts)
            is_repeat = self._is_repeat(part)
            found = None if is_repeat or not cover.adopts(part) else part
            if found is None and self._is_event and cover.is_polishing and not part.is_narrow:
                found = shoulder(integrand, point, part.mean, judge)
                found = found if found and cover.adopts(found) else None
            if found is None:
                fruitless += 1 + is_repeat
            else:
                self._summits.append(found)
                self._try_swaps(found, cover, most)
                fruitless, allowance = 0, integrand.spent + integrand.size
        # The foot of a narrow peak is too low to be weighted heavily, but its slope leads up.
        while self._foothills.size and self._affords_a_climb() and integrand.spent < allowance:
            part = peak(
                integrand.log_heights, self._foothills[:, -1], integrand.budget - integrand.spent
            )
            self._foothills = _across_valleys(integrand, self._foothills[:, :-1], part.mean)
            if part.is_narrow and not self._is_repeat(part) and cover.adopts(part):
                self._summits.append(part)
                allowance = integrand.spent + integrand.size
        return cover.found

    def _try_swaps(self, part: Gaussian, cover: "_Cover", most: int) -> None:
        if part.is_narrow or not self._is_event or most < _MOST_REGIONS_AT_ONCE:
            return
        for other in swapped(self.integrand, part.mean):
            if self._affords_a_climb() and cover.adopts(other):
                self._summits.append(other)

    def _affords_a_climb(self) -> bool:
        integrand = self.integrand
        return integrand.affords((_CLIMB + 2 * integrand.dimensions) / integrand.size)

    def _is_repeat(self, part: Gaussian) -> bool:
        near = 0.5 * part.stds.min(initial=1)
        if any(np.linalg.norm(part.mean - each) < near for each in self._visited):
            return True
        self._visited.append(part.mean)
        return False

    def _close(self, start: int, part: Gaussian, starts: Batch) -> None:
        """Strike off the starts that would climb to the same summit."""
        self._untried[start] = False
        if (distance := float(np.linalg.norm(part.mean))) > 1:
            is_beyond = part.mean @ starts.points > distance * (distance - 0.5)
            is_alike = starts.log_sizes < starts.log_sizes[start] + 1
            self._untried &= ~(is_beyond & is_alike & (not part.is_narrow))


def _foothills(plain: Batch) -> Array:
    """Draws higher than all their neighbours, the highest last, if the integrand is peaked."""
    hits = np.flatnonzero(plain.hits)[:_MOST_NEIGHBOURS]
    points, sizes = plain.points[:, hits], plain.log_sizes[hits]
    if len(points) > _MOST_DIMENSIONS_FOR_NEIGHBOURS or len(np.unique(sizes)) < _FEWEST_HEIGHTS:
        return points[:, :0]
    if sizes.max() - np.median(sizes) < _PEAKED:
        return points[:, :0]
    rough = points.astype(np.float32)
    gaps = (-2 * rough.T) @ rough
    gaps += np.square(rough).sum(axis=0)
    to_higher = np.where(sizes > sizes[:, None], gaps, np.inf).min(axis=1, keepdims=True)
    heights = plain.log_heights[hits]
    tops = np.flatnonzero(np.count_nonzero(gaps < to_higher, axis=1) >= 3 + len(points))
    return points[:, tops[np.argsort(heights[tops])][-_MOST_FOOTHILLS:]]


def _across_valleys(integrand: NoiseIntegrand, points: Array, top: Array) -> Array:
    """Those of `points` from which the way to `top` is not uphill throughout."""
    if not points.size:
        return points
    steps = (0, 0.02, 0.25, 0.5, 0.75)
    ways = np.hstack([points + step * (top[:, None] - points) for step in steps])
    heights = integrand.log_heights(ways).reshape(len(steps), -1)
    return points[:, (np.diff(heights, axis=0) < 0).any(axis=0)]


class _Cover:
    """A proposal, with a part for each region found so far."""

    def __init__(
        self, integrand: NoiseIntegrand, log_weight: LogWeight, log_mean: float, polish: int
    ) -> None:
        self.integrand, self.log_weight = integrand, log_weight
        self.log_mean = log_mean
        self.found: list[Region] = []
        self._added: Mixture | None = None
        self._polish = polish

    @property
    def is_polishing(self) -> bool:
        return self.integrand.spent < self._polish

    def with_found(self, log_weights: Array, points: Array) -> Array:
        if self._added is None:
            return log_weights
        joined: Array = -np.logaddexp(-log_weights, -self._added.log_weight(points))
        return joined

    def appeal(self, least_log_size: float, points: Array) -> Array:
        """The log of what each point adds to the variance, if its value is not too small.

        In many dimensions the law's own bulk would else outweigh any start.
        """
        batch = self.integrand.at(points)
        weights = np.minimum(self.with_found(self.log_weight(points), points), 0)
        appeal = np.nan_to_num(batch.log_heights + batch.log_sizes + weights, nan=-np.inf)
        return np.where(batch.log_sizes > least_log_size, appeal, -np.inf)

    def adopts(self, part: Gaussian) -> bool:
        """Whether mass that is missed lies at `part`, in which case it is added."""
        integrand, size = self.integrand, self.integrand.dimensions
        # The edge of a region is known only roughly, so the summit may lie just short of it.
        top = integrand.at(np.outer(part.mean, [1, 1.1]))
        if top.hits.any() and top.log_heights.max() + 2 < self.log_mean + _IRRELEVANT:
            return False
        if integrand.plateaus is not None and part.axes[:, integrand.plateaus.rows].any():
            part = Gaussian.at(part.mean)
        # A small region needs a narrow part to be hit at all.
        for tried in (part, *(Gaussian.at(part.mean, each) for each in (0.3, 0.1) * (size < 9))):
            alone = self._mixture([tried], [1])
            batch = integrand.at(points := alone.sample(integrand.rng, _MEASURING_DRAWS))
            if (
                own := batch.hits & ~(batch.log_sizes < top.log_sizes[top.log_heights.argmax()] - 6)
            ).sum() > 2:
                break
        points, sizes = points[:, own], batch.log_sizes[own]
        if not own.any():
            return False
        weights = self.log_weight(points)
        masses = sizes + alone.log_weight(points) - math.log(_MEASURING_DRAWS)
        terms = sizes + self.with_found(weights, points)
        # Where even a part of its own would give large terms, as in a corner, those are no news.
        at_best = masses - np.logaddexp.reduce(masses) + math.log(_MEASURING_DRAWS)
        heavy = terms > self.log_mean + np.maximum(_HEAVY, at_best + _WORTH_A_PART)
        missed = float(np.logaddexp.reduce(masses[heavy]))
        if missed < self.log_mean + _IRRELEVANT or heavy.mean() < 0.25:
            return False
        harmless = _HARMLESS_IF_POLISHING if self.is_polishing else _HARMLESS_VARIANCE
        if np.logaddexp.reduce((masses + terms)[heavy]) < 2 * self.log_mean + harmless:
            return False
        self.found.append(Region(tried, masses[heavy], (sizes + weights)[heavy]))
        self.log_mean = float(np.logaddexp(self.log_mean, missed))
        shares = np.exp([region.log_mass - self.log_mean for region in self.found])
        self._added = self._mixture(
            [region.part for region in self.found], shares + 1 / len(shares)
        )
        return True

    def _mixture(self, parts: Sequence[Gaussian], shares: Sequence[float] | Array) -> Mixture:
        return Mixture(parts, shares, self.integrand.plateaus)
