"""Marginals tied together by a copula."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError
from mcdsl._laws.adapters.adapt import as_law
from mcdsl._laws.base import Law, Noise
from mcdsl._laws.dependent.group import InputGroup
from mcdsl._laws.dependent.scores import Scores
from mcdsl._laws.joint.copula import Copula
from mcdsl._laws.joint.marginal import Marginal
from mcdsl._laws.mixed import Mixed
from mcdsl._types import Function, Shape
from mcdsl._values import spell, value_class


@value_class
class Joint(InputGroup, Law):
    """Inputs with these marginal laws, whose ranks depend on each other as the copula says.

    Given to a `Sample` by position, it brings its marginals as inputs. A marginal with `size=`
    has a coordinate of the copula for each of its own. Anywhere else it is the law of one vector.

    >>> from mcdsl import GaussianCopula, Map, Normal, Sample, Weibull
    >>> storm = Joint(GaussianCopula(0.8), wind=Weibull(2), wave=Normal())
    >>> both = Sample(storm) >> Map(lambda wind, wave: (wind > 0.8326) & (wave > 0))
    >>> round(both.run(n=1e6, seed=1).value, 2)
    0.4
    """

    copula: Copula
    laws: tuple[Law, ...]
    names: tuple[str, ...] | None

    def __init__(self, copula: Any, /, *laws: Any, **named: Any) -> None:
        if not isinstance(copula, Copula):
            raise ArgumentError(
                f"Joint takes a copula first, not {spell(copula)}. Write, for instance, "
                "Joint(GaussianCopula(0.5), load=Normal(), wind=Weibull(2))."
            )
        if bool(laws) == bool(named):
            raise ArgumentError("Joint needs its marginals, all by name or all by position.")
        marginals = tuple(as_law(law, "Joint") for law in laws or named.values())
        if any(isinstance(law, Mixed) for law in marginals):
            raise ArgumentError(
                "Joint: a marginal's parameters must be the same for every draw. Join standard "
                "laws, and derive the inputs from them, as in x=lambda z, h: h * z."
            )
        self.__attrs_init__(copula, marginals, tuple(named) or None)  # type: ignore[attr-defined]
        labels = vars(copula)["_labels"]
        if labels != self.names and labels and set(labels) == set(named):
            raise ArgumentError(
                f"Joint: the matrix has the order {list(labels)}, and the marginals {list(named)}. "
                "Give them in the same order."
            )
        if not self._symbols():
            _ = self.noise

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        if self.names is None:
            return (self.copula, *self.laws), {}
        return (self.copula,), dict(zip(self.names, self.laws, strict=True))

    @property
    def _count(self) -> int:
        return len(self.laws)

    @property
    def _marginal_laws(self) -> Sequence[Law]:
        return self.laws

    @property
    def _names(self) -> tuple[str, ...] | None:
        return self.names

    def require_bound(self) -> None:
        self.copula.require_bound()
        for law in self.laws:
            law.require_bound()

    @property
    def _hidden(self) -> Law:
        return Scores(self.noise.shape, self.inexactness, self.discrete, self.caveats, self)

    def _formulas(self, hidden: Law) -> Sequence[Function]:
        return [_Member(self, *each).draws for each in self._marginals()]

    def _marginals(self) -> list[tuple[Marginal, slice]]:
        """Never kept, because a marginal's function may read a global that is edited."""
        marginals = [Marginal.of(law) for law in self.laws]
        ends = itertools.accumulate(each.size for each in marginals)
        return [(m, slice(end - m.size, end)) for m, end in zip(marginals, ends, strict=True)]

    @functools.cached_property
    def draw_shape(self) -> Shape:
        self.require_bound()
        if (size := self._marginals()[-1][1].stop) < 2:
            raise ArgumentError("Joint needs two or more marginals, or one with size=.")
        return (size,)

    @functools.cached_property
    def noise(self) -> Noise:
        return Noise("normal", (self.copula._normals(*self.draw_shape),))

    @property
    def discrete(self) -> bool:
        """Whether it jumps with its noise: see `Scores`."""
        return self.copula._jumps(*self.draw_shape) or any(law.discrete for law in self.laws)

    @property
    def inexactness(self) -> float:
        own = self.copula._inexactness(*self.draw_shape) * math.sqrt(self.draw_shape[0])
        return math.hypot(own, *(law.inexactness for law in self.laws))

    @property
    def caveats(self) -> tuple[Any, ...]:
        return tuple(note for law in self.laws for note in law.caveats)

    @np.errstate(all="ignore")
    def transform(self, noise: Any) -> Any:
        ranks = self.copula._ranks(noise, *self.draw_shape)
        parts = [marginal.at(ranks[:, columns]) for marginal, columns in self._marginals()]
        return np.concatenate([each.reshape(len(each), -1) for each in parts], axis=1)


@frozen(eq=False)
class _Member:
    """One input of a `Joint`, with its columns of the copula."""

    joint: Joint
    marginal: Marginal
    columns: slice

    @np.errstate(all="ignore")
    def draws(self, normals: Any) -> Any:
        ranks = self.joint.copula._ranks(normals, *self.joint.draw_shape)
        return self.marginal.at(ranks[:, self.columns])
