"""Exponentials that outgrow a density, perhaps only farther out than quadrature can look."""

import math

from mcdsl import _laws as laws
from mcdsl._exact.algebra.terms import Exp, Term
from mcdsl._exact.algebra.variables import Gaussian, Variable
from mcdsl._exact.errors import DivergenceError, OutOfReachError
from mcdsl._exact.rules.standard_integral import interval_of


def refuse_explosion(term: Term) -> None:
    """Raise if a term in one variable holds exp(g), and g beats the log density in a tail."""
    (variable,) = term.variables
    smooth = term.without(*term.indicators).powers
    exponents = {factor.inner: c for factor, c in smooth.items() if isinstance(factor, Exp)}
    decay = _decay(variable)
    if decay is None or not exponents or len(smooth) - len(exponents) != (variable in smooth):
        return
    try:
        interval = interval_of(term, variable)
        for side, end, bound in zip(
            (-1, 1), interval.ends if interval else (), variable.support, strict=False
        ):
            if end is None and math.isinf(bound):
                order, sign = max(_growth(t, c.sign or 0, side) for t, c in exponents.items())
                if sign > 0 and order > (0, decay):
                    raise DivergenceError("it grows faster than the density falls")
    except OutOfReachError:
        return


def _decay(variable: Variable) -> float | None:
    """The power of x beyond which any other outgrows the log density."""
    if isinstance(variable, Gaussian):
        return 2
    if isinstance(variable.law, laws.Weibull):
        return float(variable.law.parameters[0])
    if isinstance(variable.law, laws.Pareto | laws.StudentT):
        return 0
    return 1 if isinstance(variable.law, laws.Exponential | laws.Gamma | laws.Poisson) else None


def _growth(term: Term, sign: int, side: int) -> tuple[tuple[float, float], int]:
    """For x^p·exp(a·x) as x goes off to one side: its order (a, p), and its sign there."""
    rate = power = 0.0
    for factor, number in term.powers.items():
        if not sign or number.is_complex:
            raise OutOfReachError
        if isinstance(factor, Variable):
            power = number.value
        elif isinstance(factor, Exp) and isinstance(factor.inner.lone, Variable):
            rate = number.value * side
        else:
            raise OutOfReachError
    return (rate, power), -sign if side < 0 and power % 2 else sign
