"""The mean of a sum of terms: by linearity, by independence, and then by each law's own rule."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._exact.algebra.functions import Algebra
from mcdsl._exact.algebra.terms import Applied, Exp, Factor, Indicator, Sum, Term, variables_of
from mcdsl._exact.algebra.variables import Gaussian, Variable, dependent
from mcdsl._exact.errors import DivergenceError, OutOfReachError
from mcdsl._exact.numbers import reals
from mcdsl._exact.numbers.reals import ONE, ZERO, Real, product, total
from mcdsl._exact.numbers.recognise import exact, exact_sum
from mcdsl._exact.quadrature import numeric
from mcdsl._exact.quadrature.axes import axis_of
from mcdsl._exact.rules import partial_moments
from mcdsl._exact.rules.gaussian import GaussianTerm
from mcdsl._exact.rules.ranks import with_lower_powers
from mcdsl._exact.rules.tails import refuse_explosion
from mcdsl._exact.rules.term_quadrature import of_term
from mcdsl._laws import Bernoulli, Binomial, Choice

_MOST_ATOMS = 64
_MOST_CASES = 256
_CHECK_STEPS = 100
_POINTS_IN_A_STEP = 500
_UNCONFIRMED = "quadrature does not confirm its formula"


@frozen
class Mean:
    """A number, with the error that quadrature has left in it; None if there was no quadrature."""

    number: Real
    error: float | None = None


class Rules:
    """Every rule's result is confirmed by quadrature, unless it depends on inputs held fixed.

    Parts that no rule covers go to quadrature if they span at most `dimensions`.
    """

    def __init__(self, algebra: Algebra, dimensions: int | None = None) -> None:
        self.algebra, self.dimensions = algebra, dimensions
        self._found: dict[Any, Mean] = {}
        self._axes: dict[int, Any] = {}

    def axis(self, law: Any) -> Any:
        if id(law) not in self._axes:
            self._axes[id(law)] = (axis_of(law), law)
        return self._axes[id(law)][0]

    def of_sum(self, x: Sum) -> Mean:
        means, divergent = [], []
        for term, scale in x.terms.items():
            try:
                means.append(self._of_term(term, scale))
            except DivergenceError as error:
                divergent.append((term, scale, error))
        if divergent:
            if _may_cancel([(term, scale) for term, scale, _ in divergent]):
                raise OutOfReachError("it is a sum of parts that have no mean, but may cancel")
            raise divergent[0][2]
        return _summed(means)

    def _of_term(self, term: Term, scale: Real) -> Mean:
        self.algebra.budget.spend(len(term.powers))
        gates = [indicator for indicator in term.indicators if not indicator.inner.variables]
        means, failures = [Mean(scale)], []
        for part in _independent_parts(term.without(*gates)):
            try:
                means.append(self._of_part(part))
            except (DivergenceError, OutOfReachError) as error:
                failures.append(error)
                if self.algebra.budget.left < 0:
                    raise
        if failures:
            # A part that never happens makes up for any other, but one whose mean is 0 does not.
            if any(self._never(part) for part in _independent_parts(term.without(*gates))):
                return Mean(ZERO)
            unsure = [each for each in failures if isinstance(each, OutOfReachError)]
            raise (unsure or failures)[0]
        number = product(mean.number for mean in means)
        for gate in gates:
            test = gate.inner.offset
            number = reals.if_positive(
                *((test, number, ZERO) if gate.strict else (-test, ZERO, number))
            )
        if all(mean.error is None for mean in means):
            return Mean(number)
        sizes = [abs(mean.number.value) + (mean.error or 0) for mean in means]
        shares = sum(m.error / size for m, size in zip(means, sizes, strict=True) if m.error)
        return Mean(number, math.prod(sizes) * shares)

    def _never(self, part: Term) -> bool:
        if not part.indicators:
            return False
        try:
            return self._of_part(Term(dict.fromkeys(part.indicators, ONE))) == Mean(ZERO)
        except (DivergenceError, OutOfReachError):
            return False

    def _of_part(self, part: Term) -> Mean:
        if not part.variables:
            raise OutOfReachError("one of its constants is not finite")
        key = _pattern(part) if len(part.variables) == 1 else part
        if key not in self._found:
            try:
                self._found[key] = self._by_rule(part)
            except OutOfReachError:
                if len(part.variables) == 1:
                    refuse_explosion(part)
                if self.dimensions is None or self.algebra.budget.left < 0:
                    raise
                self._found[key] = self._by_quadrature(part, self.dimensions)
        return self._found[key]

    def _by_rule(self, part: Term) -> Mean:
        variables = part.variables
        if opened := self.algebra.opened(part):
            return self.of_sum(opened)
        if lowered := with_lower_powers(part):
            return self.of_sum(lowered)
        if all(isinstance(each, Gaussian) for each in variables):
            gaussian = GaussianTerm(part, self.algebra.budget)
            number = gaussian.mean()
            self.algebra.budget.spend(10)
            if part.known and not gaussian.interval.is_empty and not gaussian.confirms(number):
                raise OutOfReachError(_UNCONFIRMED)
            return Mean(number)
        few = [each for each in variables if _has_few_atoms(each)]
        if len(variables) > 1:
            cases = math.prod(len(exact_atoms(each.law)) for each in few[:9])
            if (
                not few
                or cases > _MOST_CASES
                or any(dependent(few[0], v) for v in variables if v is not few[0])
            ):
                raise OutOfReachError("no rule covers the way in which it joins its inputs")
            return self._by_atoms(part, few[0])
        if isinstance(variables[0].law, Choice) and not few and part.known:
            summed = of_term(part, self.axis, 0, numeric.MOST_POINTS)
            if len(summed.value) == 1 and not summed.undefined.any():
                self.algebra.budget.spend(summed.points / _POINTS_IN_A_STEP)
                return Mean(exact_sum(summed.value[0]))
        try:
            mean = Mean(partial_moments.mean_of(part))
        except OutOfReachError:
            if not few:
                raise
            mean = self._by_atoms(part, few[0])
        if part.known:
            self._confirm(part, complex(mean.number.value))
        return mean

    def _confirm(self, part: Term, value: complex) -> None:
        self.algebra.budget.spend(_CHECK_STEPS)
        integral = of_term(part, self.axis, 1, 10 * numeric.QUICK_POINTS)
        if not numeric.confirms(
            integral, np.array([value.real, value.imag])[: len(integral.value)]
        ):
            raise OutOfReachError(_UNCONFIRMED)

    def _by_atoms(self, part: Term, variable: Variable) -> Mean:
        whole = Sum({part: ONE})
        cases = (
            self.algebra.at(whole, variable, value).scaled(mass)
            for value, mass in exact_atoms(variable.law)
        )
        return _summed([self.of_sum(case) for case in cases])

    def _by_quadrature(self, part: Term, dimensions: int) -> Mean:
        integral = of_term(part, self.axis, dimensions, numeric.MOST_POINTS)
        self.algebra.budget.spend(integral.points / _POINTS_IN_A_STEP)
        if integral.undefined.max() > 1e-12 and any(
            isinstance(factor, Exp) for factor in part.powers
        ):
            # Its coefficient, which was left out, may make up for an overflow.
            raise OutOfReachError("one of its factors overflows")
        numeric.trusted(integral)
        value = complex(*integral.value)
        return Mean(
            reals.real_or_complex(value), float((integral.error + 1e-15 * integral.mass).sum())
        )


def _summed(means: Sequence[Mean]) -> Mean:
    errors = [mean.error for mean in means if mean.error is not None]
    return Mean(total(mean.number for mean in means), sum(errors) if errors else None)


def _has_few_atoms(variable: Variable) -> bool:
    if isinstance(variable.law, Choice):
        return len(variable.law.outcomes) <= _MOST_ATOMS
    return isinstance(variable.law, Bernoulli | Binomial) and variable.support[1] < _MOST_ATOMS


def exact_atoms(law: Any) -> list[tuple[Real, Real]]:
    if isinstance(law, Choice):
        masses = [exact(mass) for mass in law.probabilities]
        whole = total(masses)
        atoms = [(exact(x), mass / whole) for x, mass in zip(law.outcomes, masses, strict=True)]
    else:
        trials, p = int(law.support[1]), exact(law.parameters[-1])
        atoms = [
            (reals.real(k), p**k * (1 - p) ** (trials - k) * math.comb(trials, k))
            for k in range(trials + 1)
        ]
    return [(value, mass) for value, mass in atoms if mass != ZERO]


def _independent_parts(term: Term) -> list[Term]:
    if len(term.powers) < 2 or len(term.variables) < 2:
        return [term] if term.powers else []
    groups: list[tuple[list[Variable], dict[Factor, Real]]] = []
    for factor, power in term.powers.items():
        variables, powers, apart = list(variables_of(factor)), {factor: power}, []
        for group in groups:
            if any(dependent(a, b) for a in variables_of(factor) for b in group[0]):
                variables, powers = group[0] + variables, group[1] | powers
            else:
                apart.append(group)
        groups = [*apart, (variables, powers)]
    return [Term(powers) for _, powers in groups]


def _may_cancel(terms: Sequence[tuple[Term, Real]]) -> bool:
    """Whether terms that each diverge could have a sum that does not."""
    for place, (a, _) in enumerate(terms):
        for b, _ in terms[:place]:
            exclusive = any(indicator.opposite in b.powers for indicator in a.indicators)
            if not exclusive and any(dependent(x, y) for x in a.variables for y in b.variables):
                return True
    return False


def _pattern(part: Any) -> Any:
    """What the mean of a term in one variable depends on, so that like inputs share one result."""
    if isinstance(part, Variable):
        return part.dot(part) if isinstance(part, Gaussian) else str(id(part.law))
    if isinstance(part, Term | Sum):
        items = part.powers if isinstance(part, Term) else part.terms
        return frozenset((_pattern(key), number) for key, number in items.items())
    if isinstance(part, Applied):
        return (part.function, *map(_pattern, part.args))
    return type(part), isinstance(part, Indicator) and part.strict, _pattern(part.inner)
