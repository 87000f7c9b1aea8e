"""Fingerprints: named marks by which two runs are known to be about the same thing."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import Note
from mcdsl._types import Array

_GOLDEN = 0.6180339887498949
_SLACK_IN_SIZE = 1e-11
_SLACK_IN_SPREAD = 1e-8
_SLACK_IN_SINGLE_PRECISION = 1e-4


@frozen(eq=False)
class Sketch:
    """A few numbers, each with the slack that rounding on another machine may need."""

    numbers: Array
    slack: Array

    def agrees(self, other: "Sketch") -> bool:
        if self.numbers.shape != other.numbers.shape:
            return False
        with np.errstate(all="ignore"):
            near = np.abs(self.numbers - other.numbers) <= self.slack + other.slack
        return bool((near | (self.numbers == other.numbers)).all())


Mark = Sketch | str
Marks = Mapping[str, Mark]
"""Only names that both sides have are compared, so a release may add or retire a mark."""

PROVED_LAWS = "laws are their settings"
"""Names a mark that is there where the laws hold nothing but numbers and text."""

OF_A_MODEL = "function of a Model"
"""Names a mark that is there where the function is too costly to probe."""

CODE = "code "
"""Begins the name of a mark of code, or of a value that it reads: "code KIND: WHAT"."""


def sketch(table: Array, slack: float = _SLACK_IN_SPREAD) -> Sketch:
    """Each column's mean, and a sum of its deviations that depends on their order."""
    if table.dtype.kind == "f" and table.dtype.itemsize < 8:
        slack = _SLACK_IN_SINGLE_PRECISION
    with np.errstate(all="ignore"):
        shares = table.reshape(len(table), -1).astype(float) / (4 * len(table))
        shares[~np.isfinite(shares)] = 0
        deviations = shares - shares.mean(axis=0)
        weights = np.arange(1, len(table) + 1) * _GOLDEN % 1 - 0.5
        numbers = [shares.sum(axis=0), (deviations * weights[:, None]).sum(axis=0)]
        allowed = _SLACK_IN_SIZE * np.abs(shares).sum(axis=0) + 1e-300
        allowed += slack * np.abs(deviations).sum(axis=0)
    return Sketch(np.concatenate(numbers), np.tile(allowed, 2))


def joined(sketches: list[Sketch]) -> Sketch:
    return Sketch(
        np.concatenate([np.zeros(0), *(each.numbers for each in sketches)]),
        np.concatenate([np.zeros(0), *(each.slack for each in sketches)]),
    )


def digest(thing: object) -> str:
    """A short name for text, whole numbers, and lists and tuples of them."""
    return hashlib.sha256(ascii(thing).encode()).hexdigest()[:16]


def differences(first: Marks, second: Marks) -> Iterator[str]:
    """The names of the marks on which they disagree."""
    for name, mark in first.items():
        if (other := second.get(name, mark)) is not mark:
            are_numbers = isinstance(mark, Sketch) and isinstance(other, Sketch)
            if not (mark.agrees(other) if are_numbers else mark == other):  # type: ignore[union-attr, arg-type]
                yield name


def are_identical(first: Marks, second: Marks) -> bool:
    """Whether they have the same marks, and agree on all."""
    return first.keys() == second.keys() and not any(differences(first, second))


_CAUSES = {
    "inputs": "their inputs differ in number or shape",
    "outputs": "their outputs differ in name or shape",
    "law": "a law or one of its parameters differs",
    "data": "their Data differ",
    "function": "a Map, or a value that it uses, differs",
    "delta": "their target or their Delta differs",
    "limit": "one aims at the limit of ever finer steps, and the other at its own grid",
}


def _redrawn(first: Marks, second: Marks, differing: list[str]) -> set[str]:
    """The marks that differ because two releases draw from one law with other errors.

    That is so only where the laws have the same settings, and the function is compared elsewhere.
    """
    built = [{name for name in each if " built as " in name} for each in (first, second)]
    if PROVED_LAWS not in {*first, *second} or built[0] != built[1]:
        return set()
    batches = [name.removeprefix("law ") for name in differing if name.startswith("law at ")]
    redrawn = {f"{kind} {batch}" for kind in ("law", "function") for batch in batches}
    redrawn |= {name for name in differing if batches and name.startswith("function edge")}
    compared = (first.keys() & second.keys()) - redrawn
    is_compared = any(name.startswith(("function at", "function traced")) for name in compared)
    return redrawn if is_compared else set()


class Fingerprint:
    """Marks, or a function that works them out once someone asks for them."""

    def __init__(self, marks: Marks | Callable[[], Marks]) -> None:
        self._marks = marks

    @property
    def marks(self) -> Marks:
        if callable(marks := self._marks):
            self._marks = marks = marks()
        return marks

    def objection(self, other: "Fingerprint") -> str | None:
        """Why the two do not estimate the same thing, if they do not."""
        names = [each for each in differences(self.marks, other.marks) if not each.startswith(CODE)]
        redrawn = _redrawn(self.marks, other.marks, names)
        name = next((each for each in names if each not in redrawn), None)
        return name and _CAUSES.get(name.split()[0], "their fingerprints differ")

    def doubts(self, other: "Fingerprint") -> list[Note]:
        """Code that differs may still compute the same, so it is no ground for a refusal."""
        names = [each for each in differences(self.marks, other.marks) if each.startswith(CODE)]
        if not names:
            return []
        changed = list(dict.fromkeys(name.partition(": ")[2] for name in names))
        evidence = (
            "A Model is not called to compare the two, and its values may differ. The"
            if OF_A_MODEL in self.marks
            else "The results agree at a few hundred probes, but rarer draws may differ, and the"
        )
        message = (
            f"Between these runs {', '.join(changed[:4])}{', ...' * (len(changed) > 4)} changed. "
            f"{evidence} estimate would then mix two targets. If that can be so, start again."
        )
        return [Note("function-edited", message)]

    def updated(self, other: "Fingerprint") -> "Fingerprint":
        """With the marks of both, and those of `other` where both have one."""
        return Fingerprint({**self.marks, **other.marks})

    def __reduce__(self) -> tuple[Any, ...]:
        return Fingerprint, (self.marks,)
