"""The scalar random variables in which the rules write a function."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from attrs import field, frozen

from mcdsl._exact.numbers.reals import ZERO, Real
from mcdsl._exact.numbers.recognise import exact_sum
from mcdsl._graph.node import Node
from mcdsl._types import Array

Draws: TypeAlias = Mapping[Node | None, Array]
"""Each leaf's draws, flattened; under None, all the standard normals side by side."""


@frozen(eq=False)
class Variable:
    """One coordinate of an input, or a statistic of several whose law is known.

    Attributes:
        law: its law, or None for a `Gaussian`.
        noise: a bit for each coordinate of base noise that it reads.
        read: its values, from the draws.
        extreme: for a maximum or a minimum, which it is and the variables that it is taken over.
    """

    law: Any
    noise: int
    read: Callable[[Draws], Array]
    extreme: tuple[str, tuple["Variable", ...]] | None = None

    @property
    def discrete(self) -> bool:
        return self.law is not None and bool(self.law.discrete)

    @property
    def support(self) -> tuple[float, float]:
        low, high = (-math.inf, math.inf) if self.law is None else self.law.support
        return float(low), float(high)

    @property
    def positive(self) -> bool:
        """Whether it is above zero with probability one."""
        low = self.support[0]
        return low > 0 or (low == 0 and not self.discrete)


@frozen(eq=False)
class Gaussian(Variable):
    """A weighted sum of the standard normals from `start` on."""

    start: int = field(kw_only=True)
    weights: Array = field(kw_only=True)

    @classmethod
    def of(cls, start: int, weights: Array) -> "Gaussian":
        def read(draws: Draws) -> Array:
            return np.einsum("ij,j->i", draws[None][:, start : start + len(weights)], weights)  # type: ignore[no-any-return]

        used = int.from_bytes(np.packbits(weights != 0, bitorder="little").tobytes(), "little")
        return cls(None, used << start, read, start=start, weights=weights)

    @property
    def stop(self) -> int:
        return self.start + len(self.weights)

    def dot(self, other: "Gaussian") -> float:
        start, stop = max(self.start, other.start), min(self.stop, other.stop)
        if start >= stop:
            return 0.0
        parts = (
            self.weights[start - self.start : stop - self.start]
            * other.weights[start - other.start : stop - other.start]
        )
        # No BLAS here or elsewhere in the rules: its bits depend on the number of threads.
        result = float(parts.sum())
        return result if abs(result) > 1e-15 * np.abs(parts).sum() else 0.0

    def covariance(self, other: "Gaussian") -> Real:
        dot = self.dot(other)
        return exact_sum(dot) if dot else ZERO


def rows(gaussians: Sequence[Gaussian]) -> Array:
    """The weights as one matrix, over the normals that any of them uses."""
    start = min(each.start for each in gaussians)
    matrix = np.zeros((len(gaussians), max(each.stop for each in gaussians) - start))
    for row, each in zip(matrix, gaussians, strict=True):
        row[each.start - start : each.stop - start] = each.weights
    return matrix


def loadings(matrix: Array) -> Array:
    """The rows in an orthonormal basis of their span, whose first vector is along the first row."""
    rest = matrix.copy()
    sizes = np.sqrt(np.square(matrix).sum(axis=1))
    columns = []
    for row, size in zip(rest, sizes, strict=True):
        length = math.sqrt(np.square(row).sum())
        if length > 1e-12 * size:
            direction = row / length
            columns.append((rest * direction).sum(axis=1))
            rest -= np.outer(columns[-1], direction)
    result = np.stack(columns, axis=1)
    return np.where(np.abs(result) > 1e-14 * sizes[:, None], result, 0.0)


def dependent(a: Variable, b: Variable) -> bool:
    """True unless they are proved independent: they share no noise, or are uncorrelated normals.

    Groups whose members are independent pair by pair are then independent as wholes too.
    """
    if not a.noise & b.noise:
        return False
    return not (isinstance(a, Gaussian) and isinstance(b, Gaussian)) or a.dot(b) != 0


def unique(variables: Iterable[Variable]) -> tuple[Variable, ...]:
    return tuple(dict.fromkeys(variables))
