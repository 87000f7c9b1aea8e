"""The normal law of a vector."""

import functools
import math
from typing import Any

import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._laws.base import Noise
from mcdsl._laws.mixed import TakesLaws
from mcdsl._laws.parameters import numeric
from mcdsl._types import Array, Shape
from mcdsl._values import snapshot, value_class

_ROUNDING = 1e-14
_SLACK = 1e-10


def covariance_factor(cov: Array, label: str) -> tuple[Array, bool]:
    """A square F with F·Fᵀ = cov, Cholesky's where there is one, and whether F has full rank."""
    variances = np.diag(cov)
    if (variances < 0).any():
        raise ArgumentError(f"{label} has a negative variance on its diagonal.")
    # Judging the correlations keeps a small variance from passing for rounding beside a large one.
    std = np.sqrt(variances)
    scale = np.where(std > 0, std, 1.0)
    correlation = cov / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise ArgumentError(f"{label} must be symmetric. For a factor L, give L @ L.T.")
    correlation = (correlation + correlation.T) / 2
    try:
        factor = np.linalg.cholesky(correlation)
        if np.diag(factor).min() ** 2 > _SLACK:
            return factor * std[:, None], True
    except np.linalg.LinAlgError:
        pass
    eigenvalues, vectors = np.linalg.eigh(correlation)
    if eigenvalues[0] < -_SLACK * len(cov) or cov[std == 0].any():
        raise ArgumentError(
            f"{label} is not positive semidefinite, so no vector has it: its correlation matrix "
            f"has the eigenvalue {eigenvalues[0]:.3g}. Check the correlations against each other."
        )
    kept = eigenvalues > _ROUNDING * eigenvalues[-1]
    factor = (vectors * np.sqrt(np.where(kept, eigenvalues, 0)))[:, ::-1]
    factor = factor * np.where(factor.sum(axis=0) < 0, -1, 1)
    return factor * std[:, None], bool(kept.all())


@value_class
class MultivariateNormal(TakesLaws):
    """The law of mean + F·Z, where F·Fᵀ = cov and Z is a vector of standard normals.

    `cov` may be singular, in which case the law has no density. One number for `mean` stands for
    every coordinate.

    >>> MultivariateNormal([0, 0], [[1, 1], [1, 1]]).draw_shape
    (2,)
    """

    mean: Any
    cov: Any

    def __attrs_post_init__(self) -> None:
        for name in ("mean", "cov"):
            given = getattr(self, name)
            plain = np.asarray(given) if hasattr(given, "__array__") else given
            object.__setattr__(self, name, snapshot(plain))
        if not self._symbols():
            _ = self.factor

    @functools.cached_property
    def parameters(self) -> tuple[Array, Array]:
        """The mean vector and the covariance matrix, as numbers."""
        self.require_bound()
        mean = numeric(self.mean, "MultivariateNormal: mean")
        cov = np.asarray(numeric(self.cov, "MultivariateNormal: cov"))
        if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
            raise ArgumentError(
                f"MultivariateNormal: cov must be a square matrix, not of shape {cov.shape}. "
                "For independent coordinates use Normal(mean, std) with arrays."
            )
        if np.shape(mean) not in ((), (len(cov),), (len(cov), 1)):
            raise ArgumentError(
                f"MultivariateNormal: mean has shape {np.shape(mean)} but cov has shape "
                f"{cov.shape}. Give one mean for each row of cov."
            )
        return np.broadcast_to(np.reshape(mean, -1), len(cov)), cov

    @functools.cached_property
    def _factorised(self) -> tuple[Array, bool]:
        return covariance_factor(self.parameters[1], "MultivariateNormal: cov")

    @property
    def factor(self) -> Array:
        """The matrix F."""
        return self._factorised[0]

    @functools.cached_property
    def _whitener(self) -> Array:
        if not self._factorised[1]:
            raise NotImplementedError
        std = np.sqrt(np.diag(self.parameters[1]))
        whitener: Array = (np.linalg.inv(self.factor / std[:, None]) / std).T
        return whitener

    @property
    def draw_shape(self) -> Shape:
        return (len(self.factor),)

    @property
    def noise(self) -> Noise:
        return Noise("normal", self.draw_shape)

    def transform(self, noise: Any) -> Any:
        return noise @ self.factor.T + self.parameters[0]

    def to_noise(self, draws: Any) -> Any:
        return (draws - self.parameters[0]) @ self._whitener

    @functools.cached_property
    def _log_normaliser(self) -> float:
        return float(
            np.linalg.slogdet(self.factor)[1] + len(self.factor) * math.log(2 * math.pi) / 2
        )

    def log_density(self, draws: Any) -> Any:
        return np.square(self.to_noise(draws)).sum(axis=-1) * -0.5 - self._log_normaliser
