"""Accepting other libraries' distributions wherever a law is expected."""

import sys
from typing import Any

from mcdsl._errors import ArgumentError
from mcdsl._graph.node import Node
from mcdsl._laws.base import Law
from mcdsl._laws.mixed import Mixed, is_random, may_be_batch
from mcdsl._values import is_sympy, spell


def as_law(given: Any, label: str) -> Law:
    if type(given) is Mixed:
        from mcdsl._laws.dependent.hierarchy import Hierarchy

        call = given.changed(lambda each: as_law(each, label) if _is_foreign(each) else each)
        return Hierarchy(call.kind, call.arguments)
    if isinstance(given, Law):
        return given
    if (frozen := as_scipy_call(given)) and is_random(list(frozen.arguments.values())):
        return as_law(frozen, label)
    if isinstance(given, type) and (issubclass(given, Law) or hasattr(given, "icdf")):
        raise ArgumentError(f"{label} needs a law, not its class. Write {given.__name__}(...).")
    law = None
    # Whoever holds one of a library's distributions has imported that library.
    if is_sympy(given):
        from mcdsl._laws.adapters.from_sympy_stats import sympy_law

        law = sympy_law(given, label)
    elif "scipy.stats" in sys.modules:
        from mcdsl._laws.adapters.from_scipy import scipy_law

        law = scipy_law(given, label)
    if law is None:
        raise ArgumentError(
            f"{label} needs a law such as Normal(), or a scipy.stats or sympy.stats distribution, "
            f"not {spell(given)}.{_advice(given)}"
        )
    return law


def as_scipy_call(given: Any) -> Mixed | None:
    """The call that froze `given`, if it is one of scipy's distributions of one number."""
    if "scipy.stats" not in sys.modules or not hasattr(given, "dist"):
        return None
    from mcdsl._laws.adapters.scipy_family import scipy_call

    return scipy_call(given)


def _is_foreign(given: Any) -> bool:
    """Whether it is another library's law."""
    return not issubclass(type(given), Law | Node) and is_random(given) and not may_be_batch(given)


def _advice(given: Any) -> str:
    if isinstance(given, list | tuple) and any(isinstance(each, Law) for each in given):
        return " Give several laws as separate arguments."
    if hasattr(given, "__len__") and not isinstance(given, str):
        return " Choice(values) draws from a list, and Data(values) uses observed rows."
    if callable(given) and not is_sympy(given):
        return " InverseCDF takes a quantile function, and Rejection a density."
    return ""
