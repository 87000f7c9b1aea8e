"""What copulas share."""

import functools
from typing import Any, ClassVar

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError
from mcdsl._laws.base import SMALLEST_UNIFORM, unbound_error
from mcdsl._laws.builtin.gamma_family import Gamma
from mcdsl._laws.mixed import is_random
from mcdsl._values import Value, snapshot

_EXACT_BELOW = -40.0


@frozen(eq=False)
class Tails:
    """Uniforms U as P(below) = U and P(above) = 1 - U, each to its own last digits."""

    below: Any
    above: Any

    def __getitem__(self, key: Any) -> "Tails":
        return Tails(self.below[key], self.above[key])

    @property
    def scores(self) -> Any:
        from scipy.special import ndtri

        score = ndtri(np.maximum(np.minimum(self.below, self.above), SMALLEST_UNIFORM))
        return np.where(self.below < self.above, score, -score)


class Copula(Value):
    """The dependence of some coordinates, as a transform of standard normals.

    Attributes:
        _strengths: the arguments of which exactly one says how strong it is.
    """

    _strengths: ClassVar[tuple[str, ...]]
    _positional: ClassVar[int] = 1

    def __attrs_post_init__(self) -> None:
        given = [name for name in self._strengths if getattr(self, name) is not None]
        if len(given) != 1:
            first, *others = self._strengths
            raise ArgumentError(
                f"{self._name} needs exactly one of {first} and "
                f"{' and '.join(name + '=' for name in others)}, as in {self._name}(kendall=0.5)."
            )
        strength = getattr(self, given[0])
        if is_random(strength):
            raise ArgumentError(f"{self._name}: {given[0]} must be the same for every draw.")
        vars(self)["_labels"] = tuple(getattr(strength, "columns", ()))
        is_table = hasattr(strength, "to_numpy")
        object.__setattr__(self, given[0], snapshot(np.asarray(strength) if is_table else strength))
        if not self._symbols():
            _ = self._strength

    @property
    def _name(self) -> str:
        return type(self).__name__

    def require_bound(self) -> None:
        if symbols := sorted(self._symbols()):
            raise unbound_error(self, symbols)

    @functools.cached_property
    def _strength(self) -> Any:
        """The first parameter, however it was given."""
        raise NotImplementedError

    def _inexactness(self, size: int) -> float:
        return 0.0

    def _jumps(self, size: int) -> bool:
        return False

    def _normals(self, size: int) -> int:
        """How many it takes for `size` coordinates. It raises if it has no form of that size."""
        raise NotImplementedError

    def _ranks(self, normals: Any, size: int) -> Any:
        """The coordinates' normal scores or their `Tails`, of shape (draws, size)."""
        raise NotImplementedError


def softplus(x: Any) -> Any:
    """log(1 + exp(x)), from operations that every back end has."""
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def log_gamma(law: Gamma, score: Any) -> Any:
    """The logarithm of a gamma variable of scale 1, which itself underflows at a small shape."""
    from scipy.special import gammaln, log_ndtr

    leading = (log_ndtr(score) + gammaln(law.shape + 1)) / law.shape
    return np.where(leading < _EXACT_BELOW, leading, np.log(law.from_normal(score)))
