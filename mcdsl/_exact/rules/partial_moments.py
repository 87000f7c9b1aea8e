"""The laws' partial moments and generating functions."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl import _laws as laws
from mcdsl._exact.algebra.interval import Interval
from mcdsl._exact.algebra.terms import Term
from mcdsl._exact.errors import DivergenceError, OutOfReachError
from mcdsl._exact.numbers import reals
from mcdsl._exact.numbers.reals import ONE, PI, ZERO, Real, exp, gamma, product, real, rising, total
from mcdsl._exact.numbers.recognise import exact
from mcdsl._exact.rules.elementary import exponential_integral, power_integral, uniform_mean
from mcdsl._exact.rules.standard_integral import (
    NO_RULE,
    POLE,
    TOO_HEAVY,
    StandardIntegral,
    interval_of,
    read_integral,
)
from mcdsl._laws.adapters.foreign import ForeignContinuous

_LONGEST_SERIES = 12


def mean_of(term: Term) -> Real:
    """The mean of a term in one variable that is not Gaussian."""
    (variable,) = term.variables
    rule = _RULES.get(type(variable.law))
    if rule is None and (term.known or len(term.indicators) < len(term.powers)):
        raise OutOfReachError(f"no rule covers {variable.law!r}")
    interval = interval_of(term, variable)
    if interval is None:
        return ZERO
    if rule is None:
        return _by_library(variable.law, interval)
    form = evolve(read_integral(term, variable), interval=interval)
    return rule(form, *map(exact, variable.law.parameters))


def _by_library(law: Any, interval: Interval) -> Real:
    """The probability of an interval, from another library's distribution function."""
    if not isinstance(law, ForeignContinuous) or not law.distribution.has("cdf"):
        raise OutOfReachError(f"no rule covers {law!r}")

    def tail(upper: bool, end: Real) -> Real:
        function = functools.partial(law.distribution.tail, upper=upper)
        return exact(float(function(end.value))) if end.known else Real("call", end, function)

    middle = exact(float(law.quantile(np.full(1, 0.5))[0]))
    return interval.probability(
        functools.partial(tail, False), functools.partial(tail, True), middle
    )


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
        raise DivergenceError(POLE)
    if shape.sign != 1:
        raise OutOfReachError(NO_RULE)


def _of_logarithm(
    form: StandardIntegral, shift: Real, shapes: list[tuple[Real, int]], slope: Real = ONE
) -> Real:
    """The mean of the form's power of a logarithm, under the law that the rest of it tilts to.

    The logarithm is `shift` plus `slope` times a signed sum of logarithms of gamma variables, and
    its cumulants are those of polygamma functions at these shapes.
    """
    if form.logs is None:
        return ONE
    if form.interval != Interval() or not all(each.known for each in (shift, *dict(shapes))):
        raise OutOfReachError(NO_RULE)
    cumulants, moments = [], [ONE]
    for order in range(form.logs[2]):
        parts = (Real("polygamma", real(order), shape) * sign for shape, sign in shapes)
        cumulants.append(total(parts) * slope ** (order + 1) + (ZERO if order else shift))
        ways = (math.comb(order, k) for k in range(order + 1))
        moments.append(
            total(map(product, zip(map(real, ways), cumulants, moments[::-1], strict=True)))
        )
    return moments[-1]


def _log_scale(form: StandardIntegral, scale: Real) -> Real:
    """The logarithm in the form, which must be of a multiple of x, at x = `scale`."""
    if form.logs is None:
        return ZERO
    if form.logs[0] != ZERO or (form.logs[1] * scale).sign != 1:
        raise OutOfReachError(NO_RULE)
    return reals.log(form.logs[1] * scale)


def _gamma(form: StandardIntegral, shape: Real, scale: Real) -> Real:
    form.only("rate", "logs")
    raised, decay, interval = shape + form.power, 1 / scale - form.rate, form.interval
    shift = _log_scale(form, ONE)
    _require_positive(raised, interval.low is None)
    if decay.is_complex:
        if form.logs or interval != Interval() or not decay.known or decay.value.real <= 0:
            raise OutOfReachError(NO_RULE)
    elif decay.sign != 1:
        if interval.high is None and decay.sign is not None:
            raise DivergenceError(TOO_HEAVY)
        form.only("rate")
        low, high = interval.ends
        if high is None:
            raise OutOfReachError("whether it exists depends on the other inputs")
        degree = StandardIntegral(raised - 1).degree
        return exponential_integral(degree, -decay, low or ZERO, high) / (
            gamma(shape) * scale**shape
        )
    whole = rising(shape, form.power) * scale**form.power / (decay * scale) ** raised
    if form.logs:
        whole *= _of_logarithm(form, shift - reals.log(decay), [(raised, 1)])
    return whole * _gamma_share(raised, interval, lambda x: x * decay)


def _weibull(form: StandardIntegral, shape: Real, scale: Real) -> Real:
    form.only("logs")
    raised = 1 + form.power / shape
    shift = _log_scale(form, scale)
    _require_positive(raised, form.interval.low is None)
    share = _gamma_share(raised, form.interval, lambda x: (x / scale) ** shape)
    share *= _of_logarithm(form, shift, [(raised, 1)], 1 / shape)
    return scale**form.power * gamma(raised) * share


def _pareto(form: StandardIntegral, shape: Real, scale: Real) -> Real:
    low, high = form.interval.ends
    form.only()
    ends = (low or scale) / scale, high and high / scale
    return shape * scale**form.power * power_integral(form.power - shape - 1, *ends)


def _beta_below(a: Real, b: Real, x: Real) -> Real:
    if b == ONE:
        return x**a
    return x if x in (ZERO, ONE) else Real("betainc", a, b, x)


def _beta(form: StandardIntegral, a: Real, b: Real) -> Real:
    form.only("binomial", "logs")
    offset, slope, n, q = form.binomial or (ONE, -ONE, ONE, ZERO)
    if n != ONE or offset.sign != 1 or offset + slope != ZERO:
        raise OutOfReachError(NO_RULE)
    first, second = a + form.power, b + q
    # A logarithm that is zero at a pole can make up for it.
    _require_positive(first, form.interval.low is None and not form.logs)
    _require_positive(second, form.interval.high is None and not form.logs)
    whole = offset**q * rising(a, form.power) * rising(b, q) / rising(a + b, form.power + q)
    if form.logs and form.logs[0].sign == 1 and form.logs[0] + form.logs[1] == ZERO:
        shift, side = reals.log(form.logs[0]), second
    else:
        shift, side = _log_scale(form, ONE), first
    whole *= _of_logarithm(form, shift, [(side, 1), (first + second, -1)])
    return whole * form.interval.probability(
        lambda x: _beta_below(first, second, x),
        lambda x: _beta_below(second, first, 1 - x),
        first / (first + second),
    )


def _student(form: StandardIntegral, df: Real) -> Real:
    low, high = form.interval.ends
    form.only()
    degree = form.degree
    a, b = (df - degree) / 2, real(degree + 1) / 2
    if a.sign != 1:
        raise (
            DivergenceError(TOO_HEAVY) if low is None or high is None else OutOfReachError(NO_RULE)
        )
    half = df ** (real(degree) / 2) * gamma(b) * gamma(a) / (2 * reals.sqrt(PI) * gamma(df / 2))
    parity = -1 if degree % 2 else 1

    def above(x: Real) -> Real:
        beyond = _beta_below(a, b, df / (df + x * x))
        return reals.if_positive(x, beyond, 1 + parity * (1 - beyond))

    if low is None and high is None:
        return half * (1 + parity)
    return half * form.interval.probability(lambda x: parity * above(-x), above, ZERO)


def _counts(form: StandardIntegral, factorial_moment: Callable[[int, Interval], Real]) -> Real:
    """Powers as sums of falling factorials, each of which shifts the law by its order."""
    form.only("rate")
    if form.rate.is_complex and form.interval != Interval():
        raise OutOfReachError(NO_RULE)
    stirling = [1]
    for _ in range(form.degree):
        stirling = [
            k * a + b for k, (a, b) in enumerate(zip([*stirling, 0], [0, *stirling], strict=True))
        ]
    return total(
        factorial_moment(k, Interval(*(end and end - k for end in form.interval.ends))) * ways
        for k, ways in enumerate(stirling)
        if ways
    )


def _poisson(form: StandardIntegral, rate: Real) -> Real:
    tilted = rate * exp(form.rate)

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

    return exp(tilted - rate) * _counts(form, factorial_moment)


def _binomial(form: StandardIntegral, trials: Real, p: Real) -> Real:
    success = p * exp(form.rate)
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

    return _counts(form, factorial_moment)


_RULES: dict[Any, Callable[..., Real]] = {
    laws.Uniform: uniform_mean,
    laws.Exponential: lambda form, rate: _gamma(form, ONE, 1 / rate),
    laws.Gamma: _gamma,
    laws.Weibull: _weibull,
    laws.Pareto: _pareto,
    laws.Beta: _beta,
    laws.StudentT: _student,
    laws.Poisson: _poisson,
    laws.Binomial: _binomial,
}
