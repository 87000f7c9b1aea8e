"""Inputs that were written as if they depended on each other, though each is drawn by itself."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mcdsl._errors import Note
from mcdsl._laws.adapters.ancestry import ancestors
from mcdsl._laws.dependent.group import InputGroup


def related_notes(args: Sequence[Any], named: Mapping[str, Any]) -> tuple[Note, ...]:
    """A note for each group of inputs with a common ancestor.

    One object given twice asks for independent copies, unless it is a sympy variable: in sympy a
    variable is always equal to itself.
    """
    listed = list(_each_input(args, named))
    given, names, entries = ([each[part] for each in listed] for part in range(3))
    holders: dict[Any, list[int]] = {}
    lines = [ancestors(each) for each in given]
    for place, line in enumerate(lines):
        for ancestor in line:
            holders.setdefault(ancestor if isinstance(ancestor, str) else id(ancestor), []).append(
                place
            )
    groups: dict[tuple[int, ...], str] = {}
    for key, places in holders.items():
        if len({entries[place] for place in places}) == 1:
            continue
        if isinstance(key, str):
            groups.setdefault(tuple(places), f"share the random variable {key.split(' ~ ')[0]}")
        elif len({id(given[place]) for place in places}) > 1:
            groups.setdefault(tuple(places), "are made from one law")
    return tuple(_note(places, names, tie) for places, tie in groups.items())


def _each_input(args: Sequence[Any], named: Mapping[str, Any]) -> Iterator[tuple[Any, Any, Any]]:
    """What was written for it, its name if it has one, and the argument that brings it."""
    for place, entry in enumerate(args):
        laws = getattr(entry, "laws", ()) if isinstance(entry, InputGroup) else (entry,)
        names = getattr(entry, "_names", None) or [None] * len(laws)
        yield from ((law, name, place) for law, name in zip(laws, names, strict=False))
    yield from ((each, name, name) for name, each in named.items())


def _note(places: Sequence[int], names: Sequence[str | None], tie: str) -> Note:
    *others, last = (names[place] or str(place + 1) for place in places)
    return Note(
        "related-inputs",
        f"The inputs {', '.join(others)} and {last} {tie}, but Sample draws each input "
        "independently of the others. If they belong together, name what they share and make the "
        "rest functions of it, as in Sample(cost=law, price=lambda cost: 1.2 * cost). If not, "
        "build each from a law or variable of its own.",
    )
