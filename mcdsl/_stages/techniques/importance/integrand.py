"""The integrand as a function of one standard normal vector, with a budget of evaluations."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from attrs import astuple, define, frozen

from mcdsl._errors import FunctionError
from mcdsl._stages.techniques.importance.fitting import effective_size
from mcdsl._stages.techniques.importance.plateaus import Plateaus
from mcdsl._types import Array

_HEAVIEST = 4
FARTHEST = 37.0
"""Beyond this the normal density underflows."""

Evaluator = Callable[[Array], tuple[Array, Array]]
"""From points, as columns, to values and margins."""


@frozen(eq=False, slots=False)
class Batch:
    """Points as columns, with the integrand, its margin (NaN if unknown) and their log weights."""

    points: Array
    values: Array
    margins: Array
    log_weights: Array

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        columns = zip(*(astuple(each, recurse=False) for each in batches), strict=True)
        return cls(*(np.concatenate(each, axis=-1) for each in columns))

    def heaviest(self) -> "Batch":
        """The few draws that add most to the mean."""
        places = np.argsort(self.log_targets)[-_HEAVIEST:]
        return Batch(*(each[..., places] for each in astuple(self, recurse=False)))

    @property
    def worth(self) -> float:
        """How many draws of the ideal proposal the batch is worth."""
        targets = self.log_targets
        return effective_size(np.exp(targets - targets.max())) if self.hits.any() else 0.0

    @functools.cached_property
    def hits(self) -> Array:
        hits: Array = self.values != 0
        return hits

    @functools.cached_property
    def log_sizes(self) -> Array:
        logs: Array = np.log(np.abs(self.values))
        return logs

    @property
    def log_heights(self) -> Array:
        """The log of |f|·φ, but for a constant."""
        logs: Array = self.log_sizes - np.square(self.points).sum(axis=0) / 2
        return logs

    @functools.cached_property
    def log_targets(self) -> Array:
        """The weights that turn the batch into a sample of the ideal proposal, |f|·φ."""
        logs: Array = self.log_sizes + self.log_weights
        return logs


@frozen(eq=False)
class Leads:
    """Where a graph suggests looking, as columns: along unit `directions`, and at `summits`."""

    directions: Array
    summits: Array


@define
class NoiseIntegrand:
    """`size` is the number of points in one round of learning."""

    function: Evaluator
    dimensions: int
    has_margin: bool
    rng: np.random.Generator
    size: int
    budget: int
    plateaus: Plateaus | None = None
    leads: Callable[[], Leads] | None = None
    is_late: Callable[[], bool] = bool
    spent: int = 0

    def affords(self, rounds: float) -> bool:
        return self.spent + rounds * self.size <= self.budget and not self.is_late()

    def at(self, points: Array) -> Batch:
        """The integrand at points that may lie far out."""
        return self.evaluate(points, far=True)

    def log_heights(self, points: Array) -> Array:
        return self.at(points).log_heights

    def evaluate(self, points: Array, log_weights: Array | float = 0.0, far: bool = False) -> Batch:
        """A value that is not finite counts as a miss here; the run itself reports it."""
        count = points.shape[1]
        self.spent += count
        try:
            values, margins = self.function(points)
        except FunctionError:
            if not far:
                raise
            # A model may break down on draws that the law would never give.
            values, margins = np.zeros(count), np.full(count, np.nan)
        values = np.where(np.isfinite(values), values, 0)
        return Batch(points, values, margins, np.broadcast_to(log_weights, count))
