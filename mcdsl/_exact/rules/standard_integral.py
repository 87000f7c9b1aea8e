"""A term in one variable, read as the kind of integral that the laws have formulas for."""

import math

from attrs import evolve, field, frozen

from mcdsl._exact.algebra.interval import Interval
from mcdsl._exact.algebra.terms import Base, Exp, Indicator, Log, Sum, Term
from mcdsl._exact.algebra.variables import Variable
from mcdsl._exact.errors import OutOfReachError
from mcdsl._exact.numbers import reals
from mcdsl._exact.numbers.reals import ZERO, Real, exp, real
from mcdsl._exact.numbers.recognise import exact

NO_RULE = "no rule covers one of its factors"
TOO_HEAVY = "its tail is too heavy"
POLE = "it has a pole that cannot be integrated"
_HIGHEST_DEGREE = 40


@frozen
class StandardIntegral:
    """E[x^power · exp(rate·x + square·x²) · log(c + d·x)^k · (a + b·x^n)^q] over `interval`.

    `logs` holds (c, d, k), and `binomial` (a, b, n, q).
    A discrete variable's interval leaves out its upper end.
    """

    power: Real = ZERO
    rate: Real = ZERO
    square: Real | None = None
    logs: tuple[Real, Real, int] | None = None
    binomial: tuple[Real, Real, Real, Real] | None = None
    interval: Interval = field(factory=Interval)

    def only(self, *parts: str) -> None:
        present = [name for name in ("square", "logs", "binomial") if getattr(self, name)]
        if any(name not in parts for name in present + ["rate"] * (self.rate != ZERO)):
            raise OutOfReachError(NO_RULE)

    @property
    def degree(self) -> int:
        whole = self.power.whole
        if whole is None or not 0 <= whole <= _HIGHEST_DEGREE:
            raise OutOfReachError(NO_RULE)
        return whole


def read_integral(term: Term, variable: Variable) -> StandardIntegral:
    form = StandardIntegral()
    for factor, power in term.without(*term.indicators).powers.items():
        if factor is variable:
            form = evolve(form, power=power)
        elif isinstance(factor, Exp) and factor.inner.lone is variable:
            form = evolve(form, rate=power)
        elif factor == Exp(Term({variable: real(2)})):
            form = evolve(form, square=power)
        elif isinstance(factor, Log) and factor.inner.slopes and not form.logs:
            line = (factor.inner.offset, factor.inner.slopes[variable])
            form = evolve(form, logs=(*line, StandardIntegral(power).degree))
        elif isinstance(factor, Base) and len(factor.inner.varying) == 1 and not form.binomial:
            ((inner, slope),) = factor.inner.varying.items()
            if list(inner.powers) != [variable]:
                raise OutOfReachError(NO_RULE)
            binomial = (factor.inner.offset, slope, inner.powers[variable], power)
            form = evolve(form, binomial=binomial)
        else:
            raise OutOfReachError(NO_RULE)
    return form


def interval_of(term: Term, variable: Variable) -> Interval | None:
    """The conditions' interval, with its ends inside the support; None if it is empty."""
    interval = Interval()
    for indicator in term.indicators:
        interval = _cut(interval, indicator, variable)
    first, last = (exact(end) if math.isfinite(end) else None for end in variable.support)
    if last is not None and variable.discrete:
        last = last + 1
    ends = []
    for end, own, side in ((interval.low, first, 1), (interval.high, last, -1)):
        if end is not None and own is not None and ((end - own) * side).sign in (0, -1):
            end = None
        if end is not None and first is not None:
            end = reals.larger(end, first)
        ends.append(end if end is None or last is None else reals.smaller(end, last))
    low, high = ends
    return None if Interval(low or first, high or last).is_empty else Interval(low, high)


def _cut(interval: Interval, indicator: Indicator, variable: Variable) -> Interval:
    if len(indicator.inner.varying) != 1:
        raise OutOfReachError("one of its conditions cannot be solved")
    ((inner, slope),) = indicator.inner.varying.items()
    if not slope.sign:
        raise OutOfReachError("one of its conditions cannot be solved")
    end = -indicator.inner.offset / slope
    if inner.lone == Log(Sum.of(variable)) and variable.positive and not variable.discrete:
        end = exp(end)
    elif inner.lone is not variable:
        raise OutOfReachError("one of its conditions cannot be solved")
    if variable.discrete:
        end = reals.floor(end) + 1 if indicator.strict == (slope.sign > 0) else -reals.floor(-end)
    return interval.above(end) if slope.sign > 0 else interval.below(end)
