"""The rounds of learning: reach the event or peak, look for other parts, refine, and weigh up."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._stages.techniques.importance.fitting import effective_size, fit, tempered
from mcdsl._stages.techniques.importance.integrand import Batch, NoiseIntegrand
from mcdsl._stages.techniques.importance.mixture import Gaussian, Mixture
from mcdsl._stages.techniques.importance.regions import missed_regions, wide_batch
from mcdsl._types import Array

_ELITE = 0.1
_LEAST_ADVANCE = 0.5
_MOST_SPLITS = 24
_MOST_REFINEMENTS = 12
_NEGLIGIBLE_REGION = 1e-5
_LAW_SHARE, _DOUBLED_SHARE = 0.04, 0.07
_BROAD_SHARE_FOR_PEAKS, _BROAD_SHARE_FOR_EVENTS = 0.03, 0.25
_WORTHWHILE = 0.9
_FEW_PARTS = 6
_FEWEST_TO_TRUST = 8
_MOST_DIMENSIONS_TO_INFLATE = 30


@frozen(eq=False)
class Learned:
    """`mixture` is None if no proposal beats the law; `complete` is false if parts may be lost."""

    mixture: Mixture | None
    complete: bool = True


def learn(integrand: NoiseIntegrand) -> Learned:
    with np.errstate(all="ignore"):
        return _Search(integrand).run()


class _Search:
    def __init__(self, integrand: NoiseIntegrand) -> None:
        self.integrand = integrand
        self.law = Gaussian.at(np.zeros(integrand.dimensions))
        self.parts = [self.law]
        self.masses: Array = np.ones(1)
        self.log_mean = -math.inf
        self.rare = self.searched = False
        self.complete = True

    def run(self) -> Learned:
        batch = self._draw()
        self.rare = batch.hits.mean() < _ELITE
        if self.rare:
            batch = self._reach_event(batch)
            if not batch.hits.any():
                return Learned(None)
        batch = self._refine(batch, reserve=0)
        fitted_to = effective_size(np.exp(batch.log_targets - self.log_mean))
        return Learned(
            self._weigh(batch), self.complete and (fitted_to > _FEWEST_TO_TRUST or not self.rare)
        )

    def _reach_event(self, batch: Batch) -> Batch:
        """A batch that hits every part of the event, or as many as could be found."""
        integrand = self.integrand
        batch = self._climb(batch) if integrand.has_margin else batch
        wide = None
        if batch.hits.mean() < _ELITE / 2:
            wide, spread = wide_batch(integrand)
            batch = self._start_from(wide, spread, batch)
        if not batch.hits.any() or self.searched:
            return batch
        batch = self._refine(batch, reserve=4)
        wide = wide or wide_batch(integrand, self._distance())[0]
        return self._draw() if self._add_regions(wide, self.parts) else batch

    def _add_regions(self, wide: Batch, kept: list[Gaussian]) -> bool:
        found, self.complete = missed_regions(
            self.integrand, wide, self._explorer(), self.log_mean, reserve=2
        )
        if found:
            self._restart([*kept, *found])
        return bool(found)

    def _restart(self, parts: list[Gaussian]) -> None:
        self.parts, self.masses = parts, np.ones(len(parts))

    def _distance(self) -> float:
        from scipy.special import ndtri_exp

        return max(float(-ndtri_exp(min(self.log_mean, -1.0))), 1.0)

    def _explorer(self) -> Mixture:
        """The proposal of a pilot round, which gives even the least part a fair hearing."""
        shares = self.masses / self.masses.sum() + 1 / len(self.parts)
        pairs = [(self.law, 0.1)]
        for part, share in zip(self.parts, shares, strict=True):
            if part.is_narrow:
                pairs += [(part.stretched(1.3), 0.6 * share), (self._safe(part), 0.4 * share)]
            else:
                pairs.append((part, share))
        return self._mixture(*zip(*pairs, strict=True))

    def _mixture(self, parts: Sequence[Gaussian], shares: Any = None) -> Mixture:
        return Mixture(
            parts, np.ones(len(parts)) if shares is None else shares, self.integrand.plateaus
        )

    def _safe(self, part: Gaussian) -> Gaussian:
        """Broad enough to reach along a curved edge, as far as the dimension makes that cheap."""
        dimensions = self.integrand.dimensions
        cheap = 1 < dimensions <= _MOST_DIMENSIONS_TO_INFLATE and self.integrand.plateaus is None
        return part.broadened(
            math.sqrt(1 + 2 / math.sqrt(dimensions)) if cheap and self.rare else 1.0
        )

    def _draw(self) -> Batch:
        explorer = self._explorer()
        points = explorer.sample(self.integrand.rng, self.integrand.size)
        return self.integrand.evaluate(points, explorer.log_weight(points))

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
            self._update(batch.points, np.where(elite | batch.hits, batch.log_weights, -np.inf))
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
        radii = np.square(wide.points).sum(axis=0)
        if (
            not wide.hits.all()
            and radii[wide.hits].mean() - radii[~wide.hits].mean() < 1.2 * radii.std()
        ):
            self._restart([self.law])
            if self._add_regions(wide, []) and (seeded := self._draw()).hits.any():
                self.searched = True
                return seeded
        self._restart([Gaussian.at(self.law.mean, spread)])
        return evolve(wide, log_weights=Mixture(self.parts, [1]).log_weight(wide.points))

    def _refine(self, batch: Batch, reserve: int) -> Batch:
        """Fit to |f|·φ until the weights need no flattening. Returns the last batch fitted to."""
        for turn in range(_MOST_REFINEMENTS):
            targets = batch.log_targets
            self.log_mean = float(np.logaddexp.reduce(targets)) - math.log(len(targets))
            settled = self._update(batch.points, targets)
            if (settled and (turn or reserve)) or not self.integrand.affords(reserve + 1):
                break
            if not (fresh := self._draw()).hits.any():
                break
            batch = fresh
        return batch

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
        for place in np.unique(nearest):
            own, part = nearest == place, self.parts[place]
            share = math.exp(np.logaddexp.reduce(log_targets[own]) - total)
            weights, settled = tempered(log_targets[own], self._wanted(int(own.sum())))
            if settled and share < _NEGLIGIBLE_REGION:
                continue
            unsettled += 0 if settled else max(share, 0.02)
            splits = max(_MOST_SPLITS - len(self.parts) - len(parts), 0)
            parts += fit(points[:, own], weights, part.mean, splits, self.integrand.plateaus)
        self.parts = parts
        self.masses = np.bincount(
            self._nearest(points, parts), np.exp(log_targets - total), len(parts)
        )
        weights = np.exp(log_targets - total)
        return unsettled < 0.1 or effective_size(weights) > self.integrand.size / 10

    def _wanted(self, points: int) -> float:
        """The effective size to keep: enough to fit to, and yet letting the weights steer."""
        return min(points / 2, max(min(points / 10, 150), 20, 2 * self.integrand.dimensions))

    def _nearest(self, points: Array, parts: list[Gaussian]) -> Array:
        softened = [part.stretched(2) for part in parts]
        nearest: Array = self._mixture(softened).log_ratios(points).argmax(axis=0)
        return nearest

    def _weigh(self, batch: Batch) -> Mixture | None:
        """The shares that minimise the variance, over a floor that keeps the weights bounded."""
        hits = batch.hits
        # The safe parts come first: the law itself, then each part at its broadest.
        candidates = [self.law, *map(self._safe, self.parts)]
        candidates += [p for p in self.parts if not p.is_narrow and self._safe(p).scale != p.scale]
        narrow = [place for place, part in enumerate(self.parts) if part.is_narrow]
        doubled = len(candidates) + np.arange(len(narrow))
        candidates += [self.parts[place].stretched(f) for f in (1.8, 1.1) for place in narrow]
        if len(self.parts) > 1:
            # A ring or a shell is better served by one wide Gaussian than by many on its rim.
            weights = tempered(batch.log_targets[hits], self._wanted(int(hits.sum())))[0]
            whole = fit(batch.points[:, hits], weights, self.law.mean, 0, self.integrand.plateaus)
            candidates.append(whole[0].broadened())
        broad_share = _BROAD_SHARE_FOR_EVENTS if self.rare else _BROAD_SHARE_FOR_PEAKS
        floor = np.zeros(len(candidates))
        floor[0] = _LAW_SHARE
        regions = self.masses / self.masses.sum() + 1 / len(self.parts)
        floor[1 : len(self.parts) + 1] = broad_share * regions / regions.sum()
        floor[doubled] = _DOUBLED_SHARE * regions[narrow] / regions.sum()
        if len(self.parts) > _FEW_PARTS and candidates[-1].scale > 1:
            floor[-1] = broad_share / 2
        logs = self._mixture(candidates).log_ratios(batch.points[:, hits])
        top = logs.max(axis=0)
        ratios = np.exp(np.maximum(logs - top, -200))
        # Each hit's f²·w, in units of the mean of |f| squared.
        log_squares = 2 * (batch.log_targets[hits] - self.log_mean) - batch.log_weights[hits]
        squares = np.exp(log_squares - top) / len(hits)
        free = np.full(len(candidates), 1 / len(candidates))
        for _ in range(30):
            density = (floor + (1 - floor.sum()) * free) @ ratios
            free *= np.sqrt(ratios @ (squares / density**2))
            free /= free.sum()
        # Shares fitted to a few hits each would starve some regions by chance.
        trust = min(
            1.0,
            effective_size(np.exp(batch.log_targets[hits] - self.log_mean))
            / (30 * len(self.parts)),
        )
        free = (
            trust * np.where(free > 0.05 / len(free), free, 0)
            + (1 - trust) * floor * (np.arange(len(floor)) > 0) / broad_share
        )
        shares = floor + (1 - floor.sum()) * free / free.sum()
        mean = float(np.mean(np.sign(batch.values) * np.exp(batch.log_targets - self.log_mean)))
        ours = float((squares / (shares @ ratios)).sum()) - mean**2
        plain = float(np.exp(log_squares).sum()) / len(hits) - mean**2
        steady = np.ptp(batch.values) <= 0.1 * np.abs(batch.values).min()
        if steady or not ours < _WORTHWHILE * plain:
            return None
        kept = np.flatnonzero(shares)
        return Mixture([candidates[place] for place in kept], shares[kept])
