"""Functions of sums of terms, split at their break points and solved where they can be."""

from collections.abc import Callable

import numpy as np

from mcdsl._exact.algebra.terms import (
    EVERYTHING,
    NOTHING,
    Applied,
    Base,
    Bracket,
    Exp,
    Factor,
    Indicator,
    Log,
    Sum,
    Term,
    added,
    variables_of,
)
from mcdsl._exact.algebra.variables import Variable, dependent
from mcdsl._exact.errors import Budget, OutOfReachError
from mcdsl._exact.numbers import reals
from mcdsl._exact.numbers.reals import HALF, IMAGINARY_UNIT, ONE, ZERO, Real, real
from mcdsl._exact.numbers.recognise import exact
from mcdsl._types import Function

_MOST_INDICATORS = 8
_MOST_PLAIN_TERMS = 16
_HIGHEST_POWER = 64
_MOST_WAVE_TERMS = 40


class Algebra:
    """The operations that can multiply the number of terms, and so draw on a budget."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget

    def times(self, *sums: Sum) -> Sum:
        result = sums[0]
        for each in sums[1:]:
            widest = max((len(term.powers) for term in result.terms), default=0)
            self.budget.spend(len(result.terms) * len(each.terms) * (1 + widest / 16))
            result = result * each
        return result

    def multiply(self, a: Sum, b: Sum) -> Sum:
        """The product, in brackets where a long chain of independent sums would blow it up."""
        chained = any(isinstance(f, Bracket) for term in (*a.terms, *b.terms) for f in term.powers)
        sizes = len(a.terms), len(b.terms)
        if chained or (min(sizes) > 1 and sizes[0] * sizes[1] > _MOST_PLAIN_TERMS):
            self.budget.spend(len(a.variables) * len(b.variables) / 32)
            apart = not any(dependent(x, y) for x in a.variables for y in b.variables)
            if apart and a.variables and b.variables:
                a, b = (Sum.of(Bracket(each)) if len(each.terms) > 1 else each for each in (a, b))
        return self.times(a, b)

    def opened(self, term: Term) -> Sum | None:
        """`term` with its brackets multiplied out, if it has any."""
        brackets = {
            f: p for f, p in term.powers.items() if isinstance(f, Bracket) and (p.whole or 0) > 0
        }
        if not brackets:
            return None
        inner = (self.power(bracket.inner, power) for bracket, power in brackets.items())
        return self.times(Sum({term.without(*brackets): ONE}), *inner)

    def by_cases(self, function: Callable[[Sum], Sum], x: Sum) -> Sum:
        """Apply `function`, which takes sums without indicators, on each side of each one."""
        indicators = list(
            dict.fromkeys(indicator for term in x.terms for indicator in term.indicators)
        )
        if not indicators:
            return function(x)
        if len(indicators) > 2 * _MOST_INDICATORS:
            raise OutOfReachError("it has too many break points")
        self.budget.spend(4 * len(x.terms))
        cases = []
        for holds in (indicators[0], indicators[0].opposite):
            fails = holds.opposite
            kept = (Sum({t.without(holds): c}) for t, c in x.terms.items() if fails not in t.powers)
            cases.append(self.times(Sum.of(holds), self.by_cases(function, added(kept))))
        return added(cases)

    def exp(self, x: Sum) -> Sum:
        return self.by_cases(self._exp, x)

    def _exp(self, x: Sum) -> Sum:
        powers: dict[Factor, Real] = {}
        rest = []
        for term, scale in x.varying.items():
            lone = term.lone
            if isinstance(lone, Log) and is_positive(lone.inner) and not scale.is_complex:
                rest.append(self.power(lone.inner, scale))
            else:
                powers[Exp(term)] = scale
        return self.times(Sum({Term(powers): reals.exp(x.offset)}), *rest)

    def wave(self, name: str, x: Sum) -> Sum:
        """The sine or cosine, through complex exponentials where `x` is a polynomial."""
        factors = (factor for term in x.terms for factor in term.powers)
        if len(x.terms) > _MOST_WAVE_TERMS or not all(isinstance(f, Variable) for f in factors):
            return self.call(name, getattr(np, name), x)
        up, down = (self.exp(x.scaled(IMAGINARY_UNIT * sign)) for sign in (1, -1))
        if name == "cos":
            return (up + down).scaled(HALF)
        return (down - up).scaled(IMAGINARY_UNIT * HALF)

    def log(self, x: Sum) -> Sum:
        return self.by_cases(self._log, x)

    def _log(self, x: Sum) -> Sum:
        if x.constant is not None and x.offset.known and x.offset.sign != 1:
            return Sum.of(Log(x))
        if len(x.terms) == 1:
            ((term, scale),) = x.terms.items()
            if not term.powers or is_positive(x):
                return Sum.of(reals.log(scale)) + _log_of_term(term)
        return Sum.of(Log(x))

    def power(self, x: Sum, exponent: Real) -> Sum:
        whole = exponent.whole
        if whole is not None and 0 <= whole <= _HIGHEST_POWER:
            return self.times(EVERYTHING, *[x] * whole)
        return self.by_cases(lambda each: _power(each, exponent), x)

    def call(self, name: str, function: Function, *args: Sum) -> Sum:
        if all(arg.constant is not None and arg.offset.known for arg in args):
            with np.errstate(all="ignore"):
                return Sum.of(exact(np.asarray(function(*(a.offset.value for a in args)))[()]))
        return Sum.of(Applied(name, function, args))

    def complement(self, event: Sum) -> Sum:
        """1 - `event`, as a sum of disjoint events, so that no small probability cancels."""
        if any(c != ONE or len(t.indicators) != len(t.powers) for t, c in event.terms.items()):
            return EVERYTHING - event
        result = EVERYTHING
        for term in event.terms:
            first_to_fail = (
                Sum({Term(dict.fromkeys((*term.indicators[:place], indicator.opposite), ONE)): ONE})
                for place, indicator in enumerate(term.indicators)
            )
            result = self.times(result, added(first_to_fail))
        return result

    def choose(self, event: Sum, then: Sum, otherwise: Sum) -> Sum:
        taken = self.times(event, then)
        return taken + self.times(self.complement(event), otherwise) if otherwise.terms else taken

    def above_zero(self, x: Sum, strict: bool = True) -> Sum:
        """The indicator of x > 0, or of x ≥ 0 if not `strict`."""
        return self.by_cases(lambda each: self._solve(each, strict), x)

    def _solve(self, x: Sum, strict: bool) -> Sum:
        self.budget.spend(len(x.terms))
        x = Sum(
            {term: scale for term, scale in x.terms.items() if scale.is_complex or scale.sign != 0}
        )
        if any(scale.is_complex for scale in x.terms.values()):
            return Sum.of(Indicator(x, strict))
        if x.constant is not None:
            return _gate(x.offset, strict)
        if x.slopes is not None:
            return self._solve_linear(x, strict)
        if all(_is_positive_term(term) for term in x.terms):
            if (signs := {scale.sign for scale in x.terms.values()}) in ({1}, {-1}):
                return EVERYTHING if signs == {1} else NOTHING
            if len(x.terms) == 1:
                return _gate(next(iter(x.terms.values())), strict)
            if len(x.terms) == 2 and (solved := self._solve_ratio(x, strict)) is not None:
                return solved
        solved = self._solve_monotone(x, strict) or self._solve_quadratic(x, strict)
        solved = solved or self._solve_reciprocal(x, strict)
        return solved or Sum.of(Indicator(x, strict))

    def _solve_linear(self, x: Sum, strict: bool) -> Sum:
        slopes = list(x.varying.values())
        lead = slopes[0]
        if lead.sign is not None:
            return Sum.of(Indicator(x.scaled(lead.sign / lead), strict))
        if len(slopes) > 1:
            size = reals.total(slope * slope for slope in slopes)
            return self.choose(_gate(size), Sum.of(Indicator(x, strict)), _gate(x.offset, strict))
        rising, falling = (Sum.of(Indicator(x.scaled(sign / lead), strict)) for sign in (1, -1))
        flat_or_falling = self.choose(_gate(-lead), falling, _gate(x.offset, strict))
        return self.choose(_gate(lead), rising, flat_or_falling)

    def _solve_ratio(self, x: Sum, strict: bool) -> Sum | None:
        """a·s + b·t > 0 for positive s and t, by comparing their logarithms."""
        (s, a), (t, b) = x.terms.items()
        logs = _log_of_term(s) - _log_of_term(t)
        if logs.slopes is None and len(logs.terms) > 1 and len(logs.variables) > 1:
            return None
        cases = [
            self.times(_gate(a), _gate(b, False)),
            self.times(_gate(b), _gate(a, False), _gate(-a, False)),
        ]
        if not strict:
            cases.append(self.times(*(_gate(each, False) for each in (a, -a, b, -b))))
        for up, down, side in ((a, b, logs), (b, a, -logs)):
            if (signs := self.times(_gate(up), _gate(-down))).terms:
                gap = Sum.of(
                    reals.log(-up / down)
                    if up.known and down.known
                    else reals.log(up) - reals.log(-down)
                )
                cases.append(self.times(signs, self._solve(side + gap, strict)))
        return added(cases)

    def _solve_monotone(self, x: Sum, strict: bool) -> Sum | None:
        """a·g(y) + b > 0, where g is a logarithm."""
        if len(x.varying) != 1:
            return None
        ((term, scale),) = x.varying.items()
        lone, level = term.lone, -x.offset / scale
        if scale.sign is None:
            return None
        if isinstance(lone, Log) and is_positive(lone.inner):
            gap = lone.inner - Sum.of(reals.exp(level))
            return self.above_zero(gap.scaled(real(scale.sign)), strict)
        return None

    def _solve_reciprocal(self, x: Sum, strict: bool) -> Sum | None:
        """Multiply by a variable that divides, on each side of its zero."""
        if len(x.variables) != 1 or (variable := x.variables[0]).discrete:
            return None
        if Term({variable: -ONE}) not in x.terms:
            return None
        y = Sum.of(variable)
        return self.choose(
            self.above_zero(y), self._solve(x * y, strict), self._solve(-x * y, strict)
        )

    def _solve_quadratic(self, x: Sum, strict: bool) -> Sum | None:
        if len(x.variables) != 1:
            return None
        y = Sum.of(x.variables[0])
        linear, square = (next(iter(each.terms)) for each in (y, y * y))
        if not set(x.varying) <= {linear, square} or not (sign := x.terms[square].sign):
            return None
        centre = -x.terms.get(linear, ZERO) / x.terms[square] / 2
        spread = centre * centre - x.offset / x.terms[square]
        radius = reals.sqrt(reals.larger(spread, ZERO))
        above, below = y - Sum.of(centre + radius), Sum.of(centre - radius) - y
        if sign < 0:
            inside = self.times(
                Sum.of(Indicator(-above, strict)), Sum.of(Indicator(-below, strict))
            )
            return self.times(_gate(spread, strict), inside)
        outside = Sum.of(Indicator(above, strict)) + Sum.of(Indicator(below, strict))
        return self.choose(_gate(spread, not strict), outside, EVERYTHING)

    def at(self, x: Sum, variable: Variable, value: Real) -> Sum:
        """`x` with a value in the place of a variable."""
        parts = []
        for term, scale in x.terms.items():
            part = Sum.of(scale)
            # Indicators go first, since they may rule out a value at which the rest is undefined.
            for factor in (*term.indicators, *term.without(*term.indicators).powers):
                if part.terms:
                    filled = self._factor_at(factor, term.powers[factor], variable, value)
                    part = self.times(part, filled)
            parts.append(part)
        return added(parts)

    def _factor_at(self, factor: Factor, power: Real, variable: Variable, value: Real) -> Sum:
        if variable not in variables_of(factor):
            return Sum.of(factor, power)
        if isinstance(factor, Variable):
            return self.power(Sum.of(value), power)
        if isinstance(factor, Applied):
            args = (self.at(arg, variable, value) for arg in factor.args)
            return self.power(self.call(factor.name, factor.function, *args), power)
        if isinstance(factor, Exp):
            return self.exp(self.at(Sum({factor.inner: power}), variable, value))
        inner = self.at(factor.inner, variable, value)
        if isinstance(factor, Indicator):
            return self.above_zero(inner, factor.strict)
        return self.power(self.log(inner) if isinstance(factor, Log) else inner, power)


def _gate(number: Real, strict: bool = True) -> Sum:
    """The indicator that a number is positive, which may depend on the other inputs."""
    if number.sign is None:
        return Sum.of(Indicator(Sum.of(number), strict))
    return EVERYTHING if number.sign > 0 or (number.sign == 0 and not strict) else NOTHING


def _is_positive_term(term: Term) -> bool:
    return all(
        (isinstance(factor, Exp) and not power.is_complex)
        or (isinstance(factor, Variable) and factor.positive)
        or (isinstance(factor, Base) and is_positive(factor.inner))
        for factor, power in term.powers.items()
    )


def is_positive(x: Sum) -> bool:
    """Whether it is above zero with probability one, term by term or as 1 - u is."""
    if any(scale.is_complex for scale in x.terms.values()):
        return False
    if x.slopes and len(x.slopes) == 1:
        ((variable, slope),) = x.slopes.items()
        if slope.sign == -1 and not variable.discrete and np.isfinite(top := variable.support[1]):
            return (x.offset + slope * exact(top)).sign in (0, 1)
    return bool(x.terms) and all(
        _is_positive_term(term) and scale.sign == 1 for term, scale in x.terms.items()
    )


def _log_of_term(term: Term) -> Sum:
    return added(
        Sum({factor.inner: power})
        if isinstance(factor, Exp)
        else Sum.of(Log(factor.inner if isinstance(factor, Base) else Sum.of(factor))).scaled(power)
        for factor, power in term.powers.items()
    )


def _power(x: Sum, exponent: Real) -> Sum:
    if not x.terms and exponent.sign == 1:
        return x
    if len(x.terms) == 1:
        ((term, scale),) = x.terms.items()
        # 1/k must not cancel against k where k can be 0.
        never_zero = all(
            isinstance(f, Exp) or (isinstance(f, Variable) and not f.discrete) for f in term.powers
        )
        unknown = not term.powers and not scale.known
        # A root is positive wherever it is defined.
        root = scale == ONE and all(
            isinstance(f, Base) and p.rational and not p.whole for f, p in term.powers.items()
        )
        if unknown or root or is_positive(x) or (exponent.whole is not None and never_zero):
            powers = {factor: power * exponent for factor, power in term.powers.items()}
            return Sum({Term(powers): scale**exponent})
    return Sum.of(Base(x), exponent)
