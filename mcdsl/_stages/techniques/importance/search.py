"""The rounds of learning: reach the event or peak, look for other parts, refine, and weigh up."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._stages.techniques.importance.cut_sets import product_of_limits
from mcdsl._stages.techniques.importance.fitting import effective_size, fit, tempered
from mcdsl._stages.techniques.importance.integrand import Batch, NoiseIntegrand
from mcdsl._stages.techniques.importance.mixture import Gaussian, Mixture
from mcdsl._stages.techniques.importance.product import Product
from mcdsl._stages.techniques.importance.regions import Explorer, LogWeight, Region, distance_of
from mcdsl._stages.techniques.importance.shares import safe, wanted_size, weighed
from mcdsl._types import Array

_ELITE = 0.1
_SPREADS = (1.5, 2.2, 3.2, 4.5, 6.5, 10.0)
_ENOUGH_WIDE_HITS = 0.04
_MOST_SEARCHES = 5
_MOST_LIMITS = 2
_FIRST_REFINEMENTS = 4
_SUMMITS_SHARE = math.log(3)
_POLISH, _OVERDRAFT = 0.7, 1.6
_POINTS_TO_BETTER_A_SUMMIT = 8
_CLEARLY_LIKELIER = 0.5
_LEAST_ADVANCE = 0.5
_MOST_SPLITS = 24
_MOST_REFINEMENTS = 12
_NEGLIGIBLE_REGION = 1e-5
_FAIR_WORTH, _GOOD_WORTH = 20, 50
_FEWEST_TO_TRUST = 8


@frozen(eq=False)
class Learned:
    """`mixture` is None if no proposal beats the law; `complete` is false if parts may be lost."""

    mixture: Mixture | None
    complete: bool = True


def learn(integrand: NoiseIntegrand) -> Learned:
    with np.errstate(all="ignore"):
        learned = (search := _Search(integrand)).run()
    if learned.complete or (mixture := learned.mixture) is None or not search.pilots[0].hits.any():
        return learned
    # Plain draws reach this event, so given half of the run they reach the lost parts too.
    shares = mixture.shares + (np.arange(len(mixture.shares)) == 0)
    return Learned(Mixture(mixture.parts, shares, integrand.plateaus, mixture.products), False)


class _Search:
    def __init__(self, integrand: NoiseIntegrand) -> None:
        self.integrand = integrand
        self.law = Gaussian.at(np.zeros(integrand.dimensions))
        self.parts = [self.law]
        self.masses: Array = np.ones(1)
        self.log_mean = -math.inf
        self.products: list[Product] = []
        self.limits: list[Product] = []
        self.summits: list[Gaussian] = []
        self.pilots: list[Batch] = []
        self.rare = False
        self._latest: tuple[Batch, Mixture] | None = None

    def run(self) -> Learned:
        integrand = self.integrand
        batch = self._draw()
        self.rare = batch.hits.mean() < _ELITE
        if self.rare:
            batch = self._climb(batch) if integrand.has_margin else batch
            if batch.hits.mean() < _ELITE / 2 and not integrand.is_late():
                batch = self._start_from(*_wide_batch(integrand), batch)
        distance, is_settled = 0.0, False
        if batch.hits.any():
            if self.rare:
                self._update(batch.points, batch.log_targets)
            batch, is_settled = self._refine(
                batch, _FIRST_REFINEMENTS if self.rare else _MOST_REFINEMENTS
            )
            distance = distance_of(self.log_mean - batch.log_sizes.max()) * self.rare
        # A lost region costs more than a shorter run does.
        polish = int(_POLISH * integrand.budget) * self.rare
        integrand.budget = int(integrand.budget * _OVERDRAFT)
        explorer = Explorer(integrand, self.pilots, distance, polish)
        if is_settled and len(self.parts) == 1 and not self.parts[0].is_narrow:
            explorer.pass_over_flanks(self.parts[0].mean)
        is_settled &= not self.products or batch.worth > integrand.size / 15
        if self.rare and not is_settled and integrand.affords(4):
            batch = self._start_from_summits(explorer, batch)
        mixture = self._weigh(batch) if batch.hits.any() else None
        for _ in range(_MOST_SEARCHES):
            # Where the run will draw from the law, values such as the law has shown are no news.
            seen = self.pilots[0].log_sizes.max() if self.rare and mixture is None else -math.inf
            if not (regions := explorer.missed(*self._weights(mixture), max(self.log_mean, seen))):
                if seen > -math.inf:
                    return Learned(None)
                is_founded = not (self.rare and batch.hits.any()) or batch.worth > _FEWEST_TO_TRUST
                return Learned(
                    mixture,
                    is_founded and (explorer.is_thorough or not (self.rare or self.summits)),
                )
            self._find_limits(regions)
            self._add(regions)
            if not integrand.affords(1) or not (fresh := self._draw()).hits.any():
                return Learned(self._explorer(), complete=False)
            mixture = self._weigh(batch := self._refine(fresh, _FIRST_REFINEMENTS)[0])
        return Learned(mixture, complete=False)

    def _start_from_summits(self, explorer: Explorer, batch: Batch) -> Batch:
        """Where refitting is slow to settle, as at corners and in many dimensions."""
        least = self.log_mean - _SUMMITS_SHARE
        regions = explorer.missed(*self._weights(None), least, most=2)
        if not self._find_limits(regions) and not explorer.is_thorough:
            regions = explorer.missed(*self._weights(None), least)
        before = self.parts, self.masses, self.log_mean, self.products
        if self.limits or np.logaddexp.reduce([each.log_mass for each in regions]) > least:
            self.log_mean = -math.inf
            self.products = [] if explorer.is_thorough or self.limits else self.products
            self._add(regions)
        if not self.integrand.affords(1) or (fresh := self._draw()).worth < batch.worth / 2:
            self.parts, self.masses, self.log_mean, self.products = before
            fresh = batch
        return self._refine(fresh, _MOST_REFINEMENTS)[0] if fresh.hits.any() else batch

    def _find_limits(self, regions: Sequence[Region]) -> bool:
        if regions and len(self.limits) < _MOST_LIMITS and len(self.summits) + len(regions) > 1:
            summit = max(regions, key=lambda region: region.log_mass).part.mean
            self.limits += filter(None, [product_of_limits(self.integrand, summit)])
        return bool(self.limits)

    def _weights(self, mixture: Mixture | None) -> tuple[LogWeight, LogWeight]:
        """The log weight, and that of the parts' shifts alone."""
        mixture = mixture or self._mixture([self.law])
        shifts = [Gaussian.at(part.mean) for part in mixture.parts]
        return mixture.log_weight, self._mixture(shifts, mixture.shares[: len(shifts)]).log_weight

    def _add(self, regions: Sequence[Region]) -> None:
        known = np.log(self.masses / self.masses.sum()) + self.log_mean
        log_masses = np.append(known, [each.log_mass for each in regions])
        self.log_mean = float(np.logaddexp.reduce(log_masses))
        kept = log_masses > self.log_mean + math.log(_NEGLIGIBLE_REGION)
        self.summits += (added := [each.part for each in regions])
        self.parts = list(itertools.compress([*self.parts, *added], kept))
        self.masses = np.exp(log_masses[kept] - self.log_mean)

    def _restart(self, parts: list[Gaussian]) -> None:
        self.parts, self.masses = parts, np.ones(len(parts))

    def _explorer(self) -> Mixture:
        """The proposal of a pilot round, which gives even the least part a fair hearing."""
        shares = self.masses / self.masses.sum() + 1 / len(self.parts)
        pairs = [(self.law, 0.1)]
        for part, share in zip(self.parts, shares, strict=True):
            if part.is_narrow:
                pairs += [
                    (part.stretched(1.3), 0.6 * share),
                    (safe(part, self.integrand, self.rare), 0.4 * share),
                ]
            else:
                pairs.append((part, share))
        parts, listed = zip(*pairs, strict=True)
        tilts = [*self.limits, *self.products]
        return Mixture(parts, [*listed, *[1.5] * len(tilts)], self.integrand.plateaus, tilts)

    def _mixture(self, parts: Sequence[Gaussian], shares: Any = None) -> Mixture:
        return Mixture(
            parts, np.ones(len(parts)) if shares is None else shares, self.integrand.plateaus
        )

    def _draw(self) -> Batch:
        explorer = self._explorer()
        points = explorer.sample(self.integrand.rng, self.integrand.size)
        batch = self.integrand.evaluate(points, explorer.log_weight(points))
        self._latest = batch, explorer
        # Beyond the first batch, only the heaviest draws are needed again.
        self.pilots.append(batch.heaviest() if self.pilots else batch)
        return batch

    def _climb(self, batch: Batch) -> Batch:
        """Aim at ever lower levels of the margin until the event is common."""
        stalled, level = 0, math.inf
        while batch.hits.mean() < _ELITE and stalled < 2 and self.integrand.affords(5):
            margins = np.nan_to_num(batch.margins, nan=np.inf)
            cut = np.quantile(margins, _ELITE, method="lower")
            # A margin that takes few values must not let the elite be everyone.
            elite = margins <= cut if (margins <= cut).mean() < 3 * _ELITE else margins < cut
            if not (elite | batch.hits).any():
                break
            advanced = cut < level - _LEAST_ADVANCE * (
                cut - np.quantile(margins, _ELITE / 10, method="lower")
            )
            stalled, level = 0 if advanced else stalled + 1, min(cut, level)
            targets = np.where(elite | batch.hits, batch.log_weights, -np.inf)
            self._update(batch.points, targets)
            self._tilt(batch.points, targets, is_poor=len(np.unique(margins)) < len(margins) / 4)
            batch = self._draw()
        return batch

    def _start_from(self, wide: Batch, spread: float, batch: Batch) -> Batch:
        """Where climbing got nowhere, or there is no margin, start where the wide draws hit."""
        if not wide.hits.any() or not self.integrand.affords(1):
            return batch
        climbed, hits = self.parts, wide.points[:, wide.hits]
        fitted = fit(
            hits,
            np.ones(hits.shape[1]),
            self.law.mean,
            _MOST_SPLITS,
            self.integrand.plateaus,
            spread,
        )
        self._restart([Gaussian.at(part.mean) for part in fitted])
        if (shifted := self._draw()).hits.mean() >= _ELITE / 2:
            return shifted
        if batch.hits.sum() > hits.shape[1]:
            self._restart(climbed)
            return batch
        # No shift will do: the event lies all round, or in many directions.
        self._restart([Gaussian.at(self.law.mean, spread)])
        return evolve(wide, log_weights=Mixture(self.parts, [1]).log_weight(wide.points))

    def _refine(self, batch: Batch, rounds: int) -> tuple[Batch, bool]:
        """Fit to |f|·φ until the weights need no flattening, or more rounds bring nothing.

        Returns the last batch fitted to, and whether the fit has settled.
        """
        worths: list[float] = []
        while True:
            targets = batch.log_targets
            self.log_mean = float(np.logaddexp.reduce(targets)) - math.log(len(targets))
            settled = self._update(batch.points, targets)
            worths.append(batch.worth)
            is_stalled = len(worths) > 2 and _FAIR_WORTH < worths[-1] < 1.2 * max(worths[:-1])
            is_done = is_stalled or (settled and len(worths) > 1 + (worths[-1] < _GOOD_WORTH))
            if is_done or len(worths) == rounds or not self.integrand.affords(1):
                return batch, is_done and worths[-1] > _FAIR_WORTH
            self._tilt(batch.points, targets, is_poor=worths[-1] < batch.hits.sum() / 10)
            if not (fresh := self._draw()).hits.any():
                return batch, False
            batch = fresh

    def _update(self, points: Array, log_targets: Array) -> bool:
        """Refit each part to the points nearest it. True if the main parts were near their aim."""
        live = np.isfinite(log_targets)
        points, log_targets = points[:, live], log_targets[live]
        total = np.logaddexp.reduce(log_targets)
        nearest = self._nearest(points, self.parts)
        # With few points for each part, one that got none may just have been unlucky.
        thin = len(self.parts) > self.integrand.size / 60
        parts = [part for place, part in enumerate(self.parts) if thin and place not in nearest]
        unsettled = 0.0
        for place in np.flatnonzero(np.bincount(nearest)):
            own, part = nearest == place, self.parts[place]
            share = math.exp(np.logaddexp.reduce(log_targets[own]) - total)
            weights, settled = tempered(log_targets[own], wanted_size(int(own.sum()), len(points)))
            if settled and share < _NEGLIGIBLE_REGION:
                continue
            unsettled += 0 if settled else max(share, 0.02)
            is_rough = effective_size(weights) < _POINTS_TO_BETTER_A_SUMMIT * len(points)
            if is_rough and part in self.summits:
                parts.append(part)
                continue
            splits = max(_MOST_SPLITS - len(self.parts) - len(parts), 0)
            parts += fit(points[:, own], weights, part.mean, splits, self.integrand.plateaus)
        self.parts = parts
        self.masses = np.bincount(
            self._nearest(points, parts), np.exp(log_targets - total), len(parts)
        )
        weights = np.exp(log_targets - total)
        return unsettled < 0.1 or effective_size(weights) > self.integrand.size / 10

    def _tilt(self, points: Array, log_targets: Array, is_poor: bool) -> None:
        """Fit independent tilts too, if they fit better or there may be regions to recombine."""
        live, plateaus = np.isfinite(log_targets), self.integrand.plateaus
        has_many = len(self.parts) > 2 or plateaus is not None
        is_limited = any(each.plateaus and each.plateaus.rows.all() for each in self.limits)
        if len(points) < 3 or is_limited or not (is_poor or has_many or self.products):
            return
        points = points[:, live]
        weights = tempered(log_targets[live], min(live.sum() / 3, 60))[0]
        self.products = [Product.fitted(points, weights, plateaus)]
        if not has_many:
            gaussians = self._mixture(self.parts, self.masses + 1e-12)
            gain = weights @ (self.products[0].log_ratio(points) + gaussians.log_weight(points))
            self.products = self.products if gain > _CLEARLY_LIKELIER else []

    def _nearest(self, points: Array, parts: list[Gaussian]) -> Array:
        if len(parts) == 1:
            return np.zeros(points.shape[1], int)
        softened = [part.stretched(2) for part in parts]
        nearest: Array = self._mixture(softened).log_ratios(points).argmax(axis=0)
        return nearest

    def _weigh(self, batch: Batch) -> Mixture | None:
        tilts, plain = [*self.limits, *self.products], self.pilots[0]
        if self.rare and plain.hits.any() and self._latest and self._latest[0] is batch:
            # The law's own hits show what the parts leave out of a scattered event.
            plain = evolve(plain, log_weights=self._latest[1].log_weight(plain.points))
            batch = Batch.joined([batch, plain])
            batch = evolve(batch, log_weights=math.log(2) - np.logaddexp(0, -batch.log_weights))
        return weighed(self.integrand, batch, self.parts, self.masses, tilts, self.rare)


def _wide_batch(integrand: NoiseIntegrand) -> tuple[Batch, float]:
    """Draws at the least spread that hits the event often, and that spread."""

    def drawn(spread: float, count: int) -> Batch:
        return integrand.at(spread * integrand.rng.standard_normal((integrand.dimensions, count)))

    few = max(integrand.size // 8, 8)
    enough = (each for each in _SPREADS[:-1] if drawn(each, few).hits.mean() >= _ENOUGH_WIDE_HITS)
    spread = next(enough, _SPREADS[-1])
    return drawn(spread, integrand.size), spread
