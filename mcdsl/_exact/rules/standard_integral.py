"""A term in one variable, read as the kind of integral that the laws have formulas for."""

import math

from attrs import evolve, field, frozen

from mcdsl._exact.algebra import reals
from mcdsl._exact.algebra.intervals import Interval
from mcdsl._exact.algebra.reals import ZERO, Real, exp, real
from mcdsl._exact.algebra.recognise import exact
from mcdsl._exact.algebra.terms import Base, Exp, Log, Step, Sum, Term
from mcdsl._exact.algebra.variables import Variable
from mcdsl._exact.errors import OutOfReachError

NO_RULE = "no rule covers one of its factors"
TOO_HEAVY = "its tail is too heavy"
POLE = "it has a pole that cannot be integrated"
_HIGHEST_DEGREE = 40


@frozen
class Moment:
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


def read_moment(term: Term, variable: Variable) -> Moment:
    moment = Moment()
    for factor, power in term.without(*term.steps).powers.items():
        if factor is variable:
            moment = evolve(moment, power=power)
        elif isinstance(factor, Exp) and factor.inner.lone is variable:
            moment = evolve(moment, rate=power)
        elif factor == Exp(Term({variable: real(2)})):
            moment = evolve(moment, square=power)
        elif isinstance(factor, Log) and factor.inner.slopes and not moment.logs:
            line = (factor.inner.offset, factor.inner.slopes[variable])
            moment = evolve(moment, logs=(*line, Moment(power).degree))
        elif isinstance(factor, Base) and len(factor.inner.varying) == 1 and not moment.binomial:
            ((inner, slope),) = factor.inner.varying.items()
            if list(inner.powers) != [variable]:
                raise OutOfReachError(NO_RULE)
            binomial = (factor.inner.offset, slope, inner.powers[variable], power)
            moment = evolve(moment, binomial=binomial)
        else:
            raise OutOfReachError(NO_RULE)
    return moment


def interval_of(term: Term, variable: Variable) -> Interval | None:
    """The conditions' interval, with its ends inside the support; None if it is empty."""
    interval = Interval()
    for step in term.steps:
        interval = _cut(interval, step, variable)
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


def _cut(interval: Interval, step: Step, variable: Variable) -> Interval:
    if len(step.inner.varying) != 1:
        raise OutOfReachError("one of its conditions cannot be solved")
    ((inner, slope),) = step.inner.varying.items()
    if not slope.sign:
        raise OutOfReachError("one of its conditions cannot be solved")
    end = -step.inner.offset / slope
    if inner.lone == Log(Sum.of(variable)) and variable.positive and not variable.discrete:
        end = exp(end)
    elif inner.lone is not variable:
        raise OutOfReachError("one of its conditions cannot be solved")
    if variable.discrete:
        end = reals.floor(end) + 1 if step.strict == (slope.sign > 0) else -reals.floor(-end)
    return interval.above(end) if slope.sign > 0 else interval.below(end)
