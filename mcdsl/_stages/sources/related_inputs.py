"""Inputs that were written as if they depended on each other, though each is drawn by itself."""

from collections.abc import Sequence
from typing import Any

from mcdsl._errors import Note
from mcdsl._laws.adapters.ancestry import ancestors


def related_notes(given: Sequence[Any], names: Sequence[str] | None) -> tuple[Note, ...]:
    """A note for each group of inputs with a common ancestor.

    One object given twice asks for independent copies, unless it is a sympy variable: in sympy a
    variable is always equal to itself.
    """
    holders: dict[Any, list[int]] = {}
    lines = [ancestors(each) for each in given]
    for place, line in enumerate(lines):
        for ancestor in line:
            holders.setdefault(ancestor if isinstance(ancestor, str) else id(ancestor), []).append(
                place
            )
    groups: dict[tuple[int, ...], str] = {}
    for key, places in holders.items():
        if isinstance(key, str) and len(places) > 1:
            groups.setdefault(tuple(places), f"share the random variable {key.split(' ~ ')[0]}")
        elif len({id(given[place]) for place in places}) > 1:
            groups.setdefault(tuple(places), "are made from one law")
    return tuple(_note(places, names, tie) for places, tie in groups.items())


def _note(places: Sequence[int], names: Sequence[str] | None, tie: str) -> Note:
    *others, last = (names[place] if names else str(place + 1) for place in places)
    return Note(
        "related-inputs",
        f"The inputs {', '.join(others)} and {last} {tie}, but Sample draws each input "
        "independently of the others. If they belong together, draw one and compute the rest "
        "from it in a Map. If not, build each from a law or variable of its own.",
    )
