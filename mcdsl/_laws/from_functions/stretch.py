"""The function behind a law that is scaled and shifted."""

from typing import Any

import numpy as np

from mcdsl._graph.parameters import is_parametric
from mcdsl._values import Value, value_class

_NEVER = 1e-18


@value_class
class Stretch(Value):
    """The function x ↦ factor·x + shift."""

    factor: Any
    shift: Any

    @classmethod
    def of(cls, law: Any, factor: Any, shift: Any) -> "Stretch":
        """The function for draws of `law`. Counts stay integers, unless those could wrap round."""
        if is_parametric(factor) or is_parametric(shift):
            return cls(factor, shift)
        whole = all(np.all((each % 1 == 0) & (np.abs(each) < 2**31)) for each in (factor, shift))
        most = float(np.max(np.abs(factor)))
        if law.discrete and whole and (most == 1 or most * _largest_count(law) < 2**62):
            return cls(*(np.asarray(each, np.int64)[()] for each in (factor, shift)))
        return cls(factor, shift)

    def __call__(self, x: Any) -> Any:
        stretched = x if _is_just(self.factor, 1) else x * self.factor
        return stretched if _is_just(self.shift, 0) else stretched + self.shift


def _is_just(value: Any, number: int) -> bool:
    return np.ndim(value) == 0 and value == number and not is_parametric(value)


def _largest_count(law: Any) -> float:
    # Only long tails lack a quantile function, and they can reach anywhere.
    ends = law.support if law.noise is None else (law.quantile(_NEVER), law.upper_quantile(_NEVER))
    return max(float(np.max(np.abs(end))) for end in ends)
