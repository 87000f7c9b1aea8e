"""The integrand as a function of one standard normal vector, with a budget of evaluations."""

from collections.abc import Callable

import numpy as np
from attrs import define, frozen

from mcdsl._errors import FunctionError
from mcdsl._stages.techniques.importance.plateaus import Plateaus
from mcdsl._types import Array


@frozen(eq=False)
class Batch:
    """Points as columns, with the integrand, its margin (NaN if unknown) and their log weights."""

    points: Array
    values: Array
    margins: Array
    log_weights: Array

    @property
    def hits(self) -> Array:
        hits: Array = self.values != 0
        return hits

    @property
    def log_targets(self) -> Array:
        """The weights that turn the batch into a sample of the ideal proposal, |f|·φ."""
        logs: Array = np.log(np.abs(self.values)) + self.log_weights
        return logs


@define
class NoiseIntegrand:
    """`size` is the number of points in one round of learning."""

    function: Callable[[Array], tuple[Array, Array]]
    dimensions: int
    has_margin: bool
    rng: np.random.Generator
    size: int
    budget: int
    plateaus: Plateaus | None = None
    spent: int = 0

    def affords(self, rounds: float) -> bool:
        return self.spent + rounds * self.size <= self.budget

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
        values = np.nan_to_num(values, posinf=0, neginf=0)
        return Batch(points, values, margins, np.broadcast_to(log_weights, count))
