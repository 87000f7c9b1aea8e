"""scipy.stats distributions of vectors and matrices, as laws."""

import functools
import inspect
from typing import Any

import numpy as np
from scipy import stats

from mcdsl._errors import ArgumentError
from mcdsl._laws.base import Law, Noise
from mcdsl._laws.builtin.gamma_family import Beta, Gamma
from mcdsl._laws.joint.multivariate_normal import MultivariateNormal
from mcdsl._laws.piles import Pile
from mcdsl._laws.probes import fixed_rng
from mcdsl._types import Array, Shape
from mcdsl._values import spell, value_class

_NOT_NEGATIVE = {"dirichlet", "dirichlet_multinomial", "multinomial", "multivariate_hypergeom"}
_DRAWS_LAST = {"dirichlet", "wishart", "invwishart", "gaussian_kde"}


def vector_law(given: Any, label: str) -> Law | None:
    kinds = [each.__name__ for each in type(given).__mro__]
    if "multi_rv_generic" in kinds:
        name = kinds[0].removesuffix("_gen")
        raise ArgumentError(
            f"{label} needs a distribution with its parameters. Write scipy.stats.{name}(...)."
        )
    if "multivariate_normal_frozen" in kinds:
        return MultivariateNormal(given.mean, given.cov)
    if "multivariate_t_frozen" in kinds and np.isfinite(given.df):
        return _MultivariateT(given)
    if "dirichlet_frozen" in kinds:
        return _Dirichlet(given)
    known = "multi_rv_frozen" in kinds or "matrix_t_frozen" in kinds or "gaussian_kde" in kinds
    return ScipyVector(given) if known else None


@value_class
class ScipyVector(Law):
    """scipy's own sampler and density, with draws always on the first axis."""

    frozen: Any

    @property
    def _name(self) -> str:
        return type(self.frozen).__name__.removesuffix("_frozen")

    def __repr__(self) -> str:
        try:
            names = list(inspect.signature(type(self.frozen)).parameters)
        except (TypeError, ValueError):
            names = []
        known = {name: getattr(self.frozen, name, None) for name in names}
        shown = [
            f"{name}={spell(each)}"
            for name, each in known.items()
            if isinstance(each, int | float | np.number | np.ndarray)
        ]
        return f"scipy.stats.{self._name}({', '.join(shown) or '...'})"

    @functools.cached_property
    def draw_shape(self) -> Shape:
        return self._sample(fixed_rng(), 2).shape[1:]

    @property
    def discrete(self) -> bool:
        return hasattr(self.frozen, "logpmf")

    @property
    def support(self) -> tuple[Any, Any]:
        if self._name in _NOT_NEGATIVE:
            return 0, 1 if self._name == "dirichlet" else np.inf
        return super().support

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        # scipy drops the axis of draws when there is only one.
        return self._sample(rng, max(n, 2))[:n]

    def _sample(self, rng: np.random.Generator, n: int) -> Array:
        frozen = self.frozen
        if isinstance(frozen, stats.gaussian_kde):
            draws = frozen.resample(n, seed=rng).T
            return np.asarray(draws[:, 0] if frozen.d == 1 else draws)
        if self._name == "random_correlation":
            return np.stack([frozen.rvs(random_state=rng) for _ in range(n)])
        if self._name == "dirichlet_multinomial":
            alpha = np.broadcast_to(frozen.alpha, (n, *np.shape(frozen.mean())))
            # Gamma(a) is Gamma(a + 1)·U^(1/a); in logarithms that cannot underflow.
            logs = np.log(rng.gamma(alpha + 1)) - rng.standard_exponential(alpha.shape) / alpha
            p = np.exp(logs - logs.max(axis=-1, keepdims=True))
            return rng.multinomial(np.int64(frozen.n), p / p.sum(axis=-1, keepdims=True))
        size = (n, *self._batch) if self._batch else n
        draws = frozen.rvs(size=size, random_state=rng)
        return np.stack(draws, axis=-1) if isinstance(draws, tuple) else np.asarray(draws)

    @functools.cached_property
    def _batch(self) -> Shape:
        """The shape of array parameters that scipy expects at the end of `size`."""
        if self._name in ("multinomial", "multivariate_hypergeom"):
            return tuple(np.shape(self.frozen.mean())[:-1])
        return np.shape(self.frozen.mean()[0]) if self._name == "normal_inverse_gamma" else ()

    @np.errstate(all="ignore")
    def log_density(self, draws: Any) -> Any:
        if not self.discrete and not hasattr(self.frozen, "logpdf"):
            raise NotImplementedError
        draws = np.asarray(draws)
        try:
            return self._log_density(draws)
        except (TypeError, ValueError, np.linalg.LinAlgError):
            # scipy refuses a whole batch for one draw outside the support.
            if len(draws) == 1:
                return np.array([-np.inf])
            return np.concatenate([self.log_density(part) for part in np.array_split(draws, 2)])

    def _log_density(self, draws: Array) -> Array:
        method = self.frozen.logpmf if self.discrete else self.frozen.logpdf
        if self._name == "normal_inverse_gamma":
            values = method(draws[..., 0], draws[..., 1])
        else:
            values = method(np.moveaxis(draws, 0, -1) if self._name in _DRAWS_LAST else draws)
        values = np.reshape(values, (len(draws), -1)).sum(axis=1)
        return np.where(np.isnan(values), -np.inf, values)


@value_class
class _Dirichlet(ScipyVector):
    """Independent gamma variables, divided by their sum."""

    @functools.cached_property
    def _gammas(self) -> Gamma:
        return Gamma(self.frozen.alpha)

    @property
    def noise(self) -> Noise | None:
        # With smaller shapes every gamma variable can underflow at once.
        return self._gammas.noise if self.frozen.alpha.sum() > 0.1 else None

    @property
    def has_sampler(self) -> bool:
        return True

    @property
    def inexactness(self) -> float:
        return self._gammas.inexactness

    @property
    def _piles(self) -> tuple[Pile, ...]:
        return self._marginals._piles if len(self.frozen.alpha) > 1 else ()

    @functools.cached_property
    def _marginals(self) -> Beta:
        alpha = self.frozen.alpha
        return Beta(alpha, np.maximum(alpha.sum() - alpha, alpha.min()))

    def transform(self, noise: Any) -> Any:
        return _shares(self._gammas.transform(noise))

    def from_normal(self, normal: Any) -> Any:
        return _shares(self._gammas.from_normal(normal))


def _shares(parts: Array) -> Any:
    parts = np.maximum(parts, 5e-324)
    return parts / parts.sum(axis=-1, keepdims=True)


@value_class
class _MultivariateT(ScipyVector):
    """A normal vector divided by the root of an independent gamma variable, the last noise."""

    @functools.cached_property
    def _parts(self) -> tuple[MultivariateNormal, Gamma]:
        df = self.frozen.df
        return MultivariateNormal(0, self.frozen.shape), Gamma(df / 2, 2 / df)

    @property
    def draw_shape(self) -> Shape:
        return (self.frozen.dim,)

    @property
    def noise(self) -> Noise:
        return Noise("normal", (self.frozen.dim + 1,))

    @property
    def inexactness(self) -> float:
        return self._parts[1].inexactness

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return Law.sample(self, rng, n)

    def transform(self, noise: Any) -> Any:
        normal, gamma = self._parts
        divisor = np.sqrt(gamma.from_normal(noise[:, -1:]))
        return normal.transform(noise[:, :-1]) / divisor + self.frozen.loc
