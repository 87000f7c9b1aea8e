"""The form that the rules integrate: a sum of terms, each a product of powers of simple factors."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from attrs import frozen

from mcdsl._exact.algebra.variables import Variable, unique
from mcdsl._exact.errors import OutOfReachError
from mcdsl._exact.numbers.reals import MINUS_ONE, ONE, ZERO, Real, total
from mcdsl._types import Function

_MOST_PRODUCTS = 20_000


@frozen(cache_hash=True)
class Exp:
    """exp(inner). Its power in a term is the coefficient in the exponent."""

    inner: "Term"


@frozen(cache_hash=True)
class Log:
    inner: "Sum"


@frozen(cache_hash=True)
class Base:
    """A sum that is raised to a power which cannot be multiplied out."""

    inner: "Sum"


@frozen(cache_hash=True)
class Bracket(Base):
    """A sum that is multiplied out only once the factors independent of it are set apart."""


@frozen(cache_hash=True)
class Indicator:
    """1 where `inner` is above zero, or at zero too if not `strict`; otherwise 0."""

    inner: "Sum"
    strict: bool

    @cached_property
    def opposite(self) -> "Indicator":
        return Indicator(-self.inner, not self.strict)


@frozen(cache_hash=True)
class Applied:
    """A function for which there is no rule."""

    name: str
    function: Function
    args: tuple["Sum", ...]


Factor: TypeAlias = Variable | Exp | Log | Base | Indicator | Applied
Values: TypeAlias = dict[Any, Any]
"""The values of variables, to which evaluating adds those of factors."""


def variables_of(factor: Factor) -> tuple[Variable, ...]:
    if isinstance(factor, Variable):
        return (factor,)
    if isinstance(factor, Applied):
        return unique(each for arg in factor.args for each in arg.variables)
    return factor.inner.variables


class Term:
    """A product of factors, each with its power."""

    def __init__(self, powers: Mapping[Factor, Real]) -> None:
        self.powers = powers
        self._key = frozenset(powers.items())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self._key == other._key

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return unique(each for factor in self.powers for each in variables_of(factor))

    @cached_property
    def indicators(self) -> tuple[Indicator, ...]:
        return tuple(factor for factor in self.powers if isinstance(factor, Indicator))

    @property
    def known(self) -> bool:
        """Whether it is free of the inputs that are held fixed."""
        return all(
            power.known and (isinstance(factor, Variable | Applied) or factor.inner.known)
            for factor, power in self.powers.items()
        )

    @property
    def lone(self) -> Factor | None:
        """The factor that this term is, if it is just one, to the power one."""
        if len(self.powers) != 1:
            return None
        ((factor, power),) = self.powers.items()
        return factor if power == ONE else None

    def without(self, *factors: Factor) -> "Term":
        return Term({each: power for each, power in self.powers.items() if each not in factors})

    def times(self, other: "Term") -> "Term | None":
        """The product, or None where two indicators exclude each other."""
        if not other.powers or not self.powers:
            return self if self.powers else other
        powers = dict(self.powers)
        for factor, power in other.powers.items():
            if isinstance(factor, Indicator):
                if self.indicators and factor.opposite in powers:
                    return None
                powers[factor] = ONE
            elif (summed := powers.get(factor, ZERO) + power) == ZERO:
                del powers[factor]
            else:
                powers[factor] = summed
        return Term(powers)

    def evaluate(self, values: Values) -> Any:
        result: Any = 1.0
        exponents = []
        for factor, power in self.powers.items():
            if isinstance(factor, Exp):
                exponents.append(factor.inner.evaluate(values) * power.value)
            elif not isinstance(factor, Indicator):
                base = _factor_value(factor, values)
                result = result * (base if power == ONE else np.power(base, power.value))
        if exponents:
            result = result * np.exp(sum(exponents[1:], exponents[0]))
        for indicator in self.indicators:
            result = np.where(_factor_value(indicator, values), result, 0.0)
        return result


def _real(value: Any) -> Any:
    """Sines and cosines are held as complex exponentials, whose sum is real."""
    return (
        value.real
        if isinstance(value, complex) or getattr(value, "dtype", None) == np.complex128
        else value
    )


def _factor_value(factor: Any, values: Values) -> Any:
    if factor not in values:
        if isinstance(factor, Applied):
            value = factor.function(*(_real(arg.evaluate(values)) for arg in factor.args)) * 1.0
        elif isinstance(factor, Log) and factor.inner.offset == ONE:
            value = np.log1p(_real(Sum(factor.inner.varying).evaluate(values)))
        else:
            value = _real(factor.inner.evaluate(values))
            value = np.log(value) if isinstance(factor, Log) else value
        if isinstance(factor, Indicator):
            value = value > 0 if factor.strict else value >= 0
        values[factor] = value
    return values[factor]


UNIT = Term({})


class Sum:
    """Terms, each with its coefficient."""

    def __init__(self, terms: Mapping[Term, Real]) -> None:
        self.terms = terms

    @classmethod
    def of(cls, part: Real | Factor, power: Real = ONE) -> "Sum":
        if isinstance(part, Real):
            return cls({} if part == ZERO else {UNIT: part})
        return cls({Term({part: power}): ONE})

    @cached_property
    def _key(self) -> frozenset[tuple[Term, Real]]:
        return frozenset(self.terms.items())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sum) and self._key == other._key

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return unique(each for term in self.terms for each in term.variables)

    @property
    def known(self) -> bool:
        return all(term.known and scale.known for term, scale in self.terms.items())

    @property
    def offset(self) -> Real:
        return self.terms.get(UNIT, ZERO)

    @property
    def constant(self) -> Real | None:
        return self.offset if len(self.terms) == (UNIT in self.terms) else None

    @property
    def varying(self) -> dict[Term, Real]:
        return {term: scale for term, scale in self.terms.items() if term.powers}

    @cached_property
    def slopes(self) -> dict[Variable, Real] | None:
        """Each variable's coefficient, if this is linear in them."""
        slopes = {}
        for term, scale in self.varying.items():
            if not isinstance(variable := term.lone, Variable):
                return None
            slopes[variable] = scale
        return slopes

    def scaled(self, scale: Real) -> "Sum":
        if scale == ONE:
            return self
        return Sum({} if scale == ZERO else {t: each * scale for t, each in self.terms.items()})

    def __neg__(self) -> "Sum":
        return self.scaled(MINUS_ONE)

    def __add__(self, other: "Sum") -> "Sum":
        return added((self, other))

    def __sub__(self, other: "Sum") -> "Sum":
        return added((self, -other))

    def __mul__(self, other: "Sum") -> "Sum":
        if len(self.terms) * len(other.terms) > _MOST_PRODUCTS:
            raise OutOfReachError("its formula has too many terms")
        return _collected(
            (term, a * b)
            for left, a in self.terms.items()
            for right, b in other.terms.items()
            if (term := left.times(right)) is not None
        )

    def evaluate(self, values: Values) -> Any:
        parts = [term.evaluate(values) * scale.value for term, scale in self.terms.items()]
        return sum(parts[1:], parts[0]) if parts else 0.0


NOTHING, EVERYTHING = Sum.of(ZERO), Sum.of(ONE)


def added(sums: Iterable[Sum]) -> Sum:
    return _collected(pair for each in sums for pair in each.terms.items())


def _collected(pairs: Iterable[tuple[Term, Real]]) -> Sum:
    gathered: dict[Term, list[Real]] = {}
    for term, scale in pairs:
        gathered.setdefault(term, []).append(scale)
    totals = ((term, total(scales)) for term, scales in gathered.items())
    return Sum({term: scale for term, scale in totals if scale != ZERO})
