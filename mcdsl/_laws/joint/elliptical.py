"""The copulas of the normal and Student laws."""

import functools
import math
from typing import Any, ClassVar

import numpy as np
from attrs import field

from mcdsl._errors import ArgumentError
from mcdsl._laws.builtin.gamma_family import Gamma
from mcdsl._laws.joint.copula import Copula, log_gamma, softplus
from mcdsl._laws.joint.multivariate_normal import covariance_factor
from mcdsl._laws.parameters import POSITIVE, Rule, numeric
from mcdsl._laws.processes.correlation import correlation_matrix
from mcdsl._laws.processes.grid import one_number
from mcdsl._laws.tables.operation import looked_up
from mcdsl._types import Array
from mcdsl._values import value_class

_CORRELATION: Rule = (lambda x: abs(x) <= 1 + 1e-10, "between -1 and 1")
_PIECES, _DEGREE = 256, 4
_FARTHEST = 36.0
_POWER_LAW_FROM = 40.0
_TABLE_ERROR = 1e-10


class _Elliptical(Copula):
    correlation: Any
    kendall: Any

    @functools.cached_property
    def _strength(self) -> Any:
        self.require_bound()
        (name,) = (each for each in self._strengths if getattr(self, each) is not None)
        given = numeric(getattr(self, name), f"{self._name}: {name}", _CORRELATION)
        if name != "correlation":
            given = (
                np.sin(given * (math.pi / 2))
                if name == "kendall"
                else 2 * np.sin(given * (math.pi / 6))
            )
        if np.ndim(given):
            correlation_matrix(given, None, self._label)
        return given

    @property
    def _label(self) -> str:
        return self._name if self.correlation is not None else f"{self._name}, from its ranks"

    def _has_a_factor(self, size: int) -> bool:
        """Whether one common normal does it, at a cost in proportion to the size."""
        return size > 2 and not np.ndim(self._strength) and bool(self._strength > 0)

    def _matrix(self, size: int) -> Array:
        if np.ndim(self._strength) and len(self._strength) != size:
            raise ArgumentError(
                f"{self._name}: the matrix has {len(self._strength)} rows, and the marginals have "
                f"{size} coordinates. Give it a row for each, in their order."
            )
        return np.asarray(correlation_matrix(self._strength, size, self._label))

    def _normals(self, size: int) -> int:
        if self._has_a_factor(size):
            return size + 1
        self._matrix(size)
        return size

    def _correlated(self, normals: Any, size: int) -> Any:
        rho = self._strength
        if self._has_a_factor(size):
            return normals[:, 1:] * np.sqrt(np.maximum(1 - rho, 0)) + normals[:, :1] * np.sqrt(rho)
        if size == 2 and not np.ndim(rho):
            first, own = normals[:, 0], np.sqrt(np.maximum((1 - rho) * (1 + rho), 0))
            return np.stack([first, first * rho + normals[:, 1] * own], axis=1)
        factors = vars(self).setdefault("_factors", {})
        if size not in factors:
            factors[size] = covariance_factor(self._matrix(size), self._label)[0]
        return normals @ factors[size].T


@value_class
class GaussianCopula(_Elliptical):
    """The dependence of normal variables with this correlation, for `Joint`.

    Args:
        correlation: that of the normal scores, and not of the marginals themselves: a matrix in
            their order, or one number for every pair.
        kendall, spearman: a rank correlation in its place, which the marginals do have. The
            correlation is sin(πτ/2), or 2·sin(πρ/6).

    >>> GaussianCopula(spearman=0.5)
    GaussianCopula(spearman=0.5)
    """

    correlation: Any = None
    kendall: Any = field(default=None, kw_only=True)
    spearman: Any = field(default=None, kw_only=True)
    _strengths: ClassVar[tuple[str, ...]] = ("correlation", "kendall", "spearman")

    def _ranks(self, normals: Any, size: int) -> Any:
        return self._correlated(normals, size)


@value_class
class StudentCopula(_Elliptical):
    """The dependence of correlated normals divided by one √(χ²/df), for `Joint`.

    Extremes come together in both tails, the more so the smaller `df` is, even at a correlation
    of 0. `correlation` and `kendall` are as for `GaussianCopula`.

    >>> StudentCopula(kendall=0.5, df=4)
    StudentCopula(df=4, kendall=0.5)
    """

    correlation: Any = None
    df: Any = None
    kendall: Any = field(default=None, kw_only=True)
    _strengths: ClassVar[tuple[str, ...]] = ("correlation", "kendall")
    _positional: ClassVar[int] = 2

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.df is None:
            raise ArgumentError("StudentCopula needs df, as in StudentCopula(0.5, df=4).")
        if not self._symbols():
            _ = self._half_chi_squared

    @functools.cached_property
    def _half_chi_squared(self) -> Gamma:
        return Gamma(one_number(self.df, "StudentCopula: df", POSITIVE) / 2)

    def _inexactness(self, size: int) -> float:
        return self._half_chi_squared.inexactness + _TABLE_ERROR

    def _normals(self, size: int) -> int:
        return super()._normals(size) + 1

    def _ranks(self, normals: Any, size: int) -> Any:
        """A Student value t has nearly the normal score y = √(df·log(1 + t²/df))."""
        df, correlated = 2 * self._half_chi_squared.shape, self._correlated(normals[:, 1:], size)
        log_divisor = log_gamma(self._half_chi_squared, -normals[:, :1]) + math.log(2)
        spread = softplus(np.log(np.abs(correlated)) * 2 - log_divisor)
        near = np.minimum(np.sqrt(spread * df), _FARTHEST)
        unit, step, coefficients = self._table
        place = np.log1p(near / unit) / step
        piece = np.floor(place)
        column, place = piece.astype(np.int64), place - piece
        ratio = looked_up(coefficients[0], column)
        for row in coefficients[1:]:
            ratio = ratio * place + looked_up(row, column)
        return np.sign(correlated) * near * ratio

    @functools.cached_property
    @np.errstate(all="ignore")
    def _table(self) -> tuple[float, float, Array]:
        """Polynomials for the true score over y, ten times quicker than Student's CDF."""
        from scipy.special import betaln, ndtri_exp, stdtr

        df = float(2 * self._half_chi_squared.shape)
        unit = min(1.0, math.sqrt(df))
        step = math.log1p(_FARTHEST / unit) / (_PIECES - 0.5)
        knots = (np.polynomial.chebyshev.chebpts1(_DEGREE + 1) + 1) / 2
        near = unit * np.expm1((np.arange(_PIECES) + knots[:, None]) * step)
        spread = near**2 / df
        log_tail = np.where(
            spread < _POWER_LAW_FROM,
            np.log(stdtr(df, -np.sqrt(df * np.expm1(spread)))),
            -(near**2) / 2 - math.log(df) - betaln(df / 2, 0.5),
        )
        return unit, step, np.linalg.solve(np.vander(knots), -ndtri_exp(log_tail) / near)
