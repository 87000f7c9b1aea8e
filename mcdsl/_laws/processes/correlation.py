"""Correlation between the Brownian motions that drive a process."""

from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError
from mcdsl._laws.parameters import numeric
from mcdsl._types import Array
from mcdsl._values import spell

_ROUNDING = 1e-10
_NULL = 1e-13


@frozen(eq=False)
class Mixing:
    """Correlated components from independent drivers, the driver of most variance first.

    Attributes:
        factor: of shape (components, drivers); times its transpose it is the covariance.
        inverse: gives drivers that `factor` takes back to the same components.
        log_volume: the logarithm of the factor's determinant; -inf where it is singular.
    """

    factor: Array
    inverse: Array
    log_volume: float

    @classmethod
    def of(cls, scales: Array, correlation: Array | None) -> "Mixing":
        size = len(scales)
        if correlation is None:
            variances, axes = np.ones(size), np.eye(size)
            turn = np.eye(size)[:, np.argsort(-scales, kind="stable")]
        else:
            # A component that does not move tells nothing of the drivers, so it must share none.
            correlation = np.where(np.outer(scales > 0, scales > 0), correlation, np.eye(size))
            # Factoring the correlation, not the covariance, keeps very unequal scales accurate.
            variances, axes = np.linalg.eigh(correlation)
            variances[variances < _NULL * size] = 0
            root = scales[:, None] * axes * np.sqrt(variances)
            turn = np.linalg.svd(root)[2].T
            turn *= np.where((root @ turn).sum(axis=0) < 0, -1, 1)
        spreads = np.sqrt(variances)
        inverse = turn.T @ (axes * _reciprocal(spreads)).T * _reciprocal(scales)
        with np.errstate(divide="ignore"):
            log_volume = float(np.log(spreads).sum() + np.log(scales).sum())
        return cls((scales[:, None] * axes * spreads) @ turn, inverse, log_volume)

    @property
    def variances(self) -> Array:
        """The variance that each driver brings."""
        variances: Array = np.square(self.factor).sum(axis=0)
        return variances


def _reciprocal(values: Array) -> Array:
    return 1 / np.where(values > 0, values, np.inf)


def correlation_matrix(given: Any, size: int | None, label: str) -> Array | None:
    """`given` as a checked matrix. One number is the correlation of every pair."""
    if given is None:
        return None
    label = f"{label}: correlation"
    matrix: Array = numeric(given, label, (lambda x: abs(x) <= 1 + _ROUNDING, "between -1 and 1"))
    if not np.ndim(matrix):
        if size == 1:
            raise ArgumentError(f"{label} needs two or more components, and there is one.")
        matrix = np.where(np.eye(size or 2), 1.0, matrix)
    size = size or len(matrix)
    if matrix.shape != (size, size):
        raise ArgumentError(
            f"{label} must be a number or a {size} × {size} matrix, not of shape {matrix.shape}."
        )
    if np.abs(np.diag(matrix) - 1).max() > _ROUNDING:
        raise ArgumentError(
            f"{label} must have ones on its diagonal, not {spell(np.diag(matrix))}. For a "
            "covariance, divide each entry by the two standard deviations."
        )
    if (gaps := np.abs(matrix - matrix.T)).max() > _ROUNDING:
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise ArgumentError(
            f"{label} must be symmetric, but [{i}, {j}] is {matrix[i, j]:g} and [{j}, {i}] is "
            f"{matrix[j, i]:g}. Give the whole matrix, not one triangle or a Cholesky factor."
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING * size:
        raise ArgumentError(
            f"{label} is not positive semi-definite (it has the eigenvalue {least:.3g}), so no "
            "variables can have these correlations. Check the entries, or move them towards 0."
        )
    return matrix
