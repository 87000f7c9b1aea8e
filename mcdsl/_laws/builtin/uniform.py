"""The uniform law."""

from typing import Any, ClassVar

import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._laws.parameters import FINITE, Rule
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._values import exact_number, value_class


@value_class
class Uniform(ScalarLaw):
    """The uniform law between `low` and `high`.

    >>> Uniform(-1, 1).quantile(0.75)
    0.5
    """

    low: Any = 0
    high: Any = 1
    size: Any = None
    _positional: ClassVar[int] = 2
    _rules: ClassVar[dict[str, Rule]] = {"low": FINITE, "high": FINITE}

    def _validate(self) -> None:
        super()._validate()
        low, high = self.parameters
        if np.any(low >= high):
            raise ArgumentError(f"{self!r}: low must be below high.")
        if np.any(high / 2 - low / 2 > np.finfo(float).max / 2):
            raise ArgumentError(f"{self!r}: high - low overflows. Use smaller units.")

    @property
    def support(self) -> tuple[Any, Any]:
        low, high = self.parameters
        return low, high

    def quantile(self, below: Any) -> Any:
        low, high = self.parameters
        return below * (high - low) + low

    def upper_quantile(self, above: Any) -> Any:
        low, high = self.parameters
        return np.clip(high - above * (high - low), low, np.nextafter(high, low))

    def cdf(self, x: Any) -> Any:
        low, high = self.parameters
        return np.clip((x - low) / (high - low), 0, 1)

    def log_pdf(self, x: Any) -> Any:
        low, high = self.parameters
        return np.where((x >= low) & (x <= high), -np.log(high - low), -np.inf)

    def symbolic_density(self, x: Any) -> Any:
        low, high = map(exact_number, self.parameters)
        return 1 / (high - low)
