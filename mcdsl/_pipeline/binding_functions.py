"""The users' functions within a stage, and their arguments that follow the draw."""

from collections.abc import Callable, Sequence
from typing import Any

from mcdsl._graph.tracing.bound import later_arguments
from mcdsl._graph.written import is_library_code
from mcdsl._values import Value, is_sympy

Offer = tuple[int, tuple[str, ...]]
"""How many values a stage's functions are known to get by position, and which by name."""


def functions_in(thing: Any, offer: Offer) -> list[tuple[Any, Sequence[str]]]:
    """Each function, with the names of its later arguments."""
    found = []

    def note(function: Any, names: Sequence[str]) -> Any:
        found.append((function, names))
        return function

    with_functions(thing, offer, note)
    return found


def with_functions(thing: Any, offer: Offer, change: Callable[[Any, Sequence[str]], Any]) -> Any:
    """`thing` with `change(function, the names of its later arguments)` for each function in it."""
    if isinstance(thing, Value):
        if not is_library_code(type(thing)):
            return thing
        args, keywords = thing._arguments()
        if thing._draw_arguments is not None:
            offer = (thing._draw_arguments, ())
        new_args = with_functions(args, offer, change)
        new_keywords = {
            name: with_functions(each, (0, ()) if name in thing._drawless else offer, change)
            for name, each in keywords.items()
        }
        is_same = new_args is args and all(new_keywords[n] is keywords[n] for n in keywords)
        return thing if is_same else thing._rebuilt(new_args, new_keywords)
    if type(thing) in (list, tuple, dict):
        old = list(thing.values() if isinstance(thing, dict) else thing)
        new = [with_functions(each, offer, change) for each in old]
        if all(a is b for a, b in zip(old, new, strict=True)):
            return thing
        return dict(zip(thing, new, strict=True)) if isinstance(thing, dict) else type(thing)(new)
    if not callable(thing) or is_sympy(thing) or isinstance(thing, type):
        return thing
    return change(thing, later_arguments(thing, *offer))
