"""Exact means: rules first, then quadrature and general sympy integration, each checked."""

from mcdsl._exact.conditioning import integrate_out
from mcdsl._exact.errors import NoMeanError, UnderivedError
from mcdsl._exact.given import given_mean
from mcdsl._exact.ladder import derive
from mcdsl._exact.public import expectation

__all__ = ["NoMeanError", "UnderivedError", "derive", "expectation", "given_mean", "integrate_out"]
