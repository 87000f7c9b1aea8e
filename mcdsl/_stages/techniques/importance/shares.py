"""From fitted parts to the proposal of a run: its defensive parts, and every part's share."""

import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve

from mcdsl._stages.techniques.importance.fitting import effective_size, fit, tempered
from mcdsl._stages.techniques.importance.integrand import Batch, NoiseIntegrand
from mcdsl._stages.techniques.importance.mixture import Gaussian, Mixture
from mcdsl._stages.techniques.importance.product import Product
from mcdsl._types import Array

_PRODUCT_SHARE = 0.08
_LAW_SHARE, _DOUBLED_SHARE = 0.04, 0.07
_BROAD_SHARE_FOR_PEAKS, _BROAD_SHARE_FOR_EVENTS = 0.03, 0.25
_WORTHWHILE = 0.9
_FEW_PARTS = 6
_MOST_DIMENSIONS_TO_INFLATE = 30


def safe(part: Gaussian, integrand: NoiseIntegrand, rare: bool) -> Gaussian:
    """Broad enough to reach along a curved edge, as far as the dimension makes that cheap."""
    dimensions = integrand.dimensions
    cheap = 1 < dimensions <= _MOST_DIMENSIONS_TO_INFLATE and integrand.plateaus is None
    return part.broadened(math.sqrt(1 + 2 / math.sqrt(dimensions)) if cheap and rare else 1.0)


def _doubled(part: Gaussian, broad: Gaussian, rare: bool) -> Gaussian:
    """Between a narrow part and its broad one, so that the weights rise by degrees."""
    doubled = part.stretched(1.8)
    return evolve(doubled, scale=broad.scale) if rare and part.scale >= 1 else doubled


def wanted_size(points: int, dimensions: int) -> float:
    """The effective size to keep: enough to fit to, and yet letting the weights steer."""
    return min(points / 2, max(min(points / 10, 150), 20, 2 * dimensions))


def weighed(
    integrand: NoiseIntegrand,
    batch: Batch,
    parts: Sequence[Gaussian],
    masses: Array,
    tilts: Sequence[Product],
    rare: bool,
) -> Mixture | None:
    """The shares that minimise the variance, over a floor that keeps the weights bounded."""
    hits, plateaus = batch.hits, integrand.plateaus
    law = Gaussian.at(np.zeros(integrand.dimensions))
    log_mean = float(np.logaddexp.reduce(batch.log_targets)) - math.log(len(hits))
    broad = [safe(part, integrand, rare) for part in parts]
    # The safe parts come first: the law itself, then each part at its broadest.
    candidates = [law, *broad]
    candidates += [
        p for p, b in zip(parts, broad, strict=True) if not p.is_narrow and b.scale != p.scale
    ]
    narrow = [place for place, part in enumerate(parts) if part.is_narrow]
    doubled = len(candidates) + np.arange(len(narrow))
    candidates += [_doubled(parts[place], broad[place], rare) for place in narrow]
    candidates += [parts[place].stretched(1.1) for place in narrow]
    if len(parts) > 1:
        # A ring or a shell is better served by one wide Gaussian than by many on its rim.
        weights = tempered(
            batch.log_targets[hits], wanted_size(int(hits.sum()), integrand.dimensions)
        )[0]
        whole = fit(batch.points[:, hits], weights, law.mean, 0, plateaus)
        candidates.append(whole[0].broadened())
    broad_share = _BROAD_SHARE_FOR_EVENTS if rare else _BROAD_SHARE_FOR_PEAKS
    floor = np.zeros(len(candidates))
    floor[0] = _LAW_SHARE
    regions = masses / masses.sum() + 1 / len(parts)
    floor[1 : len(parts) + 1] = broad_share * regions / regions.sum()
    floor[doubled] = _DOUBLED_SHARE * regions[narrow] / regions.sum()
    if len(parts) > _FEW_PARTS and candidates[-1].scale > 1:
        floor[-1] = broad_share / 2
    floor = np.append(floor, [_PRODUCT_SHARE] * len(tilts))
    logs = Mixture(candidates, floor, plateaus, tilts).log_ratios(batch.points[:, hits])
    top = logs.max(axis=0)
    ratios = np.exp(np.maximum(logs - top, -200))
    # Each hit's f²·w, in units of the mean of |f| squared.
    log_squares = 2 * (batch.log_targets[hits] - log_mean) - batch.log_weights[hits]
    squares = np.exp(log_squares - top) / len(hits)
    free = np.full(len(floor), 1 / len(floor))
    fixed, spare = floor @ ratios, (1 - floor.sum()) * ratios
    for _ in range(30):
        density = fixed + free @ spare
        free *= np.sqrt(ratios @ (squares / density**2))
        free /= free.sum()
    # Shares fitted to a few hits each would starve some regions by chance.
    trust = min(
        1.0,
        effective_size(np.exp(batch.log_targets[hits] - log_mean)) / (30 * len(parts)),
    )
    free = (
        trust * np.where(free > 0.05 / len(free), free, 0)
        + (1 - trust) * floor * (np.arange(len(floor)) > 0) / broad_share
    )
    shares = floor + (1 - floor.sum()) * free / free.sum()
    mean = float(np.mean(np.sign(batch.values) * np.exp(batch.log_targets - log_mean)))
    ours = float((squares / (shares @ ratios)).sum()) - mean**2
    plain = float(np.exp(log_squares).sum()) / len(hits) - mean**2
    steady = np.ptp(batch.values) <= 0.1 * np.abs(batch.values).min()
    if steady or not ours < _WORTHWHILE * plain:
        return None
    kept = np.flatnonzero(shares)
    chosen = [candidates[place] for place in kept if place < len(candidates)]
    return Mixture(chosen, shares[kept], plateaus, tilts)
