"""Elementary integrals over an interval, which are the uniform law's partial moments."""

import math
from collections.abc import Callable

from mcdsl._exact.algebra.interval import Interval
from mcdsl._exact.errors import DivergenceError, OutOfReachError
from mcdsl._exact.numbers import reals
from mcdsl._exact.numbers.reals import ONE, ZERO, Real, exp, gamma, real, rising, total
from mcdsl._exact.rules.standard_integral import NO_RULE, POLE, TOO_HEAVY, StandardIntegral


def power_integral(power: Real, low: Real, high: Real | None) -> Real:
    """∫ x^power dx."""
    raised = power + 1
    if raised.sign is None:
        raise OutOfReachError(NO_RULE)
    if high is None:
        if raised.sign >= 0:
            raise DivergenceError(TOO_HEAVY)
        return -(low**raised) / raised
    if power.whole is None and low.known and low.sign == -1:
        raise OutOfReachError(NO_RULE)
    if raised.sign <= 0 and low.sign != 1 and high.sign != -1:
        if low.sign is None or high.sign is None:
            raise OutOfReachError(NO_RULE)
        raise DivergenceError(POLE)
    return reals.log(high / low) if raised.sign == 0 else (high**raised - low**raised) / raised


def exponential_integral(degree: int, rate: Real, low: Real | None, high: Real) -> Real:
    """∫ x^degree·exp(rate·x) dx, from minus infinity if `low` is None."""
    if rate.known and rate.value == 0 and low is not None:
        return power_integral(real(degree), low, high)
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


def uniform_mean(form: StandardIntegral, first: Real, last: Real) -> Real:
    low, high = Interval(form.interval.low or first, form.interval.high or last).ends
    low, high = low or first, high or last
    if form.binomial:
        form.only("binomial")
        integral = _binomial_integral(form, *form.binomial, low, high)
    elif form.logs:
        form.only("logs")
        integral = _log_integral(form, *form.logs, low, high)
    elif form.square:
        integral = _bell_integral(form, form.square, low, high)
    elif form.rate != ZERO:
        integral = exponential_integral(form.degree, form.rate, low, high)
    else:
        integral = power_integral(form.power, low, high)
    return integral / (last - first)


def _bell_integral(form: StandardIntegral, square: Real, low: Real, high: Real) -> Real:
    """∫ exp(rate·x + square·x²) dx, for a negative `square`."""
    if form.power != ZERO or form.rate.is_complex or square.sign != -1:
        raise OutOfReachError(NO_RULE)
    centre, steepness = -form.rate / square / 2, reals.sqrt(-2 * square)
    share = Interval(low, high).probability(
        lambda x: reals.normal_cdf((x - centre) * steepness),
        lambda x: reals.normal_cdf((centre - x) * steepness),
        centre,
    )
    return reals.sqrt(-reals.PI / square) * exp(form.rate * centre / 2) * share


def _in_line(
    form: StandardIntegral,
    a: Real,
    b: Real,
    low: Real,
    high: Real,
    integral: Callable[[Real, Real, Real], Real],
) -> Real:
    """∫ x^power·g(a + b·x) dx, from `integral(p, start, stop)`, which is ∫ y^p·g(y) dy."""
    if a == ZERO and b == ONE:
        return integral(form.power, low, high)
    degree, ends = form.degree, (a + b * low, a + b * high)[:: b.sign]
    weights = ((k, (-a) ** (degree - k) * math.comb(degree, k)) for k in range(degree + 1))
    parts = (weight * integral(real(k), *ends) for k, weight in weights if weight != ZERO)
    return total(parts) * (b.sign or 1) / b ** (degree + 1)


def _log_integral(form: StandardIntegral, c: Real, d: Real, k: int, low: Real, high: Real) -> Real:
    def integral(power: Real, start: Real, stop: Real) -> Real:
        if start.sign == -1 or (power + 1).sign != 1:
            raise OutOfReachError(NO_RULE)
        return exponential_integral(
            k, power + 1, reals.log(start) if start.sign else None, reals.log(stop)
        )

    if not all(each.known for each in (c, d, low, high)):
        raise OutOfReachError(NO_RULE)
    return _in_line(form, c, d, low, high, integral)


def _binomial_integral(
    form: StandardIntegral, a: Real, b: Real, n: Real, q: Real, low: Real, high: Real
) -> Real:
    """∫ x^power·(a + b·x^n)^q dx, where it is elementary or a complete beta function."""
    if not all(each.known for each in (a, b, n, q, low, high)):
        raise OutOfReachError(NO_RULE)
    if n == ONE and form.power.whole is not None and form.power.whole >= 0:
        return _in_line(form, a, b, low, high, lambda p, *ends: power_integral(p + q, *ends))
    if (low + high).sign == 0 and (n.whole or 1) % 2 == 0 and form.degree % 2 == 0:
        return 2 * _binomial_integral(form, a, b, n, q, ZERO, high)
    shape = (form.power + 1) / n
    if low != ZERO or (a + b * high**n).sign != 0 or {x.sign for x in (a, n, shape, q + 1)} != {1}:
        raise OutOfReachError(NO_RULE)
    return a**q * high ** (form.power + 1) / n * gamma(shape) / rising(q + 1, shape)
