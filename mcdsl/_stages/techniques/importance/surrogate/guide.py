"""The proposal: draw many cheap candidates, and let the surrogates pick the one to call.

With candidates u₁..u_K from a mixture q, and any positive scores r, one is picked with a chance in
proportion to its score, and weighted by p(u)/q(u) · mean(r)/r(u). That is unbiased whatever the
scores are, so a poor surrogate costs variance alone.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from attrs import frozen

from mcdsl._stages.techniques.importance.mixture import Gaussian, Mixture
from mcdsl._stages.techniques.importance.surrogate.belief import Belief, covering
from mcdsl._stages.techniques.importance.surrogate.kriging import Kriging
from mcdsl._types import Array, Json

CANDIDATES = 32
_SHARE_OF_THE_LAW = 0.1
# A third of the picks ignore the surrogates, which bounds what their mistakes can cost.
_FLOOR = 0.5


@frozen(eq=False)
class Guide:
    """The mixture, and the surrogates that score its candidates.

    Attributes:
        log_probabilities: those of the events, by their surrogates.
        plain_aims: how many outputs are best served by the law itself.
    """

    mixture: Mixture
    surrogates: Sequence[Kriging]
    log_probabilities: Sequence[float]
    plain_aims: int

    @classmethod
    def of(
        cls, events: Sequence[tuple[Kriging, Belief]], plain_aims: int, rng: np.random.Generator
    ) -> Self:
        parts = [Gaussian.at(np.zeros(events[0][1].points.shape[1]))]
        shares = [_SHARE_OF_THE_LAW * len(events) + plain_aims]
        for _, belief in events:
            own, own_shares = covering(belief.points, belief.weights, rng)
            parts += own
            shares += list(own_shares * (1 - _SHARE_OF_THE_LAW))
        probabilities = [belief.log_probability for _, belief in events]
        return cls(Mixture(parts, shares), [each for each, _ in events], probabilities, plain_aims)

    def picked(self, normals: Array, uniforms: Array) -> Array:
        """For each unit a row of its point, and then the logarithm of its weight.

        A unit has normals for each candidate, a uniform for each one's part, and one for the pick.
        """
        units = np.arange(len(normals))
        flat = np.ascontiguousarray(normals).reshape(len(units) * CANDIDATES, -1)
        # Each candidate has a slice of the parts to itself, so that all are on offer.
        selector = (np.arange(CANDIDATES) + uniforms[:, 1:]) / CANDIDATES
        points = self.mixture.place(flat.T, selector.ravel())
        log_weights = self.mixture.log_weight(points)
        scores = self.plain_aims * np.exp(log_weights)
        for surrogate, log_probability in zip(self.surrogates, self.log_probabilities, strict=True):
            log_scores = log_weights + surrogate.log_chance(points.T) - log_probability
            scores += np.exp(np.minimum(log_scores, 30))
        scores = _FLOOR + scores / (self.plain_aims + len(self.surrogates))
        totals = scores.reshape(len(units), -1).cumsum(axis=1)
        place = (totals[:, :-1] < uniforms[:, :1] * totals[:, -1:]).sum(axis=1)
        pick = units * CANDIDATES + place
        factor = totals[:, -1] / CANDIDATES / scores[pick]
        return np.column_stack([points.T[pick], log_weights[pick] + np.log(factor)])

    def to_json(self) -> Json:
        return {
            "mixture": self.mixture.to_json(),
            "surrogates": [each.to_json() for each in self.surrogates],
            "log_probabilities": list(self.log_probabilities),
            "plain_aims": self.plain_aims,
        }

    @classmethod
    def from_json(cls, saved: Json) -> Self:
        return cls(
            Mixture.from_json(saved["mixture"], None),
            [Kriging.from_json(each) for each in saved["surrogates"]],
            saved["log_probabilities"],
            saved["plain_aims"],
        )
