"""Laws of one number that another library defines, completed from whatever it has formulas for."""

import functools
from typing import Any, Self

import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._laws.adapters.distribution import Distribution
from mcdsl._laws.parameters import size_shape
from mcdsl._laws.tables.marginals import Columns, by_marginal, distinct_marginals
from mcdsl._laws.tables.operation import digest
from mcdsl._laws.tables.tabulated import TabledLaw
from mcdsl._types import Array, Shape
from mcdsl._values import value_class

MASS_SLACK = 1e-7
RANGE_IN_STDS = 8
"""An absolute error in probability biases a mean by that share of the function's range."""


@value_class
class Foreign(TabledLaw):
    distribution: Distribution
    size: Any = None

    def __repr__(self) -> str:
        return (
            repr(self.distribution)
            if self.size is None
            else f"{self.distribution!r} × {self.draw_shape}"
        )

    @functools.cached_property
    def parameters(self) -> tuple[Any, ...]:
        return self.distribution.parameters or ()

    @functools.cached_property
    def draw_shape(self) -> Shape:
        return size_shape(self.size, repr(self.distribution)) or self.distribution.shape

    @functools.cached_property
    def support(self) -> tuple[Any, Any]:
        return self.distribution.support

    @functools.cached_property
    def _columns(self) -> Columns | None:
        if not self.draw_shape:
            return [(self, np.array([0]))]
        if self.distribution.parameters is None:
            return None
        return distinct_marginals(self, self._most_tables)

    @functools.cached_property
    def _content(self) -> bytes | None:
        tables = [law._table_content for law, _ in self._columns or ()]
        if self._columns is None or None in tables:
            return None
        return digest(repr(self), self.draw_shape, *tables, *(group for _, group in self._columns))

    def marginal(self, index: tuple[int, ...]) -> Self:
        if not self.draw_shape:
            return self
        return type(self)(self.distribution.picked(self.draw_shape, index))

    def quantile(self, below: Any) -> Any:
        return self._inverse(below, upper=False)

    def upper_quantile(self, above: Any) -> Any:
        return self._inverse(above, upper=True)

    @np.errstate(all="ignore")
    def _inverse(self, tail: Any, upper: bool) -> Any:
        if self._columns is None:
            tail = np.asarray(tail, dtype=float) + np.zeros(self.draw_shape)
            return self._source_inverse(tail, upper)
        return by_marginal(
            self._columns, lambda law, p: law._one_inverse(p, upper), tail, self.draw_shape
        )

    def _source_inverse(self, tail: Array, upper: bool) -> Any:
        raise NotImplementedError

    def _reached(self, tail: Array, upper: bool) -> Any:
        if upper:
            return lambda x: self.distribution.tail(x, upper) <= tail
        return lambda x: self.distribution.tail(x, upper) >= tail

    @np.errstate(all="ignore")
    def log_pdf(self, x: Any) -> Any:
        x = np.asarray(x)
        low, high = self.support
        log_pdf = self.distribution.log_pdf(x)
        inside = (x >= low) & (x <= high) & np.isfinite(x) & ~np.isnan(log_pdf)
        return np.where(inside, log_pdf, -np.inf)

    def symbolic_density(self, x: Any) -> Any:
        return self.distribution.symbolic_density(x)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        if not self.has_sampler:
            return super().sample(rng, n)
        draws = self.distribution.sample(rng, (n, *self.draw_shape))
        return np.asarray(draws, np.int64 if self.discrete else float)

    def _refuse_total(self, total: float) -> ArgumentError:
        return ArgumentError(
            f"{self!r}: the probability found adds up to {total:.8g}, not 1. Check its parameters, "
            "its support and its normalising constant. Rejection takes an unnormalised density."
        )
