"""The function behind a law that is scaled and shifted."""

from typing import Any

import numpy as np

from mcdsl._values import Value, value_class


@value_class
class Stretch(Value):
    """The function x ↦ factor·x + shift."""

    factor: Any
    shift: Any

    def __call__(self, x: Any) -> Any:
        stretched = x if np.ndim(self.factor) == 0 and self.factor == 1 else x * self.factor
        return stretched if np.ndim(self.shift) == 0 and self.shift == 0 else stretched + self.shift
