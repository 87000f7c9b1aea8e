"""What an adapter tells of another library's distribution of one number."""

from typing import Any, Literal, Self

import numpy as np

from mcdsl._types import Array, Shape
from mcdsl._values import Value

Formula = Literal["log_pdf", "cdf", "quantile", "upper_quantile", "sample"]


class Distribution(Value):
    """Another library's distribution. Its methods broadcast over its parameters."""

    discrete = False

    @property
    def shape(self) -> Shape:
        return ()

    @property
    def parameters(self) -> tuple[Any, ...] | None:
        """What tells coordinates apart, or None if `picked` cannot single one out."""
        return None if self.shape else ()

    @property
    def support(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def picked(self, shape: Shape, index: tuple[int, ...]) -> Self:
        if self.shape:
            raise NotImplementedError
        return self

    def has(self, formula: Formula) -> bool:
        """Whether the library has a direct method for this, and not a slow general one."""
        return formula == "log_pdf"

    def hints(self) -> list[float]:
        """Places near which the mass lies, the best first."""
        raise NotImplementedError

    def log_pdf(self, x: Any) -> Any:
        raise NotImplementedError

    def tail(self, x: Any, upper: bool) -> Any:
        """P(X ≤ x), or if `upper` P(X > x)."""
        raise NotImplementedError

    def inverse(self, tail: Any, upper: bool) -> Any:
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, shape: Shape) -> Array:
        raise NotImplementedError

    def symbolic_density(self, x: Any) -> Any:
        raise NotImplementedError
