"""The laws' partial moments and generating functions."""

import functools
import math
from collections.abc import Callable
from typing import Any

from attrs import evolve, field, frozen

from mcdsl import _laws as laws
from mcdsl._exact import reals
from mcdsl._exact.errors import DivergenceError, OutOfReachError
from mcdsl._exact.intervals import Interval
from mcdsl._exact.reals import ONE, PI, ZERO, Real, exp, gamma, product, real, rising, total
from mcdsl._exact.recognise import exact
from mcdsl._exact.terms import Base, Exp, Log, Step, Sum, Term
from mcdsl._exact.variables import Variable

_NO_RULE = "no rule covers one of its factors"
_TOO_HEAVY = "its tail is too heavy"
_POLE = "it has a pole that cannot be integrated"
_HIGHEST_DEGREE = 40
_LONGEST_SERIES = 12


@frozen
class Moment:
    """E[x^power · exp(rate·x) · log(x)^logs · (a + b·x^n)^q] over `interval`.

    `binomial` holds (a, b, n, q). A discrete variable's interval leaves out its upper end.
    """

    power: Real = ZERO
    rate: Real = ZERO
    logs: int = 0
    binomial: tuple[Real, Real, Real, Real] | None = None
    interval: Interval = field(factory=Interval)

    def only(self, *parts: str) -> None:
        present = {"rate": self.rate != ZERO, "logs": self.logs, "binomial": self.binomial}
        if any(there and name not in parts for name, there in present.items()):
            raise OutOfReachError(_NO_RULE)

    @property
    def degree(self) -> int:
        whole = self.power.whole
        if whole is None or not 0 <= whole <= _HIGHEST_DEGREE:
            raise OutOfReachError(_NO_RULE)
        return whole


def mean_of(term: Term) -> Real:
    """The mean of a term in one variable that is not Gaussian."""
    (variable,) = term.variables
    rule = _RULES.get(type(variable.law))
    if rule is None:
        raise OutOfReachError(f"no rule covers {variable.law!r}")
    interval = interval_of(term, variable)
    if interval is None:
        return ZERO
    moment = evolve(_read(term, variable), interval=interval)
    return rule(moment, *map(exact, variable.law.parameters))


def _read(term: Term, variable: Variable) -> Moment:
    moment = Moment()
    for factor, power in term.without(*term.steps).powers.items():
        if factor is variable:
            moment = evolve(moment, power=power)
        elif isinstance(factor, Exp) and factor.inner.lone is variable:
            moment = evolve(moment, rate=power)
        elif factor == Log(Sum.of(variable)) and 0 < (power.whole or 0) <= _HIGHEST_DEGREE:
            moment = evolve(moment, logs=power.whole or 0)
        elif isinstance(factor, Base) and len(factor.inner.varying) == 1 and not moment.binomial:
            ((inner, slope),) = factor.inner.varying.items()
            if list(inner.powers) != [variable]:
                raise OutOfReachError(_NO_RULE)
            binomial = (factor.inner.offset, slope, inner.powers[variable], power)
            moment = evolve(moment, binomial=binomial)
        else:
            raise OutOfReachError(_NO_RULE)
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


def _power_integral(power: Real, low: Real, high: Real | None) -> Real:
    """∫ x^power dx."""
    raised = power + 1
    if raised.sign is None:
        raise OutOfReachError(_NO_RULE)
    if high is None:
        if raised.sign >= 0:
            raise DivergenceError(_TOO_HEAVY)
        return -(low**raised) / raised
    if power.whole is None and low.known and low.sign == -1:
        raise OutOfReachError(_NO_RULE)
    if raised.sign <= 0 and low.sign != 1 and high.sign != -1:
        if low.sign is None or high.sign is None:
            raise OutOfReachError(_NO_RULE)
        raise DivergenceError(_POLE)
    return reals.log(high / low) if raised.sign == 0 else (high**raised - low**raised) / raised


def _exponential_integral(degree: int, rate: Real, low: Real | None, high: Real) -> Real:
    """∫ x^degree·exp(rate·x) dx, from minus infinity if `low` is None."""
    if rate.known and rate.value == 0 and low is not None:
        return _power_integral(real(degree), low, high)
    if not rate.known:
        if degree or low is None or rate.is_complex:
            raise OutOfReachError("its formula would lose its digits where the rate is near zero")
        return exp(rate * low) * (high - low) * Real("exprel", rate * (high - low))

    def primitive(x: Real) -> Real:
        return exp(rate * x) * total(
            x ** (degree - k) * ((-1) ** k * math.perm(degree, k)) / rate ** (k + 1)
            for k in range(degree + 1)
        )

    return primitive(high) - (ZERO if low is None else primitive(low))


def _uniform(moment: Moment, first: Real, last: Real) -> Real:
    low, high = Interval(moment.interval.low or first, moment.interval.high or last).ends
    low, high = low or first, high or last
    if moment.binomial:
        moment.only("binomial")
        integral = _binomial_integral(moment, *moment.binomial, low, high)
    elif moment.logs:
        moment.only("logs")
        if first.sign == -1 or (moment.power + 1).sign != 1 or not (low.known and high.known):
            raise OutOfReachError(_NO_RULE)
        start = None if low == ZERO else reals.log(low)
        integral = _exponential_integral(moment.logs, moment.power + 1, start, reals.log(high))
    elif moment.rate != ZERO:
        integral = _exponential_integral(moment.degree, moment.rate, low, high)
    else:
        integral = _power_integral(moment.power, low, high)
    return integral / (last - first)


def _binomial_integral(
    moment: Moment, a: Real, b: Real, n: Real, q: Real, low: Real, high: Real
) -> Real:
    """∫ x^power·(a + b·x^n)^q dx, where it is elementary or a complete beta function."""
    if not all(each.known for each in (a, b, n, q, low, high)):
        raise OutOfReachError(_NO_RULE)
    if n == ONE and moment.power.whole is not None and moment.power.whole >= 0:
        degree = moment.degree
        ends = (a + b * low, a + b * high)[:: b.sign]
        weights = ((k, (-a) ** (degree - k) * math.comb(degree, k)) for k in range(degree + 1))
        parts = (weight * _power_integral(q + k, *ends) for k, weight in weights if weight != ZERO)
        return total(parts) * (b.sign or 1) / b ** (degree + 1)
    if (low + high).sign == 0 and (n.whole or 1) % 2 == 0 and moment.degree % 2 == 0:
        return 2 * _binomial_integral(moment, a, b, n, q, ZERO, high)
    shape = (moment.power + 1) / n
    if low != ZERO or (a + b * high**n).sign != 0 or {x.sign for x in (a, n, shape, q + 1)} != {1}:
        raise OutOfReachError(_NO_RULE)
    return a**q * high ** (moment.power + 1) / n * gamma(shape) / rising(q + 1, shape)


def _gamma_share(shape: Real, interval: Interval, to_standard: Callable[[Real], Real]) -> Real:
    """The probability of `interval`, mapped by an increasing function, under Gamma(shape)."""
    standard = Interval(*(end and to_standard(end) for end in interval.ends))
    return standard.probability(
        functools.partial(_gamma_below, shape), functools.partial(_gamma_above, shape), shape
    )


def _gamma_above(shape: Real, x: Real) -> Real:
    whole = shape.whole
    if whole is not None and whole <= _LONGEST_SERIES and (x.known or whole == 1):
        return exp(-x) * total(x**k / math.factorial(k) for k in range(whole))
    return ONE if x == ZERO else Real("gammaincc", shape, x)


def _gamma_below(shape: Real, x: Real) -> Real:
    if x.known and (shape.whole or math.inf) <= _LONGEST_SERIES:
        return 1 - _gamma_above(shape, x)
    return ZERO if x == ZERO else Real("gammainc", shape, x)


def _require_positive(shape: Real, reaches_zero: bool) -> None:
    if shape.sign is not None and shape.sign < 1 and reaches_zero:
        raise DivergenceError(_POLE)
    if shape.sign != 1:
        raise OutOfReachError(_NO_RULE)


def _gamma(moment: Moment, shape: Real, scale: Real) -> Real:
    moment.only("rate")
    raised, decay, interval = shape + moment.power, 1 / scale - moment.rate, moment.interval
    _require_positive(raised, interval.low is None)
    if decay.is_complex:
        if interval != Interval() or not decay.known or decay.value.real <= 0:
            raise OutOfReachError(_NO_RULE)
    elif decay.sign != 1:
        if interval.high is None and decay.sign is not None:
            raise DivergenceError(_TOO_HEAVY)
        low, high = interval.ends
        if high is None:
            raise OutOfReachError("whether it exists depends on the other inputs")
        degree = Moment(raised - 1).degree
        return _exponential_integral(degree, -decay, low or ZERO, high) / (
            gamma(shape) * scale**shape
        )
    whole = rising(shape, moment.power) * scale**moment.power / (decay * scale) ** raised
    return whole * _gamma_share(raised, interval, lambda x: x * decay)


def _weibull(moment: Moment, shape: Real, scale: Real) -> Real:
    moment.only()
    raised = 1 + moment.power / shape
    _require_positive(raised, moment.interval.low is None)
    share = _gamma_share(raised, moment.interval, lambda x: (x / scale) ** shape)
    return scale**moment.power * gamma(raised) * share


def _pareto(moment: Moment, shape: Real, scale: Real) -> Real:
    low, high = moment.interval.ends
    moment.only()
    ends = (low or scale) / scale, high and high / scale
    return shape * scale**moment.power * _power_integral(moment.power - shape - 1, *ends)


def _beta_below(a: Real, b: Real, x: Real) -> Real:
    if b == ONE:
        return x**a
    return x if x in (ZERO, ONE) else Real("betainc", a, b, x)


def _beta(moment: Moment, a: Real, b: Real) -> Real:
    moment.only("binomial")
    offset, slope, n, q = moment.binomial or (ONE, -ONE, ONE, ZERO)
    if n != ONE or offset.sign != 1 or offset + slope != ZERO:
        raise OutOfReachError(_NO_RULE)
    first, second = a + moment.power, b + q
    _require_positive(first, moment.interval.low is None)
    _require_positive(second, moment.interval.high is None)
    whole = offset**q * rising(a, moment.power) * rising(b, q) / rising(a + b, moment.power + q)
    return whole * moment.interval.probability(
        lambda x: _beta_below(first, second, x),
        lambda x: _beta_below(second, first, 1 - x),
        first / (first + second),
    )


def _student(moment: Moment, df: Real) -> Real:
    low, high = moment.interval.ends
    moment.only()
    degree = moment.degree
    a, b = (df - degree) / 2, real(degree + 1) / 2
    if a.sign != 1:
        raise (
            DivergenceError(_TOO_HEAVY)
            if low is None or high is None
            else OutOfReachError(_NO_RULE)
        )
    half = df ** (real(degree) / 2) * gamma(b) * gamma(a) / (2 * reals.sqrt(PI) * gamma(df / 2))
    parity = (-1) ** degree

    def above(x: Real) -> Real:
        beyond = _beta_below(a, b, df / (df + x * x))
        return reals.if_positive(x, beyond, 1 + parity * (1 - beyond))

    if low is None and high is None:
        return half * (1 + parity)
    return half * moment.interval.probability(lambda x: parity * above(-x), above, ZERO)


def _counts(moment: Moment, factorial_moment: Callable[[int, Interval], Real]) -> Real:
    """Powers as sums of falling factorials, each of which shifts the law by its order."""
    moment.only("rate")
    if moment.rate.is_complex and moment.interval != Interval():
        raise OutOfReachError(_NO_RULE)
    stirling = [1]
    for _ in range(moment.degree):
        stirling = [
            k * a + b for k, (a, b) in enumerate(zip([*stirling, 0], [0, *stirling], strict=True))
        ]
    return total(
        factorial_moment(k, Interval(*(end and end - k for end in moment.interval.ends))) * ways
        for k, ways in enumerate(stirling)
        if ways
    )


def _poisson(moment: Moment, rate: Real) -> Real:
    tilted = rate * exp(moment.rate)

    def factorial_moment(order: int, interval: Interval) -> Real:
        return tilted**order * interval.probability(
            lambda n: (
                ZERO if n.sign in (0, -1) else reals.if_positive(n, _gamma_above(n, tilted), ZERO)
            ),
            lambda n: (
                ONE if n.sign in (0, -1) else reals.if_positive(n, _gamma_below(n, tilted), ONE)
            ),
            tilted,
        )

    return exp(tilted - rate) * _counts(moment, factorial_moment)


def _binomial(moment: Moment, trials: Real, p: Real) -> Real:
    success = p * exp(moment.rate)
    whole = 1 - p + success

    def factorial_moment(order: int, interval: Interval) -> Real:
        left = trials - order
        if left.sign == -1:
            return ZERO

        def at_least(n: Real, chance: Real) -> Real:
            inside = Real("betainc", n, left - n + 1, chance)
            return reals.if_positive(n, reals.if_positive(n - left, ZERO, inside), ONE)

        ways = product(trials - k for k in range(order))
        if interval == Interval():
            return ways * success**order * whole**left
        share = interval.probability(
            lambda n: at_least(left - n + 1, (1 - p) / whole),
            lambda n: at_least(n, success / whole),
            left * success / whole,
        )
        return ways * success**order * whole**left * share

    return _counts(moment, factorial_moment)


_RULES: dict[Any, Callable[..., Real]] = {
    laws.Uniform: _uniform,
    laws.Exponential: lambda moment, rate: _gamma(moment, ONE, 1 / rate),
    laws.Gamma: _gamma,
    laws.Weibull: _weibull,
    laws.Pareto: _pareto,
    laws.Beta: _beta,
    laws.StudentT: _student,
    laws.Poisson: _poisson,
    laws.Binomial: _binomial,
}
