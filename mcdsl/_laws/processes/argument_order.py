"""Telling from its parameters' names that a coefficient was written as a function of (x, t)."""

import re
from collections.abc import Mapping
from typing import Any

from mcdsl._errors import Note
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._values import is_sympy

_TIME = re.compile(r"_*(t|tt|tau|(\w+_)?times?)(_?[0-9kni]|_now)?_*")
# T may be a temperature, and s a time, so neither tells anything alone.
_STATE = re.compile(r"_*([xyS]|X|Y|states?|spot|price|stock)(_?[0-9tkni])?_*")
_UNUSED = re.compile(r"_+")


def _names(given: Any) -> tuple[str, ...]:
    if is_sympy(given):
        return tuple(map(str, given.variables)) if type(given).__name__ == "Lambda" else ()
    if not callable(given):
        return ()
    parameters = Parameters.of(given)
    return (*parameters.required, *parameters.optional)[:2]


def _look_swapped(first: str, second: str) -> bool:
    if _STATE.fullmatch(first):
        return bool(_TIME.fullmatch(second.lower()) or _UNUSED.fullmatch(second))
    return bool(_TIME.fullmatch(second)) and not _TIME.fullmatch(first)


def swapped_arguments(label: str, coefficients: Mapping[str, Any]) -> tuple[Note, ...]:
    """A doubt that names the coefficients whose parameters suggest the other order."""
    swapped = {
        role: names
        for role, given in coefficients.items()
        if len(names := _names(given)) == 2 and _look_swapped(*names)
    }
    if not swapped:
        return ()
    first, second = next(iter(swapped.values()))
    message = (
        f"{label} calls its {' and '.join(swapped)} with the time first and the state second, so "
        f"in ({first}, {second}) {first} gets the time and {second} the state. Write "
        f"({second}, {first}), or rename them if this is meant."
    )
    return (Note("swapped-arguments", message),)
