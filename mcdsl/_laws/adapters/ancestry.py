"""What a law, as the user wrote it, was made from."""

from typing import Any

from mcdsl._laws.mixed import Mixed, is_random, parts_of
from mcdsl._laws.scalar import Affine
from mcdsl._values import is_sympy


def ancestors(given: Any) -> tuple[Any, ...]:
    """`given` and the objects that it is a function of. Text stands for a sympy variable."""
    if is_sympy(given):
        from mcdsl._laws.adapters.from_sympy_stats import variables_behind

        return tuple(variables_behind(given))
    if isinstance(given, Affine):
        return given, *ancestors(given.law)
    if isinstance(given, Mixed):
        parts = [each for each in parts_of(given) if is_random(each)]
        return given, *(ancestor for each in parts for ancestor in ancestors(each))
    # scipy's arithmetic on random variables keeps its operand here.
    if hasattr(given, "icdf") and hasattr(given, "_dist"):
        return given, *ancestors(given._dist)
    return given, *getattr(given, "_ancestors", ())
