"""What each stage's pilots found, and what they cost."""

from __future__ import annotations

from collections.abc import Sequence

from attrs import define

from mcdsl._types import Json

Findings = dict[str, Json]
"""What one stage remembers, under names of its own choosing."""


def key_of(stage: object, stages: Sequence[object]) -> str:
    """A name for `stage` that is the same whenever these stages are planned."""
    alike = [each for each in stages if type(each) is type(stage)]
    place = next((place for place, each in enumerate(alike) if each is stage), 0)
    return f"{type(stage).__name__} {place}"


@define
class Spending:
    """The evaluations that pilots have used. A context and its copies share one."""

    evaluations: int = 0


def as_spending(spent: int | Spending) -> Spending:
    return spent if isinstance(spent, Spending) else Spending(spent)
