"""Sums and order statistics of independent inputs whose own law is known."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcdsl import _laws as laws
from mcdsl._exact.algebra.terms import Sum
from mcdsl._exact.algebra.variables import Draws, Variable
from mcdsl._laws.base import Law, Noise, normal_to_uniform
from mcdsl._types import Array
from mcdsl._values import value_class

_MOST_TOTALS = 5000


@value_class
class _Ranked(Law):
    """The law of the value of rank `rank`, from 1, among `count` independent draws of `law`."""

    law: Any
    rank: int
    count: int

    @property
    def noise(self) -> Noise:
        return Noise("normal")

    @property
    def support(self) -> tuple[Any, Any]:
        return super().support if self.law is None else self.law.support

    def transform(self, noise: Any) -> Any:
        from scipy.special import ndtri

        tail = normal_to_uniform(-np.abs(noise))
        shares = []
        for rank, side in ((self.rank, noise), (self.count + 1 - self.rank, -noise)):
            share = laws.Beta(rank, self.count + 1 - rank)
            shares.append(np.where(side < 0, share.quantile(tail), share.upper_quantile(tail)))
        score = np.where(shares[0] < 0.5, ndtri(shares[0]), -ndtri(shares[1]))
        return score if self.law is None else self.law.from_normal(score)


class Statistics:
    """Makes each statistic once, so that it is one variable wherever it appears."""

    def __init__(self) -> None:
        self.made: dict[Any, Variable] = {}

    def _variable(
        self, key: Any, law: Law, parts: Sequence[Variable], combine: Any, extreme: Any = None
    ) -> Variable:
        def read(draws: Draws) -> Array:
            return combine(np.stack([part.read(draws) for part in parts]))  # type: ignore[no-any-return]

        noise = functools.reduce(operator.or_, (part.noise for part in parts))
        return self.made.setdefault((key, frozenset(parts)), Variable(law, noise, read, extreme))

    def total(self, x: Sum) -> Sum:
        """`x` with one variable for a sum of gamma, Poisson or binomial ones of equal weight.

        The square of a standard normal is a gamma variable too.
        """
        terms = x.varying
        if len(set(terms.values())) > 1 or any(len(term.powers) != 1 for term in terms):
            return x
        parts: Any
        parts, powers = zip(*(pair for term in terms for pair in term.powers.items()), strict=True)
        if not all(isinstance(part, Variable) for part in parts) or not _independent(parts):
            return x
        law, power = None, powers[0].whole if len(set(powers)) == 1 else None
        if power == 1:
            law = _law_of_sum([part.law for part in parts])
        elif power == 2 and all(part.law is None for part in parts):
            law = laws.Gamma(len(parts) / 2, 2)
        if law is None:
            return x
        summed = self._variable(("sum", power), law, parts, lambda each: (each**power).sum(axis=0))
        return Sum.of(summed).scaled(next(iter(terms.values()))) + Sum.of(x.offset)

    def ranked(self, values: Sequence[Sum], rank: int) -> Sum | None:
        """The value of that rank, from 1, if all are one linear function of like variables."""
        forms = [each.slopes for each in values]
        if len(values) < 2 or any(form is None or len(form) != 1 for form in forms):
            return None
        parts, slopes = zip(*(pair for form in forms for pair in (form or {}).items()), strict=True)
        if len(set(slopes)) > 1 or len({each.offset for each in values}) > 1 or not slopes[0].sign:
            return None
        rank = rank if slopes[0].sign > 0 else len(parts) + 1 - rank
        kind = {1: "min", len(parts): "max"}.get(rank)
        parts = tuple(
            one
            for part in parts
            for one in (part.extreme[1] if part.extreme and part.extreme[0] == kind else [part])
        )
        rank, count, law = len(parts) if kind == "max" else rank, len(parts), parts[0].law
        if any(part.law != law or part.discrete for part in parts) or not _independent(parts):
            return None
        if law is None and count < 3:
            return None
        if type(law) is laws.Uniform and law.parameters == (0, 1):
            own: Law = laws.Beta(rank, count + 1 - rank)
        elif type(law) is laws.Exponential and rank == 1:
            own = laws.Exponential(law.parameters[0] * count)
        else:
            own = _Ranked(law, rank, count)
        extreme = kind and (kind, parts)
        variable = self._variable(rank, own, parts, lambda x: np.sort(x, axis=0)[rank - 1], extreme)
        return Sum.of(variable).scaled(slopes[0]) + Sum.of(values[0].offset)


def is_rank_of_normals(variable: Variable) -> bool:
    return isinstance(variable.law, _Ranked) and variable.law.law is None


def _independent(parts: Sequence[Variable]) -> bool:
    """Whether they share no noise, and each is a standard normal or has a law of its own."""
    noises = [part.noise for part in parts]
    if any(part.law is None and part.noise.bit_count() > 1 for part in parts):
        return False
    return sum(noises) == functools.reduce(operator.or_, noises)


def _law_of_sum(parts: Sequence[Any]) -> Law | None:
    if all(isinstance(law, laws.Choice) and law.outcomes.dtype.kind == "i" for law in parts):
        return _convolved(parts)
    families = [_family(law) for law in parts]
    kinds = {each and (each[0], *each[2:]) for each in families}
    if len(kinds) > 1 or (kind := kinds.pop()) is None:
        return None
    size = math.fsum(each[1] for each in families if each)
    return kind[0](size, *kind[1:])  # type: ignore[no-any-return]


def _convolved(parts: Sequence[laws.Choice]) -> Law | None:
    if sum(int(np.ptp(law.outcomes)) for law in parts) > _MOST_TOTALS:
        return None
    masses = (np.bincount(law.outcomes - law.outcomes.min(), law.probabilities) for law in parts)
    joint = functools.reduce(np.convolve, masses)
    least = sum(int(law.outcomes.min()) for law in parts)
    return laws.Choice(np.flatnonzero(joint) + least, joint[joint > 0])


def _family(law: Any) -> tuple[Any, ...] | None:
    """The class of a law whose first parameter adds up, with all its parameters."""
    if type(law) is laws.Exponential:
        return laws.Gamma, 1, 1 / law.parameters[0]
    if type(law) is laws.Bernoulli:
        return laws.Binomial, 1, law.parameters[0]
    if type(law) in (laws.Gamma, laws.Poisson, laws.Binomial):
        return type(law), *law.parameters
    return None
