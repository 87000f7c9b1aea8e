"""What a run is asked to reach."""

import numpy as np
from attrs import frozen

from mcdsl._types import Array


@frozen
class Goal:
    """`n` is a budget of evaluations; beside a tolerance or a time limit it is a cap."""

    n: int | None = None
    abs_tol: float | None = None
    rel_tol: float | None = None
    level: float = 0.95
    max_seconds: float | None = None

    @property
    def has_tolerance(self) -> bool:
        return self.abs_tol is not None or self.rel_tol is not None

    @property
    def is_open_ended(self) -> bool:
        return self.has_tolerance or self.max_seconds is not None

    def tolerance(self, value: Array) -> Array:
        """The half-width to reach. With both tolerances given, either suffices."""
        allowed: Array = np.maximum(self.abs_tol or 0.0, (self.rel_tol or 0.0) * np.abs(value))
        return allowed
