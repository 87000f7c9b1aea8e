"""Accepting other libraries' distributions wherever a law is expected."""

from typing import Any

from mcdsl._errors import ArgumentError
from mcdsl._laws.base import Law
from mcdsl._values import spell


def as_law(given: Any, label: str) -> Law:
    if isinstance(given, Law):
        return given
    if isinstance(given, type) and issubclass(given, Law):
        raise ArgumentError(f"{label} needs a law, not its class. Write {given.__name__}(...).")
    raise ArgumentError(f"{label} needs a law such as Normal(), not {spell(given)}.")
