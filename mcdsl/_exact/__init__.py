"""Exact means: rules first, then quadrature and general sympy integration, each checked."""

from mcdsl._exact.conditioning import integrate_out
from mcdsl._exact.errors import NoMeanError, UnderivedError
from mcdsl._exact.given import given_mean
from mcdsl._exact.public import expectation
from mcdsl._exact.routes import derive, has_no_mean, is_well_sampled

__all__ = [
    "NoMeanError",
    "UnderivedError",
    "derive",
    "expectation",
    "given_mean",
    "has_no_mean",
    "integrate_out",
    "is_well_sampled",
]
